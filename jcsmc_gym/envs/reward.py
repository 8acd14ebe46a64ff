"""The reward: scaled computation rate, less the sensing penalty and the queues' cost."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.system.algebra import Real
from jcsmc_gym.system.propagation import path_amplitude
from jcsmc_gym.system.scenario import Queue, Scenario, cpu_w_per_mbps3


@kernel
def penalty(sinr_db: float, floor_db: float, miss_penalty: float, shortfall_penalty: float) -> float:
    """For a missed floor: a fixed part, plus a part linear in the missing share of SINR."""
    return miss_penalty + shortfall_penalty * (1 - math.exp((sinr_db - floor_db) * math.log(10) / 10))


@entry
def _penalise_each(met: NDArray[np.bool_], sinr_db: Real, terms: tuple[float, float, float], out: Real) -> None:
    for i in range(len(out)):
        out[i] = 0.0 if met[i] else penalty(sinr_db[i], terms[0], terms[1], terms[2])


class Reward:
    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario, self._queues = scenario, options.queues
        self._queue, self._each_user = scenario.queue or Queue(), np.ones(scenario.n_users)
        self._terms = scenario.min_sensing_sinr_db, options.miss_penalty, options.shortfall_penalty
        self.scale_mbps = options.reward_scale_mbps or rate_ceiling_mbps(scenario)

    def of(self, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The reward for a slot's outcome, and the info, to which the reward's parts are added."""
        met, sinr_db = info["sensing_ok"], info["sensing_sinr_db"]
        if sinr_db.ndim:
            info["penalty"] = np.empty(len(met))
            _penalise_each(met, sinr_db, self._terms, info["penalty"])
        else:
            info["penalty"] = np.float64(0 if met else penalty(float(sinr_db), *self._terms))
        reward = info["rate_mbps"] / self.scale_mbps - info["penalty"]
        if self._queues:
            info["queue_cost"] = self._queue_cost(info)
            reward = reward - info["queue_cost"]
        return reward, info

    def _queue_cost(self, accounts: dict[str, Real]) -> Real:
        queue = self._queue
        cost_mbit = queue.backlog_cost * accounts["backlog_mbit"] + queue.drop_cost * accounts["dropped_mbit"]
        return cost_mbit.dot(self._each_user) / (self._scenario.slot_ms / 1e3 * self.scale_mbps)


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
