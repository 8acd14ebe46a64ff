"""Whether any beam meets the sensing threshold in a slot, and what to tell the user where none ever does."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.beamforming.best_sensing import feasible_beams
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.links import THRESHOLD_SLACK, decibels
from jcsmc_gym.physics.slot import simulate_batch, target_decisions
from jcsmc_gym.physics.state import SlotBatch


class _Shortfall(NamedTuple):
    """How near the best slot of an infeasible batch comes to the threshold."""

    scenario: Scenario
    best_sinr_db: float

    @property
    def missing_db(self) -> float:
        return self.scenario.min_sensing_sinr_db - self.best_sinr_db


def is_feasible(batch: SlotBatch) -> NDArray[np.bool_]:
    """For each slot, whether some beam meets the threshold, given the full power whatever a battery holds."""
    return _reachable_sinrs(batch) >= _threshold(batch.scenario) * THRESHOLD_SLACK


def warn_if_infeasible(batches: Iterable[SlotBatch]) -> str:
    """If none of these slots is feasible, say why in a warning, and return its text.

    At the first batch with a feasible slot, it stops and returns "".
    """
    shortfalls = []
    n_slots = 0
    for batch in batches:
        if _target_beam_is_enough(batch) or is_feasible(batch).any():
            return ""
        best_sinr = float(_reachable_sinrs(batch).max())
        shortfalls.append(_Shortfall(batch.scenario, decibels(best_sinr)))
        n_slots += len(batch.arrays.indices)

    scenario, best_db = min(shortfalls, key=lambda shortfall: shortfall.missing_db)
    reason = (
        f"No beam meets the sensing threshold in any of the {n_slots:,} slots checked: the best sensing SINR is "
        f"{best_db:z.1f} dB, and the threshold is {scenario.min_sensing_sinr_db:g} dB. Lower min_sensing_sinr_db, or "
        f"raise bs_power_dbm (now {scenario.bs_power_dbm:g} dBm, which is {scenario.bs_power_w:.3g} W) or n_antennas."
    )
    warn(reason)
    return reason


def _reachable_sinrs(batch: SlotBatch) -> Real:
    """Each slot's highest sensing SINR, or a lower one that meets the threshold."""
    _, sinrs = feasible_beams(_at_full_power(batch), _threshold(batch.scenario))
    return sinrs


def _target_beam_is_enough(batch: SlotBatch) -> bool:
    """Whether the target beamformer meets the threshold in any slot.

    This settles most scenarios, and spares an env the time to compile the search for a better beam.
    """
    info = simulate_batch(batch, target_decisions(batch, share=1.0))
    return bool(info["sensing_ok"].any())


def _at_full_power(batch: SlotBatch) -> SlotBatch:
    arrays = batch.arrays._replace(budget_w=np.array([batch.scenario.bs_power_w]))
    return batch._replace(arrays=arrays)


def _threshold(scenario: Scenario) -> float:
    """The sensing threshold as a ratio of powers."""
    return 10 ** (scenario.min_sensing_sinr_db / 10)
