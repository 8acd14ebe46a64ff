"""The action of `JCSMC-Tasks-v0`. Its entries come in this order:

    the beam     with beam="structured", its suppression and its power; otherwise those of `DirectActions`
    the margin   only with imperfect CSI
    each user    base station, cloud, local, pause, drop, and speed

A user has a preference for each tier, a switch that pauses its task, and one that drops a paused task. If pausing
competed with the tiers, a learner would avoid it by raising all three, until clipping made them equal.
"""

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.actions.base import ActionMapping, checked_rows, refuse_nan
from jcsmc_gym.envs.actions.direct import DirectActions
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.parts import Parts, PartsInOrder
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import Decision
from jcsmc_gym.tasks.dynamics import TaskState
from jcsmc_gym.tasks.planner import MATCHED, Planner
from jcsmc_gym.tasks.requests import Request, checked_request
from jcsmc_gym.tasks.schedule import PlannedSchedule
from jcsmc_gym.tasks.slot import CHOICES, DROP, N_TIERS, NOT_STARTED, WAIT, ScheduleBatch

# A user has one entry for each of the CHOICES, and then its speed.
_SPEED = len(CHOICES)
USER_ACTION_ENTRIES = _SPEED + 1
# The speed's entry x stands for 2^(2x + 0.5).
_OCTAVES_PER_ENTRY = 2
_OCTAVES_AT_ZERO = 0.5
SLOWEST = 2 ** (_OCTAVES_AT_ZERO - _OCTAVES_PER_ENTRY)
FASTEST = 2 ** (_OCTAVES_AT_ZERO + _OCTAVES_PER_ENTRY)
_SWITCHED_ON = 0.9  # so high that a random action seldom loses a task
ENTRIES_OF_CHOICES = (  # a row that makes each of the CHOICES
    (1, -1, -1, -1, -1),
    (-1, 1, -1, -1, -1),
    (-1, -1, 1, -1, -1),
    (-1, -1, -1, 1, -1),
    (-1, -1, -1, 1, 1),
)
_DISCRETE_SPEEDS = (0.5, 1.0, 1.4, 2.0, 4.0)


