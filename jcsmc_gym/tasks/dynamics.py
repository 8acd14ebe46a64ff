"""Tasks with deadlines and the users' batteries, from one slot to the next. docs/tasks.md has the equations."""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.slot import CLOUD, DROP, WAIT

_ROUNDING = 1e-9  # a task is finished once less than this share of it is left
_RESULT = layout_of(
    "arrived_mbit", "on_time_mbit", "latency_ms", "late_mbit", "late_tasks", "backlog_mbit", "spilled_j"
)
_DRAW = layout_of("arrival", "size", "cycles", "deadline")


class TaskState(NamedTuple):
    """Each user's queue of Q tasks and its battery. The fields are those of `Channels`, with envs on the first axis."""

    task_mbit: Real  # (envs, K, Q); 0 at an empty place
    task_cycles_per_bit: Real
    task_slots_left: Indices  # with the current slot
    task_age_slots: Indices  # likewise
    unfinished_mbit: Real  # (envs, K): of the first task
    task_tier: Indices  # (envs, K): where the first task has started, or WAIT
    user_energy_j: Real  # (envs, K)

    @classmethod
    def of(cls, batch: SlotBatch) -> "TaskState":
        return cls._make(map(batch.details.__getitem__, cls._fields))

    def usable_slots(self, tasks: "TaskParameters", tier: Indices) -> Indices:
        """Those of all first tasks at these (envs, K) tiers, but at least 1, so that they can be divided by."""
        return np.maximum(self.task_slots_left[..., 0] - tasks.cloud_delay_slots * (tier == CLOUD), 1)


class TaskOutcome(NamedTuple):
    """How a slot ends."""

    state: TaskState
    info: Info


class TaskParameters(NamedTuple):
    """The scenario's values as kernels take them."""

    slot_s: float
    size_range_mbit: tuple[float, float]
    cycles_per_bit_range: tuple[float, float]
    deadline_range_slots: tuple[int, int]
    cloud_delay_slots: int
    battery_j: float
    recharge_w: float
    user_cpu_hz: float
    user_kappa: float
    bs_kappa: float

    @classmethod
    def of(cls, scenario: Scenario) -> "TaskParameters":
        tasks = scenario.tasks
        assert tasks is not None
        shared = {name: value for name, value in tasks if name in cls._fields}
        return cls(
            slot_s=scenario.slot_ms / 1e3, user_cpu_hz=tasks.user_cpu_ghz * 1e9, bs_kappa=scenario.kappa, **shared
        )


class FirstTask(NamedTuple):
    """The task that a user works on, and that user's energy."""

    size_mbit: float  # 0 if there is none
    unfinished_mbit: float
    cycles_per_bit: float
    slots_left: int
    tier: int
    energy_j: float


@kernel
def first_task(state: TaskState, i: int, k: int) -> FirstTask:
    return FirstTask(
        state.task_mbit[i, k, 0],
        state.unfinished_mbit[i, k],
        state.task_cycles_per_bit[i, k, 0],
        state.task_slots_left[i, k, 0],
        state.task_tier[i, k],
        state.user_energy_j[i, k],
    )


@kernel
def usable_slots(tasks: TaskParameters, slots_left: int, tier: int) -> int:
    """The slots in which a task's bits can still be computed or sent. The cloud's delay must fit in after them."""
    return slots_left - tasks.cloud_delay_slots if tier == CLOUD else slots_left


@kernel
def remove_task(state: TaskState, i: int, k: int, place: int) -> None:
    """The later tasks move up."""
    last = state.task_mbit.shape[2] - 1
    for q in range(place, last):
        state.task_mbit[i, k, q] = state.task_mbit[i, k, q + 1]
        state.task_cycles_per_bit[i, k, q] = state.task_cycles_per_bit[i, k, q + 1]
        state.task_slots_left[i, k, q] = state.task_slots_left[i, k, q + 1]
        state.task_age_slots[i, k, q] = state.task_age_slots[i, k, q + 1]
    state.task_mbit[i, k, last] = state.task_cycles_per_bit[i, k, last] = 0.0
    state.task_slots_left[i, k, last] = state.task_age_slots[i, k, last] = 0
    if place == 0:
        state.unfinished_mbit[i, k], state.task_tier[i, k] = state.task_mbit[i, k, 0], WAIT


@kernel
def work_on_first(tasks: TaskParameters, state: TaskState, i: int, k: int, choice: int, mbps: float, out: Real) -> None:
    """The first task is dropped, waits, or goes on at its tier. A started one always has a usable slot left."""
    size_mbit = state.task_mbit[i, k, 0]
    if choice == DROP:
        out[_RESULT.late_mbit], out[_RESULT.late_tasks] = size_mbit, 1
        remove_task(state, i, k, 0)
    elif choice != WAIT:
        state.task_tier[i, k] = choice
        state.unfinished_mbit[i, k] -= mbps * tasks.slot_s
        in_time = usable_slots(tasks, state.task_slots_left[i, k, 0], choice) > 0
        if in_time and state.unfinished_mbit[i, k] <= _ROUNDING * size_mbit:
            latency_slots = state.task_age_slots[i, k, 0] + (tasks.cloud_delay_slots if choice == CLOUD else 0)
            out[_RESULT.on_time_mbit], out[_RESULT.latency_ms] = size_mbit, latency_slots * tasks.slot_s * 1e3
            remove_task(state, i, k, 0)


