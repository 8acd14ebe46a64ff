"""The score: a policy's summed computation rate over the reference's, in the feasible slots, with 0 for a violation.

Training calls `score`. Tables take its `score_terms`, so that rate/statistics.py can add an interval. With queues,
the reference decides each slot on its own backlog and battery, so a score can exceed 1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.solvers.registry import GREEDY
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.algebra import Real

# A policy's values by name, with slots on the last axis. The reference's "servable" marks the feasible slots.
Record = dict[str, NDArray[Any]]
EXTENSION_VIOLATES = "extension_violates"  # in a reference's record: the slots in which an extension makes it violate


def counted_mbps(record: Record) -> Real:
    """Each slot's computation rate, which counts as 0 where the sensing threshold is violated."""
    return np.where(record["sensing_ok"], record["rate_mbps"], 0.0)


def score_terms(record: Record, reference: Record) -> tuple[Real, Real]:
    """The policy's and the reference's counted rates in the feasible slots. The score is the ratio of their sums."""
    feasible = reference["servable"].ravel()
    return counted_mbps(record)[..., feasible], counted_mbps(reference)[..., feasible]


def score(record: Record, reference: Record) -> float:
    """The policy's share of the reference, or NaN if no slot is feasible."""
    own_mbps, reference_mbps = score_terms(record, reference)
    if not reference_mbps.any():
        return np.nan
    return float(own_mbps.sum() / reference_mbps.sum())


def n_broken_slots(reference: Record) -> int:
    """The slots in which a user's extension makes the reference violate. With any, there is no score."""
    return int(np.sum(reference.get(EXTENSION_VIOLATES, 0)))


def warn_of_broken_reference(name: str, n_slots: int, consequence: str) -> str:
    """Warn that nothing can be measured against the reference of this name. Returns the warning."""
    way_on = "choose the reference 'greedy'"
    if name == GREEDY:
        way_on = "choose a reference that aims above the threshold, such as 'greedy:margin_db=3'"
    message = (
        f"{consequence}: an extension changes sensing, so that the reference, {name}, violates the threshold in "
        f"{n_slots:,} of the slots. Compare the rates, or {way_on}."
    )
    warn(message)
    return message


def merit(record: Record, by_reward: bool) -> float:
    """What tuning and the choice of the best model maximise: the mean counted rate, or the mean reward."""
    if not by_reward:
        return float(np.mean(counted_mbps(record)))
    counted_slots = record.get("slots")  # where each value is an episode's mean
    return float(np.average(record["reward"], weights=counted_slots))
