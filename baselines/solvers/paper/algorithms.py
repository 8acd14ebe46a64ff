"""The paper's algorithms by their options: as printed, or with this project's `accelerate` and `polish`."""

from functools import partial

from baselines.solvers.options import AdmmOptions, WmmseOptions
from baselines.solvers.paper import assignments
from baselines.solvers.paper.accelerated import accelerated, momentum_run
from baselines.solvers.paper.admm import admm
from baselines.solvers.paper.wmmse import Stopping, wmmse
from baselines.solvers.problem import Assignment, SearchResult, SlotProblem
from baselines.solvers.starts import structured_start
from jcsmc_gym.physics.algebra import Complex

_PLAIN_TOLERANCE = 1e-7
_ACCELERATED_TOLERANCE = 1e-6  # its iterations go much further
_AUTHORS_TOLERANCE = 3e-4  # ADMM's starting point needs no more
_ROUGH_TOLERANCE = 1e-4  # for comparing assignments


def algorithm_1(
    problem: SlotProblem, options: WmmseOptions, start: Complex, assignment: Assignment | None = None
) -> SearchResult:
    """WMMSE-AO from a feasible beam. An assignment ties each user to a tier."""
    if _is_on(options.accelerate, options):
        return accelerated(problem, start, assignment, _stopping(options))
    return wmmse(problem, start, assignment, _stopping(options))


def algorithm_2(problem: SlotProblem, options: AdmmOptions, start: Complex) -> SearchResult:
    """From Algorithm 1's result, run ADMM, round m, and run Algorithm 1 once more for that assignment.

    The history is the paper's effective rate, then the final rate.
    """
    stopping = _stopping(options, least_tolerance=_AUTHORS_TOLERANCE)
    if _is_on(options.accelerate, options):
        relaxed = momentum_run(problem, start, None, stopping)
    else:
        relaxed = wmmse(problem, start, None, stopping)
    rounded = admm(problem, relaxed.point)
    final = algorithm_1(problem, options, rounded.point.z, rounded.point.assignment)
    if _is_on(options.polish, options):
        solve_roughly = partial(_solve_roughly, problem, options)
        solve_fully = partial(algorithm_1, problem, options)
        final = assignments.polish(problem, final, solve_roughly, solve_fully)

    history = (*rounded.history, final.point.value)
    return SearchResult(
        final.point,
        converged=rounded.converged and final.converged,
        iterations=len(history) - 1,
        history=history,
        message=rounded.message or final.message,
    )


def exhaustive(problem: SlotProblem, options: WmmseOptions, start: Complex) -> SearchResult:
    """Algorithm 1 for every assignment."""
    return assignments.exhaustive(problem, start, partial(algorithm_1, problem, options))


def _solve_roughly(problem: SlotProblem, options: WmmseOptions, z: Complex, assignment: Assignment) -> SearchResult:
    """A quick result for an assignment. Without acceleration there is no quick way, and it is solved in full."""
    if not _is_on(options.accelerate, options):
        return algorithm_1(problem, options, z, assignment)
    start = structured_start(problem, z, assignment)
    return momentum_run(problem, start, assignment, _stopping(options, least_tolerance=_ROUGH_TOLERANCE))


def _is_on(addition: bool | None, options: WmmseOptions) -> bool:
    """Whether `accelerate` or `polish` is used. By default they are, unless a tolerance is given."""
    if addition is None:
        return options.tolerance is None
    return addition


def _stopping(options: WmmseOptions, least_tolerance: float = 0.0) -> Stopping:
    if options.tolerance is not None:
        tolerance = options.tolerance
    elif _is_on(options.accelerate, options):
        tolerance = _ACCELERATED_TOLERANCE
    else:
        tolerance = _PLAIN_TOLERANCE
    return Stopping(max(tolerance, least_tolerance), options.max_iterations)
