"""What a beam and its shares are worth to a solver, on the same kernels that `simulate` runs."""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import TINY, Complex, Real, norm2
from jcsmc_gym.physics.computing import computation_rate_mbps, cpu_power_w, serve_bs, serve_cloud, spare_power_w
from jcsmc_gym.physics.links import cloud_link_bits, evaluate_links
from jcsmc_gym.physics.state import Scratch, Slot, System


class Objective(NamedTuple):
    threshold: float  # the sensing SINR to reach, with any margin
    price_mbps_per_w: float = 0.0  # charged on all power

    @classmethod
    def of(cls, scenario: Scenario, margin_db: float = 0.0, price_mbps_per_w: float = 0.0) -> "Objective":
        threshold_db = scenario.min_sensing_sinr_db + margin_db
        return cls(10 ** (threshold_db / 10), float(price_mbps_per_w))


class Rates(NamedTuple):
    """Room for a candidate's rates and shares. Each field has the shape (K,)."""

    sent_mbps: Real
    bs_share: Real
    bs_mbps: Real
    cloud_mbps: Real
    offered_mbps: Real  # to the tier that is being served

    @classmethod
    def empty(cls, n_users: int) -> "Rates":
        return cls(*np.empty((len(cls._fields), n_users)))


@kernel
def try_beam(system: System, slot: Slot, beam: Complex, scratch: Scratch, rates: Rates) -> tuple[float, float, float]:
    """The sensing SINR, the cloud link in Mbit/s and the power. What each user sends is left in `rates`."""
    sinr = evaluate_links(system, slot, beam, scratch)
    for k in range(len(scratch.bits)):
        rates.sent_mbps[k] = min(system.bandwidth_mhz * scratch.bits[k], slot.demand_mbps[k])
    link_mbps = system.bandwidth_mhz * cloud_link_bits(system, slot, beam)
    return sinr, link_mbps, norm2(beam)


@kernel
def _compute_at_bs(system: System, objective: Objective, weights: Real, spare_w: float, rates: Rates) -> None:
    if objective.price_mbps_per_w:  # past this rate a bit costs more than it is worth
        for k in range(len(weights)):
            w_per_mbps3 = system.cpu_w_per_mbps3 * system.cpu_load[k]
            worthwhile_mbps = math.sqrt(weights[k] / (3 * objective.price_mbps_per_w * w_per_mbps3))
            rates.offered_mbps[k] = min(rates.offered_mbps[k], worthwhile_mbps)
    serve_bs(system, weights, rates.offered_mbps, spare_w, rates.bs_mbps)


@kernel
def objective_mbps(
    system: System,
    objective: Objective,
    weights: Real,
    link_mbps: float,
    power_w: float,
    budget_w: float,
    free_shares: bool,
    rates: Rates,
) -> float:
    """The weighted rate less the price of the power, for the rates that `try_beam` has left in `rates`.

    With `free_shares` the CPU takes what it can, and the shares that result are written into `rates`.
    """
    sent_mbps = rates.sent_mbps
    bs_share = rates.bs_share
    for k in range(len(weights)):
        if free_shares:
            rates.offered_mbps[k] = sent_mbps[k]
        else:
            rates.offered_mbps[k] = sent_mbps[k] * bs_share[k]
    _compute_at_bs(system, objective, weights, spare_power_w(budget_w, power_w), rates)

    for k in range(len(weights)):
        if free_shares:
            bs_share[k] = min(rates.bs_mbps[k] / (sent_mbps[k] + TINY), 1.0)
        rates.offered_mbps[k] = sent_mbps[k] * (1 - bs_share[k])
    serve_cloud(weights, rates.offered_mbps, link_mbps, rates.cloud_mbps)

    cost_mbps = objective.price_mbps_per_w * (power_w + cpu_power_w(system, rates.bs_mbps))
    return computation_rate_mbps(weights, rates.bs_mbps, rates.cloud_mbps) - cost_mbps
