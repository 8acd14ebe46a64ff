"""Whether any beam meets the sensing threshold in a slot, and what to tell the user where none ever does."""

import math
import warnings
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.system.algebra import Real
from jcsmc_gym.system.links import ENOUGH, decibels
from jcsmc_gym.system.scenario import Scenario
from jcsmc_gym.system.sensing import first_beams
from jcsmc_gym.system.slot import Choices, play_batch
from jcsmc_gym.system.state import View


def feasible(view: View) -> NDArray[np.bool_]:
    """For each slot, whether some beam meets the threshold, given the full power whatever a battery holds."""
    return _reachable_sinrs(view) >= _threshold(view.scenario) * ENOUGH


def warn_if_infeasible(views: Iterable[View]) -> str:
    """If none of these slots is feasible, say why in a warning, and return its text. It stops at the first that is."""
    shortfalls, n_slots = [], 0
    for view in views:
        if _aiming_is_enough(view) or feasible(view).any():
            return ""
        best_db = decibels(float(_reachable_sinrs(view).max()))
        shortfalls.append((view.scenario.min_sensing_sinr_db - best_db, best_db, view.scenario))
        n_slots += len(view.batch.slots)
    _, best_db, scenario = min(shortfalls, key=lambda each: each[0])
    reason = (
        f"No beam meets the sensing threshold in any of the {n_slots:,} slots checked: the best sensing SINR is "
        f"{best_db:.1f} dB, and the threshold is {scenario.min_sensing_sinr_db:g} dB. Lower min_sensing_sinr_db, or "
        f"raise bs_power_dbm (now {scenario.bs_power_dbm:g} dBm, which is {scenario.bs_power_w:.3g} W) or n_antennas."
    )
    warnings.warn(reason, stacklevel=3)
    return reason


def _reachable_sinrs(view: View) -> Real:
    """Each slot's highest sensing SINR, or a lower one that meets the threshold."""
    return first_beams(_at_full_power(view), _threshold(view.scenario))[1]


def _aiming_is_enough(view: View) -> bool:
    """In any slot. This settles most scenarios, and spares an env the time to compile the search for a better beam."""
    scenario, choices, targets = view.scenario, Choices.empty(view), view.batch.block.geometry.target
    amplitude = math.sqrt(scenario.bs_power_w / scenario.n_antennas)
    choices.beam[:] = amplitude * targets[view.batch.slots % len(targets)].conj()
    choices.bs_share[:], choices.cpu_limit_w[:] = 0, 0
    return bool(play_batch(view, choices)["sensing_ok"].any())


def _at_full_power(view: View) -> View:
    return view._replace(batch=view.batch._replace(budget_w=np.array([view.scenario.bs_power_w])))


def _threshold(scenario: Scenario) -> float:
    return 10 ** (scenario.min_sensing_sinr_db / 10)
