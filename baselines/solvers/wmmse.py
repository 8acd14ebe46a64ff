"""WMMSE-AO, the paper's Algorithm 1, and the benchmarks that run it with each user's tier fixed."""

import cvxpy as cp
import numpy as np

from baselines.problem import Assignment, Problem, Result, all_assignments
from baselines.solvers.convex import compiled, run
from baselines.solvers.surrogate import Surrogate
from jcsmc_gym.system.algebra import Complex


class WmmseStep(Surrogate):
    def __init__(self, size: int, n_users: int) -> None:
        super().__init__(size, n_users)
        # Where the uplinks bind, many beams solve the step. The weakest has the least echo, and later steps
        # from it are longer, so a token cost of power breaks the tie.
        self.program = cp.Problem(cp.Maximize(self.gain - 1e-6 * cp.sum_squares(self.beam)), self.constraints)


def wmmse(
    problem: Problem, start: Complex, assignment: Assignment | None, tolerance: float, max_iterations: int
) -> Result:
    """Alternate until the rate changes by no more than `tolerance` of itself."""
    step = compiled(WmmseStep, problem.size, problem.n_users)
    only_bs = assignment is not None and assignment.all()
    step.set_slot(problem, assignment, problem.bs_scale if only_bs else max(problem.bs_scale, problem.cloud_scale))
    point = problem.settle(start, assignment)
    history = [point.value]
    for iteration in range(1, max_iterations + 1):
        step.set_beam(problem, point.z)
        status = run(step.program)
        found = (
            problem.settle_rates(*step.read(problem), assignment) if status in cp.settings.SOLUTION_PRESENT else None
        )
        # In exact arithmetic a step is feasible and no worse; a tiny loss is rounding at the optimum.
        if found is None or not found.value >= point.value * (1 - 1e-5):
            message = f"the convex step failed at iteration {iteration} ({status}); kept the last feasible point"
            return Result(point, False, iteration - 1, tuple(history), message)
        point = max(point, found, key=lambda candidate: candidate.value)
        history.append(point.value)
        if history[-1] - history[-2] <= tolerance * history[-1]:
            return Result(point, True, iteration, tuple(history))
    return Result(point, False, max_iterations, tuple(history), f"stopped at {max_iterations} iterations")


def exhaustive(problem: Problem, start: Complex, tolerance: float, max_iterations: int) -> Result:
    """WMMSE-AO on every assignment."""
    results = [wmmse(problem, start, row, tolerance, max_iterations) for row in all_assignments(problem.n_users)]
    values = [result.point.value for result in results]
    return Result(
        results[int(np.argmax(values))].point,
        all(result.converged for result in results),
        sum(result.iterations for result in results),
        tuple(np.maximum.accumulate(values)),
        next((f"for one assignment, {result.message}" for result in results if result.message), ""),
    )
