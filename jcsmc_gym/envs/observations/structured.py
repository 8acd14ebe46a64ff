"""`observation="structured"`: a part for the slot, then one for each user.

Every entry is a ratio, a share or a number of bits. The constants only shift and scale it to be of order 1.

    slot   8    flags for imperfect CSI and for queues; the share of the users' power that the radar hears; log K; the
                CSI's noise and age; the battery's recharge and fill
    slot   10   the headroom and the threshold; the capacities of the CPU, the cloud link and the uplinks relative to
                each other; the weights' spread; the reference candidate's computation rate and cloud link
    slot   5    the target beamformer's overlap with the cloud channel; the echo that passes the users' filters, and
                the clutter that resembles the target, for a beamformer toward the target and for one toward the cloud
    slot   9·5  for each candidate: the power that it needs, the uplink rate that its echo costs, the spare capacity of
                the tiers, and its rate and link relative to the reference's. For the reference, the last two say what
                an error in the target's angle can cost it, and the candidate before it
    user   4    1; its rate with no echo; what it loses under the reference; its rate over an equal share of the CPU
    user   9    its weight and rank; how much of the cloud link it fills, alone and with the users above or below it
    user   5    what each tier computes of it under the reference; its gain under each of the first three candidates
    user   3    with queues: its idle uplink rate, its buffer's fill, and whether it is in a burst

With power control these describe the slot at full power, and stages/power_control.py adds more.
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
from jcsmc_gym.envs.parts import Parts, PartsInOrder, one_each
from jcsmc_gym.physics.access import heard_shares
from jcsmc_gym.physics.algebra import TINY, Complex, Real, abs2, dot
from jcsmc_gym.physics.links import best_link_mbps, decibels, echo_free_mbps
from jcsmc_gym.physics.state import BatchArrays, Slot, SlotBatch, System, row, scratch_of, slot_at

# The slot's part is SLOT and then CANDIDATE for each candidate beamformer. Each user's part is USER.
SLOT = layout_of(
    "imperfect_csi", "queues", "heard_by_radar", "n_users", "csi_error", "csi_age", "recharge", "battery_fill",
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
SLOT_ENTRIES = len(SLOT) + len(CANDIDATE) * N_CANDIDATES
USER_ENTRIES = len(USER)

_REFERENCE = N_CANDIDATES - 1  # the candidate with which the others are compared
_REFERENCE_START = len(SLOT) + len(CANDIDATE) * _REFERENCE

# The entries that are 0 with perfect SIC, equal weights, perfect CSI and no queues.
SLOT_EXTRAS = [
    SLOT.imperfect_csi,
    SLOT.queues,
    SLOT.heard_by_radar,
    SLOT.csi_error,
    SLOT.csi_age,
    SLOT.recharge,
    SLOT.battery_fill,
    SLOT.weight_spread,
    _REFERENCE_START + CANDIDATE.rate,  # these two show the effect of the angle's error
    _REFERENCE_START + CANDIDATE.link,
]
USER_EXTRAS = [USER.weight_over_mean, USER.weight_over_top, USER.idle_uplink, USER.buffer_fill, USER.bursting]


class _Totals(NamedTuple):
    """What the entries are relative to."""

    weight: float  # the mean
    echo_free_mbps: float  # all uplinks with no echo
    link_mbps: float  # the cloud's, with the whole budget
    cpu_mbps: float  # shared evenly, with the whole budget


class StructuredObservations(ObservationBuilder):
    """Builds the structured observation. The entries for the queues stay 0 unless that extension fills them in."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        super().__init__(SLOT_ENTRIES + USER_ENTRIES * scenario.n_users)
        self._binary = options.offloading == "binary"
        self._points = BINARY_CANDIDATES if self._binary else PARTIAL_CANDIDATES
        self._error_deg = 2.0 * scenario.target_angle_error_deg
        self._fixed = _fixed_entries(scenario, self.size)
        # Scratch arrays for the kernel.
        self._matrices = BeamMatrices.empty(scenario)
        self._candidates = Candidates.empty(scenario.n_users)

    def observe_rows(self, batch: SlotBatch) -> NDArray[np.float32]:
        out = self._fixed[None].repeat(len(batch.arrays.indices), 0)
        _observe_each.unchecked(
            batch.arrays, self._binary, self._error_deg, self._points, self._matrices, self._candidates, out
        )
        return out

    def parts(self) -> Parts:
        named = PartsInOrder((self.size - SLOT_ENTRIES) // USER_ENTRIES)
        named.of_slot(one_each(SLOT._fields))
        named.of_slot({"candidates": len(CANDIDATE) * N_CANDIDATES})
        named.of_users(one_each(USER._fields))
        return named.parts

    def could_show(self, observation: ArrayLike) -> bool:
        """Whether each user's first entry is 1, as it no longer is once rescaled."""
        present = np.asarray(observation)[..., SLOT_ENTRIES::USER_ENTRIES]
        return bool((present == 1).all())


def _fixed_entries(scenario: Scenario, size: int) -> NDArray[np.float32]:
    """An observation that has only the entries that are the same in every slot."""
    entries = np.zeros(size, np.float32)
    if not has_perfect_csi(scenario):
        entries[SLOT.imperfect_csi] = 1
    entries[SLOT.heard_by_radar] = heard_shares(scenario).by_radar.mean()
    entries[SLOT.n_users] = math.log2(scenario.n_users) - 2
    entries[SLOT.csi_error] = soft_clip(2 * math.sqrt(scenario.csi_error_variance))
    outdated_share = 1 - slot_correlation(scenario) ** (2 * scenario.csi_delay_slots)  # of the channels' power
    entries[SLOT.csi_age] = 2 * math.sqrt(outdated_share)
    return entries


@kernel
def _squashed_ratio(value: float, other: float) -> float:
    """log₂(value / other), squashed into (−4, 4)."""
    return soft_clip(np.log2((value + TINY) / (other + TINY)))


@kernel
def _link_overload(sent_mbps: float, link_mbps: float) -> float:
    """How far some users' rate goes past the cloud link's. It is 0 where they just fill the link, and within ±2."""
    return soft_clip(4 * (sent_mbps / link_mbps - 1)) / 2


@kernel
def _totals(system: System, slot: Slot) -> _Totals:
    n_users = len(slot.weights)
    mean_weight = TINY
    uplinks_mbps = TINY
    for k in range(n_users):
        mean_weight += slot.weights[k] / n_users
        uplinks_mbps += echo_free_mbps(system, slot, k)
    return _Totals(
        weight=mean_weight,
        echo_free_mbps=uplinks_mbps,
        link_mbps=best_link_mbps(system, slot) + TINY,
        cpu_mbps=_cpu_mbps(system, n_users, slot.budget_w),
    )


@kernel
def _cpu_mbps(system: System, n_users: int, power_w: float) -> float:
    """The sum of the rates that the CPU computes with this power, shared evenly."""
    return n_users * (power_w / (n_users * system.cpu_w_per_mbps3)) ** (1 / 3)


@kernel
def _show_sizes(system: System, slot: Slot, totals: _Totals, candidates: Candidates, out: Real) -> None:
    """Write the slot's entries that compare the uplinks, the CPU, the cloud link and the sensing threshold."""
    n_users = len(slot.weights)
    threshold = 10 ** (system.threshold_db / 10)
    headroom_db = decibels(headroom_of(system, slot, threshold))
    spread = 0.0
    for k in range(n_users):
        spread += abs(slot.weights[k] / totals.weight - 1) / n_users
    reference_rate_mbps = candidates.rate_mbps[_REFERENCE]
    reference_link_mbps = candidates.link_mbps[_REFERENCE]

    out[SLOT.headroom] = soft_clip(headroom_db / 6 - 2)
    out[SLOT.threshold] = soft_clip(system.threshold_db / 8 - 4)
    out[SLOT.cpu_over_uplinks] = 2 * _squashed_ratio(totals.cpu_mbps, totals.echo_free_mbps) + 1
    out[SLOT.link_over_uplinks] = 2 * _squashed_ratio(totals.link_mbps, totals.echo_free_mbps) + 2
    out[SLOT.link] = soft_clip(totals.link_mbps / system.bandwidth_mhz / 2 - 6)
    out[SLOT.uplink] = soft_clip(totals.echo_free_mbps / system.bandwidth_mhz / n_users / 1.5 - 4.5)
    out[SLOT.weight_spread] = soft_clip(5 * spread)
    out[SLOT.reference_rate] = 2 * _squashed_ratio(reference_rate_mbps, totals.weight * totals.echo_free_mbps) + 1
    out[SLOT.reference_link] = soft_clip(8 * reference_link_mbps / totals.link_mbps - 6)
    out[SLOT.cpu_over_link] = 2 * _squashed_ratio(totals.cpu_mbps, totals.link_mbps)


@kernel
def _root_of_form(form: Complex, vector: Complex) -> float:
    """√(vᴴQv)"""
    total = 0j
    for d in range(len(vector)):
        total += vector[d].conjugate() * dot(form[d], vector)
    return math.sqrt(abs(total.real))


@kernel
def _show_forms(matrices: BeamMatrices, out: Real) -> None:
    """Write the harmful echoes of a beam toward the target and of one toward the cloud, and how alike the two are."""
    out[SLOT.cloud_overlap] = 4 * math.sqrt(abs2(matrices.cloud[0])) - 1
    out[SLOT.target_interference] = 4 * math.sqrt(abs(matrices.interference[0, 0].real)) - 2
    out[SLOT.target_clutter] = 4 * math.sqrt(abs(matrices.target_like[0, 0].real)) - 1
    out[SLOT.cloud_interference] = 4 * _root_of_form(matrices.interference, matrices.cloud) - 1
    out[SLOT.cloud_clutter] = 4 * _root_of_form(matrices.target_like, matrices.cloud) - 1


@kernel
def _show_candidate(system: System, slot: Slot, totals: _Totals, candidates: Candidates, index: int, out: Real) -> None:
    """Write one candidate's entries. Its rates are shown relative to the reference's, as the differences are small."""
    n_users = len(slot.weights)
    uplink_mbps = 0.0
    sent_mbps = 0.0
    for k in range(n_users):
        uplink_mbps += candidates.uplink_mbps[index, k]
        sent_mbps += min(candidates.uplink_mbps[index, k], slot.demand_mbps[k])
    capacity_mbps = _cpu_mbps(system, n_users, candidates.spare_w[index]) + candidates.link_mbps[index]

    out[CANDIDATE.power_needed] = _squashed_ratio(candidates.power_needed[index], 0.25) / 2
    out[CANDIDATE.uplink_loss] = soft_clip(10 * (1 - uplink_mbps / totals.echo_free_mbps) - 1)
    out[CANDIDATE.spare_capacity] = soft_clip(4 * _squashed_ratio(capacity_mbps, sent_mbps))
    if index == _REFERENCE:  # its own differences would be 0, so their places show the effect of the angle's error
        out[CANDIDATE.rate] = soft_clip(candidates.drop_db[_REFERENCE])
        out[CANDIDATE.link] = soft_clip(candidates.drop_db[_REFERENCE - 1])
    else:
        rate_gain = _squashed_ratio(candidates.rate_mbps[index], candidates.rate_mbps[_REFERENCE])
        link_gain_mbps = candidates.link_mbps[index] - candidates.link_mbps[_REFERENCE]
        out[CANDIDATE.rate] = soft_clip(20 * rate_gain)
        out[CANDIDATE.link] = soft_clip(12 * link_gain_mbps / totals.link_mbps)


@kernel
def _show_user(
    system: System, slot: Slot, totals: _Totals, candidates: Candidates, k: int, sent_mbps: Real, out: Real
) -> None:
    """Write user k's entries on its own rates. `sent_mbps` is what each user sends under the reference beam."""
    n_users = len(slot.weights)
    uplinks_mbps = candidates.uplink_mbps[:, k]  # under each candidate
    uplink_mbps = uplinks_mbps[_REFERENCE]
    own_echo_free_mbps = echo_free_mbps(system, slot, k)
    cpu_demand_mbps = sent_mbps[k] * math.sqrt(system.cpu_load[k])

    out[USER.present] = 1  # 0 where a batch of several scenarios has no such user
    out[USER.echo_free_rate] = 3 * _squashed_ratio(own_echo_free_mbps, totals.echo_free_mbps / n_users)
    out[USER.echo_loss] = soft_clip((own_echo_free_mbps - uplink_mbps) / system.bandwidth_mhz)
    out[USER.rate_over_cpu] = 2 * _squashed_ratio(cpu_demand_mbps, totals.cpu_mbps / n_users)
    out[USER.bs_share] = 3 * candidates.bs_mbps[k] / (sent_mbps[k] + TINY) - 2
    out[USER.cloud_share] = 3 * candidates.cloud_mbps[k] / (sent_mbps[k] + TINY) - 1
    for index in range(3):  # the first, second and third gain
        gain_mbps = uplinks_mbps[index] - uplink_mbps
        out[USER.first_gain + index] = soft_clip(2 * gain_mbps / system.bandwidth_mhz)
    out[USER.idle_uplink] = 2 * (uplink_mbps - sent_mbps[k]) / (uplink_mbps + TINY)


@kernel
def _show_rank(slot: Slot, totals: _Totals, candidates: Candidates, k: int, sent_mbps: Real, out: Real) -> None:
    """Write the entries that compare user k with the others. A user's worth is its weight times what it sends."""
    weights = slot.weights
    top_worth = TINY
    top_weight = TINY
    n_above = 0
    above_mbps = 0.0  # sent by the users that rank above k
    below_mbps = 0.0
    heavier_mbps = 0.0  # sent by the users of a higher weight
    for j in range(len(weights)):
        top_worth = max(top_worth, weights[j] * sent_mbps[j])
        top_weight = max(top_weight, weights[j])
        if ranks_above(weights, sent_mbps, j, k):
            n_above += 1
            above_mbps += sent_mbps[j]
        elif j != k:
            below_mbps += sent_mbps[j]
        if weights[j] > weights[k]:
            heavier_mbps += sent_mbps[j]
    worth = weights[k] * sent_mbps[k]
    link_mbps = candidates.link_mbps[_REFERENCE] + TINY

    out[USER.weight_over_mean] = soft_clip(3 * (weights[k] / totals.weight - 1))
    out[USER.weight_over_top] = 4 * (weights[k] / top_weight - 1)
    out[USER.value] = 4 * (worth / top_worth - 1) + 1
    out[USER.rank] = 3 / (1 + n_above) - 1
    out[USER.fills_link] = soft_clip(3 * (sent_mbps[k] / link_mbps - 1))
    out[USER.higher_fill_link] = _link_overload(above_mbps, link_mbps)
    out[USER.with_higher] = _link_overload(above_mbps + sent_mbps[k], link_mbps)
    out[USER.with_lower] = _link_overload(below_mbps + sent_mbps[k], link_mbps)
    out[USER.heavier_fill_link] = _link_overload(heavier_mbps, link_mbps)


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
    """For each slot, evaluate the candidate beamformers, whose five numbers are `points`, and write its row."""
    system = arrays.block.system
    scratch = scratch_of(arrays)
    targets_deg = arrays.block.geometry.target_deg
    for i in range(len(observations)):
        slot = slot_at(arrays, i)
        target_deg = targets_deg[row(len(targets_deg), arrays.indices[i])]
        build_beam_matrices(system, slot, binary, scratch, matrices)
        if binary:
            weigh_for_likely_tiers(system, slot, scratch, matrices)
        for index in range(len(points)):
            evaluate_candidate(system, slot, matrices, binary, index, points[index], scratch, candidates)
            if error_deg:
                candidates.drop_db[index] = drop_db(slot, target_deg, error_deg, scratch.beam, scratch)
            else:
                candidates.drop_db[index] = 0.0

        out = observations[i]
        totals = _totals(system, slot)
        _show_sizes(system, slot, totals, candidates, out)
        _show_forms(matrices, out)
        for index in range(len(points)):
            of_candidate = out[len(SLOT) + len(CANDIDATE) * index :]
            _show_candidate(system, slot, totals, candidates, index, of_candidate)

        sent_mbps = scratch.sent_mbps
        for k in range(len(sent_mbps)):
            sent_mbps[k] = min(candidates.uplink_mbps[_REFERENCE, k], slot.demand_mbps[k])
        for k in range(len(sent_mbps)):
            of_user = out[SLOT_ENTRIES + USER_ENTRIES * k :]
            _show_user(system, slot, totals, candidates, k, sent_mbps, of_user)
            _show_rank(slot, totals, candidates, k, sent_mbps, of_user)
