"""Tasks with deadlines and the users' batteries, from one slot to the next. docs/tasks.md has the equations.

In the kernels, `i` is the env, `k` the user and `place` a position in that user's queue.
"""

from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.geometry import decoding_order
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.arrivals import Arrivals
from jcsmc_gym.tasks.slot import CLOUD, DROP, NOT_STARTED, WAIT

FINISHED_SHARE = 1e-9  # a task is finished once no more than this share of it is left
# What a slot brings one user.
_RESULT = layout_of(
    "arrived_mbit", "on_time_mbit", "latency_ms", "late_mbit", "late_tasks", "backlog_mbit", "spilled_j"
)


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
        return cls(
            slot_s=scenario.slot_ms / 1e3,
            size_range_mbit=tasks.size_range_mbit,
            cycles_per_bit_range=tasks.cycles_per_bit_range,
            deadline_range_slots=tasks.deadline_range_slots,
            cloud_delay_slots=tasks.cloud_delay_slots,
            battery_j=tasks.battery_j,
            recharge_w=tasks.recharge_w,
            user_cpu_hz=tasks.user_cpu_ghz * 1e9,
            user_kappa=tasks.user_kappa,
            bs_kappa=scenario.kappa,
        )


class TaskState(NamedTuple):
    """Each user's queue of Q tasks and its battery. The fields are those of `Channels`, with envs on the first axis."""

    task_mbit: Real  # (envs, K, Q); 0 at an empty place
    task_cycles_per_bit: Real  # (envs, K, Q)
    task_slots_left: Indices  # (envs, K, Q), counting the current slot
    task_age_slots: Indices  # (envs, K, Q), counting the current slot
    unfinished_mbit: Real  # (envs, K): of the first task
    task_tier: Indices  # (envs, K): where the first task has started, or NOT_STARTED
    user_energy_j: Real  # (envs, K)

    @classmethod
    def of(cls, batch: SlotBatch) -> "TaskState":
        """The state that the workload has attached to these slots."""
        return cls._make([batch.details[name] for name in cls._fields])

    def usable_slots_or_one(self, tasks: TaskParameters, tier: Indices) -> Indices:
        """The `usable_slots` of all first tasks at these (envs, K) tiers, but at least 1, to be divided by."""
        delay_slots = (tier == CLOUD) * tasks.cloud_delay_slots
        return np.maximum(self.task_slots_left[..., 0] - delay_slots, 1)


class TaskOutcome(NamedTuple):
    """How a slot ends."""

    state: TaskState
    info: Info


class FirstTask(NamedTuple):
    """The task that a user works on, and that user's energy."""

    size_mbit: float  # 0 if there is none
    unfinished_mbit: float
    cycles_per_bit: float
    slots_left: int
    tier: int
    energy_j: float


def offered_mbps(scenario: Scenario) -> float:
    """The mean rate at which the bits of tasks arrive at all users together."""
    assert scenario.tasks is not None
    tasks_per_slot = np.full(scenario.n_users, scenario.tasks.arrival_probability).sum()
    mean_size_mbit = np.mean(scenario.tasks.size_range_mbit)
    slot_s = scenario.slot_ms / 1e3
    return float(tasks_per_slot * mean_size_mbit / slot_s)


class TaskQueues:
    """One episode's tasks for each env. The queues start empty and the batteries half full."""

    def __init__(self, scenario: Scenario, n_envs: int) -> None:
        tasks = scenario.tasks
        assert tasks is not None
        self._parameters = TaskParameters.of(scenario)
        users = (n_envs, scenario.n_users)
        places = (*users, tasks.queue_length)
        self.state = TaskState(
            task_mbit=np.zeros(places),
            task_cycles_per_bit=np.zeros(places),
            task_slots_left=np.zeros(places, np.intp),
            task_age_slots=np.zeros(places, np.intp),
            unfinished_mbit=np.zeros(users),
            task_tier=np.full(users, NOT_STARTED, np.intp),
            user_energy_j=np.full(users, tasks.battery_j / 2),
        )

    def outcome(self, arrivals: Arrivals, choice: Indices, rate_mbps: Real, spent_j: Real) -> TaskOutcome:
        """Do a slot's work, given as (envs, K), then let tasks and energy in. Nothing changes until `commit`."""
        after = TaskState._make(values.copy() for values in self.state)
        results = np.zeros((*choice.shape, len(_RESULT)))
        _advance_each.unchecked(self._parameters, arrivals, choice, rate_mbps, spent_j, after, results)
        info: Info = {name: results[..., index] for index, name in enumerate(_RESULT._fields)}
        info["task_age_slots"] = self.state.task_age_slots[..., 0].copy()  # of the task that was worked on
        info["spent_j"] = spent_j
        info["user_energy_j"] = after.user_energy_j.copy()  # for the next slot
        return TaskOutcome(after, info)

    def commit(self, outcome: TaskOutcome) -> None:
        """Move on to the state in which the slot ends."""
        self.state = outcome.state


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
    if tier == CLOUD:
        return slots_left - tasks.cloud_delay_slots
    return slots_left


@kernel
def order_by_urgency(urgency: Real, out: Indices) -> None:
    """List the users in `out`, from the least urgent to the most. Of equal ones, the lower index comes first."""
    decoding_order(urgency, urgency, out)  # it sorts by its first argument, and the second then breaks no tie


