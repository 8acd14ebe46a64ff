"""The reward: scaled computation rate, less the sensing penalty and the queues' cost."""

from typing import Any

import numpy as np

from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.system.algebra import Real, total
from jcsmc_gym.system.propagation import path_amplitude
from jcsmc_gym.system.scenario import Queue, Scenario, cpu_w_per_mbps3

_NO_PENALTY = np.float64(0)


class Reward:
    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario, self._options = scenario, options
        self._queue = scenario.queue or Queue()
        self.scale_mbps = options.reward_scale_mbps or rate_ceiling_mbps(scenario)

    def of(self, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The reward for a slot's outcome, and the info with the reward's parts added."""
        info = info | {"penalty": self._penalty(info)}
        reward = info["rate_mbps"] / self.scale_mbps - info["penalty"]
        if self._options.queues:
            info["queue_cost"] = self._queue_cost(info)
            reward = reward - info["queue_cost"]
        return reward, info

    def _penalty(self, info: dict[str, Any]) -> Any:
        """0 on or above the floor; below it, a fixed part plus a part linear in the missing share of SINR."""
        share = 10 ** ((info["sensing_sinr_db"] - self._scenario.min_sensing_sinr_db) / 10)
        missed = self._options.miss_penalty + self._options.shortfall_penalty * (1 - share)
        if missed.ndim:
            return np.where(info["sensing_ok"], 0.0, missed)
        return _NO_PENALTY if info["sensing_ok"] else missed

    def _queue_cost(self, accounts: dict[str, Real]) -> Real:
        queue = self._queue
        cost_mbit = queue.backlog_cost * accounts["backlog_mbit"] + queue.drop_cost * accounts["dropped_mbit"]
        return total(cost_mbit) / (self._scenario.slot_ms / 1e3 * self.scale_mbps)


def rate_ceiling_mbps(scenario: Scenario) -> float:
    """A rate that no decision reaches, so that a penalty of 1 outweighs any gain from missing the floor.

    It takes every channel's length as √N + 5 times its path amplitude, which fading passes less than
    once in 10¹⁰ draws.
    """
    gain = (np.sqrt(scenario.n_antennas) + 5) ** 2 / scenario.noise_w

    def link_mbps(power_w: float, distance_m: object) -> Real:
        return scenario.bandwidth_mhz * np.log2(1 + power_w * gain * path_amplitude(np.asarray(distance_m)) ** 2)

    weights = np.full(scenario.n_users, scenario.weight_range[1] if scenario.weight_range else scenario.weights)
    nearest_m = scenario.user_distance_range_m[0] if scenario.user_distance_range_m else scenario.user_distance_m
    uplinks = np.sum(weights * link_mbps(scenario.user_power_w, nearest_m))
    bs = np.cbrt(scenario.bs_power_w / cpu_w_per_mbps3(scenario) * np.sum(weights**1.5) ** 2)
    cloud = weights.max() * link_mbps(scenario.bs_power_w, scenario.cloud_distance_m)
    return max(float(min(uplinks, bs + cloud)), 1e-9)
