"""An action with the extensions' entries after its own: first all those for the slot, then those of each user."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.envs.actions.base import ActionMapping, checked_rows, refuse_nan
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.parts import Parts
from jcsmc_gym.envs.stages.base import Controls, SlotStage
from jcsmc_gym.envs.stages.stack import StageStack
from jcsmc_gym.physics.algebra import Indices
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import Decision, checked


class ExtendedActions(ActionMapping):
    """The `base` maps the first entries to the decision, and each extension maps its own to its control."""

    def __init__(self, base: ActionMapping, stages: StageStack, n_users: int) -> None:
        self._base = base
        self._n_users = n_users
        (self._n_base,) = base.shape
        n_entries = self._n_base + stages.action_entries.total(n_users)
        self.space = Box(-1, 1, (n_entries,), np.float32)
        self._shape = (n_entries,)
        self._columns = _columns_of_each(stages, self._n_base, n_users)

    def parts(self) -> Parts:
        parts = self._base.parts()
        for stage, columns in self._columns.items():
            of_slot, of_users = np.split(columns, [stage.action_entries.slot])
            parts[stage.name] = of_slot
            parts[f"user_{stage.name}"] = of_users.reshape(self._n_users, -1)
        return parts

    def controls(self, action: ArrayLike, batch: SlotBatch) -> Controls:
        rows = checked_rows(action, batch, self._shape)
        controls = {}
        for stage, columns in self._columns.items():
            entries = rows.take(columns, axis=1).clip(-1, 1)
            if np.isnan(entries).any():
                refuse_nan(action)
            controls[stage.key] = stage.decode(entries)
        return controls

    def decode(self, action: ArrayLike, batch: SlotBatch, out: Decisions | None = None) -> Decisions:
        rows = checked_rows(action, batch, self._shape)
        base_action = rows[:, : self._n_base].reshape(*batch.shape, -1)
        return self._base.decode(base_action, batch, out)

    def encode(self, decision: Any, batch: SlotBatch) -> NDArray[np.float32]:
        """A user's extension gets the entries of its default action, under which the batch was shown."""
        if any(stage.key == USER_POWER for stage in self._columns):
            batch, _ = checked(batch, decision)  # now at the decision's user powers
            decision = Decision(decision.beam, decision.bs_share, decision.cpu_limit_w)
        base_action = self._base.encode(decision, batch)
        rows = np.empty((len(batch.arrays.indices), *self._shape), np.float32)
        rows[:, : self._n_base] = base_action
        for stage, columns in self._columns.items():
            rows[:, columns] = stage.encode(batch)
        return rows.clip(-1, 1).reshape(batch.shape + self._shape)


def _columns_of_each(stages: StageStack, n_base: int, n_users: int) -> dict[SlotStage, Indices]:
    """For each extension that has an action, where its entries stand in the env's action."""
    total = stages.action_entries
    free_of_slot = n_base + np.arange(total.slot)
    free_of_users = n_base + total.slot + np.arange(n_users * total.user).reshape(n_users, total.user)
    columns = {}
    for stage in stages:
        own = stage.action_entries
        if any(own):
            columns[stage] = np.append(free_of_slot[: own.slot], free_of_users[:, : own.user])
            free_of_slot = free_of_slot[own.slot :]
            free_of_users = free_of_users[:, own.user :]
    return columns
