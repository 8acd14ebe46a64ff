"""The one loop that plays a player, and the optimum that every score is measured against."""

import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.evaluation.players import Known, Player, solver_player
from baselines.evaluation.trial import Episode, Trial
from baselines.problem import Found
from baselines.solving import Solution
from jcsmc_gym import Decision, InputError
from jcsmc_gym.channels import channels_of, stack
from jcsmc_gym.config.code import Code
from jcsmc_gym.envs.actions import checked_for
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.reward import Reward
from jcsmc_gym.errors import WorldError
from jcsmc_gym.fingerprint import loaded_fingerprints
from jcsmc_gym.parallel import Pool
from jcsmc_gym.seeds import global_generators
from jcsmc_gym.simulation import checked
from jcsmc_gym.system.feasibility import feasible
from jcsmc_gym.system.sensing import PATTERN_ANGLES_DEG, beampatterns
from jcsmc_gym.system.slot import Choices, Info
from jcsmc_gym.system.state import View

Record = dict[str, NDArray[Any]]

_KEPT_REFERENCES = 8
_references: OrderedDict[tuple[Trial, str], tuple[dict[str, str], Record]] = OrderedDict()


def play(player: Player, episode: Episode, env: EnvOptions, sees_truth: bool = False) -> Record:
    """One value a slot under each name, and the first slot's beampattern."""
    with global_generators(episode.seed):  # so that what a policy draws depends on the episode alone
        return _play(player, episode, env, sees_truth)


def _play(player: Player, episode: Episode, env: EnvOptions, sees_truth: bool) -> Record:
    scenario, world = episode.scenario, episode.start()
    decide, reward_of = player(scenario, env), Reward(scenario, env).of
    rows, outcome = [], None
    for index in range(episode.n_slots):
        now = world.now
        # A copy, so that a player can neither change the world nor profit from work done before its clock ran.
        known = Known(channels_of(now.truth if sees_truth else now.estimate, now.queues), now.queues, outcome)
        start = time.perf_counter()
        answer = decide(known)
        decision_ms = 1e3 * (time.perf_counter() - start)
        choices = answer.choices if isinstance(answer, Found) else _checked(answer, now.truth, env.offloading)
        outcome = world.step(choices)
        row = {name: outcome[name] for name in ("rate_mbps", "sensing_ok", "sensing_sinr_db")}
        row |= {
            name: outcome[name].sum() for name in ("bs_rate_mbps", "cloud_rate_mbps", "beam_power_w", "cpu_power_w")
        }
        if env.queues:
            row |= {name: outcome[name].sum() for name in ("arrived_mbit", "dropped_mbit", "backlog_mbit", "spent_j")}
            row["slot_ms"] = scenario.slot_ms  # a family may vary it
        row |= {"reward": reward_of(outcome)[0], "decision_ms": decision_ms}
        rows.append(row | {"converged": getattr(answer, "converged", True), "splits": choices.splits})
        if index == 0:
            pattern = beampatterns(now.truth, choices.beam, PATTERN_ANGLES_DEG)[0]
    if hasattr(decide, "finish"):
        decide.finish(Known(channels_of(world.now.estimate, world.now.queues), world.now.queues, outcome, over=True))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} | {"pattern": pattern}


def play_trial(player: Player, trial: Trial, env: EnvOptions, pool: Pool, name: str) -> Record:
    with naming(name):
        return _join(pool.run([partial(play, player, episode, env) for episode in trial.episodes], name, _same))


def reference(trial: Trial, offloading: str, pool: Pool) -> Record:
    """`optimum` on the true channels, with `servable` for the slots that some beam can serve. Kept for reuse."""
    # Code of one name may do anything, so what depends on it is kept only with its own trial.
    kept = trial.references if trial.function or isinstance(trial.reward, Code) else _references
    key, code = (trial, offloading), loaded_fingerprints()
    if key not in kept or not kept[key][0].items() <= code.items():  # the package may have been edited and reloaded
        env = trial.env(offloading)
        jobs = [partial(reference_episode, episode, env) for episode in trial.episodes]
        kept[key] = code, _join(pool.run(jobs, f"optimum ({offloading})", _same))
        if len(_references) > _KEPT_REFERENCES:
            _references.popitem(last=False)
    return kept[key][1]


