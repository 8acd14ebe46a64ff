"""WMMSE-AO, the paper's Algorithm 1."""

from typing import NamedTuple

import cvxpy as cp

from baselines.solvers.convex import compiled, repeated
from baselines.solvers.paper.surrogate import Surrogate
from baselines.solvers.problem import Assignment, Point, Problem, SearchResult
from jcsmc_gym.physics.algebra import Complex

_ROUNDING = 1e-5  # of the value


class Stopping(NamedTuple):
    tolerance: float  # of the rate's relative change in an iteration
    max_iterations: int


class WmmseStep(Surrogate):
    def __init__(self, size: int, n_users: int) -> None:
        super().__init__(size, n_users)
        # Where the uplinks bind, many beams solve the step. The weakest has the least echo, and later steps
        # from it are longer, so a token cost of power breaks the tie.
        objective = cp.Maximize(self.gain - 1e-6 * cp.sum_squares(self.beam))
        self.program = repeated(cp.Problem(objective, self.constraints))


class Iteration:
    """One pass of the algorithm: the MMSE receivers and weights for a beam, then the convex step."""

    def __init__(self, problem: Problem, assignment: Assignment | None) -> None:
        self._problem, self._assignment = problem, assignment
        self._step = compiled(WmmseStep, problem.size, problem.n_users)
        only_bs = assignment is not None and assignment.all()
        unit_bits = problem.bs_scale if only_bs else max(problem.bs_scale, problem.cloud_scale)
        self._step.set_slot(problem, assignment, unit_bits)
        self._status = ""

    def __call__(self, z: Complex, point: Point) -> Point | None:
        """The step's result, or None if it has none or that is worse than `point`.

        From the point's own beam, it is feasible and no worse in exact arithmetic.
        """
        self._step.set_beam(self._problem, z)
        self._status = self._step.program.solve()
        if self._status:
            return None
        found = self._problem.evaluate_rates(*self._step.read(self._problem), self._assignment)
        return found if found.value >= point.value * (1 - _ROUNDING) else None

    def failure(self, point: Point, history: list[float]) -> SearchResult:
        cause = self._status or "the rate fell"
        message = f"the convex step failed at iteration {len(history)} ({cause}); kept the last feasible point"
        return SearchResult(point, False, len(history) - 1, tuple(history), message)


def wmmse(problem: Problem, start: Complex, assignment: Assignment | None, stopping: Stopping) -> SearchResult:
    """Alternate until the rate changes by no more than the tolerance."""
    iterate, point = Iteration(problem, assignment), problem.evaluate_beam(start, assignment)
    history = [point.value]
    for iteration in range(1, stopping.max_iterations + 1):
        if (found := iterate(point.z, point)) is None:
            return iterate.failure(point, history)
        point = max(point, found, key=lambda candidate: candidate.value)
        history.append(point.value)
        if history[-1] - history[-2] <= stopping.tolerance * history[-1]:
            return SearchResult(point, True, iteration, tuple(history))
    return out_of_iterations(point, history)


def out_of_iterations(point: Point, history: list[float]) -> SearchResult:
    return SearchResult(point, False, len(history) - 1, tuple(history), f"stopped at {len(history) - 1} iterations")
