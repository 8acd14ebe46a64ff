"""Records of baselines on a trial, and the optimum that every score is measured against."""

from collections import OrderedDict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.policies import SolverPolicy
from baselines.solving import can_serve, solve
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.evaluation.trial import Episode, Record, Trial, counted_mbps, join, play
from jcsmc_gym.parallel import Pool

_KEPT_REFERENCES = 8
_references: OrderedDict[tuple[Trial, str], Record] = OrderedDict()


def play_baseline(name: str, options: dict[str, Any], trial: Trial, offloading: str, pool: Pool) -> Record:
    jobs = [partial(baseline_episode, name, options, episode, trial.env(offloading)) for episode in trial.episodes()]
    return join(pool.run(jobs, name))


def reference(trial: Trial, offloading: str, pool: Pool) -> Record:
    """`optimum` on the true channels, with `servable` for the slots that some beam can serve. Kept for reuse."""
    key = trial, offloading
    if key not in _references:
        jobs = [partial(reference_episode, episode, trial.env(offloading)) for episode in trial.episodes()]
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


def baseline_episode(name: str, options: dict[str, Any], episode: Episode, env: EnvOptions) -> Record:
    """The episode's record, with `converged` false for each solve that stopped early."""
    policy, failures = SolverPolicy(name, episode.scenario, env, options), [0]

    def act(observation: NDArray[np.float32], _: Engine) -> NDArray[np.float32]:
        action = policy.predict(observation)[0]
        failures.append(policy.n_unconverged)
        return action

    return play(act, episode, env) | {"converged": np.diff(failures) == 0}


def reference_episode(episode: Episode, env: EnvOptions) -> Record:
    scenario, servable, converged = episode.scenario, [], []

    def act(_: NDArray[np.float32], engine: Engine) -> NDArray[np.float32]:
        truth = engine.slot.truth
        solution = solve("optimum", scenario, truth, env.offloading)
        servable.append(solution.feasible or (env.queues and can_serve(scenario, truth)))
        converged.append(solution.converged)
        return engine.encode(solution.decision)

    return play(act, episode, env) | {"servable": np.array(servable), "converged": np.array(converged)}


def servable_slots(episode: Episode) -> NDArray[np.bool_]:
    """Which of the episode's slots some beam can serve, without solving them."""
    engine, flags = episode.start(EnvOptions())[0], []
    for _ in range(episode.n_slots):
        flags.append(can_serve(episode.scenario, engine.slot.truth))
        engine.step(np.zeros(engine.actions.space.shape))
    return np.array(flags)
