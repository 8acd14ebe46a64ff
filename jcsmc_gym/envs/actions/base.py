"""The interface of every action mapping, and the entries that the continuous ones have in common."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.compiling import kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.extensions.base import Controls
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import InputError, as_numbers
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import SlotBatch, System
from jcsmc_gym.simulation import Decision

ABSENT = -1


class ActionMapping(ABC):
    """Maps the actions of its `space` to decisions, and back."""

    space: Any

    def controls(self, action: ArrayLike, batch: SlotBatch) -> Controls:
        """What the actions choose for the extensions. That is applied first, and `decode` gets the result."""
        return {}

    @abstractmethod
    def decode(self, action: ArrayLike, batch: SlotBatch, out: DecisionBatch | None = None) -> DecisionBatch:
        """The decision for each slot, from actions of the shape (*batch.shape, *space.shape). It may reuse `out`."""

    def encode(self, decision: Decision, batch: SlotBatch) -> NDArray[Any]:
        """For each slot, the action that stands for the decision, or comes nearest to it."""
        raise InputError("decision: this env's action cannot stand for one")


class ActionLayout(NamedTuple):
    """The index of each part of a continuous action, or `ABSENT`. The beam's direction comes before them all."""

    power: int
    margin: int  # over the sensing threshold
    offloading: int  # the first of the users' entries
    cpu: int
    binary: bool  # how the users' entries are read


class BoxActions(ActionMapping):
    """Entries in [−1, 1]: the beam's direction, its power, perhaps a margin, one for each user, and perhaps the CPU."""

    def __init__(self, scenario: Scenario, options: EnvOptions, n_direction: int, has_margin: bool = False) -> None:
        offloading = n_direction + 1 + has_margin
        end = offloading + scenario.n_users
        margin, cpu = n_direction + 1 if has_margin else ABSENT, end if options.queues else ABSENT
        self.layout = ActionLayout(n_direction, margin, offloading, cpu, options.offloading == "binary")
        self.space = Box(-1, 1, (end + options.queues,), np.float32)
        self._scenario, self._shape, self._users = scenario, self.space.shape, slice(offloading, end)

    def decode(self, action: ArrayLike, batch: SlotBatch, out: DecisionBatch | None = None) -> DecisionBatch:
        decisions = out or DecisionBatch.empty(batch)
        if not self._decode_rows(checked_rows(action, batch, self._shape), batch, decisions):
            refuse_nan(action)
        return decisions

    @abstractmethod
    def _decode_rows(self, actions: Real, batch: SlotBatch, out: DecisionBatch) -> bool:
        """Fill in `out` from one row a slot. False if an action holds NaN."""

    def _cpu_entry(self, limit_w: Real) -> Real:
        """The inverse of `cpu_limit_w`."""
        return np.minimum(2 * np.cbrt(limit_w / self._scenario.bs_power_w) - 1, 1)


def checked_rows(action: ArrayLike, batch: SlotBatch, shape: tuple[int, ...]) -> Real:
    """A copy with one row a slot."""
    is_float_array = type(action) is np.ndarray and action.dtype.kind == "f"  # as in nearly every step
    values: Any = action if is_float_array else as_numbers("action", action, float)
    if values.shape != batch.shape + shape:
        raise InputError(f"action: expected shape {batch.shape + shape}, got {values.shape}")
    return (values if batch.shape else values[None]).astype(float, order="C")


def refuse_nan(action: ArrayLike) -> None:
    raise InputError(f"action: NaN at index {np.argwhere(np.isnan(as_numbers('action', action, float)))[0].tolist()}")


def refuse_powers(decision: Decision) -> None:
    if getattr(decision, "user_power_w", None) is not None:
        raise InputError("user_power_w: users send at full power here; pass power_control=True (--power-control)")


@kernel
def clip(action: Real) -> bool:
    """To [−1, 1]. False if it holds NaN."""
    n_nans = 0
    for j in range(len(action)):
        n_nans += math.isnan(action[j])
        action[j] = -1.0 if action[j] < -1 else 1.0 if action[j] > 1 else action[j]
    return n_nans == 0


@kernel
def set_shares(layout: ActionLayout, action: Real, out: Real) -> None:
    """An entry of −1 sends all of a user's bits to the cloud, and one of 1 all to the base station."""
    for k in range(len(out)):
        level = action[layout.offloading + k]
        out[k] = (1.0 if level > 0 else 0.0) if layout.binary else (level + 1) / 2


@kernel
def cpu_limit_w(system: System, layout: ActionLayout, action: Real) -> float:
    """((a + 1)/2)³·P_b. The rate grows as the cube root of the power, so the entry a is linear in rate."""
    return math.inf if layout.cpu == ABSENT else ((action[layout.cpu] + 1) / 2) ** 3 * system.bs_power_w
