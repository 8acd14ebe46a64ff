"""The candidate beamformers: a few fixed structured ones, whose results in a slot an agent can observe.

Each mode has nine, of which the last is the reference. A candidate is never rotated: if it cannot meet the threshold,
it is evaluated at the full budget. In partial offloading, the CPU computes what it can. In binary offloading, a user
goes to the cloud if half of its rate fits into the link after all users with higher weighted rates.
"""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.beamforming.structured import BEAM, BeamMatrices, direction_at, weigh_interference
from jcsmc_gym.beamforming.threshold import headroom_of, least_power_w, power_at_w
from jcsmc_gym.compiling import kernel
from jcsmc_gym.physics.algebra import TINY, Complex, Real, abs2, dot, scale
from jcsmc_gym.physics.computing import computation_rate_mbps, serve_bs, serve_cloud, spare_power_w
from jcsmc_gym.physics.links import best_link_mbps, cloud_link_bits, decibels, echo_free_mbps, uplink_bits
from jcsmc_gym.physics.propagation import steering
from jcsmc_gym.physics.state import Scratch, Slot, System

# The five numbers of structured.py. In most slots, one of these comes near the best beamformer.
PARTIAL_CANDIDATES = np.array([
    [-0.2, -0.3, 0.9, 0.2, -1.0],  # these three steer the echo away from the users
    [0.8, -0.8, -1.0, -0.4, -1.0],
    [0.5, 0.3, 0.7, -0.5, -0.9],
    [-0.8, 0.2, 0.7, 0.35, -1.0],  # avoids the clutter
    [-0.8, -0.5, 0.5, 0.9, -0.2],  # these two favour the cloud
    [-0.9, -0.7, 0.1, 0.9, 0.2],
    [-0.6, -0.2, -0.1, -0.1, -0.6],
    [-0.6, -0.6, 0.1, 0.55, -1.0],
    [-0.6, -0.6, 0.2, 0.25, -1.0],  # the reference, which comes last
])  # fmt: skip
BINARY_CANDIDATES = np.array([
    [-0.1, -0.6, 0.9, 0.1, 0.2],  # these three steer the echo away from the users
    [-0.2, -0.3, 0.9, 0.2, -1.0],
    [-0.3, -0.6, 0.4, 0.7, -1.0],
    [-0.7, -0.6, 0.3, 0.8, -1.0],  # these two favour the cloud
    [-0.5, -0.7, 0.0, 0.8, 0.3],
    [-0.7, -0.2, 0.3, -0.4, -1.0],  # these two avoid the clutter
    [-0.6, -0.2, -0.1, -0.1, -0.6],
    [-1.0, -0.5, 0.4, 0.2, -0.1],
    [-0.5, -0.4, 0.3, 0.3, -0.7],  # the reference
])  # fmt: skip
N_CANDIDATES = len(PARTIAL_CANDIDATES)
_LIKELY_LINK = 0.8  # of the cloud link's best rate, under a beamformer that meets the threshold
_MOST_POWER_NEEDED = 1e30  # it would be infinite with an empty battery


class Candidates(NamedTuple):
    """What the candidate beamformers achieve in one slot, with one row for each."""

    power_needed: Real  # the power that meets the threshold, over the budget
    rate_mbps: Real  # at no more than the budget
    link_mbps: Real
    spare_w: Real
    drop_db: Real  # on the target, if its angle is off by twice the error's deviation
    uplink_mbps: Real  # (candidates, K)
    bs_mbps: Real  # (K,), of the last candidate only
    cloud_mbps: Real

    @classmethod
    def empty(cls, n_users: int) -> "Candidates":
        return cls(
            power_needed=np.empty(N_CANDIDATES),
            rate_mbps=np.empty(N_CANDIDATES),
            link_mbps=np.empty(N_CANDIDATES),
            spare_w=np.empty(N_CANDIDATES),
            drop_db=np.empty(N_CANDIDATES),
            uplink_mbps=np.empty((N_CANDIDATES, n_users)),
            bs_mbps=np.empty(n_users),
            cloud_mbps=np.empty(n_users),
        )


@kernel
def ranks_above(weights: Real, sent_mbps: Real, j: int, k: int) -> bool:
    """Whether user j ranks above user k. Users rank by their weight times what they send, and then by index."""
    worth_of_k = weights[k] * sent_mbps[k]
    worth_of_j = weights[j] * sent_mbps[j]
    return worth_of_j > worth_of_k or (worth_of_j == worth_of_k and j < k)


