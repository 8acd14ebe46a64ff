"""Tasks with deadlines, and the users' batteries. dynamics/tasks.py has their equations."""

from typing import Any

import numpy as np

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.tasks import TaskQueues
from jcsmc_gym.envs.extensions.base import Entries, SlotExtension
from jcsmc_gym.envs.observations.tasks import SLOT, USER_ENTRIES, TaskFeatures
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch


class TaskExtension(SlotExtension):
    """Its entries of the action depend on the beam and the beam on them, so they belong to the action mapping."""

    observed_entries = Entries(len(SLOT), USER_ENTRIES)
    links_slots = judged_by_reward = decides_feasibility = True

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._features = scenario, TaskFeatures(scenario)

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        self._queues = TaskQueues(self._scenario, n_envs, rng.spawn(1)[0])

    def begin_slot(self, estimate: SlotBatch) -> dict[str, Any]:
        return self._queues.state._asdict()

    def update(self, info: Info, truth: SlotBatch, decisions: Any) -> None:
        if "rate_mbps" in info:
            raise EnvFunctionError(
                "extensions: one set info['rate_mbps'], but with tasks that follows from the finished tasks; change "
                "bs_rate_mbps, cloud_rate_mbps or local_rate_mbps instead"
            )
        users = decisions.choice.shape
        rate_mbps = (info["bs_rate_mbps"] + info["cloud_rate_mbps"] + info["local_rate_mbps"]).reshape(users)
        power_w = (info[USER_POWER] + info["local_power_w"]).reshape(users)
        results = self._queues.advance(decisions.choice, rate_mbps, power_w)
        info |= results if truth.shape else {name: values[0] for name, values in results.items()}
        info["rate_mbps"] = info["on_time_mbit"].sum(-1) / (self._scenario.slot_ms / 1e3)

    def observe(self, batch: SlotBatch, structured: Real | None) -> tuple[Real, Real]:
        return self._features.observe(batch)
