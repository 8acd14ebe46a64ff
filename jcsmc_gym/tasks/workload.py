"""Tasks with deadlines, and the users' batteries. dynamics/tasks.py has their equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jcsmc_gym.channels import TASK_FIELDS, Channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.extensions.base import Entries
from jcsmc_gym.envs.extensions.workload import Rows, Workload, share_covered
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.dynamics import TaskQueues
from jcsmc_gym.tasks.given_state import checked_tasks
from jcsmc_gym.tasks.observations import SLOT, USER_ENTRIES, TaskFeatures


class TaskExtension(Workload):
    """Its entries of the action depend on the beam and the beam on them, so they belong to the action mapping."""

    observed_entries = Entries(len(SLOT), USER_ENTRIES)
    links_slots = judged_by_reward = decides_feasibility = True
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

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._features = TaskFeatures(scenario)
        self._slot_s = scenario.slot_ms / 1e3

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        self._queues = TaskQueues(self._scenario, n_envs, rng.spawn(1)[0])

    def checked_state(self, channels: Channels) -> dict[str, Real]:
        return checked_tasks(self._scenario, channels)

    def start_from(self, state: Mapping[str, Real], rows: Rows) -> None:
        for name, values in state.items():
            getattr(self._queues.state, name)[rows] = values

    def begin_slot(self, estimate: SlotBatch) -> dict[str, Any]:
        return self._queues.state._asdict()

    def update(self, info: Info, truth: SlotBatch, decisions: Any) -> None:
        if (truth.arrays.block.geometry.weights != 1).any():
            raise EnvFunctionError(
                "weights: with tasks every bit counts the same, so those of your channels or extension would have no "
                "effect; leave them at 1, and weight info['on_time_mbit'] in a reward of your own"
            )
        self._draws = self._queues.draw()
        self._choice = decisions.choice
        self._work_out(info, self.powers_j(info))

    def powers_j(self, info: Info) -> Real:
        return (info[USER_POWER] + info["local_power_w"]) * self._slot_s

    def revise(self, info: Info) -> None:
        spent_j = info["spent_j"]
        held_j = self._queues.state.user_energy_j.reshape(spent_j.shape)
        share = share_covered(spent_j, held_j)
        if (share < 1).any():
            for key in self.rate_keys + self.power_keys:
                info[key] = info[key] * share
            spent_j = np.where(share < 1, held_j, spent_j)
        self._work_out(info, spent_j)

    def commit(self) -> None:
        self._queues.commit(self._outcome)

    def _work_out(self, info: Info, spent_j: Real) -> None:
        users = self._choice.shape
        rate_mbps = info["bs_rate_mbps"] + info["cloud_rate_mbps"] + info["local_rate_mbps"]
        self._outcome = self._queues.outcome(
            self._draws, self._choice, rate_mbps.reshape(users), spent_j.reshape(users)
        )
        results = self._outcome.info
        if rate_mbps.ndim == 1:  # a single env
            results = {name: values[0] for name, values in results.items()}
        info |= results
        info["rate_mbps"] = info["on_time_mbit"].sum(-1) / self._slot_s

    def observe(self, batch: SlotBatch, structured: Real | None) -> tuple[Real, Real]:
        return self._features.observe(batch)
