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
from baselines.solvers.problem import Assignment, Point, SearchResult, SlotProblem
from jcsmc_gym.physics.algebra import TINY, Complex

_WINDOW = 5  # iterations over which the gain is averaged, since momentum makes it uneven
_STEP_MULTIPLES = 2.0 ** np.arange(-1, 21)[:, None]
_COSTLY_ECHO = 2e-3  # of the value; the echo in binding uplinks is what makes local optima
_BINDING = 0.99  # an uplink binds if the tiers take this share of its rate
_MORE_STARTS = 8


def accelerated(
    problem: SlotProblem, start: Complex, assignment: Assignment | None, stopping: Stopping
) -> SearchResult:
    """Rough runs from several beams, then a full one from the best. The history is the best rate so far."""
    rough_tolerance = max(stopping.tolerance, starts.ROUGH_TOLERANCE)
    best = momentum_run(problem, start, assignment, Stopping(rough_tolerance, stopping.max_iterations))
    history = list(best.history)

    def iterations_left() -> int:
        return stopping.max_iterations + 1 - len(history)

    def run_again(z: Complex, tolerance: float) -> SearchResult:
        found = momentum_run(problem, z, assignment, Stopping(tolerance, iterations_left()))
        best_so_far = np.maximum(found.history[1:], history[-1])
        history.extend(best_so_far.tolist())
        return found

    for z in _more_starts(problem, start, best.point, assignment):
        if iterations_left() <= 0:
            break
        found = run_again(z, rough_tolerance)
        if found.point.value > best.point.value:
            best = found

    last = run_again(best.point.z, stopping.tolerance)
    point = max(last.point, best.point, key=lambda each: each.value)
    history[-1] = point.value
    if iterations_left() <= 0 and not last.converged:
        return out_of_iterations(point, history)
    return last._replace(point=point, iterations=len(history) - 1, history=tuple(history))


def momentum_run(
    problem: SlotProblem, start: Complex, assignment: Assignment | None, stopping: Stopping
) -> SearchResult:
    """One run from one beam. The momentum starts again from 0 whenever the rate would fall."""
    iterate = Iteration(problem, assignment)
    point = problem.evaluate_beam(start, assignment)
    previous = point
    history = [point.value]
    gains_in_a_row = 0
    for iteration in range(1, stopping.max_iterations + 1):
        momentum = max(gains_in_a_row - 1, 0) / (gains_in_a_row + 2)
        z_ahead = point.z + momentum * (point.z - previous.z)
        found = iterate(z_ahead, point)
        if found is None and momentum == 0:
            return iterate.failure(point, history)

        if found is not None and found.value > point.value:
            previous = point
            point = _line_search(problem, previous, found, assignment)
            gains_in_a_row += 1
        else:
            gains_in_a_row = 0
        history.append(point.value)

        plain_step_gained_nothing = momentum == 0 and gains_in_a_row == 0
        if plain_step_gained_nothing or _has_settled(history, stopping.tolerance):
            return SearchResult(point, converged=True, iterations=iteration, history=tuple(history))
    return out_of_iterations(point, history)


def _has_settled(history: list[float], tolerance: float) -> bool:
    """Whether the mean relative gain of the last few iterations is within the tolerance."""
    iterations = len(history) - 1
    if iterations <= _WINDOW:
        return False
    gain = history[-1] - history[-1 - _WINDOW]
    return gain <= _WINDOW * tolerance * history[-1]


def _more_starts(
    problem: SlotProblem, feasible: Complex, found: Point, assignment: Assignment | None
) -> Iterator[Complex]:
    """Beams that meet the threshold, and from which a run may end higher than at `found`."""
    structured = starts.structured_start(problem, feasible, assignment)
    beams = [structured]
    if _may_be_poor_optimum(problem, found, assignment):
        heuristic_beams = starts.heuristic_starts(problem, feasible)
        others = starts.other_starts(problem, feasible, heuristic_beams, found.z, assignment)
        beams.extend(islice(others, _MORE_STARTS))
    elif problem.evaluate_beam(structured, assignment).value <= found.value:
        return

    for z in starts.meeting_threshold(problem, np.array(beams), least_gain=1.0):
        if _meets_threshold(problem, z):
            yield z
            continue
        turned = starts.toward_threshold(problem, z)
        if _meets_threshold(problem, turned):
            yield turned


def _meets_threshold(problem: SlotProblem, z: Complex) -> bool:
    return problem.links(z).sensing_sinr >= problem.threshold


def _may_be_poor_optimum(problem: SlotProblem, point: Point, assignment: Assignment | None) -> bool:
    """Whether echo or clutter cost enough to make other local optima."""
    if _echo_cost(problem, point) > _COSTLY_ECHO:
        return True
    return starts.lost_share(problem, point, assignment) > starts.COSTLY_LOSS


def _line_search(problem: SlotProblem, previous: Point, point: Point, assignment: Assignment | None) -> Point:
    """The best point on the line through the two. The threshold is curved, so each beam is also tried right on it."""
    line = point.z + _STEP_MULTIPLES * (point.z - previous.z)
    on_threshold = starts.meeting_threshold(problem, line, least_gain=0.0)
    never_weakened = starts.meeting_threshold(problem, line, least_gain=1.0)
    zs = np.concatenate([on_threshold, never_weakened])

    candidates = [point]
    if assignment is None:
        candidates.append(problem.evaluate_beam(zs, point.bs_share, exact=True))
    candidates.append(problem.evaluate_beam(zs, assignment, exact=True))
    return max(candidates, key=lambda each: each.value)


def _echo_cost(problem: SlotProblem, point: Point) -> float:
    """The share of the value that the echo takes from users whose uplink is the bottleneck."""
    uplink_bits = problem.links(point.z).uplink_bits
    is_binding = point.bs_bits + point.cloud_bits >= _BINDING * uplink_bits
    lost_bits = np.where(is_binding, problem.echo_free_bits - uplink_bits, 0.0)
    return float(problem.weights @ lost_bits) / (point.value + TINY)
