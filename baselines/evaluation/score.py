"""The score: a policy's summed computation rate over the optimum's, in the feasible slots, with 0 for a violation.

Training calls `score`. Tables take its `score_terms`, so that rate/statistics.py can add an interval. With queues,
the optimum maximises each slot's rate on its own backlog and battery, so a score can exceed 1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.errors import warn
from jcsmc_gym.physics.algebra import Real

# A policy's values by name, with slots on the last axis. The optimum's "servable" marks the feasible slots.
Record = dict[str, NDArray[Any]]
EXTENSION_VIOLATES = "extension_violates"  # in the optimum's record: the slots in which an extension makes it violate


def counted_mbps(record: Record) -> Real:
    """Each slot's computation rate, which counts as 0 where the sensing threshold is violated."""
    return np.where(record["sensing_ok"], record["rate_mbps"], 0.0)


def score_terms(record: Record, optimum: Record) -> tuple[Real, Real]:
    """The policy's and the optimum's counted rates in the feasible slots. The score is the ratio of their sums."""
    feasible = optimum["servable"].ravel()
    return counted_mbps(record)[..., feasible], counted_mbps(optimum)[..., feasible]


def score(record: Record, optimum: Record) -> float:
    """The policy's share of the optimum, or NaN if no slot is feasible."""
    own_mbps, best_mbps = score_terms(record, optimum)
    if not best_mbps.any():
        return np.nan
    return float(own_mbps.sum() / best_mbps.sum())


def n_broken_slots(optimum: Record) -> int:
    """The slots in which a user's extension makes the optimum violate. With any, it is no reference for a score."""
    return int(np.sum(optimum.get(EXTENSION_VIOLATES, 0)))


def warn_of_broken_reference(n_slots: int, consequence: str) -> str:
    """Warn that nothing can be measured against the optimum. Returns the warning."""
    message = (
        f"{consequence}: an extension changes sensing, so that the reference, optimum, violates the threshold in "
        f"{n_slots:,} of the slots. Compare the rates. The option margin_db makes a baseline aim above the threshold."
    )
    warn(message)
    return message


def merit(record: Record, by_reward: bool) -> float:
    """What tuning and the choice of the best model maximise: the mean counted rate, or the mean reward."""
    if not by_reward:
        return float(np.mean(counted_mbps(record)))
    counted_slots = record.get("slots")  # where each value is an episode's mean
    return float(np.average(record["reward"], weights=counted_slots))
