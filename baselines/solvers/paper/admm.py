"""ADMM-AO, the paper's Algorithm 2, with the additions that make it reach a binary point."""

import cvxpy as cp
import numpy as np

from baselines.solvers.convex import compiled, repeated
from baselines.solvers.paper.surrogate import Surrogate
from baselines.solvers.problem import Point, Problem, SearchResult
from jcsmc_gym.physics.algebra import TINY, Real

# The penalty parameters of z_b = m·r_b, z_c = (1 − m)·r_c, m = m̃ and m·(1 − m̃) = 0. Rows below are in this order.
_RHO = np.array([1.0, 1.0, 0.01, 0.01])[:, None]
_RATE_PER_USER = 170.0  # these penalties suit Mbit/s on the paper's set-up; every slot is scaled to match
_SETTLED = 3e-4  # of the effective rate, as in the authors' code
_VIOLATION = 1e-3
_MAX_ITERATIONS = 500


class AdmmStep(Surrogate):
    """The block {z_b, z_c, p, m}. Each of the four equalities is linear in it: a·rate + b·m + c."""

    def __init__(self, size: int, n_users: int) -> None:
        super().__init__(size, n_users)
        self.m = cp.Variable(n_users)
        self.terms, self.tops = cp.Parameter((3, 4 * n_users)), cp.Parameter((2, n_users))
        rates = cp.hstack([self.bs, self.cloud, np.zeros(2 * n_users)])
        residuals = cp.multiply(self.terms[0], rates) + cp.multiply(self.terms[1], cp.hstack([self.m] * 4))
        # Without these, r = z/m absorbs any z as m nears 0, and a user keeps both tiers.
        ties = [self.bs <= cp.multiply(self.tops[0], self.m), self.cloud <= cp.multiply(self.tops[1], 1 - self.m)]
        cost = cp.sum_squares(residuals + self.terms[2]) - self.gain
        self.program = repeated(cp.Problem(cp.Minimize(cost), [*self.constraints, *ties, self.m >= 0, self.m <= 1]))


def admm(problem: Problem, relaxed: Point) -> SearchResult:
    """From a solution with partial offloading to a point with m rounded. The history is the paper's effective rate."""
    z, rates_bits = relaxed.z, np.array([relaxed.bs_bits, relaxed.cloud_bits])
    m = rates_bits[0] / (rates_bits.sum(0) + TINY)
    unit_bits = max(rates_bits.sum(), 1e-12) / (_RATE_PER_USER * problem.n_users)
    scales = np.array([[problem.bs_scale], [problem.cloud_scale]])

    step = compiled(AdmmStep, problem.size, problem.n_users)
    step.set_slot(problem, None, unit_bits * (problem.weights.mean() or 1.0))
    step.program[step.tops][:] = problem.cap_bits.max() / scales
    duals, ones = np.zeros((4, problem.n_users)), np.ones(problem.n_users)
    history = [_effective_rate(problem, rates_bits, m)]
    message = f"ADMM stopped at {_MAX_ITERATIONS} iterations; its last m was rounded"
    for iteration in range(1, _MAX_ITERATIONS + 1):
        shifts = _RHO * duals
        r_b, r_c = np.maximum(rates_bits / unit_bits + shifts[:2], 0) / np.maximum([m, 1 - m], 1e-6)
        numerator = (m + shifts[2]) / _RHO[2] + m * (m + shifts[3]) / _RHO[3]
        m_copy = np.clip(numerator / (1 / _RHO[2] + m * m / _RHO[3]), 0, 1)  # the paper's m̃
        slopes, offsets = (np.array([-r_b, r_c, ones, 1 - m_copy]), np.array([0 * ones, -r_c, -m_copy, 0 * ones]))
        per_rate = np.vstack([scales / unit_bits * ones, 0 * ones, 0 * ones])
        terms = np.array([per_rate, slopes, offsets + shifts]) / np.sqrt(2 * _RHO)
        step.program[step.terms][:] = terms.reshape(3, -1)
        step.set_beam(problem, z)
        status = step.program.solve()
        found = None if status else step.read(problem)
        if found is None or problem.evaluate_beam(found[0]).value == -np.inf:
            message = f"the convex step failed at iteration {iteration} ({status}); kept the last feasible point"
            break
        z, rates_bits, m = found[0], np.array(found[1:]), np.clip(step.program.value(step.m), 0, 1)
        residuals = slopes * m + offsets
        residuals[:2] += rates_bits / unit_bits
        duals += residuals / _RHO
        history.append(_effective_rate(problem, rates_bits, m))
        if abs(residuals).max() <= _VIOLATION and abs(history[-1] - history[-2]) <= _SETTLED * history[-1]:
            message = ""
            break
    return SearchResult(problem.evaluate_beam(z, m > 0.5), not message, len(history) - 1, tuple(history), message)


def _effective_rate(problem: Problem, rates_bits: Real, m: Real) -> float:
    return float(problem.weights @ np.where(m > 0.5, *rates_bits))
