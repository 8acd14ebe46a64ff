"""One slot, from decision to outcome."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.errors import InputError
from jcsmc_gym.system.algebra import Complex, Real, abs2, at_least, every, inner, norm2, total
from jcsmc_gym.system.channels import Channels, receiver_of
from jcsmc_gym.system.computing import serve_bs, serve_cloud
from jcsmc_gym.system.links import measure
from jcsmc_gym.system.scenario import Scenario, cpu_w_per_mbps3

SENSING_TOLERANCE_DB = 1e-3
_POWER_TOLERANCE = 1 + 1e-6  # room for a beam that was rounded to float32


@dataclass(frozen=True, eq=False)
class Decision:
    """What the base station chooses in one slot."""

    beam: Complex  # (..., n_antennas), √W
    bs_share: Real  # (..., n_users), the part of each uplink computed at the base station
    cpu_limit_w: Real | None = None  # (...), to save energy; None spends all that the beam leaves


def pick(decision: Decision, index: int) -> Decision:
    """One decision of a batch."""
    limit_w = None if decision.cpu_limit_w is None else decision.cpu_limit_w[index]
    return Decision(decision.beam[index], decision.bs_share[index], limit_w)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a decision achieves."""

    rate_mbps: Real  # (...), the weighted computation rate
    bs_rate_mbps: Real  # (..., n_users)
    cloud_rate_mbps: Real  # (..., n_users)
    uplink_rate_mbps: Real  # (..., n_users)
    cloud_link_mbps: Real  # (...)
    sensing_sinr_db: Real  # (...), never below -100
    sensing_ok: NDArray[np.bool_]  # (...), the floor is met to within 0.001 dB
    beam_power_w: Real  # (...)
    cpu_power_w: Real  # (...)


def simulate(scenario: Scenario, channels: Channels, decision: Decision) -> Outcome:
    """Play a decision. Pure; leading axes of the channels and the decision broadcast.

    User k sends at its uplink rate, the share m_k to the base station's CPU and the rest to the cloud.
    Each tier serves what it can, so power and causality always hold and only sensing can be missed.
    """
    receiver = receiver_of(scenario, channels)
    beam, bs_share = _checked(scenario, channels, decision)
    budget_w = scenario.bs_power_w if channels.budget_w is None else channels.budget_w
    beam_power_w = norm2(beam)
    if not every(beam_power_w <= budget_w * _POWER_TOLERANCE):
        if not np.isfinite(beam).all():
            raise InputError("beam: expected finite values, got NaN or infinity")
        raise InputError(
            f"beam: its power of {np.max(beam_power_w):.6g} W is over the budget of {np.min(budget_w):.6g} W"
        )

    uplink_bits, sensing_sinr_db = measure(receiver, beam)
    uplink_mbps = scenario.bandwidth_mhz * uplink_bits
    link_mbps = scenario.bandwidth_mhz * np.log2(1 + abs2(inner(channels.cloud, beam)) / scenario.noise_w)

    sent_mbps = uplink_mbps if channels.demand_mbps is None else np.minimum(uplink_mbps, channels.demand_mbps)
    spare_w = at_least(budget_w - beam_power_w, 0.0)
    if decision.cpu_limit_w is not None:
        spare_w = np.minimum(spare_w, decision.cpu_limit_w)
    cpu_cost = cpu_w_per_mbps3(scenario)
    bs_demand_mbps = bs_share * sent_mbps
    bs_mbps = serve_bs(receiver.priorities, bs_demand_mbps, spare_w / cpu_cost)
    cloud_mbps = serve_cloud(receiver.priorities, sent_mbps - bs_demand_mbps, link_mbps)
    return Outcome(
        rate_mbps=total(channels.weights * (bs_mbps + cloud_mbps)),
        bs_rate_mbps=bs_mbps,
        cloud_rate_mbps=cloud_mbps,
        uplink_rate_mbps=uplink_mbps,
        cloud_link_mbps=link_mbps,
        sensing_sinr_db=sensing_sinr_db,
        sensing_ok=sensing_sinr_db >= scenario.min_sensing_sinr_db - SENSING_TOLERANCE_DB,
        beam_power_w=beam_power_w,
        cpu_power_w=cpu_cost * total(bs_mbps * bs_mbps * bs_mbps),
    )


def _checked(scenario: Scenario, channels: Channels, decision: Decision) -> tuple[Complex, Real]:
    beam, share = np.asarray(decision.beam, complex), np.asarray(decision.bs_share, float)
    for name, values, size in (("beam", beam, scenario.n_antennas), ("bs_share", share, scenario.n_users)):
        if values.shape[-1:] != (size,):
            raise InputError(f"{name}: expected shape (..., {size}), got {values.shape}")
    if not beam.shape[:-1] == share.shape[:-1] == channels.batch_shape:
        batches = (channels.batch_shape, beam.shape[:-1], share.shape[:-1])
        try:
            batch = np.broadcast_shapes(*batches)
        except ValueError:
            raise InputError(f"the batch shapes of channels, beam and bs_share do not match: {batches}") from None
        beam = np.broadcast_to(beam, (*batch, scenario.n_antennas))
    if not every(share * share <= share):
        raise InputError("bs_share: expected values from 0 to 1")
    if decision.cpu_limit_w is not None and not every(np.asarray(decision.cpu_limit_w) >= 0):
        raise InputError("cpu_limit_w: expected 0 or more")
    return beam, share
