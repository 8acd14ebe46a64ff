"""An observation with the extensions' entries: those for the slot, and those for each user."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.envs.extensions.stack import ExtensionStack
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.structured import SLOT_ENTRIES, USER_ENTRIES
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.observations import PRESENT
from jcsmc_gym.tasks.workload import TaskExtension


class ExtendedObservations(ObservationBuilder):
    """They come after the base's entries. In a structured one, each joins the slot's part or its user's."""

    def __init__(self, base: ObservationBuilder, extensions: ExtensionStack, n_users: int, structured: bool) -> None:
        self._base, self._extensions, self._n_users, self._structured = base, list(extensions), n_users, structured
        added = extensions.observed_entries
        super().__init__(base.size + added.total(n_users))
        n_slot, n_user = (SLOT_ENTRIES, USER_ENTRIES) if structured else (base.size, 0)
        of_users = np.arange(n_slot + added.slot, self.size).reshape(n_users, n_user + added.user)
        self._base_columns = np.append(np.arange(n_slot), of_users[:, :n_user])
        self._n_base = n_slot, n_user
        self._columns_of_ones: list[int] = []
        first = n_user
        for extension in self._extensions:
            if isinstance(extension, TaskExtension):
                self._columns_of_ones += of_users[:, first + PRESENT].tolist()
            first += extension.observed_entries.user

    def observe_rows(self, batch: SlotBatch) -> NDArray[np.float32]:
        base = self._base.observe_rows(batch)
        n_slot, n_user = self._n_base
        of_slot = [base[:, :n_slot] if n_user else base]
        of_users = [base[:, n_slot:].reshape(len(base), self._n_users, n_user)] if n_user else []
        for extension in self._extensions:
            slot_entries, user_entries = extension.observe(batch, base if self._structured else None)
            if slot_entries is not None:
                of_slot.append(slot_entries)
            if user_entries is not None:
                of_users.append(user_entries)
        if self.size == self._base.size:
            return base
        if of_users:
            joined = of_users[0] if len(of_users) == 1 else np.concatenate(of_users, 2, dtype=np.float32)
            of_slot.append(joined.reshape(len(base), -1))
        return np.concatenate(of_slot, 1, dtype=np.float32)

    def could_show(self, observation: ArrayLike) -> bool:
        """The base must know its own entries. With tasks, each user also has an entry that is always 1."""
        values = np.asarray(observation)
        has_ones = bool((values[..., self._columns_of_ones] == 1).all())
        return has_ones and self._base.could_show(values[..., self._base_columns])

    def read(self, observation: ArrayLike) -> SlotBatch:
        values = self._checked(observation)
        batch = self._base.read(values[..., : self._base.size])
        rest = values.reshape(-1, self.size)[:, self._base.size :]
        for extension in self._extensions:
            entries, rest = np.split(rest, [extension.observed_entries.slot], axis=1)
            batch = extension.read(batch, entries)
        return batch