class TaskActions(ActionMapping):
    """It reads the users' choices and speeds, and leaves the rest to the `Planner`."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self.planner = Planner(scenario)
        self._n_users = scenario.n_users
        self._direct = None
        self._n_beam = self.planner.n_beam_entries
        if options.beam != "structured":
            self._direct = DirectActions(scenario, options)
            self._n_beam = self._direct.layout.power + 1  # the power is the last of the beam's entries
            if not has_perfect_csi(scenario):
                self._n_beam += 1
        self.space = Box(-1, 1, (self._n_beam + scenario.n_users * USER_ACTION_ENTRIES,), np.float32)

    def parts(self) -> Parts:
        n_margin = self.planner.n_beam_entries - MATCHED.margin
        named = PartsInOrder(self._n_users)
        named.of_slot({"beam_direction": self._n_beam - n_margin - 1, "beam_power": 1, "margin": n_margin})
        named.of_users({"tier": N_TIERS, "pause": 1, "drop": 1, "speed": 1})
        return named.parts

    def decode(self, action: ArrayLike, batch: SlotBatch, out: Decisions | None = None) -> ScheduleBatch:
        rows = checked_rows(action, batch, self.shape).clip(-1, 1)
        if np.count_nonzero(np.isnan(rows)):  # faster than `any` for one env
            refuse_nan(action)
        users = rows[:, self._n_beam :].reshape(len(rows), self._n_users, USER_ACTION_ENTRIES)
        choice = _choices(users)
        speed = np.exp2(_OCTAVES_PER_ENTRY * users[..., _SPEED] + _OCTAVES_AT_ZERO)

        # With a beam that is given directly, the planner ignores these, except for any margin at their end.
        beam_entries = rows[:, self._n_beam - self.planner.n_beam_entries : self._n_beam]
        wanted_mbps = self.wanted_mbps(batch, choice, speed)
        return self.planner.plan(batch, choice, wanted_mbps, beam_entries, self._direct_beam(rows, batch))

    def wanted_mbps(self, batch: SlotBatch, choice: Indices, speed: Real) -> Real:
        """The rates that (slots, K) choices and speeds ask for.

        A speed is a multiple of the rate that would finish a task just in time. Its last slot asks for all the rest.
        The schedulers call this too, and their speeds are cut to those that an action can give.
        """
        state = TaskState.of(batch)
        usable_slots = self._usable_slots(state, choice)
        speed = np.minimum(np.maximum(speed, SLOWEST), FASTEST)  # faster than `clip` for a few users
        share_of_rest = np.where(usable_slots > 1, speed / usable_slots, 1.0)
        return share_of_rest * state.unfinished_mbit / self.planner.tasks.slot_s

    def encode(self, decision: object, batch: SlotBatch) -> NDArray[np.float32]:
        """A rate outside the range of the speeds gets the nearest speed, but a task with the rate 0 waits."""
        request = checked_request(decision, batch)
        has_own_beam = request.beam is not None and not isinstance(decision, PlannedSchedule)
        if has_own_beam and self._direct is None:
            raise InputError("beam: this action holds a matched beamformer; leave it out, or use beam='antenna'")
        state = TaskState.of(batch)
        usable_s = self._usable_slots(state, request.choice) * self.planner.tasks.slot_s
        has_task = state.unfinished_mbit > 0
        speed = np.ones(has_task.shape)
        speed[has_task] = (request.wanted_mbps * usable_s)[has_task] / state.unfinished_mbit[has_task]
        is_idle = (request.choice < N_TIERS) & (speed == 0)

        users = _user_entries(np.where(is_idle, WAIT, request.choice), speed)
        rows = np.hstack([self._beam_entries(request, batch), users.reshape(len(users), -1)])
        return rows.astype(np.float32).reshape(batch.shape + self.shape)

    def _usable_slots(self, state: TaskState, choice: Indices) -> Indices:
        """The slots that each first task has left at its tier, or at the chosen one if it has not started."""
        tier = np.where(state.task_tier == NOT_STARTED, choice, state.task_tier)
        return state.usable_slots_or_one(self.planner.tasks, tier)

    def _beam_entries(self, request: Request, batch: SlotBatch) -> Real:
        """The entries of the action that come before the users'."""
        if self._direct is None:
            return request.beam_entries
        beam = self.planner.plan(batch, *request).beam  # the request's own, or else the matched one
        decision = Decision(beam.reshape(*batch.shape, -1), bs_share=np.zeros(self._n_users))
        direct_entries = self._direct.encode(decision, batch).reshape(len(beam), -1)
        any_margin = request.beam_entries[:, MATCHED.margin :]
        return np.hstack([direct_entries[:, : self._direct.layout.power + 1], any_margin])

    def _direct_beam(self, rows: Real, batch: SlotBatch) -> Complex | None:
        """The beamformer that the entries give directly, or None if the planner is to match one."""
        if self._direct is None:
            return None
        # `DirectActions` also reads an entry for each user. Those give offloading shares, which are not used here.
        (n_entries,) = self._direct.shape
        direct_action = rows[:, :n_entries].reshape(*batch.shape, n_entries)
        return self._direct.decode(direct_action, batch).beam


def discrete_user_actions() -> Real:
    """A user's entries for each tier at each of five speeds, then for waiting, and then for dropping."""
    choice = np.append(np.repeat(range(N_TIERS), len(_DISCRETE_SPEEDS)), [WAIT, DROP])
    speed = np.append(np.tile(_DISCRETE_SPEEDS, N_TIERS), [1.0, 1.0])
    return _user_entries(choice, speed)


def _user_entries(choice: Indices, speed: Real) -> Real:
    """The entries that make each choice at the nearest speed. They are on a new, last axis."""
    entries = np.empty((*speed.shape, USER_ACTION_ENTRIES))
    entries[..., :_SPEED] = np.array(ENTRIES_OF_CHOICES)[choice]
    entries[..., _SPEED] = (np.log2(speed.clip(SLOWEST, FASTEST)) - _OCTAVES_AT_ZERO) / _OCTAVES_PER_ENTRY
    return entries


def _choices(users: Real) -> Indices:
    """One of the CHOICES for each user, from its entries, shape (slots, K, entries)."""
    choice = users[..., :N_TIERS].argmax(-1)
    is_on = users > _SWITCHED_ON
    pauses = is_on[..., WAIT]
    if np.count_nonzero(pauses):  # which is seldom
        choice[pauses] = WAIT
        choice[pauses & is_on[..., DROP]] = DROP
    return choice
