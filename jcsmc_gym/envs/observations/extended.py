"""An observation with the entries that the workload and the extensions add, for the slot and for each user."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.structured import SLOT_ENTRIES, USER_ENTRIES, StructuredObservations
from jcsmc_gym.envs.parts import Parts
from jcsmc_gym.envs.stages.base import Entries
from jcsmc_gym.envs.stages.stack import StageStack
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.state import SlotBatch


class ExtendedObservations(ObservationBuilder):
    """All entries for the slot come first, and then all those of each user in turn. The base's lead in each part.

    Only a structured base has entries for each user. All entries of another base count as those for the slot.
    """

    def __init__(self, base: ObservationBuilder, stages: StageStack, n_users: int) -> None:
        added = stages.observed_entries
        super().__init__(base.size + added.total(n_users))
        self._base = base
        self._stages = list(stages)
        self._n_users = n_users
        self._base_has_users = isinstance(base, StructuredObservations)
        self._of_base = Entries(slot=base.size)
        if self._base_has_users:
            self._of_base = Entries(slot=SLOT_ENTRIES, user=USER_ENTRIES)

        n_for_slot = self._of_base.slot + added.slot
        n_for_user = self._of_base.user + added.user
        user_columns = np.arange(n_for_slot, self.size).reshape(n_users, n_for_user)
        self._user_columns = user_columns
        self._base_columns = np.append(np.arange(self._of_base.slot), user_columns[:, : self._of_base.user])
        self._columns_of_ones: list[int] = []
        first_entry = self._of_base.user
        for stage in self._stages:
            for entry in stage.user_entries_of_one:
                self._columns_of_ones += user_columns[:, first_entry + entry].tolist()
            first_entry += stage.observed_entries.user

    def observe_rows(self, batch: SlotBatch) -> NDArray[np.float32]:
        base = self._base.observe_rows(batch)
        n_slots = len(base)
        structured = None
        of_slot: list[Real] = [base]
        of_users: list[Real] = []
        if self._base_has_users:
            structured = base
            of_slot = [base[:, :SLOT_ENTRIES]]
            of_users = [base[:, SLOT_ENTRIES:].reshape(n_slots, self._n_users, USER_ENTRIES)]

        for stage in self._stages:
            slot_entries, user_entries = stage.observe(batch, structured)
            if slot_entries is not None:
                of_slot.append(slot_entries)
            if user_entries is not None:
                of_users.append(user_entries)
        if self.size == self._base.size:  # they have at most filled in the base's own entries
            return base

        if len(of_users) > 1:
            of_users = [np.concatenate(of_users, axis=2, dtype=np.float32)]
        flattened = [entries.reshape(n_slots, -1) for entries in of_users]
        return np.concatenate(of_slot + flattened, axis=1, dtype=np.float32)

    def parts(self) -> Parts:
        parts = {name: self._base_columns[indices] for name, indices in self._base.parts().items()}
        n_for_slot, n_for_user = self._of_base
        for stage in self._stages:
            own = stage.observed_entries
            of_slot = np.arange(n_for_slot, n_for_slot + own.slot)
            of_users = self._user_columns[:, n_for_user : n_for_user + own.user]
            columns = np.append(of_slot, of_users)
            for name, indices in stage.observed_parts(self._n_users).items():
                parts[name] = columns[indices]
            n_for_slot += own.slot
            n_for_user += own.user
        return parts

    def could_show(self, observation: ArrayLike) -> bool:
        values = np.asarray(observation)
        has_ones = bool((values[..., self._columns_of_ones] == 1).all())
        return has_ones and self._base.could_show(values[..., self._base_columns])

    def read(self, observation: ArrayLike) -> SlotBatch:
        values = self._checked(observation)
        batch = self._base.read(values[..., : self._base.size])
        rest = values.reshape(-1, self.size)[:, self._base.size :]
        for stage in self._stages:
            entries, rest = np.split(rest, [stage.observed_entries.slot], axis=1)
            batch = stage.read(batch, entries)
        return batch
