"""Beams in the plane of target and cloud. Without clutter and echo, the best beam is one of them."""

import numpy as np

from baselines.problem import Assignment, Problem
from jcsmc_gym.system.algebra import TINY, Complex, Real, abs2

_GOLDEN = (np.sqrt(5) - 1) / 2


def plane_beams(problem: Problem, power: Real, on_target: Real | float, plane: Complex | None = None) -> Complex:
    """For each power, the beam nearest to the cloud that still puts `on_target` of the budget on the target.

    `plane` holds other unit beams to use for the target's direction and the cloud's.
    """
    plane = np.eye(2, problem.size, dtype=complex) if plane is None else plane
    gains = abs2(plane @ problem.cloud_row)
    first = np.minimum(np.maximum(on_target, power * (gains[0] + TINY) / (gains.sum() + TINY)), power)
    return np.multiply.outer(np.sqrt(first), plane[0]) + np.multiply.outer(np.sqrt(power - first), plane[1])


def relaxed_values(problem: Problem, assignments: Assignment) -> Real:
    """For each assignment, a value that no beam passes.

    With the echo and the clutter left out, the value is concave in the beam's power.
    """
    least = min(problem.lowest_sinr / problem.best_sinr, 1.0)
    to_bs = np.asfortranarray(assignments * problem.cap_bits)
    to_cloud = np.asfortranarray(~assignments * problem.cap_bits)

    def value(sent: Real, paid: Real) -> Real:
        link_bits = np.log2(1 + abs2(plane_beams(problem, sent, least) @ problem.cloud_row))
        return problem.worth(*problem.serve(to_bs, to_cloud, link_bits, 1 - paid), paid)

    low, high = np.full(len(assignments), least), np.ones(len(assignments))
    kept = low + _GOLDEN * (high - low)
    kept_value = value(kept, kept)
    for _ in range(18):  # golden-section search, all assignments at once
        tried = low + high - kept
        tried_value = value(tried, tried)
        better = tried_value > kept_value
        kept, lost = np.where(better, tried, kept), np.where(better, kept, tried)
        kept_value = np.maximum(tried_value, kept_value)
        low, high = np.where(lost < kept, lost, low), np.where(lost < kept, high, lost)
    return value(high, low)  # the link of the bracket's top at the cost of its bottom: still a bound
