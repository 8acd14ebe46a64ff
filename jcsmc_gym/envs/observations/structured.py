"""`observation="structured"`: a part for the slot, then one for each user. docs/environments.md lists the entries.

Every entry is a ratio, a share or a number of bits. The constants only shift and scale it to be of order 1.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.beamforming.candidates import (
    BINARY_CANDIDATES,
    N_CANDIDATES,
    PARTIAL_CANDIDATES,
    Candidates,
    drop_db,
    evaluate_candidate,
    ranks_above,
    weigh_for_likely_tiers,
)
from jcsmc_gym.beamforming.structured import BeamMatrices, build_beam_matrices
from jcsmc_gym.beamforming.threshold import headroom_of
from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.dynamics.fading import slot_correlation
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.summary import soft_clip
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.algebra import TINY, Complex, Real, abs2, dot
from jcsmc_gym.physics.links import best_link_mbps, decibels, echo_free_mbps
from jcsmc_gym.physics.state import BatchArrays, Slot, SlotBatch, System, row, scratch_of, slot_at

# The slot's part is SLOT and then CANDIDATE for each candidate beamformer. Each user's part is USER.
SLOT = layout_of(
    "imperfect_csi", "queues", "sdma", "n_users", "csi_error", "csi_age", "recharge", "battery_fill",
    "headroom", "threshold", "cpu_over_uplinks", "link_over_uplinks", "link", "uplink", "weight_spread",
    "reference_rate", "reference_link", "cpu_over_link",
    "cloud_overlap", "target_interference", "target_clutter", "cloud_interference", "cloud_clutter",
)  # fmt: skip
CANDIDATE = layout_of("power_needed", "uplink_loss", "spare_capacity", "rate", "link")
USER = layout_of(
    "present", "echo_free_rate", "echo_loss", "rate_over_cpu", "weight_over_mean", "weight_over_top", "value", "rank",
    "fills_link", "higher_fill_link", "with_higher", "with_lower", "heavier_fill_link", "bs_share", "cloud_share",
    "first_gain", "second_gain", "third_gain", "idle_uplink", "buffer_fill", "bursting",
)  # fmt: skip
SLOT_ENTRIES, USER_ENTRIES = len(SLOT) + len(CANDIDATE) * N_CANDIDATES, len(USER)
# The entries that are 0 with NOMA, equal weights, perfect CSI and no queues. The last two are of the angle's error.
SLOT_EXTRAS = [SLOT.imperfect_csi, SLOT.queues, SLOT.sdma, SLOT.csi_error, SLOT.csi_age, SLOT.recharge]
SLOT_EXTRAS += [SLOT.battery_fill, SLOT.weight_spread, SLOT_ENTRIES - 2, SLOT_ENTRIES - 1]
USER_EXTRAS = [USER.weight_over_mean, USER.weight_over_top, USER.idle_uplink, USER.buffer_fill, USER.bursting]


class _Totals(NamedTuple):
    """What the entries are relative to."""

    weight: float  # the mean
    echo_free_mbps: float  # all uplinks with no echo
    link_mbps: float  # the cloud's, with the whole budget
    cpu_mbps: float  # shared evenly, with the whole budget


class StructuredObservations(ObservationBuilder):
    """The entries for the queues stay 0 unless that extension fills them in."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario = scenario
        self._binary = options.offloading == "binary"
        self._candidates = BINARY_CANDIDATES if self._binary else PARTIAL_CANDIDATES
        self._scratch = BeamMatrices.empty(scenario), Candidates.empty(scenario.n_users)
        super().__init__(SLOT_ENTRIES + USER_ENTRIES * scenario.n_users)
        self._fixed = fixed = np.zeros(self.size, np.float32)  # what is the same in every slot
        fixed[SLOT.imperfect_csi] = not has_perfect_csi(scenario)
        fixed[SLOT.sdma], fixed[SLOT.n_users] = scenario.access == "sdma", math.log2(scenario.n_users) - 2
        fixed[SLOT.csi_error] = soft_clip(2 * math.sqrt(scenario.csi_error_variance))
        fixed[SLOT.csi_age] = 2 * math.sqrt(1 - slot_correlation(scenario) ** (2 * scenario.csi_delay_slots))

    def observe_rows(self, batch: SlotBatch) -> NDArray[np.float32]:
        out = self._fixed[None].repeat(len(batch.arrays.indices), 0)
        error_deg = 2.0 * self._scenario.target_angle_error_deg
        _observe_each.unchecked(batch.arrays, self._binary, error_deg, self._candidates, *self._scratch, out)
        return out

    def could_show(self, observation: ArrayLike) -> bool:
        """Whether each user's first entry is 1, as it no longer is once rescaled."""
        return bool((np.asarray(observation)[..., SLOT_ENTRIES::USER_ENTRIES] == 1).all())


@kernel
def _log_ratio(value: float, other: float) -> float:
    return soft_clip(np.log2((value + TINY) / (other + TINY)))