def reference_episode(episode: Episode, env: EnvOptions) -> Record:
    record = play(partial(solver_player, "optimum", {}), episode, env, sees_truth=True)
    return record | {"servable": servable_slots(episode) if env.queues else record["sensing_ok"]}


def servable_slots(episode: Episode) -> NDArray[np.bool_]:
    """Which of the episode's slots some beam can serve, without solving them."""
    return np.concatenate([*map(feasible, true_slots([episode]))])


def true_slots(episodes: Iterable[Episode]) -> Iterator[View]:
    return (truth for episode in episodes for truth, _ in _unplayed(episode))


def reward_bounds(episode: Episode) -> NDArray[np.float64]:
    """The most reward that the servable slots of a queue episode can give, spread evenly over them."""
    from baselines.queue_bound import total_reward_bound  # loads CVXPY

    truths, outcomes = zip(*_unplayed(episode), strict=True)
    servable = np.concatenate([*map(feasible, truths)])
    arrived_mbit = np.array([each["arrived_mbit"] for each in outcomes])
    total = total_reward_bound(episode.scenario, stack([*map(channels_of, truths)]), arrived_mbit, servable)
    return servable * total / max(servable.sum(), 1)


def _unplayed(episode: Episode) -> Iterator[tuple[View, Info]]:
    """Each slot, and what comes of sending nothing in it. Channels and arrivals do not depend on decisions."""
    scenario, world = episode.scenario, episode.start()
    silence = checked(world.now.truth, Decision(np.zeros(scenario.n_antennas, complex), np.zeros(scenario.n_users)))[1]
    for _ in range(episode.n_slots):
        yield world.now.truth, world.step(silence)


def counted_mbps(record: Record) -> NDArray[np.float64]:
    """The rate that a score counts: 0 where the floor is missed."""
    return record["rate_mbps"] * record["sensing_ok"]


def score(record: Record, optimum: Record) -> float:
    """The mean rate, with 0 for a missed floor, over the optimum's. Slots that nothing can serve are left out."""
    best_mbps = counted_mbps(optimum)[optimum["servable"]].sum()
    return float(counted_mbps(record)[optimum["servable"]].sum() / best_mbps) if best_mbps else float("nan")


def merit(record: Record, trial: Trial) -> float:
    """What tuning and model selection maximise: the counted rate or, with queues or another reward, the reward."""
    return float(np.mean(record["reward"] if trial.by_reward else counted_mbps(record)))


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which policy an error is about."""
    try:
        yield
    except WorldError:
        raise
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:
        if not getattr(error, "__notes__", None):
            error.add_note(f"This was raised by the policy {name!r}.")
        raise


def _checked(answer: Any, view: View, offloading: str) -> Choices:
    """A user's answer, if it is a valid decision for this slot."""
    scenario = view.scenario
    decision = answer.decision if isinstance(answer, Solution) else answer
    if not isinstance(decision, Decision):
        raise InputError(f"expected it to return Decision(beam, bs_share) or a Solution, got {type(answer).__name__}")
    if getattr(answer, "decoding_order", None) is not None:
        raise InputError("decoding_order: a decision cannot change it; set it in the scenario")
    shapes = {"beam": (scenario.n_antennas,), "bs_share": (scenario.n_users,), "cpu_limit_w": ()}
    for name, shape in shapes.items():
        if np.shape(getattr(decision, name)) != shape:
            raise InputError(f"{name}: expected shape {shape}, got {np.shape(getattr(decision, name))}")
    return checked_for(view, decision, offloading == "binary")[1]


def _same(first: Record, second: Record) -> bool:
    """Up to the last digits, in which a cluster's processors may differ."""
    return all(np.allclose(first[name], second[name], rtol=1e-6) for name in first.keys() - {"decision_ms", "pattern"})


def _join(records: list[Record]) -> Record:
    joined = {name: np.concatenate([record[name] for record in records]) for name in records[0]}
    return joined | {"pattern": records[0]["pattern"]}
