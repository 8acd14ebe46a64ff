"""A quick bound for each assignment. Without clutter and echo, the best beam is in the plane of target and cloud."""

import math
from typing import NamedTuple

import numpy as np

from baselines.solvers.objective import Objective, Rates, objective_mbps
from baselines.solvers.problem import Assignment, Problem
from baselines.solvers.search.heuristic import share_on_target
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import Real, copy
from jcsmc_gym.physics.state import System

_GOLDEN = (math.sqrt(5) - 1) / 2


class _Relaxed(NamedTuple):
    least_power: float  # on the target, as a share of the budget
    target_gain: float  # the cloud link's SNR along the target's direction
    cloud_gain: float  # and across it
    budget_w: float
    free_shares: bool


def relaxed_values(problem: Problem, assignments: Assignment | None) -> Real:
    """For each assignment, a value that no beam passes.

    With the echo and the clutter left out, the value is concave in the beam's power. With no assignments the CPU
    takes what it can, which is the best split only for equal weights.
    """
    shares = np.zeros((1, problem.n_users)) if assignments is None else np.array(assignments, float, order="C")
    system, rates, values = problem.batch.arrays.block.system, Rates.empty(problem.n_users), np.empty(len(shares))
    rates.sent_mbps[:] = problem.cap_bits * system.bandwidth_mhz
    least_power = float(min(problem.lowest_sinr / problem.best_sinr, 1.0))
    target_gain, cloud_gain = [*(abs(problem.cloud_row[:2]) ** 2).tolist(), 0.0][:2]
    relaxed = _Relaxed(least_power, target_gain, cloud_gain, problem.budget_w, assignments is None)
    _relax_each(system, problem.objective, problem.objective_weights, relaxed, shares, rates, values)
    return values / problem.unit_mbps


@kernel
def _relaxed_mbps(
    system: System, objective: Objective, weights: Real, relaxed: _Relaxed, sent: float, paid: float, rates: Rates
) -> float:
    least, target_gain, cloud_gain, budget_w, free = relaxed
    first = share_on_target(sent, least, target_gain, cloud_gain)
    snr = (math.sqrt(first * target_gain) + math.sqrt((sent - first) * cloud_gain)) ** 2
    link_mbps = system.bandwidth_mhz * np.log2(1 + snr)
    return objective_mbps(system, objective, weights, link_mbps, paid * budget_w, budget_w, free, rates)


@entry
def _relax_each(
    system: System, objective: Objective, weights: Real, relaxed: _Relaxed, shares: Real, rates: Rates, out: Real
) -> None:
    for i in range(len(out)):
        copy(rates.bs_share, shares[i])
        low, high = relaxed.least_power, 1.0
        kept, kept_mbps = low + (1 - _GOLDEN) * (high - low), -math.inf
        for step in range(19):  # golden-section search
            tried = low + high - kept
            tried_mbps = _relaxed_mbps(system, objective, weights, relaxed, tried, tried, rates)
            if tried_mbps > kept_mbps:
                kept, tried, kept_mbps = tried, kept, tried_mbps
            if step:
                low, high = (tried, high) if tried < kept else (low, tried)
        # The link of the bracket's top at the cost of its bottom is still a bound.
        out[i] = _relaxed_mbps(system, objective, weights, relaxed, high, low, rates)
