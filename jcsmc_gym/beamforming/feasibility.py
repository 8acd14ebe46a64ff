"""Whether any beam meets the sensing threshold in a slot, and what to tell the user where none ever does."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.beamforming.best_sensing import feasible_beams
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.links import THRESHOLD_SLACK, decibels
from jcsmc_gym.physics.slot import simulate_batch, target_decisions
from jcsmc_gym.physics.state import SlotBatch


def is_feasible(batch: SlotBatch) -> NDArray[np.bool_]:
    """For each slot, whether some beam meets the threshold, given the full power whatever a battery holds."""
    return _reachable_sinrs(batch) >= _threshold(batch.scenario) * THRESHOLD_SLACK


def warn_if_infeasible(batches: Iterable[SlotBatch]) -> str:
    """If none of these slots is feasible, say why in a warning, and return its text. It stops at the first that is."""
    shortfalls, n_slots = [], 0
    for batch in batches:
        if _target_beam_is_enough(batch) or is_feasible(batch).any():
            return ""
        best_db = decibels(float(_reachable_sinrs(batch).max()))
        shortfalls.append((batch.scenario.min_sensing_sinr_db - best_db, best_db, batch.scenario))
        n_slots += len(batch.arrays.indices)
    _, best_db, scenario = min(shortfalls, key=lambda each: each[0])
    reason = (
        f"No beam meets the sensing threshold in any of the {n_slots:,} slots checked: the best sensing SINR is "
        f"{best_db:z.1f} dB, and the threshold is {scenario.min_sensing_sinr_db:g} dB. Lower min_sensing_sinr_db, or "
        f"raise bs_power_dbm (now {scenario.bs_power_dbm:g} dBm, which is {scenario.bs_power_w:.3g} W) or n_antennas."
    )
    warn(reason)
    return reason


def _reachable_sinrs(batch: SlotBatch) -> Real:
    """Each slot's highest sensing SINR, or a lower one that meets the threshold."""
    return feasible_beams(_at_full_power(batch), _threshold(batch.scenario))[1]


def _target_beam_is_enough(batch: SlotBatch) -> bool:
    """In any slot. This settles most scenarios, and spares an env the time to compile the search for a better beam."""
    return bool(simulate_batch(batch, target_decisions(batch, 1.0))["sensing_ok"].any())


def _at_full_power(batch: SlotBatch) -> SlotBatch:
    return batch._replace(arrays=batch.arrays._replace(budget_w=np.array([batch.scenario.bs_power_w])))


def _threshold(scenario: Scenario) -> float:
    return 10 ** (scenario.min_sensing_sinr_db / 10)
