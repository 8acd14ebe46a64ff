"""One slot, from decision to outcome."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import Complex, Real, norm2
from jcsmc_gym.physics.computing import computation_rate_mbps, cpu_power_w, serve_bs, serve_cloud, spare_power_w
from jcsmc_gym.physics.links import SENSING_TOLERANCE_DB, cloud_link_bits, decibels, evaluate_links
from jcsmc_gym.physics.state import BatchArrays, Scratch, Slot, SlotBatch, System, scratch_of, slot_at

Info = dict[str, Any]
LinkChange = Callable[[Info], None]  # it changes the links in place; each has one row a slot
_PER_USER = layout_of("bs_rate_mbps", "cloud_rate_mbps", "uplink_rate_mbps")


class Totals(NamedTuple):
    """The fields of `Outcome` that have one value a slot."""

    rate_mbps: float
    cloud_link_mbps: float
    sensing_sinr_db: float
    beam_power_w: float
    cpu_power_w: float


_TOTAL = layout_of(*Totals._fields)


class DecisionBatch(NamedTuple):
    """A valid decision for each slot of a batch."""

    beam: Complex  # (slots, N)
    bs_share: Real  # (slots, K)
    cpu_limit_w: Real  # (slots,); infinite where there is none

    @classmethod
    def empty(cls, batch: SlotBatch) -> "DecisionBatch":
        """Arrays of the right shapes for the batch, not yet filled in."""
        n_slots = len(batch.arrays.indices)
        beam = np.empty((n_slots, batch.scenario.n_antennas), complex)
        bs_share = np.empty((n_slots, batch.scenario.n_users))
        cpu_limit_w = np.empty(n_slots)
        return cls(beam, bs_share, cpu_limit_w)

    @property
    def splits(self) -> bool:
        """Whether any user is served by both tiers."""
        return any(share not in (0, 1) for share in self.bs_share.ravel().tolist())

    def pick(self, index: int) -> "DecisionBatch":
        """One slot's decision, as a batch of one."""
        return DecisionBatch._make(values[index : index + 1] for values in self)


@kernel
def simulate_slot(
    system: System,
    slot: Slot,
    beam: Complex,
    bs_share: Real,
    cpu_limit_w: float,
    scratch: Scratch,
    bs_mbps: Real,
    cloud_mbps: Real,
    uplink_mbps: Real,
) -> Totals:
    """The links under the beamformer, and what the tiers compute with them."""
    sinr = evaluate_links(system, slot, beam, scratch)
    link_mbps = system.bandwidth_mhz * cloud_link_bits(system, slot, beam)
    for k in range(len(uplink_mbps)):
        uplink_mbps[k] = system.bandwidth_mhz * scratch.bits[k]
    beam_power_w = norm2(beam)
    spare_w = min(spare_power_w(slot.budget_w, beam_power_w), cpu_limit_w)
    rate_mbps = serve_tiers(system, slot, bs_share, uplink_mbps, link_mbps, spare_w, scratch, bs_mbps, cloud_mbps)
    return Totals(rate_mbps, link_mbps, decibels(sinr), beam_power_w, cpu_power_w(system, bs_mbps))


@kernel
def serve_tiers(
    system: System,
    slot: Slot,
    bs_share: Real,
    uplink_mbps: Real,
    link_mbps: float,
    spare_w: float,
    scratch: Scratch,
    bs_mbps: Real,
    cloud_mbps: Real,
) -> float:
    """User k sends at its uplink rate, the share m_k to the base station's CPU and the rest to the cloud.

    Each tier serves what it can, so power and causality always hold and only the sensing threshold can be violated.
    Returns the computation rate.
    """
    offered_mbps = scratch.offered_mbps
    for k in range(len(bs_share)):
        offered_mbps[k] = bs_share[k] * min(uplink_mbps[k], slot.demand_mbps[k])
    serve_bs(system, slot.weights, offered_mbps, spare_w, bs_mbps)
    for k in range(len(bs_share)):
        offered_mbps[k] = (1 - bs_share[k]) * min(uplink_mbps[k], slot.demand_mbps[k])
    serve_cloud(slot.weights, offered_mbps, link_mbps, cloud_mbps)
    return computation_rate_mbps(slot.weights, bs_mbps, cloud_mbps)


def meets_threshold(scenario: Scenario, sinr_db: Real) -> NDArray[np.bool_]:
    """Whether each sensing SINR meets the threshold, within its tolerance."""
    return sinr_db >= scenario.min_sensing_sinr_db - SENSING_TOLERANCE_DB


def target_decisions(batch: SlotBatch, share: float) -> DecisionBatch:
    """The beamformer that points at the target with this share of P_b, and all users at the cloud."""
    scenario = batch.scenario
    block_targets = batch.arrays.block.geometry.target
    targets = block_targets[batch.arrays.indices % len(block_targets)]
    amplitude = math.sqrt(share * scenario.bs_power_w / scenario.n_antennas)
    decisions = DecisionBatch.empty(batch)
    decisions.beam[:] = amplitude * targets.conj()
    decisions.bs_share[:] = 0
    decisions.cpu_limit_w[:] = math.inf
    return decisions