@kernel
def fills_cloud(weights: Real, sent_mbps: Real, link_mbps: float, k: int) -> bool:
    """Whether half of what user k sends fits into the cloud link, after all that the higher ranks send."""
    total_mbps = sent_mbps[k] / 2
    for j in range(len(weights)):
        if ranks_above(weights, sent_mbps, j, k):
            total_mbps += sent_mbps[j]
    return total_mbps < link_mbps


@kernel
def weigh_for_likely_tiers(system: System, slot: Slot, scratch: Scratch, matrices: BeamMatrices) -> None:
    """Call `weigh_interference` before any tiers are chosen, with the guess that the highest ranks fill the cloud."""
    sent_mbps = scratch.sent_mbps
    bs_share = scratch.bs_share
    link_mbps = _LIKELY_LINK * best_link_mbps(system, slot)
    for k in range(len(sent_mbps)):
        sent_mbps[k] = min(echo_free_mbps(system, slot, k), slot.demand_mbps[k])
    for k in range(len(sent_mbps)):
        if fills_cloud(slot.weights, sent_mbps, link_mbps, k):
            bs_share[k] = 0.0
        else:
            bs_share[k] = 1.0
    weigh_interference(system, slot, bs_share, matrices)


@kernel
def evaluate_candidate(
    system: System,
    slot: Slot,
    matrices: BeamMatrices,
    binary: bool,
    index: int,
    point: Real,
    scratch: Scratch,
    out: Candidates,
) -> None:
    """Fill in row `index` of `out` for the beamformer of the five numbers `point`, which is left in `scratch.beam`.

    The CPU takes what it can and the cloud the rest. If `binary`, the highest ranks fill the cloud instead.
    """
    beam = scratch.beam
    sent_mbps = scratch.sent_mbps
    offered_mbps = scratch.offered_mbps

    threshold = 10 ** (system.threshold_db / 10)
    direction_at(matrices, point, headroom_of(system, slot, threshold), beam)
    least_w = least_power_w(system, slot, beam, threshold, scratch)
    power_w = power_at_w(min(least_w, slot.budget_w), slot.budget_w, point[BEAM.power])
    scale(beam, math.sqrt(power_w))

    scale(scratch.echo, math.sqrt(power_w))  # `least_power_w` has left the direction's echo there
    uplink_bits(system, slot, scratch.echo, scratch)
    out.power_needed[index] = min(least_w / (slot.budget_w + TINY), _MOST_POWER_NEEDED)
    out.spare_w[index] = spare_power_w(slot.budget_w, power_w)
    out.link_mbps[index] = system.bandwidth_mhz * cloud_link_bits(system, slot, beam)
    for k in range(len(sent_mbps)):
        out.uplink_mbps[index, k] = system.bandwidth_mhz * scratch.bits[k]
        sent_mbps[k] = min(out.uplink_mbps[index, k], slot.demand_mbps[k])

    for k in range(len(sent_mbps)):
        if binary and fills_cloud(slot.weights, sent_mbps, out.link_mbps[index], k):
            offered_mbps[k] = 0.0
        else:
            offered_mbps[k] = sent_mbps[k]
    serve_bs(system, slot.weights, offered_mbps, out.spare_w[index], out.bs_mbps)
    for k in range(len(sent_mbps)):
        if binary:  # a user at the CPU offers the cloud nothing, even if the CPU serves only a part
            offered_mbps[k] = sent_mbps[k] - offered_mbps[k]
        else:
            offered_mbps[k] = sent_mbps[k] - out.bs_mbps[k]
    serve_cloud(slot.weights, offered_mbps, out.link_mbps[index], out.cloud_mbps)
    out.rate_mbps[index] = computation_rate_mbps(slot.weights, out.bs_mbps, out.cloud_mbps)


@kernel
def drop_db(slot: Slot, target_deg: float, error_deg: float, beam: Complex, scratch: Scratch) -> float:
    """The most that the power on the target falls if it is `error_deg` to either side."""
    lowest = math.inf
    for side in (-1.0, 1.0):
        steering(target_deg + side * error_deg, scratch.vector)
        lowest = min(lowest, abs2(dot(scratch.vector, beam)))
    on_target = abs2(dot(slot.target, beam))
    return -decibels((lowest + TINY) / (on_target + TINY))
