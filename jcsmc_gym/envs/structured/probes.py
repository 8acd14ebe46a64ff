"""What a few fixed structured beams would achieve in a slot. They show an agent the lie of the land."""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.system.algebra import TINY, Complex, Real, abs2, dot, scale
from jcsmc_gym.system.computing import computation_rate_mbps, serve_bs, serve_cloud, spare_power_w
from jcsmc_gym.system.links import cloud_link_bits, decibels, measure
from jcsmc_gym.system.propagation import steering
from jcsmc_gym.system.state import Slot, System, Work
from jcsmc_gym.system.structured import Structure, direction_at, least_power_w, power_at_w

# As actions: leak, loud, unheard, cloud, power.
PROBES = np.array([
    [0.4, 0.0, 0.0, 0.0, -1.0],  # spares the users most
    [0.0, 0.0, 0.0, 0.3, -1.0],
    [0.2, 0.0, 0.5, 0.0, -1.0],  # pushes the echo where no user hears it
    [0.2, 0.0, -0.5, 0.0, -1.0],
    [-0.5, -0.6, 0.0, 0.3, -1.0],  # leaves the clutter to the filter
    [-0.5, 0.5, 0.0, 0.3, -1.0],
    [-0.5, 0.0, 0.0, 0.65, -1.0],  # favours the cloud
    [0.0, 0.0, 0.0, 0.0, 0.0],  # the zero action
    [-0.5, 0.0, 0.0, 0.3, -1.0],  # the reference, which comes last
])  # fmt: skip


class Probed(NamedTuple):
    """One row for each probe."""

    need: Real  # the power that meets the floor, over the budget
    rate_mbps: Real  # with balanced shares, at no more than the budget
    link_mbps: Real
    spare_w: Real
    drop_db: Real  # on the target, if its angle is off by twice the error's deviation
    uplink_mbps: Real  # (probes, K)
    bs_mbps: Real  # (K,), of the last probe only
    cloud_mbps: Real

    @classmethod
    def empty(cls, n_users: int) -> "Probed":
        totals, users = np.empty((5, len(PROBES))), np.empty((len(PROBES) + 2, n_users))
        return cls(totals[0], totals[1], totals[2], totals[3], totals[4], users[2:], users[0], users[1])


@kernel
def probe(system: System, slot: Slot, parts: Structure, index: int, point: Real, work: Work, out: Probed) -> None:
    """The beam is left in `work`."""
    beam, offered_mbps = work.beam, work.demand_mbps
    direction_at(parts, point, beam)
    least_w = least_power_w(system, slot, beam, 10 ** (system.floor_db / 10), work)
    power_w = power_at_w(min(least_w, slot.budget_w), slot.budget_w, point[4])
    scale(beam, math.sqrt(power_w))
    measure(system, slot, beam, work)
    out.need[index], out.spare_w[index] = least_w / (slot.budget_w + TINY), spare_power_w(slot.budget_w, power_w)
    out.link_mbps[index] = system.bandwidth_mhz * cloud_link_bits(system, slot, beam)
    for k in range(len(offered_mbps)):
        out.uplink_mbps[index, k] = system.bandwidth_mhz * work.bits[k]
        offered_mbps[k] = min(out.uplink_mbps[index, k], slot.demand_mbps[k])
    serve_bs(system, slot.weights, offered_mbps, out.spare_w[index], out.bs_mbps)
    for k in range(len(offered_mbps)):
        offered_mbps[k] -= out.bs_mbps[k]
    serve_cloud(slot.weights, offered_mbps, out.link_mbps[index], out.cloud_mbps)
    out.rate_mbps[index] = computation_rate_mbps(slot.weights, out.bs_mbps, out.cloud_mbps)


@kernel
def drop_db(slot: Slot, target_deg: float, error_deg: float, beam: Complex, work: Work) -> float:
    """The most that the power on the target falls if it is `error_deg` to either side."""
    lowest = math.inf
    for side in (-1.0, 1.0):
        steering(target_deg + side * error_deg, work.vector)
        lowest = min(lowest, abs2(dot(work.vector, beam)))
    return -decibels((lowest + TINY) / (abs2(dot(slot.target, beam)) + TINY))
