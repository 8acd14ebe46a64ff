"""Checking the `Schedule` that a user's function returns for a slot, and planning it as an agent's action is."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from baselines.evaluation.policy import PolicyOutput
from jcsmc_gym import Decision, InputError, Schedule
from jcsmc_gym.errors import as_numbers
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import checked
from jcsmc_gym.tasks.planner import Planner
from jcsmc_gym.tasks.slot import CHOICES


def read_schedule(planner: Planner, answer: object, slot: SlotBatch) -> PolicyOutput:
    if not isinstance(answer, Schedule):
        raise InputError(f"with tasks, expected it to return Schedule(choice, rate_mbps), got {type(answer).__name__}")
    n_users = slot.scenario.n_users
    choice = _checked_choice(answer.choice, n_users)
    rate_mbps = _checked_rates(answer.rate_mbps, n_users)
    beam_entries = _checked_entries(answer.beam_entries, planner.n_beam_entries)
    beam = _checked_beam(answer.beam, slot)
    return PolicyOutput(planner.plan(slot, choice, rate_mbps, beam_entries, beam))


def _checked_choice(given: ArrayLike, n_users: int) -> Indices:
    choice = _row("choice", given, n_users)
    is_boolean = np.asarray(given).dtype == bool
    if is_boolean or not np.isin(choice, range(len(CHOICES))).all():
        raise InputError("choice: expected Schedule.BS, CLOUD, LOCAL, WAIT or DROP for each user")
    return choice.astype(np.intp)


def _checked_rates(given: ArrayLike, n_users: int) -> Real:
    rate_mbps = _row("rate_mbps", given, n_users)
    is_valid = rate_mbps >= 0
    if not is_valid.all():
        user = int(np.argmin(is_valid))
        raise InputError(
            f"rate_mbps: expected 0 or more, and no NaN, got {rate_mbps[0, user]:g} for user {user}; note that "
            "the size and the slots left are 0 for a user with no task"
        )
    return rate_mbps


def _checked_entries(given: ArrayLike | None, n_entries: int) -> Real:
    if given is None:
        return np.zeros((1, n_entries))
    entries = _row("beam_entries", given, n_entries)
    if not (abs(entries) <= 1).all():
        raise InputError("beam_entries: expected values from −1 to 1")
    return entries


def _checked_beam(given: ArrayLike | None, slot: SlotBatch) -> Complex | None:
    if given is None:
        return None
    scenario = slot.scenario
    if np.ndim(given) != 1:
        raise InputError(f"beam: expected shape ({scenario.n_antennas},), got {np.shape(given)}")
    _, decisions = checked(slot, Decision(cast(Complex, given), bs_share=np.zeros(scenario.n_users)))
    return decisions.beam


def _row(name: str, values: ArrayLike, size: int) -> Real:
    """One value or `size` values, in the shape (1, size)."""
    array = as_numbers(name, values, float)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name}: expected one value or shape ({size},), got {array.shape}")
    return np.full((1, size), array)
