"""The interface of a stage of a slot: the workload, a user's extension, or power control."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.parts import Parts, PartsInOrder
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch

# What has been chosen for the stages, by their keys. Each value has one row a slot.
Controls = Mapping[str, Real]

# From a number of rows and the copy of the workload, to a copy of a stage for so many rows.
StageCopier = Callable[[int, "SlotStage"], "SlotStage"]


class Entries(NamedTuple):
    """A number of entries of an action or an observation."""

    slot: int = 0
    user: int = 0  # for each user

    def total(self, n_users: int) -> int:
        return self.slot + n_users * self.user


class SlotStage:
    """It has the steps of the public `Extension`, but works on a `SlotBatch`. By default, each does nothing.

    Its *control* is what its entries of the action stand for, such as the users' powers in watts. A batch holds the
    control that it is under in its `details`, beside what is known of the stage's state.
    """

    key = ""  # of its control in a batch's details
    name = ""  # of its parts of the action and the observation
    action_entries = Entries()
    observed_entries = Entries()
    user_entries_of_one: tuple[int, ...] = ()  # those of each user's observed entries that are always 1
    links_slots = False  # a slot depends on earlier slots or actions
    decides_feasibility = False  # whether a slot is feasible depends on the policy, so no slot may be left out
    changes_estimate = False  # it has a `believed` of its own

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        """Start an episode. A stage that needs random numbers spawns its own generator from `rng`."""

    def begin_slot(self, estimate: SlotBatch) -> dict[str, Real]:
        """Details to attach to the new slot: what is known of the extension's state, and its default control."""
        return {}

    def apply(self, batch: SlotBatch, control: Real | None) -> SlotBatch:
        """The true or the estimated slot under a control, which is None for an extension that has no default one."""
        return batch

    def believed(self, estimate: SlotBatch) -> SlotBatch:
        """What the base station believes of an estimated slot."""
        return estimate

    def update(self, info: Info, truth: SlotBatch, decisions: Decisions) -> None:
        """End the slot, and add to the info."""

    def copier(self) -> StageCopier:
        """For a single env: a function that copies the stage as it is now, so that actions can be tried on the copies.

        A copy must not know the random numbers to come. A stage that has no state needs no copy.
        """
        return lambda _n_rows, _workload: self

    def summary(self, info: Info) -> dict[str, float]:
        """What an evaluation keeps of one slot's info."""
        return {}

    def observe(self, batch: SlotBatch, structured: Real | None) -> tuple[Real | None, Real | None]:
        """Its (slots, entries) and (slots, K, entries) of the observation, from the batch alone.

        It may also fill in the entries that a `structured` observation reserves for it.
        """
        return None, None

    def observed_parts(self, n_users: int) -> Parts:
        """Names for what `observe` gives, counted through the slot's entries and then those of each user."""
        named = PartsInOrder(n_users)
        named.of_slot({self.name: self.observed_entries.slot})
        named.of_users({self.name: self.observed_entries.user})
        return named.parts

    def read(self, batch: SlotBatch, entries: Real) -> SlotBatch:
        """The slots as they were when `observe` gave these entries of a full observation."""
        return batch

    def decode(self, entries: Real) -> Real:
        """The control for its entries of an action."""
        return entries

    def encode(self, batch: SlotBatch) -> Real:
        """The entries of the action for the control that the batch is under."""
        return batch.details[self.key]
