"""A quick bound for each assignment. Without clutter and echo, the best beam is in the plane of target and cloud."""

import math
from typing import NamedTuple

import numpy as np

from baselines.solvers.objective import Objective, Rates, objective_mbps
from baselines.solvers.problem import Assignment, SlotProblem, all_in_cloud
from baselines.solvers.search.heuristic import share_on_target
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import Real, copy
from jcsmc_gym.physics.state import System

_GOLDEN = (math.sqrt(5) - 1) / 2
_GOLDEN_STEPS = 19


class _Relaxed(NamedTuple):
    least_power: float  # on the target, as a share of the budget
    target_gain: float  # the cloud link's SNR along the target's direction
    cloud_gain: float  # and across it
    budget_w: float
    free_shares: bool


def relaxed_values(problem: SlotProblem, assignments: Assignment | None) -> Real:
    """For each assignment, a value that no beam passes.

    With the echo and the clutter left out, the value is concave in the beam's power. With no assignments the CPU
    takes what it can, which is the best split only for equal weights.
    """
    free_shares = assignments is None
    if assignments is None:  # the shares are then chosen anew, so any one row will do
        assignments = all_in_cloud(problem.n_users)[None]
    shares = np.array(assignments, float, order="C")

    gains = (abs(problem.cloud_row[:2]) ** 2).tolist()
    if len(gains) == 1:  # a single antenna has no second direction
        gains.append(0.0)
    target_gain, cloud_gain = gains
    least_power = float(min(problem.lowest_sinr / problem.best_sinr, 1.0))
    relaxed = _Relaxed(least_power, target_gain, cloud_gain, problem.budget_w, free_shares)

    system = problem.batch.arrays.block.system
    rates = Rates.empty(problem.n_users)
    rates.sent_mbps[:] = problem.cap_bits * system.bandwidth_mhz
    values_mbps = np.empty(len(shares))
    _relax_each(system, problem.objective, problem.objective_weights, relaxed, shares, rates, values_mbps)
    return values_mbps / problem.unit_mbps


@kernel
def _relaxed_mbps(
    system: System, objective: Objective, weights: Real, relaxed: _Relaxed, sent: float, paid: float, rates: Rates
) -> float:
    """The value of a beam that has the share `sent` of the budget, and costs the share `paid`."""
    least_power, target_gain, cloud_gain, budget_w, free_shares = relaxed
    on_target = share_on_target(sent, least_power, target_gain, cloud_gain)
    snr = (math.sqrt(on_target * target_gain) + math.sqrt((sent - on_target) * cloud_gain)) ** 2
    link_mbps = system.bandwidth_mhz * np.log2(1 + snr)
    return objective_mbps(system, objective, weights, link_mbps, paid * budget_w, budget_w, free_shares, rates)


@entry
def _relax_each(
    system: System, objective: Objective, weights: Real, relaxed: _Relaxed, shares: Real, rates: Rates, out: Real
) -> None:
    """For each row of shares, a golden-section search over the beam's share of the budget."""
    for i in range(len(out)):
        copy(rates.bs_share, shares[i])
        low = relaxed.least_power
        high = 1.0
        better = low + (1 - _GOLDEN) * (high - low)
        better_mbps = -math.inf
        for step in range(_GOLDEN_STEPS):
            tried = low + high - better
            tried_mbps = _relaxed_mbps(system, objective, weights, relaxed, tried, tried, rates)
            worse = tried
            if tried_mbps > better_mbps:
                worse = better
                better = tried
                better_mbps = tried_mbps
            if step == 0:  # only one point has a value so far
                continue
            if worse < better:
                low = worse
            else:
                high = worse
        # The link of the bracket's top at the cost of its bottom is still a bound.
        out[i] = _relaxed_mbps(system, objective, weights, relaxed, high, low, rates)