@kernel
def _beyond(sent_mbps: float, link_mbps: float) -> float:
    """0 where these users just fill the cloud link, and within ±2."""
    return soft_clip(4 * (sent_mbps / link_mbps - 1)) / 2


@kernel
def _totals(system: System, slot: Slot) -> _Totals:
    n_users, weight, uplinks_mbps = len(slot.weights), TINY, TINY
    for k in range(n_users):
        weight += slot.weights[k] / n_users
        uplinks_mbps += echo_free_mbps(system, slot, k)
    return _Totals(weight, uplinks_mbps, best_link_mbps(system, slot) + TINY, _cpu_mbps(system, n_users, slot.budget_w))


@kernel
def _cpu_mbps(system: System, n_users: int, power_w: float) -> float:
    return n_users * (power_w / (n_users * system.cpu_w_per_mbps3)) ** (1 / 3)


@kernel
def _show_sizes(system: System, slot: Slot, totals: _Totals, candidates: Candidates, out: Real) -> None:
    n_users = len(slot.weights)
    headroom_db = decibels(headroom_of(system, slot, 10 ** (system.threshold_db / 10)))
    spread = 0.0
    for k in range(n_users):
        spread += abs(slot.weights[k] / totals.weight - 1) / n_users
    out[SLOT.headroom] = soft_clip(headroom_db / 6 - 2)
    out[SLOT.threshold] = soft_clip(system.threshold_db / 8 - 4)
    out[SLOT.cpu_over_uplinks] = 2 * _log_ratio(totals.cpu_mbps, totals.echo_free_mbps) + 1
    out[SLOT.link_over_uplinks] = 2 * _log_ratio(totals.link_mbps, totals.echo_free_mbps) + 2
    out[SLOT.link] = soft_clip(totals.link_mbps / system.bandwidth_mhz / 2 - 6)
    out[SLOT.uplink] = soft_clip(totals.echo_free_mbps / system.bandwidth_mhz / n_users / 1.5 - 4.5)
    out[SLOT.weight_spread] = soft_clip(5 * spread)
    out[SLOT.reference_rate] = 2 * _log_ratio(candidates.rate_mbps[-1], totals.weight * totals.echo_free_mbps) + 1
    out[SLOT.reference_link] = soft_clip(8 * candidates.link_mbps[-1] / totals.link_mbps - 6)
    out[SLOT.cpu_over_link] = 2 * _log_ratio(totals.cpu_mbps, totals.link_mbps)


@kernel
def _root_of_form(form: Complex, vector: Complex) -> float:
    """√(vᴴQv)"""
    total = 0j
    for d in range(len(vector)):
        total += vector[d].conjugate() * dot(form[d], vector)
    return math.sqrt(abs(total.real))


@kernel
def _show_forms(matrices: BeamMatrices, out: Real) -> None:
    """The harmful echoes of a beam toward the target and of one toward the cloud, and how alike the two beams are."""
    out[SLOT.cloud_overlap] = 4 * math.sqrt(abs2(matrices.cloud[0])) - 1
    out[SLOT.target_interference] = 4 * math.sqrt(abs(matrices.interference[0, 0].real)) - 2
    out[SLOT.target_clutter] = 4 * math.sqrt(abs(matrices.target_like[0, 0].real)) - 1
    out[SLOT.cloud_interference] = 4 * _root_of_form(matrices.interference, matrices.cloud) - 1
    out[SLOT.cloud_clutter] = 4 * _root_of_form(matrices.target_like, matrices.cloud) - 1


@kernel
def _show_candidate(system: System, slot: Slot, totals: _Totals, candidates: Candidates, index: int, out: Real) -> None:
    """Most entries are differences from the reference, which are small but decide."""
    n_users, uplink_mbps, sent_mbps = len(slot.weights), 0.0, 0.0
    for k in range(n_users):
        uplink_mbps += candidates.uplink_mbps[index, k]
        sent_mbps += min(candidates.uplink_mbps[index, k], slot.demand_mbps[k])
    capacity_mbps = _cpu_mbps(system, n_users, candidates.spare_w[index]) + candidates.link_mbps[index]
    out[CANDIDATE.power_needed] = _log_ratio(candidates.power_needed[index], 0.25) / 2
    out[CANDIDATE.uplink_loss] = soft_clip(10 * (1 - uplink_mbps / totals.echo_free_mbps) - 1)
    out[CANDIDATE.spare_capacity] = soft_clip(4 * _log_ratio(capacity_mbps, sent_mbps))
    if index < len(candidates.power_needed) - 1:
        out[CANDIDATE.rate] = soft_clip(20 * _log_ratio(candidates.rate_mbps[index], candidates.rate_mbps[-1]))
        link_gain_mbps = candidates.link_mbps[index] - candidates.link_mbps[-1]
        out[CANDIDATE.link] = soft_clip(12 * link_gain_mbps / totals.link_mbps)
    else:
        out[CANDIDATE.rate], out[CANDIDATE.link] = soft_clip(candidates.drop_db[-1]), soft_clip(candidates.drop_db[-2])


