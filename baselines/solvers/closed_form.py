"""Policies with no iteration: the heuristic and the random one."""

import numpy as np

from baselines.problem import Assignment, Problem, Result
from baselines.solvers.plane import plane_beams
from jcsmc_gym.system.algebra import TINY, Complex, abs2, norm2

_POWERS = np.linspace(0, 1, 16) ** 2  # of the budget that sensing leaves; finer where the beam is weak


def heuristic(problem: Problem, start: Complex, binary: bool) -> Result:
    """The best of a fixed list: at 16 powers, the beam nearest to the cloud that just meets the floor."""
    least = min(problem.floor / problem.links(start)[2], 1.0)
    power = least + (1 - least) * _POWERS
    z = plane_beams(problem, power, least)
    for _ in range(2):  # make up for what the clutter takes from each beam
        on_target = abs2(z[:, 0]) * problem.floor / np.maximum(problem.links(z)[2], TINY)
        z = plane_beams(problem, power, on_target * 1.0005)
    z = np.concatenate([z, np.sqrt(power)[:, None] * start])  # these meet the floor wherever the clutter is
    if not binary:
        return Result(problem.settle(z))
    assignments = _likely_assignments(problem)
    return Result(problem.settle(np.repeat(z, len(assignments), 0), np.tile(assignments, (len(z), 1))))


def random(problem: Problem, binary: bool, rng: np.random.Generator) -> Result:
    """A beam of uniform power in a random direction of the subspace, and random shares."""
    z = rng.standard_normal(2 * problem.size).view(complex)
    shares = rng.random(problem.n_users)
    return Result(problem.settle(z * np.sqrt(rng.random() / norm2(z)), shares > 0.5 if binary else shares))


def _likely_assignments(problem: Problem) -> Assignment:
    """To the cloud: nobody, or any run of neighbours among the users sorted by weighted rate."""
    ranks = np.argsort(np.argsort(problem.weights * problem.cap_bits))
    first, end = np.triu_indices(problem.n_users + 1, 1)
    keep = (end - first <= 3) | (first == 0) | (end == problem.n_users)  # linear in the users
    to_cloud = (first[keep, None] <= ranks) & (ranks < end[keep, None])
    return np.concatenate([~to_cloud, np.ones((1, problem.n_users), bool)])
