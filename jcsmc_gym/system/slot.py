"""One slot, from decision to outcome."""

from typing import Any, NamedTuple

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.system.algebra import Complex, Real, norm2
from jcsmc_gym.system.computing import computation_rate_mbps, cpu_power_w, serve_bs, serve_cloud, spare_power_w
from jcsmc_gym.system.links import SENSING_TOLERANCE_DB, cloud_link_bits, decibels, measure
from jcsmc_gym.system.state import Batch, Slot, System, View, Work, slot_at

Info = dict[str, Any]


class Choices(NamedTuple):
    """A valid decision for each slot of a batch."""

    beam: Complex  # (slots, N)
    bs_share: Real  # (slots, K)
    cpu_limit_w: Real  # (slots,); infinite where there is none

    @classmethod
    def empty(cls, view: View) -> "Choices":
        n_slots, scenario = len(view.batch.slots), view.scenario
        beam = np.empty((n_slots, scenario.n_antennas), complex)
        return cls(beam, np.empty((n_slots, scenario.n_users)), np.empty(n_slots))

    @property
    def splits(self) -> bool:
        """Whether any user is served by both tiers."""
        return any(share not in (0, 1) for share in self.bs_share.ravel().tolist())

    def pick(self, index: int) -> "Choices":
        return Choices._make(values[index : index + 1] for values in self)


@kernel
def play_slot(
    system: System,
    slot: Slot,
    beam: Complex,
    bs_share: Real,
    cpu_limit_w: float,
    work: Work,
    bs_mbps: Real,
    cloud_mbps: Real,
    uplink_mbps: Real,
) -> tuple[float, float, float, float, float]:
    """User k sends at its uplink rate, the share m_k to the base station's CPU and the rest to the cloud.

    Each tier serves what it can, so power and causality always hold and only sensing can be missed.
    """
    sinr = measure(system, slot, beam, work)
    link_mbps = system.bandwidth_mhz * cloud_link_bits(system, slot, beam)
    beam_power_w = norm2(beam)
    spare_w = min(spare_power_w(slot.budget_w, beam_power_w), cpu_limit_w)

    offered_mbps = work.demand_mbps
    for k in range(len(bs_share)):
        uplink_mbps[k] = system.bandwidth_mhz * work.bits[k]
        offered_mbps[k] = bs_share[k] * min(uplink_mbps[k], slot.demand_mbps[k])
    serve_bs(system, slot.weights, offered_mbps, spare_w, bs_mbps)
    for k in range(len(bs_share)):
        offered_mbps[k] = (1 - bs_share[k]) * min(uplink_mbps[k], slot.demand_mbps[k])
    serve_cloud(slot.weights, offered_mbps, link_mbps, cloud_mbps)

    rate_mbps = computation_rate_mbps(slot.weights, bs_mbps, cloud_mbps)
    return rate_mbps, link_mbps, decibels(sinr), beam_power_w, cpu_power_w(system, bs_mbps)


def play_batch(view: View, choices: Choices) -> Info:
    """The fields of `Outcome`."""
    n_slots, n_users = choices.bs_share.shape
    totals, users = np.empty((5, n_slots)), np.empty((3, n_slots, n_users))
    _play_each.unchecked(view.batch, choices, totals, users)
    if len(view.shape) != 1:
        totals, users = totals.reshape((5, *view.shape)), users.reshape((3, *view.shape, n_users))
    return {
        "rate_mbps": totals[0],
        "bs_rate_mbps": users[0],
        "cloud_rate_mbps": users[1],
        "uplink_rate_mbps": users[2],
        "cloud_link_mbps": totals[1],
        "sensing_sinr_db": totals[2],
        "sensing_ok": totals[2] >= view.batch.block.system.floor_db - SENSING_TOLERANCE_DB,
        "beam_power_w": totals[3],
        "cpu_power_w": totals[4],
    }


@entry
def _play_each(batch: Batch, choices: Choices, totals: Real, users: Real) -> None:
    system, work = batch.block.system, batch.block.work
    for i in range(len(batch.slots)):
        beam, bs_share, cpu_limit_w = choices.beam[i], choices.bs_share[i], choices.cpu_limit_w[i]
        totals[0, i], totals[1, i], totals[2, i], totals[3, i], totals[4, i] = play_slot(
            system, slot_at(batch, i), beam, bs_share, cpu_limit_w, work, users[0, i], users[1, i], users[2, i]
        )
