"""The score: a policy's summed computation rate over the optimum's, in the feasible slots, with 0 for a violation.

Training calls `score`. Tables take its `score_terms`, so that results/statistics.py can add an interval. With queues,
the optimum maximises each slot's rate on its own backlog and battery, so a score can exceed 1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.physics.algebra import Real

Record = dict[str, NDArray[Any]]  # a policy's values by name, with slots on the last axis


def counted_mbps(record: Record) -> Real:
    """Each slot's computation rate, which counts as 0 where the sensing threshold is violated."""
    return record["rate_mbps"] * record["sensing_ok"]


def score_terms(record: Record, optimum: Record) -> tuple[Real, Real]:
    """The policy's and the optimum's counted rates in the feasible slots. The score is the ratio of their sums."""
    feasible = optimum["servable"].ravel()
    return counted_mbps(record)[..., feasible], counted_mbps(optimum)[..., feasible]


def score(record: Record, optimum: Record) -> float:
    """NaN if no slot is feasible."""
    own_mbps, best_mbps = score_terms(record, optimum)
    return float(own_mbps.sum() / best_mbps.sum()) if best_mbps.any() else np.nan


def merit(record: Record, by_reward: bool) -> float:
    """What tuning and the choice of the best model maximise: the mean counted rate, or the mean reward."""
    if not by_reward:
        return float(np.mean(counted_mbps(record)))
    counted_slots = record.get("slots")  # with tasks, each value is an episode's mean
    return float(np.average(record["reward"], weights=counted_slots))
