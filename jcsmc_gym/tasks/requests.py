"""Checking a user's `Schedule` for one slot or for a batch of slots."""

from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym.errors import InputError, as_numbers
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import Decision, checked
from jcsmc_gym.tasks.planner import n_beam_entries
from jcsmc_gym.tasks.schedule import Schedule
from jcsmc_gym.tasks.slot import CHOICES


class Request(NamedTuple):
    """A checked `Schedule`, with a row for each slot. These are the arguments of `Planner.plan`."""

    choice: Indices
    wanted_mbps: Real
    beam_entries: Real
    beam: Complex | None


def checked_request(schedule: object, batch: SlotBatch) -> Request:
    """Raises `InputError` unless it is a valid `Schedule` for these slots."""
    if not isinstance(schedule, Schedule):
        raise InputError(f"with tasks, expected a Schedule(choice, rate_mbps), got {type(schedule).__name__}")
    return Request(
        choice=_checked_choice(schedule.choice, batch),
        wanted_mbps=_checked_rates(schedule.rate_mbps, batch),
        beam_entries=_checked_entries(schedule.beam_entries, batch),
        beam=_checked_beam(schedule.beam, batch),
    )


def _checked_choice(given: ArrayLike, batch: SlotBatch) -> Indices:
    choice = _rows("choice", given, batch, batch.scenario.n_users)
    is_boolean = np.asarray(given).dtype == bool
    if is_boolean or not np.isin(choice, range(len(CHOICES))).all():
        raise InputError("choice: expected Schedule.BS, CLOUD, LOCAL, WAIT or DROP for each user")
    return choice.astype(np.intp)


def _checked_rates(given: ArrayLike, batch: SlotBatch) -> Real:
    rate_mbps = _rows("rate_mbps", given, batch, batch.scenario.n_users)
    is_valid = rate_mbps >= 0
    if not is_valid.all():
        slot, user = np.argwhere(~is_valid)[0]
        raise InputError(
            f"rate_mbps: expected 0 or more, and no NaN, got {rate_mbps[slot, user]:g} for user {user}; note that "
            "the size and the slots left are 0 for a user with no task"
        )
    return rate_mbps


def _checked_entries(given: ArrayLike | None, batch: SlotBatch) -> Real:
    if given is None:
        given = 0
    entries = _rows("beam_entries", given, batch, n_beam_entries(batch.scenario))
    if not (abs(entries) <= 1).all():
        raise InputError("beam_entries: expected values from −1 to 1")
    return entries


def _checked_beam(given: ArrayLike | None, batch: SlotBatch) -> Complex | None:
    if given is None:
        return None
    scenario = batch.scenario
    if np.ndim(given) not in (1, 1 + len(batch.shape)):
        raise InputError(f"beam: expected shape {(*batch.shape, scenario.n_antennas)}, got {np.shape(given)}")
    _, decisions = checked(batch, Decision(cast(Complex, given), bs_share=np.zeros(scenario.n_users)))
    return decisions.beam


def _rows(name: str, values: ArrayLike, batch: SlotBatch, size: int) -> Real:
    """One value, or `size` values for all slots or for each, in the shape (slots, size)."""
    array = as_numbers(name, values, float)
    full_shape = (*batch.shape, size)
    if array.shape not in ((), (size,), full_shape):
        raise InputError(f"{name}: expected one value or shape {full_shape}, got {array.shape}")
    return np.full(full_shape, array).reshape(-1, size)
