"""The interface of every action mapping, and the entries that the continuous ones have in common."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, NoReturn

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.compiling import kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.parts import Parts, PartsInOrder
from jcsmc_gym.envs.stages.base import Controls
from jcsmc_gym.errors import InputError, as_numbers
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import SlotBatch, System
from jcsmc_gym.simulation import Decision

ABSENT = -1


class ActionMapping(ABC):
    """Maps the actions of its `space` to decisions, and back."""

    space: Space[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one env's action."""
        assert self.space.shape is not None
        return self.space.shape

    def parts(self) -> Parts:
        """The entries by their names."""
        raise InputError("action_parts: this env's action has no named parts")

    def controls(self, action: ArrayLike, batch: SlotBatch) -> Controls:
        """What the actions choose for the extensions. That is applied first, and `decode` gets the result."""
        return {}

    @abstractmethod
    def decode(self, action: ArrayLike, batch: SlotBatch, out: Decisions | None = None) -> Decisions:
        """The decision for each slot, from actions of the shape (*batch.shape, *space.shape).

        To save time, it may overwrite and return `out`, which is what it gave for an earlier batch of this shape.
        """

    def encode(self, decision: Any, batch: SlotBatch) -> NDArray[Any]:
        """For each slot, the action that stands for the problem's public decision, or comes nearest to it."""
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
        power = n_direction
        n_entries = power + 1
        margin = ABSENT
        if has_margin:
            margin = n_entries
            n_entries += 1
        self._users = slice(n_entries, n_entries + scenario.n_users)
        n_entries += scenario.n_users
        cpu = ABSENT
        if options.queues:
            cpu = n_entries
            n_entries += 1
        self.layout = ActionLayout(power, margin, self._users.start, cpu, binary=options.offloading == "binary")
        self.space: Box = Box(-1, 1, (n_entries,), np.float32)
        self._shape = self.space.shape
        self._scenario = scenario

    def parts(self) -> Parts:
        layout = self.layout
        named = PartsInOrder(self._scenario.n_users)
        named.of_slot({"beam_direction": layout.power, "beam_power": 1, "margin": int(layout.margin != ABSENT)})
        named.of_users({"offloading": 1})
        named.of_slot({"cpu_limit": int(layout.cpu != ABSENT)})
        return named.parts

    def decode(self, action: ArrayLike, batch: SlotBatch, out: Decisions | None = None) -> DecisionBatch:
        decisions = out
        if not isinstance(decisions, DecisionBatch):
            decisions = DecisionBatch.empty(batch)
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
    """A copy of the actions, with one row a slot. `shape` is that of one action."""
    if type(action) is np.ndarray and action.dtype.kind == "f":  # as in nearly every step
        values = action
    else:
        values = as_numbers("action", action, float)
    if values.shape != batch.shape + shape:
        raise InputError(f"action: expected shape {batch.shape + shape}, got {values.shape}")
    if not batch.shape:
        values = values[None]
    return values.astype(float, order="C")


def refuse_nan(action: ArrayLike) -> NoReturn:
    is_nan = np.isnan(as_numbers("action", action, float))
    first_index = np.argwhere(is_nan)[0].tolist()
    raise InputError(f"action: NaN at index {first_index}")


def refuse_powers(decision: Decision) -> None:
    if getattr(decision, "user_power_w", None) is not None:
        raise InputError("user_power_w: users send at full power here; pass power_control=True (--power-control)")


@kernel
def clip(action: Real) -> bool:
    """Clip an action to [−1, 1] in place. Returns False if it holds NaN."""
    is_valid = True
    for j in range(len(action)):
        if action[j] < -1:
            action[j] = -1.0
        elif action[j] > 1:
            action[j] = 1.0
        elif math.isnan(action[j]):
            is_valid = False
    return is_valid


@kernel
def set_shares(layout: ActionLayout, action: Real, out: Real) -> None:
    """An entry of −1 sends all of a user's bits to the cloud, and one of 1 all to the base station."""
    for k in range(len(out)):
        level = action[layout.offloading + k]
        if not layout.binary:
            out[k] = (level + 1) / 2
        elif level > 0:
            out[k] = 1.0
        else:
            out[k] = 0.0


@kernel
def cpu_limit_w(system: System, layout: ActionLayout, action: Real) -> float:
    """((a + 1)/2)³·P_b. The rate grows as the cube root of the power, so the entry a is linear in rate."""
    if layout.cpu == ABSENT:
        return math.inf
    return ((action[layout.cpu] + 1) / 2) ** 3 * system.bs_power_w
