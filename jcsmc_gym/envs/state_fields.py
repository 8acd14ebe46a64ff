"""Checks of the fields of `Channels` that hold the state of an env's queues or tasks."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.channels import STATE_FIELDS, Channels, fields_of
from jcsmc_gym.errors import InputError, as_numbers
from jcsmc_gym.physics.algebra import Real


def how_to_drop(names: Iterable[str]) -> str:
    keywords = ", ".join(f"{name}=None" for name in names)
    return f"dataclasses.replace(channels, {keywords})"


def refuse_state(channels: Channels) -> None:
    """For slots that are replayed, or drawn by a function."""
    names = list(fields_of(channels, STATE_FIELDS))
    if names:
        raise InputError(
            f"{', '.join(names)}: an env computes its queues, tasks and batteries from the actions, so they cannot "
            f"come with every slot. Drop them with {how_to_drop(names)}. To start an episode from them, pass one slot "
            'to reset(options={"channels": slot})'
        )


def checked_field(channels: Channels, name: str, one_slot: tuple[int, ...], highest: float) -> Real:
    """The field with all batch axes, if its values lie from 0 to `highest`."""
    values = as_numbers(name, getattr(channels, name), float)
    shape = channels.batch_shape + one_slot
    try:
        whole = np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(f"{name}: expected shape {shape}, got {values.shape}") from None
    require(name, whole, (whole >= 0) & (whole <= highest), f"values from 0 to {highest:g}")
    return whole


def require(name: str, values: Real, is_valid: NDArray[np.bool_], expected: str) -> None:
    if not is_valid.all():
        raise InputError(f"{name}: expected {expected}, got {values[~is_valid].flat[0]:g}")
