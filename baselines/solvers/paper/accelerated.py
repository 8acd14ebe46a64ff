"""This project's acceleration of WMMSE-AO, whose own steps are short wherever a SINR is high.

Each iteration is the paper's, but its receivers are those of a beam a little ahead (Nesterov's momentum), and its
result is carried on along the step while the true rate gains. The whole is repeated from other beams where the
first run may have ended at a poor local optimum.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from baselines.solvers import starts
from baselines.solvers.paper.wmmse import Iteration, Stopping, out_of_iterations
from baselines.solvers.problem import Assignment, Point, Problem, SearchResult
from jcsmc_gym.physics.algebra import TINY, Complex

_WINDOW = 5  # iterations over which the gain is averaged, since momentum makes it uneven
_STEP_MULTIPLES = 2.0 ** np.arange(-1, 21)[:, None]
_COSTLY_ECHO = 2e-3  # of the value; the echo in binding uplinks is what makes local optima
_MORE_STARTS = 8


def accelerated(problem: Problem, start: Complex, assignment: Assignment | None, stopping: Stopping) -> SearchResult:
    """The history is the best rate so far, through all runs."""
    rough = stopping._replace(tolerance=max(stopping.tolerance, starts.ROUGH))
    best = momentum_run(problem, start, assignment, rough)
    history = list(best.history)

    def restart(z: Complex, stopping: Stopping) -> SearchResult:
        iterations_left = stopping.max_iterations + 1 - len(history)
        found = momentum_run(problem, z, assignment, stopping._replace(max_iterations=iterations_left))
        history.extend(np.maximum(found.history[1:], history[-1]).tolist())
        return found

    for z in _more_starts(problem, start, best.point, assignment):
        if len(history) <= stopping.max_iterations:
            best = max(best, restart(z, rough), key=lambda result: result.point.value)
    last = restart(best.point.z, stopping)
    point = max(last.point, best.point, key=lambda each: each.value)
    history[-1] = point.value
    if len(history) > stopping.max_iterations and not last.converged:
        return out_of_iterations(point, history)
    return last._replace(point=point, iterations=len(history) - 1, history=tuple(history))


def momentum_run(problem: Problem, start: Complex, assignment: Assignment | None, stopping: Stopping) -> SearchResult:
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
            before, point, streak = point, _line_search(problem, point, found, assignment), streak + 1
        else:
            streak = 0
        history.append(point.value)
        slow = iteration > _WINDOW and history[-1] - history[-1 - _WINDOW] <= _WINDOW * stopping.tolerance * history[-1]
        if slow or not (streak or momentum):
            return SearchResult(point, True, iteration, tuple(history))
    return out_of_iterations(point, history)


def _more_starts(problem: Problem, feasible: Complex, found: Point, assignment: Assignment | None) -> Iterator[Complex]:
    """Beams that meet the threshold, and from which a run may end higher than at `found`."""
    beams = [starts.structured_start(problem, feasible, assignment)]
    if _echo_cost(problem, found) > _COSTLY_ECHO or starts.lost_share(problem, found, assignment) > starts.COSTLY:
        others = starts.other_starts(problem, feasible, starts.heuristic_starts(problem, feasible), found.z, assignment)
        beams += islice(others, _MORE_STARTS)
    elif problem.evaluate_beam(beams[0], assignment).value <= found.value:
        return
    for z in starts.meeting_threshold(problem, np.array(beams), 1.0):
        lifted = z if problem.links(z)[2] >= problem.threshold else starts.toward_threshold(problem, z)
        if problem.links(lifted)[2] >= problem.threshold:
            yield lifted


def _line_search(problem: Problem, before: Point, point: Point, assignment: Assignment | None) -> Point:
    """The best point on the line through the two. The threshold is curved, so each beam is also tried right on it."""
    line = point.z + _STEP_MULTIPLES * (point.z - before.z)
    zs = np.concatenate([starts.meeting_threshold(problem, line, least_gain) for least_gain in (0.0, 1.0)])
    shares = [point.bs_share, None] if assignment is None else [assignment]
    return max(point, *(problem.evaluate_beam(zs, each, exact=True) for each in shares), key=lambda each: each.value)


def _echo_cost(problem: Problem, point: Point) -> float:
    """The share of the value that the echo takes from users whose uplink is the bottleneck."""
    uplink_bits = problem.links(point.z)[0]
    binding = point.bs_bits + point.cloud_bits >= 0.99 * uplink_bits
    return float(problem.weights @ ((problem.echo_free_bits - uplink_bits) * binding)) / (point.value + TINY)