@kernel
def _remove_task(state: TaskState, i: int, k: int, place: int) -> None:
    """Take a task out of its queue. The later tasks move up."""
    last = state.task_mbit.shape[2] - 1
    for later in range(place, last):
        state.task_mbit[i, k, later] = state.task_mbit[i, k, later + 1]
        state.task_cycles_per_bit[i, k, later] = state.task_cycles_per_bit[i, k, later + 1]
        state.task_slots_left[i, k, later] = state.task_slots_left[i, k, later + 1]
        state.task_age_slots[i, k, later] = state.task_age_slots[i, k, later + 1]
    state.task_mbit[i, k, last] = 0.0
    state.task_cycles_per_bit[i, k, last] = 0.0
    state.task_slots_left[i, k, last] = 0
    state.task_age_slots[i, k, last] = 0
    if place == 0:
        state.unfinished_mbit[i, k] = state.task_mbit[i, k, 0]
        state.task_tier[i, k] = NOT_STARTED


@kernel
def _work_on_first(
    tasks: TaskParameters, state: TaskState, i: int, k: int, choice: int, rate_mbps: float, out: Real
) -> None:
    """The first task is dropped, waits, or goes on at its tier."""
    if choice == WAIT:
        return
    size_mbit = state.task_mbit[i, k, 0]
    if choice == DROP:
        out[_RESULT.late_mbit] = size_mbit
        out[_RESULT.late_tasks] = 1
        _remove_task(state, i, k, 0)
        return

    state.task_tier[i, k] = choice
    state.unfinished_mbit[i, k] -= rate_mbps * tasks.slot_s
    is_finished = state.unfinished_mbit[i, k] <= FINISHED_SHARE * size_mbit
    is_in_time = usable_slots(tasks, state.task_slots_left[i, k, 0], choice) > 0
    if is_finished and is_in_time:
        latency_slots = state.task_age_slots[i, k, 0]
        if choice == CLOUD:
            latency_slots += tasks.cloud_delay_slots
        out[_RESULT.on_time_mbit] = size_mbit
        out[_RESULT.latency_ms] = latency_slots * tasks.slot_s * 1e3
        _remove_task(state, i, k, 0)


@kernel
def _age_tasks(tasks: TaskParameters, state: TaskState, i: int, k: int, out: Real) -> None:
    """One slot has passed. Tasks that have no usable slot left are late, and leave the queue."""
    last = state.task_mbit.shape[2] - 1
    for place in range(last, -1, -1):  # backwards, because later tasks move up
        if state.task_mbit[i, k, place] == 0:
            continue
        state.task_slots_left[i, k, place] -= 1
        state.task_age_slots[i, k, place] += 1
        tier = NOT_STARTED
        if place == 0:
            tier = state.task_tier[i, k]
        if usable_slots(tasks, state.task_slots_left[i, k, place], tier) < 1:
            out[_RESULT.late_mbit] += state.task_mbit[i, k, place]
            out[_RESULT.late_tasks] += 1
            _remove_task(state, i, k, place)


@kernel
def _add_task(state: TaskState, i: int, k: int, arrivals: Arrivals, out: Real) -> None:
    """A new task takes the first empty place. If there is none, it is late."""
    size_mbit = arrivals.size_mbit[i, k]
    out[_RESULT.arrived_mbit] = size_mbit
    for place in range(state.task_mbit.shape[2]):
        if state.task_mbit[i, k, place] == 0:
            state.task_mbit[i, k, place] = size_mbit
            state.task_cycles_per_bit[i, k, place] = arrivals.cycles_per_bit[i, k]
            state.task_slots_left[i, k, place] = int(arrivals.deadline_slots[i, k])
            state.task_age_slots[i, k, place] = 1
            if place == 0:
                state.unfinished_mbit[i, k] = size_mbit
            return
    out[_RESULT.late_mbit] += size_mbit
    out[_RESULT.late_tasks] += 1


@kernel
def _recharge(tasks: TaskParameters, state: TaskState, i: int, k: int, spent_j: float, out: Real) -> None:
    """The battery pays for the slot and is recharged. What it cannot hold is spilled."""
    left_j = max(state.user_energy_j[i, k] - spent_j, 0.0)
    charged_j = left_j + tasks.recharge_w * tasks.slot_s
    state.user_energy_j[i, k] = min(charged_j, tasks.battery_j)
    out[_RESULT.spilled_j] = charged_j - state.user_energy_j[i, k]


@entry
def _advance_each(
    tasks: TaskParameters,
    arrivals: Arrivals,
    choice: Indices,
    rate_mbps: Real,
    spent_j: Real,
    state: TaskState,
    results: Real,
) -> None:
    n_envs, n_users, queue_length = state.task_mbit.shape
    for i in range(n_envs):
        for k in range(n_users):
            out = results[i, k]
            if state.task_mbit[i, k, 0] > 0:
                _work_on_first(tasks, state, i, k, choice[i, k], rate_mbps[i, k], out)
                _age_tasks(tasks, state, i, k, out)
            if arrivals.size_mbit[i, k] > 0:
                _add_task(state, i, k, arrivals, out)
            for place in range(queue_length):
                out[_RESULT.backlog_mbit] += state.task_mbit[i, k, place]  # a started task counts whole
            _recharge(tasks, state, i, k, spent_j[i, k], out)
