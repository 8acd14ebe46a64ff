"""The paper's algorithms by their options: as printed, or with this project's `accelerate` and `polish`."""

from functools import partial
from typing import Any

from baselines.solvers.paper import assignments
from baselines.solvers.paper.accelerated import accelerated, momentum_run
from baselines.solvers.paper.admm import admm
from baselines.solvers.paper.wmmse import Stopping, wmmse
from baselines.solvers.problem import Assignment, Problem, SearchResult
from baselines.solvers.starts import structured_start
from jcsmc_gym.physics.algebra import Complex

_TOLERANCE = {False: 1e-7, True: 1e-6}  # without and with acceleration, whose iterations go much further
_SETTLED = 3e-4  # the authors' stopping rule; ADMM's starting point needs no more
_ROUGH_TOLERANCE = 1e-4


def algorithm_1(problem: Problem, options: Any, start: Complex, assignment: Assignment | None = None) -> SearchResult:
    run = accelerated if _is_on(options, "accelerate") else wmmse
    return run(problem, start, assignment, _stopping(options))


def algorithm_2(problem: Problem, options: Any, start: Complex) -> SearchResult:
    """From Algorithm 1's result, run ADMM, round m, and run Algorithm 1 once more for that assignment.

    The history is the paper's effective rate, then the final rate.
    """
    solve_fully, fast = partial(algorithm_1, problem, options), _is_on(options, "accelerate")
    relaxed = (momentum_run if fast else wmmse)(problem, start, None, _stopping(options, _SETTLED))
    rounded = admm(problem, relaxed.point)
    final = solve_fully(rounded.point.z, rounded.point.bs_share > 0.5)

    def solve_roughly(z: Complex, assignment: Assignment) -> SearchResult:
        own_start = structured_start(problem, z, assignment)
        return momentum_run(problem, own_start, assignment, _stopping(options, _ROUGH_TOLERANCE))

    if _is_on(options, "polish"):
        final = assignments.polish(problem, final, solve_roughly if fast else solve_fully, solve_fully)
    history, message = (*rounded.history, final.point.value), rounded.message or final.message
    return SearchResult(final.point, rounded.converged and final.converged, len(history) - 1, history, message)


def exhaustive(problem: Problem, options: Any, start: Complex) -> SearchResult:
    return assignments.exhaustive(problem, start, partial(algorithm_1, problem, options))


def _is_on(options: Any, name: str) -> bool:
    """Whoever gives a tolerance gets the paper's algorithm, unless they ask for more."""
    asked = getattr(options, name)
    return options.tolerance is None if asked is None else asked


def _stopping(options: Any, least_tolerance: float = 0.0) -> Stopping:
    tolerance = options.tolerance or _TOLERANCE[_is_on(options, "accelerate")]
    return Stopping(max(tolerance, least_tolerance), options.max_iterations)