@kernel
def _show_user(
    system: System, slot: Slot, totals: _Totals, candidates: Candidates, k: int, sent_mbps: Real, out: Real
) -> None:
    """Under the reference beam. A user's worth is its weight times what it sends."""
    weights, n_users, link_mbps = slot.weights, len(slot.weights), candidates.link_mbps[-1] + TINY
    worth, top_worth, top_weight = weights[k] * sent_mbps[k], TINY, TINY
    n_above, above_mbps, below_mbps, heavier_mbps = 0, 0.0, 0.0, 0.0
    for j in range(n_users):
        top_worth, top_weight = max(top_worth, weights[j] * sent_mbps[j]), max(top_weight, weights[j])
        if ranks_above(weights, sent_mbps, j, k):
            n_above, above_mbps = n_above + 1, above_mbps + sent_mbps[j]
        elif j != k:
            below_mbps += sent_mbps[j]
        heavier_mbps += sent_mbps[j] if weights[j] > weights[k] else 0.0
    own_echo_free_mbps = echo_free_mbps(system, slot, k)
    out[USER.present] = 1  # 0 where a batch of several scenarios has no such user
    out[USER.echo_free_rate] = 3 * _log_ratio(own_echo_free_mbps, totals.echo_free_mbps / n_users)
    out[USER.echo_loss] = soft_clip((own_echo_free_mbps - candidates.uplink_mbps[-1, k]) / system.bandwidth_mhz)
    out[USER.rate_over_cpu] = 2 * _log_ratio(sent_mbps[k] * math.sqrt(system.cpu_load[k]), totals.cpu_mbps / n_users)
    out[USER.weight_over_mean] = soft_clip(3 * (weights[k] / totals.weight - 1))
    out[USER.weight_over_top] = 4 * (weights[k] / top_weight - 1)
    out[USER.value] = 4 * (worth / top_worth - 1) + 1
    out[USER.rank] = 3 / (1 + n_above) - 1
    out[USER.fills_link] = soft_clip(3 * (sent_mbps[k] / link_mbps - 1))
    out[USER.higher_fill_link] = _beyond(above_mbps, link_mbps)
    out[USER.with_higher] = _beyond(above_mbps + sent_mbps[k], link_mbps)
    out[USER.with_lower] = _beyond(below_mbps + sent_mbps[k], link_mbps)
    out[USER.heavier_fill_link] = _beyond(heavier_mbps, link_mbps)
    out[USER.bs_share] = 3 * candidates.bs_mbps[k] / (sent_mbps[k] + TINY) - 2
    out[USER.cloud_share] = 3 * candidates.cloud_mbps[k] / (sent_mbps[k] + TINY) - 1
    uplinks_mbps = candidates.uplink_mbps[:, k]
    for index in range(3):
        out[USER.first_gain + index] = soft_clip(2 * (uplinks_mbps[index] - uplinks_mbps[-1]) / system.bandwidth_mhz)
    out[USER.idle_uplink] = 2 * (uplinks_mbps[-1] - sent_mbps[k]) / (uplinks_mbps[-1] + TINY)


@entry
def _observe_each(
    arrays: BatchArrays,
    binary: bool,
    error_deg: float,
    points: Real,
    matrices: BeamMatrices,
    candidates: Candidates,
    observations: Real,
) -> None:
    system, scratch, targets_deg = arrays.block.system, scratch_of(arrays), arrays.block.geometry.target_deg
    for i in range(len(observations)):
        slot, out = slot_at(arrays, i), observations[i]
        target_deg = targets_deg[row(len(targets_deg), arrays.indices[i])]
        build_beam_matrices(system, slot, binary, scratch, matrices)
        if binary:
            weigh_for_likely_tiers(system, slot, scratch, matrices)
        for index in range(len(points)):
            evaluate_candidate(system, slot, matrices, binary, index, points[index], scratch, candidates)
            lost_db = drop_db(slot, target_deg, error_deg, scratch.beam, scratch) if error_deg else 0.0
            candidates.drop_db[index] = lost_db
        totals, sent_mbps = _totals(system, slot), scratch.sent_mbps
        _show_sizes(system, slot, totals, candidates, out)
        _show_forms(matrices, out)
        for index in range(len(points)):
            _show_candidate(system, slot, totals, candidates, index, out[len(SLOT) + len(CANDIDATE) * index :])
        for k in range(len(sent_mbps)):
            sent_mbps[k] = min(candidates.uplink_mbps[-1, k], slot.demand_mbps[k])
        for k in range(len(sent_mbps)):
            _show_user(system, slot, totals, candidates, k, sent_mbps, out[SLOT_ENTRIES + USER_ENTRIES * k :])
