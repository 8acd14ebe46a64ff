"""This project's acceleration of WMMSE-AO, whose own steps are short wherever a SINR is high.

Each iteration is the paper's, but its receivers are those of a beam a little ahead (Nesterov's momentum), and its
result is carried on along the step while the true rate gains. The whole is repeated from other beams where the
first run may have ended at a poor local optimum.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from baselines.solvers.problem import Assignment, Point, Problem, SearchResult
from baselines.solvers.starts import (
    COSTLY,
    ROUGH,
    likely_starts,
    lost_share,
    meeting_threshold,
    other_starts,
    structured_start,
    toward_threshold,
)
from baselines.solvers.wmmse import Iteration, Stopping, out_of_iterations
from jcsmc_gym.physics.algebra import TINY, Complex

_WINDOW = 5  # iterations over which the gain is averaged, since momentum makes it uneven
_LEAPS = 2.0 ** np.arange(-1, 21)[:, None]  # in steps
_COSTLY_ECHO = 2e-3  # of the value; the echo in binding uplinks is what makes local optima
_MORE_STARTS = 8


def accelerated(problem: Problem, start: Complex, assignment: Assignment | None, stopping: Stopping) -> SearchResult:
    """The history is the best rate so far, through all runs."""
    rough = stopping._replace(tolerance=max(stopping.tolerance, ROUGH))
    best = climb(problem, start, assignment, rough)
    history = list(best.history)

    def again(z: Complex, stopping: Stopping) -> SearchResult:
        found = climb(
            problem, z, assignment, stopping._replace(max_iterations=stopping.max_iterations + 1 - len(history))
        )
        history.extend(np.maximum(found.history[1:], history[-1]).tolist())
        return found

    for z in _more_starts(problem, start, best.point, assignment):
        if len(history) <= stopping.max_iterations:
            best = max(best, again(z, rough), key=lambda result: result.point.value)
    last = again(best.point.z, stopping)
    point = max(last.point, best.point, key=lambda each: each.value)
    history[-1] = point.value
    if len(history) > stopping.max_iterations and not last.converged:
        return out_of_iterations(point, history)
    return last._replace(point=point, iterations=len(history) - 1, history=tuple(history))


def climb(problem: Problem, start: Complex, assignment: Assignment | None, stopping: Stopping) -> SearchResult:
    """One run. The momentum starts again whenever the rate would fall."""
    iterate = Iteration(problem, assignment)
    point = before = problem.evaluate_beam(start, assignment)
    history, streak = [point.value], 0
    for iteration in range(1, stopping.max_iterations + 1):
        momentum = max(streak - 1, 0) / (streak + 2)
        found = iterate(point.z + momentum * (point.z - before.z), point)
        if found is None and not momentum:
            return iterate.failure(point, history)
        if found is not None and found.value > point.value:
            before, point, streak = point, _leap(problem, point, found, assignment), streak + 1
        else:
            streak = 0
        history.append(point.value)
        slow = iteration > _WINDOW and history[-1] - history[-1 - _WINDOW] <= _WINDOW * stopping.tolerance * history[-1]
        if slow or not (streak or momentum):
            return SearchResult(point, True, iteration, tuple(history))
    return out_of_iterations(point, history)


def _more_starts(problem: Problem, feasible: Complex, found: Point, assignment: Assignment | None) -> Iterator[Complex]:
    """Beams that meet the floor, and from which a run may end higher than at `found`."""
    starts = [structured_start(problem, feasible, assignment)]
    if _echo_cost(problem, found) > _COSTLY_ECHO or lost_share(problem, found, assignment) > COSTLY:
        others = other_starts(problem, feasible, likely_starts(problem, feasible), found.z, assignment)
        starts += islice(others, _MORE_STARTS)
    elif problem.evaluate_beam(starts[0], assignment).value <= found.value:
        return
    for z in meeting_threshold(problem, np.array(starts), 1.0):
        lifted = z if problem.links(z)[2] >= problem.threshold else toward_threshold(problem, z)
        if problem.links(lifted)[2] >= problem.threshold:
            yield lifted


def _leap(problem: Problem, before: Point, point: Point, assignment: Assignment | None) -> Point:
    """The best point on the line through the two. The floor is curved, so each beam is also tried right on it."""
    line = point.z + _LEAPS * (point.z - before.z)
    zs = np.concatenate([meeting_threshold(problem, line, least_gain) for least_gain in (0.0, 1.0)])
    shares = [point.bs_share, None] if assignment is None else [assignment]
    return max(point, *(problem.evaluate_beam(zs, each, exact=True) for each in shares), key=lambda each: each.value)


def _echo_cost(problem: Problem, point: Point) -> float:
    """The share of the value that the echo takes from users whose uplink is the bottleneck."""
    uplink_bits = problem.links(point.z)[0]
    binding = point.bs_bits + point.cloud_bits >= 0.99 * uplink_bits
    return float(problem.weights @ ((problem.echo_free_bits - uplink_bits) * binding)) / (point.value + TINY)