def simulate_batch(batch: SlotBatch, decisions: DecisionBatch, change_links: LinkChange | None = None) -> Info:
    """Apply each decision to its slot. Returns the fields of `Outcome`, each with the batch's shape in front.

    With `change_links`, the tiers serve what that leaves of the links.
    """
    n_slots, n_users = decisions.bs_share.shape
    totals = np.empty((len(_TOTAL), n_slots))
    users = np.empty((len(_PER_USER), n_slots, n_users))
    _simulate_each.unchecked(batch.arrays, decisions, totals, users)
    sensing_ok = None
    if change_links is not None:
        sensing_ok = _serve_changed_links(batch, decisions, change_links, totals, users).reshape(batch.shape)[()]

    if not batch.shape:
        totals = totals[:, 0]
        users = users[:, 0]
    elif len(batch.shape) > 1:
        totals = totals.reshape(len(_TOTAL), *batch.shape)
        users = users.reshape(len(_PER_USER), *batch.shape, n_users)
    sinr_db = totals[_TOTAL.sensing_sinr_db]
    if sensing_ok is None:
        sensing_ok = meets_threshold(batch.scenario, sinr_db)
    return {
        "rate_mbps": totals[_TOTAL.rate_mbps],
        "bs_rate_mbps": users[_PER_USER.bs_rate_mbps],
        "cloud_rate_mbps": users[_PER_USER.cloud_rate_mbps],
        "uplink_rate_mbps": users[_PER_USER.uplink_rate_mbps],
        "cloud_link_mbps": totals[_TOTAL.cloud_link_mbps],
        "sensing_sinr_db": sinr_db,
        "sensing_ok": sensing_ok,
        "beam_power_w": totals[_TOTAL.beam_power_w],
        "cpu_power_w": totals[_TOTAL.cpu_power_w],
    }


def _serve_changed_links(
    batch: SlotBatch, decisions: DecisionBatch, change_links: LinkChange, totals: Real, users: Real
) -> NDArray[np.bool_]:
    """Bring `totals` and `users` into line with the changed links. Returns the new `sensing_ok`."""
    links: Info = {
        "uplink_rate_mbps": users[_PER_USER.uplink_rate_mbps],
        "cloud_link_mbps": totals[_TOTAL.cloud_link_mbps],
        "sensing_sinr_db": totals[_TOTAL.sensing_sinr_db],
        "sensing_ok": meets_threshold(batch.scenario, totals[_TOTAL.sensing_sinr_db]),
    }
    change_links(links)
    users[_PER_USER.uplink_rate_mbps] = links["uplink_rate_mbps"]
    totals[_TOTAL.cloud_link_mbps] = links["cloud_link_mbps"]
    totals[_TOTAL.sensing_sinr_db] = links["sensing_sinr_db"]
    _serve_each.unchecked(batch.arrays, decisions, totals, users)
    return links["sensing_ok"]


@entry
def _serve_each(arrays: BatchArrays, decisions: DecisionBatch, totals: Real, users: Real) -> None:
    system = arrays.block.system
    scratch = scratch_of(arrays)
    for i in range(len(arrays.indices)):
        slot = slot_at(arrays, i)
        spare_w = min(spare_power_w(slot.budget_w, totals[_TOTAL.beam_power_w, i]), decisions.cpu_limit_w[i])
        bs_mbps = users[_PER_USER.bs_rate_mbps, i]
        totals[_TOTAL.rate_mbps, i] = serve_tiers(
            system,
            slot,
            decisions.bs_share[i],
            users[_PER_USER.uplink_rate_mbps, i],
            totals[_TOTAL.cloud_link_mbps, i],
            spare_w,
            scratch,
            bs_mbps,
            users[_PER_USER.cloud_rate_mbps, i],
        )
        totals[_TOTAL.cpu_power_w, i] = cpu_power_w(system, bs_mbps)


@entry
def _simulate_each(arrays: BatchArrays, decisions: DecisionBatch, totals: Real, users: Real) -> None:
    scratch = scratch_of(arrays)
    for i in range(len(arrays.indices)):
        slot_totals = simulate_slot(
            arrays.block.system,
            slot_at(arrays, i),
            decisions.beam[i],
            decisions.bs_share[i],
            decisions.cpu_limit_w[i],
            scratch,
            users[_PER_USER.bs_rate_mbps, i],
            users[_PER_USER.cloud_rate_mbps, i],
            users[_PER_USER.uplink_rate_mbps, i],
        )
        for field in range(len(slot_totals)):
            totals[field, i] = slot_totals[field]
