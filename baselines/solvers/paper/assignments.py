"""Searches over the users' tiers in which Algorithm 1 solves each assignment."""

from collections.abc import Callable

import numpy as np

from baselines.solvers.plane import relaxed_values
from baselines.solvers.problem import Assignment, Problem, SearchResult, all_assignments
from baselines.solvers.starts import MOST_NEIGHBOURS, neighbours
from jcsmc_gym.physics.algebra import Complex

FixedTierSolver = Callable[[Complex, Assignment], SearchResult]  # Algorithm 1 from a beam, with each user's tier fixed

_GAIN = 1e-4  # of the value; less is not worth a move
_CLOSE = 0.01  # an assignment that a rough solve puts this near to the best is solved in full
_MOST_CLOSE = 3


def exhaustive(problem: Problem, start: Complex, solve_fully: FixedTierSolver) -> SearchResult:
    results = [solve_fully(start, row) for row in all_assignments(problem.n_users)]
    values = [result.point.value for result in results]
    return SearchResult(
        results[int(np.argmax(values))].point,
        all(result.converged for result in results),
        sum(result.iterations for result in results),
        tuple(np.maximum.accumulate(values)),
        next((f"for one assignment, {result.message}" for result in results if result.message), ""),
    )


def polish(
    problem: Problem, best: SearchResult, solve_roughly: FixedTierSolver, solve_fully: FixedTierSolver
) -> SearchResult:
    """Move one user or swap two while the rate gains. This is not in the paper.

    Neighbours are taken from the highest bound down, and those whose bound is below the best value are left out.
    """
    first = best.point.bs_share > 0.5
    seen, leader, rough_results = {first.tobytes()}, best, []
    while True:
        centre = leader
        rows = neighbours(centre.point.bs_share > 0.5)
        bounds = relaxed_values(problem, rows)
        for index in np.argsort(-bounds, kind="stable")[:MOST_NEIGHBOURS]:
            if bounds[index] > leader.point.value * (1 + _GAIN) and rows[index].tobytes() not in seen:
                seen.add(rows[index].tobytes())
                rough_results.append(solve_roughly(centre.point.z, rows[index]))
                leader = max(leader, rough_results[-1], key=lambda result: result.point.value)
        if leader is centre:
            break
    for found in sorted(rough_results, key=lambda result: -result.point.value)[:_MOST_CLOSE]:
        if found.point.value >= leader.point.value * (1 - _CLOSE):
            solved = solve_fully(found.point.z, found.point.bs_share > 0.5)
            best = max(best, solved, key=lambda result: result.point.value)
    return best
