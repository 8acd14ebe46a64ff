"""The one loop that plays a player, and the optimum that every score is measured against."""

import copy
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.evaluation.players import Known, Player, solver_player
from baselines.evaluation.trial import Episode, Trial
from baselines.solving import Solution, can_serve
from jcsmc_gym import Channels, Decision, InputError, Scenario, beampattern
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.reward import Reward
from jcsmc_gym.parallel import Pool
from jcsmc_gym.system.links import PATTERN_ANGLES_DEG

Record = dict[str, NDArray[Any]]

_KEPT_REFERENCES = 8
_references: OrderedDict[tuple[Trial, str], Record] = OrderedDict()


def play(player: Player, episode: Episode, env: EnvOptions, sees_truth: bool = False) -> Record:
    """One value a slot under each name, and the first slot's beampattern."""
    scenario, world = episode.scenario, episode.start()
    decide, reward_of = player(scenario, env), Reward(scenario, env).of
    rows, outcome = [], None
    for index in range(episode.n_slots):
        slot = world.slot
        known = Known(_own_copy(slot.truth if sees_truth else slot.estimate), slot.queues, outcome)
        start = time.perf_counter()
        answer = decide(known)
        decision_ms = 1e3 * (time.perf_counter() - start)
        decision = _decision_of(answer, scenario, env.offloading)
        outcome = world.step(decision)
        row = {name: outcome[name] for name in ("rate_mbps", "sensing_ok", "sensing_sinr_db")}
        if env.queues:
            row |= {name: outcome[name].sum() for name in ("arrived_mbit", "dropped_mbit", "backlog_mbit", "spent_j")}
        row |= {"reward": reward_of(outcome)[0], "decision_ms": decision_ms}
        rows.append(row | {"converged": getattr(answer, "converged", True), "splits": _splits(decision)})
        if index == 0:
            pattern = beampattern(scenario, slot.truth, decision.beam, PATTERN_ANGLES_DEG)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} | {"pattern": pattern}


def play_trial(player: Player, trial: Trial, env: EnvOptions, pool: Pool, name: str) -> Record:
    with naming(name):
        return _join(pool.run([partial(play, player, episode, env) for episode in trial.episodes()], name))


def reference(trial: Trial, offloading: str, pool: Pool) -> Record:
    """`optimum` on the true channels, with `servable` for the slots that some beam can serve. Kept for reuse."""
    key = trial, offloading
    if key not in _references:
        jobs = [partial(reference_episode, episode, trial.env(offloading)) for episode in trial.episodes()]
        _references[key] = _join(pool.run(jobs, f"optimum ({offloading})"))
        if len(_references) > _KEPT_REFERENCES:
            _references.popitem(last=False)
    return _references[key]


def reference_episode(episode: Episode, env: EnvOptions) -> Record:
    record = play(partial(solver_player, "optimum", {}), episode, env, sees_truth=True)
    return record | {"servable": servable_slots(episode) if env.queues else record["sensing_ok"]}


def servable_slots(episode: Episode) -> NDArray[np.bool_]:
    """Which of the episode's slots some beam can serve, without solving them."""
    scenario, world, flags = episode.scenario, episode.start(), []
    for _ in range(episode.n_slots):
        flags.append(can_serve(scenario, world.slot.truth))
        world.step(Decision(np.zeros(scenario.n_antennas, complex), np.zeros(scenario.n_users)))
    return np.array(flags)


def first_angles_deg(trial: Trial) -> NDArray[Any]:
    """Where the target and the clutter are in the slot whose beampattern a record holds."""
    return replace(trial, n_slots=1).episodes()[0].start().slot.truth.angles_deg


def counted_mbps(record: Record) -> NDArray[np.float64]:
    """The rate that a score counts: 0 where the floor is missed."""
    return record["rate_mbps"] * record["sensing_ok"]


def score(record: Record, optimum: Record) -> float:
    """The mean rate, with 0 for a missed floor, over the optimum's. Slots that nothing can serve are left out."""
    best_mbps = counted_mbps(optimum)[optimum["servable"]].sum()
    return float(counted_mbps(record)[optimum["servable"]].sum() / best_mbps) if best_mbps else float("nan")


def merit(record: Record, trial: Trial) -> float:
    """What tuning and model selection maximise: the counted rate or, with queues, the reward."""
    return float(np.mean(record["reward"] if trial.queues else counted_mbps(record)))


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which policy an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:
        error.add_note(f"This was raised by the policy {name!r}.")
        raise


def _own_copy(channels: Channels) -> Channels:
    """So that a player can neither change the world nor profit from work done on the slot before its clock ran."""
    values: dict[str, Any] = {each.name: getattr(channels, each.name) for each in fields(channels) if each.init}
    return Channels(**copy.deepcopy(values))


def _decision_of(answer: Any, scenario: Scenario, offloading: str) -> Decision:
    decision = answer.decision if isinstance(answer, Solution) else answer
    if not isinstance(decision, Decision):
        raise InputError(f"expected it to return Decision(beam, bs_share) or a Solution, got {type(answer).__name__}")
    if getattr(answer, "decoding_order", None) is not None:
        raise InputError("decoding_order: a decision cannot change it; set it in the scenario")
    shapes = {"beam": (scenario.n_antennas,), "bs_share": (scenario.n_users,), "cpu_limit_w": ()}
    for name, shape in shapes.items():
        if np.shape(getattr(decision, name)) != shape:
            raise InputError(f"{name}: expected shape {shape}, got {np.shape(getattr(decision, name))}")
    if offloading == "binary" and _splits(decision):
        raise InputError("bs_share: binary offloading takes only 0 and 1; round the shares, or compare it as partial")
    return decision


def _splits(decision: Decision) -> bool:
    """Whether any user is served by both tiers."""
    return any(share not in (0, 1) for share in np.asarray(decision.bs_share).tolist())


def _join(records: list[Record]) -> Record:
    joined = {name: np.concatenate([record[name] for record in records]) for name in records[0]}
    return joined | {"pattern": records[0]["pattern"]}
