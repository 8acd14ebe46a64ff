"""How each tier serves what is asked of it. Both rules maximise the weighted rate."""

import numpy as np

from jcsmc_gym.system.algebra import ONE, TINY, ZERO, Real, apply, at_least, column, largest, scaled, total
from jcsmc_gym.system.layout import Priorities


def serve_cloud(users: Priorities, demand_mbps: Real, link_mbps: Real) -> Real:
    """By descending weight. Users of equal weight get the same share of their demand."""
    if users.ahead is None:
        return scaled(demand_mbps, 1 / at_least(total(demand_mbps) / (link_mbps + TINY), 1.0))
    left_mbps = np.maximum(column(link_mbps) - apply(users.ahead, demand_mbps), ZERO)
    return demand_mbps * np.minimum(left_mbps / (apply(users.level, demand_mbps) + TINY), ONE)


def serve_bs(users: Priorities, demand_mbps: Real, capacity_mbps3: Real) -> Real:
    """Water-filling: r_k = min(demand_k, level·√ω_k), with Σ r_k³ at most the capacity."""
    cubes, weights = demand_mbps * demand_mbps * demand_mbps, users.cpu_weights
    full_at = cubes / weights
    # Guess for each user that just those who fill up before it are full. A wrong guess gives too low a level.
    full = (full_at[..., None, :] < full_at[..., None]).astype(float)
    levels = (column(capacity_mbps3) - apply(full, cubes)) / apply(ONE - full, weights)
    return np.minimum(demand_mbps, np.cbrt(scaled(weights, largest(levels))))
