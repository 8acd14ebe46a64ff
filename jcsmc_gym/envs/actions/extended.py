"""An action with the extensions' entries after its own: first all those for the slot, then those of each user."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.envs.actions.base import ActionMapping, checked_rows, refuse_nan, refuse_powers
from jcsmc_gym.envs.extensions.base import Controls
from jcsmc_gym.envs.extensions.stack import ExtensionStack
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import Decision, checked


class ExtendedActions(ActionMapping):
    def __init__(self, base: ActionMapping, extensions: ExtensionStack, n_users: int) -> None:
        self._base, (self._n_base,), entries = base, base.space.shape, extensions.action_entries
        self.space = Box(-1, 1, (self._n_base + entries.total(n_users),), np.float32)
        of_slot = np.arange(self._n_base, self._n_base + entries.slot)
        of_users = np.arange(self._n_base + entries.slot, self.space.shape[0]).reshape(n_users, entries.user)
        self._columns = {}
        for extension in extensions:
            n_slot, n_user = extension.action_entries
            if n_slot or n_user:
                self._columns[extension] = np.append(of_slot[:n_slot], of_users[:, :n_user])
                of_slot, of_users = of_slot[n_slot:], of_users[:, n_user:]

    def controls(self, action: ArrayLike, batch: SlotBatch) -> Controls:
        rows = checked_rows(action, batch, self.space.shape)
        controls = {each.key: each.decode(rows.take(columns, 1).clip(-1, 1)) for each, columns in self._columns.items()}
        if any(np.isnan(values).any() for values in controls.values()):
            refuse_nan(action)
        return controls

    def decode(self, action: ArrayLike, batch: SlotBatch, out: DecisionBatch | None = None) -> DecisionBatch:
        rows = checked_rows(action, batch, self.space.shape)
        return self._base.decode(rows[:, : self._n_base].reshape(*batch.shape, -1), batch, out)

    def encode(self, decision: Decision, batch: SlotBatch) -> NDArray[Any]:
        """With the default action of a user's extension, under which the batch was shown."""
        if not any(extension.key == USER_POWER for extension in self._columns):
            refuse_powers(decision)
        batch = checked(batch, decision)[0]
        rows = np.empty((len(batch.arrays.indices), *self.space.shape), np.float32)
        own = Decision(decision.beam, decision.bs_share, decision.cpu_limit_w)
        rows[:, : self._n_base] = self._base.encode(own, batch)
        for extension, columns in self._columns.items():
            rows[:, columns] = extension.encode(batch)
        return rows.clip(-1, 1).reshape(batch.shape + self.space.shape)
