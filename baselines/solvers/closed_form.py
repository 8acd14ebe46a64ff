"""Policies with no iteration: the heuristic and the random one."""

import numpy as np

from baselines.problem import Assignment, Problem, Result
from baselines.solvers.plane import plane_beams
from jcsmc_gym.system.algebra import TINY, Complex, Real, abs2, norm2, orthonormalise
from jcsmc_gym.system.subspace import DEPENDENT

_POWERS = np.linspace(0, 1, 16) ** 2  # of the budget that sensing leaves; finer where the beam is weak


def heuristic(problem: Problem, start: Complex, binary: bool) -> Result:
    """The best of a fixed list of beams and, for binary offloading, of assignments."""
    z = likely_beams(problem, start)
    if not binary:
        return Result(problem.settle(z))
    assignments = _likely_assignments(problem)
    return Result(problem.settle(np.repeat(z, len(assignments), 0), np.tile(assignments, (len(z), 1))))


def likely_beams(problem: Problem, start: Complex) -> Complex:
    """At 16 powers, the beams nearest to the cloud that just meet the floor. The first is the weakest that does."""

    def powers(beam: Complex) -> Real:
        least = min(problem.floor / max(problem.links(beam)[2], TINY), 1.0)
        return least + (1 - least) * _POWERS

    beams = [np.sqrt(powers(start))[:, None] * start]  # these meet the floor wherever the clutter is
    for plane in (_quieter_plane(problem, depth) for depth in (0, 0.5, 1)):
        power = powers(plane[0])
        on_target = np.full(len(power), power[0])
        for _ in range(3):  # each pass makes up for what the clutter took in the one before
            z = plane_beams(problem, power, on_target, plane)
            part = abs2(z @ plane[0].conj())
            on_target = 1.0005 * part * problem.floor / np.maximum(problem.links(z)[2], TINY)
        beams.append(z)
    z = np.concatenate(beams)
    for _ in range(2):  # close clutter leaves some still short: give those the power that they lack
        lack = problem.floor / np.maximum(problem.links(z)[2], TINY)
        z = z * np.sqrt(np.minimum(np.where(lack > 1 + 1e-9, 1.005 * lack, 1), 1 / (norm2(z) + TINY)))[:, None]
    return z


def random(problem: Problem, binary: bool, rng: np.random.Generator) -> Result:
    """A beam of uniform power in a random direction of the subspace, and random shares."""
    z = rng.standard_normal(2 * problem.size).view(complex)
    shares = rng.random(problem.n_users)
    return Result(problem.settle(z * np.sqrt(rng.random() / norm2(z)), shares > 0.5 if binary else shares))


def _quieter_plane(problem: Problem, depth: float) -> Complex:
    """Target and cloud directions, with `depth` of the part removed whose clutter echo resembles the target's."""
    loud = problem.cross_form[0].conj() / np.sqrt(norm2(problem.cross_form[0]) + TINY)
    rows = np.array([problem.aimed, problem.cloud_row.conj() / np.sqrt(norm2(problem.cloud_row) + TINY)])
    rows -= depth * np.outer(rows @ loud.conj(), loud)
    orthonormalise(rows, DEPENDENT)
    return rows * np.exp(-1j * np.angle(rows @ problem.cloud_row))[:, None]


def _likely_assignments(problem: Problem) -> Assignment:
    """To the cloud: nobody, or any run of neighbours among the users sorted by weighted rate."""
    ranks = np.argsort(np.argsort(problem.weights * problem.cap_bits))
    first, end = np.triu_indices(problem.n_users + 1, 1)
    keep = (end - first <= 3) | (first == 0) | (end == problem.n_users)  # linear in the users
    to_cloud = (first[keep, None] <= ranks) & (ranks < end[keep, None])
    return np.concatenate([~to_cloud, np.ones((1, problem.n_users), bool)])
