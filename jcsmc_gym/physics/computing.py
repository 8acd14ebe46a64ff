"""How each tier, the CPU or the cloud, serves the rates that it is offered. Both maximise the weighted rate."""

import math

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.physics.state import System

_LEAST_ROOT = 1e-40  # so that a user of weight 0 gets what the others leave


@kernel
def spare_power_w(budget_w: float, beam_power_w: float) -> float:
    """P_b − ‖p‖². A rounding error counts as 0, because its cube root would show in the rate."""
    if beam_power_w < budget_w * (1 - 1e-14):
        return budget_w - beam_power_w
    return 0.0


@kernel
def serve_cloud(weights: Real, offered_mbps: Real, link_mbps: float, out: Real) -> None:
    """Share the cloud link out by descending weight. Users of equal weight get the same share of their offers."""
    for k in range(len(out)):
        left_mbps = link_mbps
        equal_weight_mbps = TINY
        for j in range(len(out)):
            if weights[j] > weights[k]:
                left_mbps -= offered_mbps[j]
            elif weights[j] == weights[k]:
                equal_weight_mbps += offered_mbps[j]
        served_share = min(max(left_mbps, 0.0) / equal_weight_mbps, 1.0)
        out[k] = offered_mbps[k] * served_share


@kernel
def serve_bs(system: System, weights: Real, offered_mbps: Real, spare_w: float, out: Real) -> None:
    """Water-filling: r_k = min(offered_k, ℓ·√(ω_k/φ_k³)), at the highest level ℓ with Σ κ(φ_k·r_k)³ ≤ the spare power.

    Powers are in units of κφ³, in which user k's rate r costs load_k·r³.
    """
    load = system.cpu_load
    spare_power = spare_w / system.cpu_w_per_mbps3
    roots = out  # √(ω_k/load_k); a kernel cannot allocate, so `out` holds them until the last loop
    power_at_unit_level = 0.0
    for k in range(len(out)):
        roots[k] = max(math.sqrt(weights[k] / load[k]), _LEAST_ROOT)
        power_at_unit_level += load[k] * roots[k] ** 3
    level_cubed = spare_power / power_at_unit_level

    # A user is full if its whole offer is served. That leaves more for the others, so the level rises.
    n_full = 0
    while True:
        n_full_before = n_full
        n_full = 0
        power_left = spare_power
        power_at_unit_level = 0.0
        for k in range(len(out)):
            if offered_mbps[k] ** 3 <= level_cubed * roots[k] ** 3:
                power_left -= load[k] * offered_mbps[k] ** 3
                n_full += 1
            else:
                power_at_unit_level += load[k] * roots[k] ** 3
        if n_full == n_full_before or n_full == len(out):
            break
        level_cubed = max(level_cubed, power_left / power_at_unit_level)

    if n_full == len(out):
        level = math.inf
    elif level_cubed == 0:
        level = 0.0
    else:
        level = np.exp2(np.log2(level_cubed) / 3)  # the cube root
    for k in range(len(out)):
        out[k] = min(offered_mbps[k], level * roots[k])


@kernel
def leave_to_cloud(sent_mbps: Real, link_mbps: float, bs_mbps: Real) -> None:
    """For the structured action: lower the highest `bs_mbps`, which cost most, until the rest fills the link."""
    needed_mbps = -link_mbps  # from the CPU: all that is sent, less what the link carries
    for k in range(len(sent_mbps)):
        needed_mbps += sent_mbps[k]

    level_mbps = 0.0
    for _ in range(len(bs_mbps)):  # each pass finds at least one more user under the level, or the level itself
        left_mbps = needed_mbps
        n_above = 0
        for k in range(len(bs_mbps)):
            if bs_mbps[k] > level_mbps:
                n_above += 1
            else:
                left_mbps -= bs_mbps[k]
        if n_above > 0:
            level_mbps = max(level_mbps, left_mbps / n_above)

    for k in range(len(bs_mbps)):
        bs_mbps[k] = min(bs_mbps[k], level_mbps)


@kernel
def cpu_power_w(system: System, bs_mbps: Real) -> float:
    """Σ κ(φ_k·r_k)³"""
    cubes = 0.0
    for k in range(len(bs_mbps)):
        cubes += system.cpu_load[k] * bs_mbps[k] ** 3
    return system.cpu_w_per_mbps3 * cubes


@kernel
def computation_rate_mbps(weights: Real, bs_mbps: Real, cloud_mbps: Real) -> float:
    """Σ ω_k(r_b,k + r_c,k)"""
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * (bs_mbps[k] + cloud_mbps[k])
    return total
