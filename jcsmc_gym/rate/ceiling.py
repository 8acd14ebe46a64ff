"""A computation rate that no decision reaches. The reward is divided by it."""

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym.config.scenario import Scenario, cpu_w_per_mbps3
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.propagation import path_amplitude


def rate_ceiling_mbps(scenario: Scenario) -> float:
    """A rate in Mbit/s so high that a penalty of 1 outweighs any gain from violating the threshold.

    It takes every channel's length as √N + 5 times its path amplitude, which fading passes less than
    once in 10¹⁰ draws.
    """
    weights = np.full(scenario.n_users, scenario.weights)
    if scenario.weight_range:
        weights = np.full(scenario.n_users, scenario.weight_range[1])
    nearest_m: ArrayLike = scenario.user_distance_m
    if scenario.user_distance_range_m:
        nearest_m = scenario.user_distance_range_m[0]

    uplinks_mbps = np.sum(weights * _link_ceiling_mbps(scenario, scenario.user_power_w, nearest_m))
    cpu_efficiency = np.sum(weights**1.5 / np.sqrt(cpu_w_per_mbps3(scenario))) ** 2  # (Mbit/s)³ a watt
    bs_mbps = np.cbrt(scenario.bs_power_w * cpu_efficiency)
    cloud_mbps = weights.max() * _link_ceiling_mbps(scenario, scenario.bs_power_w, scenario.cloud_distance_m)
    ceiling_mbps = float(min(uplinks_mbps, bs_mbps + cloud_mbps))
    return max(ceiling_mbps, 1e-9)


def _link_ceiling_mbps(scenario: Scenario, power_w: float | Real, distance_m: ArrayLike) -> Real:
    """The rate of a link with no interference, in the strongest fading."""
    gain = (np.sqrt(scenario.n_antennas) + 5) ** 2 / scenario.noise_w
    snr = power_w * gain * path_amplitude(np.asarray(distance_m)) ** 2
    return scenario.bandwidth_mhz * np.log2(1 + snr)
