"""Beams in the plane of target and cloud. Without clutter and echo, the best beam is one of them."""

import numpy as np

from baselines.problem import Assignment, Problem
from jcsmc_gym.system.algebra import TINY, Complex, Real, abs2, norm2

_GOLDEN = (np.sqrt(5) - 1) / 2


def plane_beams(problem: Problem, power: Real, on_target: Real | float) -> Complex:
    """For each power, the beam nearest to the cloud that still puts `on_target` of the budget on the target."""
    row = problem.cloud_row[:2]
    toward_cloud = abs2(row[0]) / (norm2(row) + TINY) if len(row) > 1 else 1.0
    first = np.minimum(np.maximum(on_target, power * toward_cloud), power)
    z = np.zeros((*np.shape(power), problem.size), complex)
    z[..., 0] = np.sqrt(first)
    z[..., 1:2] = np.sqrt(power - first)[..., None]
    return z


def relaxed_values(problem: Problem, assignments: Assignment) -> tuple[Real, Real]:
    """For each assignment, a value that no beam passes, and the beam power near which it lies.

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
    return value(high, low), kept  # the link of the bracket's top at the cost of its bottom: still a bound
