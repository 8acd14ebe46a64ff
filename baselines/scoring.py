"""Records of baselines on a trial, and the optimum that every score is measured against."""

from collections import OrderedDict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.policies import SolverPolicy
from baselines.solving import solve
from jcsmc_gym import Channels
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.evaluation.trial import Episode, Record, Trial, actor_of, counted_mbps, join, play
from jcsmc_gym.parallel import Pool
from jcsmc_gym.system.channels import limited

_KEPT_REFERENCES = 8
_references: OrderedDict[tuple[Trial, str], Record] = OrderedDict()


def play_baseline(name: str, options: dict[str, Any], trial: Trial, offloading: str, pool: Pool) -> Record:
    jobs = [partial(_baseline_episode, name, options, episode, _env(trial, offloading)) for episode in trial.episodes()]
    return join(pool.run(jobs, name))


def reference(trial: Trial, offloading: str, pool: Pool) -> Record:
    """`optimum` on the true channels, with `servable` for the slots that some beam can serve. Kept for reuse."""
    key = trial, offloading
    if key not in _references:
        jobs = [partial(_reference_episode, episode, _env(trial, offloading)) for episode in trial.episodes()]
        _references[key] = join(pool.run(jobs, f"optimum ({offloading})"))
        if len(_references) > _KEPT_REFERENCES:
            _references.popitem(last=False)
    return _references[key]


def score(record: Record, optimum: Record) -> float:
    """The mean rate, with 0 for a missed floor, over the optimum's. Slots that nothing can serve are left out."""
    best_mbps = counted_mbps(optimum)[optimum["servable"]].sum()
    return float(counted_mbps(record)[optimum["servable"]].sum() / best_mbps) if best_mbps else float("nan")


def merit(record: Record, trial: Trial) -> float:
    """What tuning and model selection maximise: the counted rate or, with queues, the reward."""
    return float(np.mean(record["reward"] if trial.queues else counted_mbps(record)))


def _env(trial: Trial, offloading: Any) -> EnvOptions:
    return EnvOptions(offloading=offloading, queues=trial.queues)


def _baseline_episode(name: str, options: dict[str, Any], episode: Episode, env: EnvOptions) -> Record:
    return play(actor_of(SolverPolicy(name, episode.scenario, env, options)), episode, env)


def _reference_episode(episode: Episode, env: EnvOptions) -> Record:
    scenario, servable = episode.scenario, []

    def at_full_power(channels: Channels) -> bool:
        return solve("heuristic", scenario, limited(channels, None, None)).feasible

    def act(_: NDArray[np.float32], engine: Engine) -> NDArray[np.float32]:
        truth = engine.slot.truth
        solution = solve("optimum", scenario, truth, env.offloading)
        servable.append(solution.feasible or (env.queues and at_full_power(truth)))  # an empty store is a choice
        return engine.encode(solution.decision)

    return play(act, episode, env) | {"servable": np.array(servable)}
