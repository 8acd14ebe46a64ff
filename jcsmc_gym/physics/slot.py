"""One slot, from decision to outcome."""

import math
from typing import Any, NamedTuple

import numpy as np

from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.physics.algebra import Complex, Real, norm2
from jcsmc_gym.physics.computing import computation_rate_mbps, cpu_power_w, serve_bs, serve_cloud, spare_power_w
from jcsmc_gym.physics.links import SENSING_TOLERANCE_DB, cloud_link_bits, decibels, evaluate_links
from jcsmc_gym.physics.state import BatchArrays, Scratch, Slot, SlotBatch, System, scratch_of, slot_at

Info = dict[str, Any]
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
    """User k sends at its uplink rate, the share m_k to the base station's CPU and the rest to the cloud.

    Each tier serves what it can, so power and causality always hold and only the sensing threshold can be violated.
    """
    sinr = evaluate_links(system, slot, beam, scratch)
    link_mbps = system.bandwidth_mhz * cloud_link_bits(system, slot, beam)
    beam_power_w = norm2(beam)
    spare_w = min(spare_power_w(slot.budget_w, beam_power_w), cpu_limit_w)

    offered_mbps = scratch.offered_mbps
    for k in range(len(bs_share)):
        uplink_mbps[k] = system.bandwidth_mhz * scratch.bits[k]
        offered_mbps[k] = bs_share[k] * min(uplink_mbps[k], slot.demand_mbps[k])
    serve_bs(system, slot.weights, offered_mbps, spare_w, bs_mbps)
    for k in range(len(bs_share)):
        offered_mbps[k] = (1 - bs_share[k]) * min(uplink_mbps[k], slot.demand_mbps[k])
    serve_cloud(slot.weights, offered_mbps, link_mbps, cloud_mbps)

    rate_mbps = computation_rate_mbps(slot.weights, bs_mbps, cloud_mbps)
    return Totals(rate_mbps, link_mbps, decibels(sinr), beam_power_w, cpu_power_w(system, bs_mbps))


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


def simulate_batch(batch: SlotBatch, decisions: DecisionBatch) -> Info:
    """Apply each decision to its slot. Returns the fields of `Outcome`, each with the batch's shape in front."""
    n_slots, n_users = decisions.bs_share.shape
    totals = np.empty((len(_TOTAL), n_slots))
    users = np.empty((len(_PER_USER), n_slots, n_users))
    _simulate_each.unchecked(batch.arrays, decisions, totals, users)
    if not batch.shape:
        totals = totals[:, 0]
        users = users[:, 0]
    elif len(batch.shape) > 1:
        totals = totals.reshape(len(_TOTAL), *batch.shape)
        users = users.reshape(len(_PER_USER), *batch.shape, n_users)
    sinr_db = totals[_TOTAL.sensing_sinr_db]
    return {
        "rate_mbps": totals[_TOTAL.rate_mbps],
        "bs_rate_mbps": users[_PER_USER.bs_rate_mbps],
        "cloud_rate_mbps": users[_PER_USER.cloud_rate_mbps],
        "uplink_rate_mbps": users[_PER_USER.uplink_rate_mbps],
        "cloud_link_mbps": totals[_TOTAL.cloud_link_mbps],
        "sensing_sinr_db": sinr_db,
        "sensing_ok": sinr_db >= batch.scenario.min_sensing_sinr_db - SENSING_TOLERANCE_DB,
        "beam_power_w": totals[_TOTAL.beam_power_w],
        "cpu_power_w": totals[_TOTAL.cpu_power_w],
    }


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
