"""WMMSE-AO, the paper's Algorithm 1."""

from typing import NamedTuple

import cvxpy as cp

from baselines.solvers.convex import compiled, repeated
from baselines.solvers.paper.surrogate import Surrogate
from baselines.solvers.problem import Assignment, Point, SearchResult, SlotProblem
from jcsmc_gym.physics.algebra import Complex

_ROUNDING = 1e-5  # the share of the value that a step may lose to the solver's tolerance


class Stopping(NamedTuple):
    tolerance: float  # of the rate's relative change in an iteration
    max_iterations: int


class WmmseStep(Surrogate):
    """The convex step, which maximises the weighted rate."""

    def __init__(self, size: int, n_users: int) -> None:
        super().__init__(size, n_users)
        # Where the uplinks bind, many beams solve the step. The weakest has the least echo, and later steps
        # from it are longer, so a token cost of power breaks the tie.
        objective = cp.Maximize(self.gain - 1e-6 * cp.sum_squares(self.beam))
        self.program = repeated(cp.Problem(objective, self.constraints))


class Iteration:
    """One pass of the algorithm: the MMSE receivers and weights for a beam, then the convex step."""

    def __init__(self, problem: SlotProblem, assignment: Assignment | None) -> None:
        self._problem = problem
        self._assignment = assignment
        self._status = ""
        if assignment is not None and assignment.all():
            unit_bits = problem.bs_scale
        else:
            unit_bits = max(problem.bs_scale, problem.cloud_scale)
        self._step = compiled(WmmseStep, problem.size, problem.n_users)
        self._step.set_slot(problem, assignment, unit_bits)

    def __call__(self, z: Complex, point: Point) -> Point | None:
        """The result of a step with the receivers of `z`, or None if it has none or that is worse than `point`.

        From the point's own beam, it is feasible and no worse in exact arithmetic.
        """
        self._step.set_beam(self._problem, z)
        self._status = self._step.program.solve()
        if self._status:
            return None
        new_z, bs_bits, cloud_bits = self._step.read(self._problem)
        found = self._problem.evaluate_rates(new_z, bs_bits, cloud_bits, self._assignment)
        if found.value >= point.value * (1 - _ROUNDING):
            return found
        return None

    def failure(self, point: Point, history: list[float]) -> SearchResult:
        """The result of a run whose last step gave None."""
        cause = self._status or "the rate fell"
        message = f"the convex step failed at iteration {len(history)} ({cause}); kept the last feasible point"
        return _unconverged(point, history, message)


def wmmse(problem: SlotProblem, start: Complex, assignment: Assignment | None, stopping: Stopping) -> SearchResult:
    """Alternate until the rate changes by no more than the tolerance."""
    iterate = Iteration(problem, assignment)
    point = problem.evaluate_beam(start, assignment)
    history = [point.value]
    for iteration in range(1, stopping.max_iterations + 1):
        found = iterate(point.z, point)
        if found is None:
            return iterate.failure(point, history)
        if found.value > point.value:
            point = found
        history.append(point.value)
        if history[-1] - history[-2] <= stopping.tolerance * history[-1]:
            return SearchResult(point, converged=True, iterations=iteration, history=tuple(history))
    return out_of_iterations(point, history)


def out_of_iterations(point: Point, history: list[float]) -> SearchResult:
    return _unconverged(point, history, f"stopped at {len(history) - 1} iterations")


def _unconverged(point: Point, history: list[float], message: str) -> SearchResult:
    return SearchResult(point, converged=False, iterations=len(history) - 1, history=tuple(history), message=message)
