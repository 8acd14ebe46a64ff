"""A few numbers of order 1 that tell most of what matters about a slot. docs/environments.md lists them."""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.system.algebra import DEPENDENT, TINY, Complex, Real, abs2, dot, norm2, times
from jcsmc_gym.system.links import decibels, measure
from jcsmc_gym.system.propagation import path_amplitude
from jcsmc_gym.system.scenario import Scenario
from jcsmc_gym.system.state import Slot, System, Work


class Typical(NamedTuple):
    """The values that summaries are relative to."""

    bits: float
    cloud_gain: float
    weight: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Typical":
        user_gain = scenario.n_antennas * path_amplitude(np.mean(scenario.user_distance_m)) ** 2
        weights = scenario.weight_range or scenario.weights
        return cls(
            float(np.log2(1 + user_gain * scenario.user_power_w / scenario.noise_w)),
            float(scenario.n_antennas * path_amplitude(scenario.cloud_distance_m) ** 2),
            sum(weights) / len(weights),
        )


def summary_size(scenario: Scenario) -> int:
    return 5 * scenario.n_users + 4


@kernel
def soften(value: float) -> float:
    """Near the identity around 0, and never past ±4."""
    return value / math.sqrt(1 + value * value / 16)


@kernel
def reference_beam(system: System, slot: Slot, cloud: Complex, along: float, cloud2: float, out: Complex) -> float:
    """The subspace's zero action: half the power, in equal parts to target and cloud. Returns each part's size.

    `cloud` is aligned with the aimed beam; `along` is their overlap, and `cloud2` its squared length.
    """
    across2 = cloud2 - along * along
    apart = across2 > DEPENDENT * cloud2
    per_across = 1 / math.sqrt(across2) if apart else 0.0
    size = math.sqrt(system.bs_power_w / (4 if apart else 2))
    on_target = size * (1 - along * per_across) / math.sqrt(len(out))
    for n in range(len(out)):
        out[n] = times(slot.target[n].conjugate(), on_target) + times(cloud[n], size * per_across)
    return size


@kernel
def summarise(system: System, slot: Slot, cloud: Complex, typical: Typical, work: Work, out: Real) -> None:
    n_users, n_antennas = slot.uplink.shape
    cloud2, along = norm2(cloud) + TINY, dot(slot.target, cloud).real / math.sqrt(n_antennas)
    size = reference_beam(system, slot, cloud, along, cloud2, work.beam)
    sensing_db, bits = decibels(measure(system, slot, work.beam, work)), work.bits
    clutter_free_db = decibels((size * n_antennas * math.sqrt(abs2(slot.echo_gain[0]) / system.noise_w) + 1e-5) ** 2)
    for k in range(n_users):
        n_stronger = 0
        for j in range(n_users):
            n_stronger += bits[j] > bits[k]
        out[k] = soften(np.log2(max(slot.clear_gain[k], 1.0)) - typical.bits)
        out[n_users + k] = soften(bits[k] - typical.bits)
        out[2 * n_users + k] = 1 - n_stronger * (2 / max(n_users - 1, 1))
        out[3 * n_users + k] = 4 * math.sqrt(abs2(dot(slot.filters[k], slot.target)) / n_antennas) - 1
        out[4 * n_users + k] = slot.weights[k] / typical.weight - 1
    out[5 * n_users] = soften(np.log2(cloud2 / typical.cloud_gain + 1e-6))
    out[5 * n_users + 1] = 4 * along / math.sqrt(cloud2) - 1
    out[5 * n_users + 2] = soften((sensing_db - system.floor_db) / 2)
    out[5 * n_users + 3] = soften((sensing_db - clutter_free_db) / 2)
