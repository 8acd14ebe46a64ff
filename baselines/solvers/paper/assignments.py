"""Searches over the users' tiers in which Algorithm 1 solves each assignment."""

from collections.abc import Callable

import numpy as np

from baselines.solvers.plane import relaxed_values
from baselines.solvers.problem import Assignment, SearchResult, SlotProblem, all_assignments
from baselines.solvers.starts import MOST_NEIGHBOURS, neighbours
from jcsmc_gym.physics.algebra import Complex

FixedTierSolver = Callable[[Complex, Assignment], SearchResult]  # Algorithm 1 from a beam, with each user's tier fixed

_GAIN = 1e-4  # of the value; less is not worth a move
_CLOSE = 0.01  # an assignment that a rough solve puts this near to the best is solved in full
_MOST_CLOSE = 3


def exhaustive(problem: SlotProblem, start: Complex, solve_fully: FixedTierSolver) -> SearchResult:
    """Solve every assignment. The history is the best value after each."""
    results = [solve_fully(start, assignment) for assignment in all_assignments(problem.n_users)]
    values = [result.point.value for result in results]
    best = results[int(np.argmax(values))]
    messages = (f"for one assignment, {result.message}" for result in results if result.message)
    return SearchResult(
        best.point,
        converged=all(result.converged for result in results),
        iterations=sum(result.iterations for result in results),
        history=tuple(np.maximum.accumulate(values)),
        message=next(messages, ""),
    )


def polish(
    problem: SlotProblem, start: SearchResult, solve_roughly: FixedTierSolver, solve_fully: FixedTierSolver
) -> SearchResult:
    """Search the assignments near that of `start` roughly, and solve the best few in full. This is not in the paper."""
    rough_results = _local_search(problem, start, solve_roughly)
    best_rough_value = max(_value(result) for result in [start, *rough_results])
    ranked = sorted(rough_results, key=_value, reverse=True)

    results = [start]
    for rough in ranked[:_MOST_CLOSE]:
        if _value(rough) >= best_rough_value * (1 - _CLOSE):
            results.append(solve_fully(rough.point.z, rough.point.assignment))
    return max(results, key=_value)


def _local_search(problem: SlotProblem, start: SearchResult, solve: FixedTierSolver) -> list[SearchResult]:
    """Move one user or swap two while the rate gains, and return the result of each assignment that was tried.

    Neighbours are taken from the highest bound down, and those whose bound is below the best value are left out.
    """
    seen = {start.point.assignment.tobytes()}
    results = []
    best = start
    while True:
        centre = best
        candidates = neighbours(centre.point.assignment)
        bounds = relaxed_values(problem, candidates)
        for index in np.argsort(-bounds, kind="stable")[:MOST_NEIGHBOURS]:
            assignment = candidates[index]
            could_gain = bounds[index] > _value(best) * (1 + _GAIN)
            if could_gain and assignment.tobytes() not in seen:
                seen.add(assignment.tobytes())
                found = solve(centre.point.z, assignment)
                results.append(found)
                best = max(best, found, key=_value)
        if best is centre:
            return results


def _value(result: SearchResult) -> float:
    return result.point.value