@kernel
def remove_late(tasks: TaskParameters, state: TaskState, i: int, k: int, out: Real) -> None:
    """One slot has passed. Tasks that have no usable slot left are late."""
    for q in range(state.task_mbit.shape[2] - 1, -1, -1):
        if state.task_mbit[i, k, q] > 0:
            state.task_slots_left[i, k, q] -= 1
            state.task_age_slots[i, k, q] += 1
            if usable_slots(tasks, state.task_slots_left[i, k, q], state.task_tier[i, k] if q == 0 else WAIT) < 1:
                out[_RESULT.late_mbit] += state.task_mbit[i, k, q]
                out[_RESULT.late_tasks] += 1
                remove_task(state, i, k, q)


@kernel
def add_task(tasks: TaskParameters, state: TaskState, i: int, k: int, uniform: Real, out: Real) -> None:
    """A new task takes the first empty place. If there is none, it is late."""
    (least_mbit, most_mbit), (fewest, most) = tasks.size_range_mbit, tasks.cycles_per_bit_range
    shortest, longest = tasks.deadline_range_slots
    size_mbit = out[_RESULT.arrived_mbit] = least_mbit + (most_mbit - least_mbit) * uniform[_DRAW.size]
    for q in range(state.task_mbit.shape[2]):
        if state.task_mbit[i, k, q] == 0:
            state.task_mbit[i, k, q], state.task_age_slots[i, k, q] = size_mbit, 1
            state.task_cycles_per_bit[i, k, q] = fewest * (most / fewest) ** uniform[_DRAW.cycles]
            state.task_slots_left[i, k, q] = shortest + math.floor((longest - shortest + 1) * uniform[_DRAW.deadline])
            if q == 0:
                state.unfinished_mbit[i, k] = size_mbit
            return
    out[_RESULT.late_mbit] += size_mbit
    out[_RESULT.late_tasks] += 1


class TaskQueues:
    """One episode's tasks for each env. The queues start empty and the batteries half full."""

    def __init__(self, scenario: Scenario, n_envs: int, rng: np.random.Generator) -> None:
        tasks, users = scenario.tasks, (n_envs, scenario.n_users)
        assert tasks is not None
        self._parameters, self._rng, places = TaskParameters.of(scenario), rng, (*users, tasks.queue_length)
        self._arrival_probability = np.full(scenario.n_users, tasks.arrival_probability)
        queues = np.zeros(places), np.zeros(places), np.zeros(places, np.intp), np.zeros(places, np.intp)
        self.state = TaskState(
            *queues, np.zeros(users), np.full(users, WAIT, np.intp), np.full(users, tasks.battery_j / 2)
        )

    def draw(self) -> Real:
        """The random numbers of one slot."""
        return self._rng.random((*self.state.task_tier.shape, len(_DRAW)))

    def outcome(self, draws: Real, choice: Indices, rate_mbps: Real, spent_j: Real) -> TaskOutcome:
        """Do a slot's work, given as (envs, K), then let tasks and energy in. Nothing changes until `commit`."""
        after = TaskState._make(values.copy() for values in self.state)
        results = np.zeros((*choice.shape, len(_RESULT)))
        _advance_each.unchecked(
            self._parameters, self._arrival_probability, draws, choice, rate_mbps, spent_j, after, results
        )
        info: Info = {name: results[..., index] for name, index in zip(_RESULT._fields, _RESULT, strict=True)}
        info["task_age_slots"] = self.state.task_age_slots[..., 0].copy()
        info["spent_j"] = spent_j
        info["user_energy_j"] = after.user_energy_j.copy()
        return TaskOutcome(after, info)

    def commit(self, outcome: TaskOutcome) -> None:
        self.state = outcome.state


@entry
def _advance_each(
    tasks: TaskParameters,
    arrival_probability: Real,
    uniform: Real,
    choice: Indices,
    rate_mbps: Real,
    spent_j: Real,
    state: TaskState,
    results: Real,
) -> None:
    for i in range(len(choice)):
        for k in range(choice.shape[1]):
            out = results[i, k]
            if state.task_mbit[i, k, 0] > 0:
                work_on_first(tasks, state, i, k, choice[i, k], rate_mbps[i, k], out)
                remove_late(tasks, state, i, k, out)
            if uniform[i, k, _DRAW.arrival] < arrival_probability[k]:
                add_task(tasks, state, i, k, uniform[i, k], out)
            for q in range(state.task_mbit.shape[2]):
                out[_RESULT.backlog_mbit] += state.task_mbit[i, k, q]
            charged_j = max(state.user_energy_j[i, k] - spent_j[i, k], 0.0) + tasks.recharge_w * tasks.slot_s
            state.user_energy_j[i, k] = min(charged_j, tasks.battery_j)
            out[_RESULT.spilled_j] = charged_j - state.user_energy_j[i, k]
