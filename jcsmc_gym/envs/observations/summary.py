"""A few numbers of order 1 that tell most of what matters about a slot.

K   each user's uplink rate with no echo, in bit/s/Hz above that of a typical user
K   the same under the beamformer of the subspace's all-zero action
K   its rank by that rate, from 1 for the highest to −1
K   the overlap of its receive filter with the target's steering vector
K   its weight, relative to the mean
2   the cloud channel's gain, and its overlap with the target beamformer
2   that action's sensing SINR relative to the threshold, and how much of it clutter and users take away
"""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel, layout_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.parts import PartsInOrder, one_each
from jcsmc_gym.physics.access import Access, band_among
from jcsmc_gym.physics.algebra import DEPENDENT, TINY, Complex, Real, abs2, dot, norm2, times
from jcsmc_gym.physics.links import decibels, echo_free_bits, evaluate_links
from jcsmc_gym.physics.propagation import path_amplitude
from jcsmc_gym.physics.state import Scratch, Slot, System


class TypicalValues(NamedTuple):
    """The values that summaries are relative to."""

    bits: float  # a user's uplink rate with no interference, at the mean distance and power, in bit/s/Hz
    cloud_gain: float  # the mean of ‖h_d‖²
    weight: float

    @classmethod
    def of(cls, scenario: Scenario) -> "TypicalValues":
        user_gain = scenario.n_antennas * path_amplitude(np.mean(scenario.user_distance_m)) ** 2
        user_snr = user_gain * np.mean(scenario.user_power_w) / scenario.noise_w
        band = band_among(Access.of(scenario), scenario.n_users)
        bits = band.share * np.log2(1 + band.gain * user_snr)
        cloud_gain = scenario.n_antennas * path_amplitude(scenario.cloud_distance_m) ** 2
        weights = scenario.weights
        if scenario.weight_range is not None:
            weights = scenario.weight_range
        return cls(bits=float(bits), cloud_gain=float(cloud_gain), weight=sum(weights) / len(weights))


# The summary has a run of K entries for each of the first names, and then one entry for each of the second.
USER_SUMMARY = layout_of("echo_free_rate", "rate", "rank", "target_overlap", "weight")
_SLOT_SUMMARY = layout_of("cloud_gain", "cloud_overlap", "sinr_over_threshold", "sinr_loss")


def summary_size(scenario: Scenario) -> int:
    return len(USER_SUMMARY) * scenario.n_users + len(_SLOT_SUMMARY)


def name_summary(named: PartsInOrder) -> None:
    named.runs_of_users(USER_SUMMARY._fields)
    named.of_slot(one_each(_SLOT_SUMMARY._fields))


@kernel
def soft_clip(value: float) -> float:
    """Squash a value into (−4, 4). Values near 0 stay almost as they are."""
    return value / math.sqrt(1 + value * value / 16)


@kernel
def reference_beam(system: System, slot: Slot, cloud: Complex, along: float, cloud2: float, out: Complex) -> float:
    """The subspace's zero action: half the power, in equal parts to target and cloud. Returns each part's amplitude.

    `cloud` is aligned with the target beamformer; `along` is their overlap, and `cloud2` its squared length.
    """
    across2 = cloud2 - along * along  # the squared length of its part at right angles to the target beamformer
    if across2 > DEPENDENT * cloud2:
        per_across = 1 / math.sqrt(across2)
        amplitude = math.sqrt(system.bs_power_w / 4)
    else:  # the cloud adds no direction, so the target gets both parts
        per_across = 0.0
        amplitude = math.sqrt(system.bs_power_w / 2)
    on_target = amplitude * (1 - along * per_across) / math.sqrt(len(out))
    on_cloud = amplitude * per_across
    for n in range(len(out)):
        out[n] = times(slot.target[n].conjugate(), on_target) + times(cloud[n], on_cloud)
    return amplitude


@kernel
def summarise(system: System, slot: Slot, cloud: Complex, typical: TypicalValues, scratch: Scratch, out: Real) -> None:
    """Write the slot's summary to the start of `out`. `cloud` is the `aligned_cloud` channel."""
    n_users, n_antennas = slot.uplink.shape
    cloud2 = norm2(cloud) + TINY
    along = dot(slot.target, cloud).real / math.sqrt(n_antennas)
    amplitude = reference_beam(system, slot, cloud, along, cloud2, scratch.beam)
    sensing_db = decibels(evaluate_links(system, slot, scratch.beam, scratch))
    echo_amplitude = math.sqrt(abs2(slot.echo_gain[0]) / system.noise_w)
    clutter_free_db = decibels((amplitude * n_antennas * echo_amplitude + 1e-5) ** 2)
    _summarise_users(slot, scratch.bits, typical, out)

    of_slot = out[len(USER_SUMMARY) * n_users :]
    of_slot[_SLOT_SUMMARY.cloud_gain] = soft_clip(np.log2(cloud2 / typical.cloud_gain + 1e-6))
    of_slot[_SLOT_SUMMARY.cloud_overlap] = 4 * along / math.sqrt(cloud2) - 1
    of_slot[_SLOT_SUMMARY.sinr_over_threshold] = soft_clip((sensing_db - system.threshold_db) / 2)
    of_slot[_SLOT_SUMMARY.sinr_loss] = soft_clip((sensing_db - clutter_free_db) / 2)


@kernel
def _summarise_users(slot: Slot, bits: Real, typical: TypicalValues, out: Real) -> None:
    """Write the users' entries, given their uplink rates `bits` under the reference beam."""
    n_users, n_antennas = slot.uplink.shape
    for k in range(n_users):
        overlap = math.sqrt(abs2(dot(slot.filters[k], slot.target)) / n_antennas)
        n_stronger = 0
        for j in range(n_users):
            if bits[j] > bits[k]:
                n_stronger += 1
        out[USER_SUMMARY.echo_free_rate * n_users + k] = soft_clip(echo_free_bits(slot, k) - typical.bits)
        out[USER_SUMMARY.rate * n_users + k] = soft_clip(bits[k] - typical.bits)
        out[USER_SUMMARY.rank * n_users + k] = 1 - n_stronger * (2 / max(n_users - 1, 1))
        out[USER_SUMMARY.target_overlap * n_users + k] = 4 * overlap - 1
        out[USER_SUMMARY.weight * n_users + k] = slot.weights[k] / typical.weight - 1
