"""The action of `JCSMC-Tasks-v0`: the beam's entries and then, for each user, those of its choice and a speed.

A user has a score for each tier, a switch that pauses its task, and one that drops a paused task. If pausing competed
with the tiers, a learner would avoid it by raising all their scores, until clipping made them equal.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.actions.base import ActionMapping, checked_rows, refuse_nan
from jcsmc_gym.envs.actions.direct import DirectActions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.dynamics import TaskState
from jcsmc_gym.tasks.planner import MATCHED, Planner
from jcsmc_gym.tasks.slot import CHOICES, DROP, N_TIERS, WAIT, ScheduleBatch

USER_ACTION_ENTRIES = len(CHOICES) + 1
SLOWEST, FASTEST = 2**-1.5, 2**2.5  # the speeds at the entries −1 and 1
_SWITCHED_ON = 0.9  # so high that a random action seldom loses a task
ENTRIES_OF_CHOICES = (  # a row that makes each of the CHOICES
    (1, -1, -1, -1, -1),
    (-1, 1, -1, -1, -1),
    (-1, -1, 1, -1, -1),
    (-1, -1, -1, 1, -1),
    (-1, -1, -1, 1, 1),
)


class TaskActions(ActionMapping):
    """The structured beam is the matched beamformer. The two other kinds have the entries of `DirectActions`."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self.planner, self._n_users = Planner(scenario), scenario.n_users
        self._direct = None if options.beam == "structured" else DirectActions(scenario, options)
        self._n_beam = self.planner.n_beam_entries
        if self._direct:  # its direction and power, and then any margin
            self._n_beam += self._direct.layout.offloading - MATCHED.margin
        self.space = Box(-1, 1, (self._n_beam + scenario.n_users * USER_ACTION_ENTRIES,), np.float32)

    def decode(self, action: ArrayLike, batch: SlotBatch, out: Any = None) -> Any:
        rows = checked_rows(action, batch, self.space.shape).clip(-1, 1)
        if np.isnan(rows).any():
            refuse_nan(action)
        entries, beam = rows[:, : self._n_beam], None
        if self._direct:
            direct = rows[:, : self._direct.space.shape[0]].reshape(*batch.shape, -1)  # its shares are not used
            entries, beam = entries[:, -self.planner.n_beam_entries :], self._direct.decode(direct, batch).beam
        users = rows[:, self._n_beam :].reshape(len(rows), self._n_users, USER_ACTION_ENTRIES)
        speed = np.exp2(2 * users[..., -1] + 0.5)
        pauses, drops = users[..., WAIT] > _SWITCHED_ON, users[..., DROP] > _SWITCHED_ON
        choice = np.where(pauses, np.where(drops, DROP, WAIT), users[..., :N_TIERS].argmax(-1))
        return self.schedule(batch, choice, speed, entries, beam)

    def schedule(
        self, batch: SlotBatch, choice: Indices, speed: Real, entries: Real, beam: Complex | None = None
    ) -> ScheduleBatch:
        """A speed is a multiple of the rate that would finish a task just in time. Its last slot asks for the rest."""
        state, tasks = TaskState.of(batch), self.planner.tasks
        usable_slots = state.usable_slots(tasks, np.where(state.task_tier == WAIT, choice, state.task_tier))
        share = np.where(usable_slots > 1, speed.clip(SLOWEST, FASTEST) / usable_slots, 1)
        return self.planner.plan(batch, choice, share * state.unfinished_mbit / tasks.slot_s, entries, beam)
