"""Tasks with deadlines, and the users' batteries. dynamics.py has their equations."""

from collections.abc import Mapping, Sequence

import numpy as np

from jcsmc_gym.channels import TASK_FIELDS, Channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.parts import Parts
from jcsmc_gym.envs.stages.base import Entries
from jcsmc_gym.envs.stages.workload import ArrivalChange, Rows, Workload
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.physics.access import Access, airtimes
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.arrivals import ArrivalProcess, Arrivals
from jcsmc_gym.tasks.dynamics import TaskOutcome, TaskQueues
from jcsmc_gym.tasks.given_state import checked_tasks
from jcsmc_gym.tasks.observations import PRESENT, SLOT, USER_ENTRIES, TaskFeatures, task_parts


class TaskWorkload(Workload):
    """The queues and batteries of a batch of envs. It shows them to the policy, and ends each slot by its rates."""

    observed_entries = Entries(len(SLOT), USER_ENTRIES)
    user_entries_of_one = (PRESENT,)
    links_slots = True
    decides_feasibility = True
    state_fields = TASK_FIELDS
    rate_keys = ("bs_rate_mbps", "cloud_rate_mbps", "local_rate_mbps")
    power_keys = (USER_POWER, "local_power_w")
    following_keys = frozenset(
        (
            "rate_mbps",
            "choice",
            "arrived_mbit",
            "on_time_mbit",
            "latency_ms",
            "late_mbit",
            "late_tasks",
            "backlog_mbit",
            "task_age_slots",
            "spilled_j",
            "user_energy_j",
        )
    )

    # Of the current slot: `update` sets the first three, and `compute_outcome` the last, which `commit` adopts.
    _arrivals: Arrivals
    _choice: Indices
    _airtimes: Real | float
    _outcome: TaskOutcome

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.tasks is not None
        self._scenario = scenario
        self._process = ArrivalProcess.of(scenario.tasks, scenario.n_users)
        self._access = Access.of(scenario)
        self._features = TaskFeatures(scenario)
        self._slot_s = scenario.slot_ms / 1e3

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        self._queues = TaskQueues(self._scenario, n_envs)
        (self._rng,) = rng.spawn(1)

    def take_arrival_changes(self, changes: Sequence[ArrivalChange]) -> None:
        self.arrival_changes = changes

    def check_arrivals(self, arrivals: dict[str, Real]) -> None:
        self._process.check(Arrivals(**arrivals))

    def checked_state(self, channels: Channels) -> dict[str, Real]:
        return checked_tasks(self._scenario, channels)

    def start_from(self, state: Mapping[str, Real], rows: Rows) -> None:
        for name, values in state.items():
            getattr(self._queues.state, name)[rows] = values

    def begin_slot(self, estimate: SlotBatch) -> dict[str, Real]:
        return self._queues.state._asdict()

    def update(self, info: Info, truth: SlotBatch, decisions: Decisions) -> None:
        _refuse_weights(truth)
        self._choice = info["choice"].reshape(self._queues.state.task_tier.shape)
        self._arrivals = self._process.draw(len(self._choice), self._rng)
        for change in self.arrival_changes:
            self._arrivals = Arrivals(**change(self._arrivals._asdict()))
        self._airtimes = airtimes(self._access, info[USER_POWER])
        self.compute_outcome(info, self.energy_spent_j(info))

    def commit(self) -> None:
        self._queues.commit(self._outcome)

    def observe(self, batch: SlotBatch, structured: Real | None) -> tuple[Real, Real]:
        return self._features.observe(batch)

    def observed_parts(self, n_users: int) -> Parts:
        return task_parts(n_users)

    def energy_spent_j(self, info: Info) -> Real:
        uplink_w = info[USER_POWER] * self._airtimes
        return (uplink_w + info["local_power_w"]) * self._slot_s

    def stored_j(self) -> Real:
        return self._queues.state.user_energy_j

    def scale_down(self, info: Info, share: Real) -> None:
        for key in self.rate_keys + self.power_keys:
            info[key] = info[key] * share

    def compute_outcome(self, info: Info, spent_j: Real) -> None:
        users = self._choice.shape
        worked_mbps = info["bs_rate_mbps"] + info["cloud_rate_mbps"] + info["local_rate_mbps"]
        self._outcome = self._queues.outcome(
            self._arrivals, self._choice, worked_mbps.reshape(users), spent_j.reshape(users)
        )
        results = self._outcome.info
        if worked_mbps.ndim == 1:  # a single env, whose info has no axis of envs
            results = {name: values[0] for name, values in results.items()}
        info |= results
        # A task earns its whole size in the slot in which it is finished. Partial work earns nothing.
        info["rate_mbps"] = info["on_time_mbit"].sum(-1) / self._slot_s


def _refuse_weights(truth: SlotBatch) -> None:
    if np.count_nonzero(truth.arrays.block.geometry.weights != 1):  # faster than `any` for one env
        raise EnvFunctionError(
            "weights: with tasks every bit counts the same, so those of your channels or extension would have no "
            "effect; leave them at 1, and weight info['on_time_mbit'] in a reward of your own"
        )
