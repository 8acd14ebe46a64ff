"""ADMM-AO, the paper's Algorithm 2, with the additions that make it reach a binary point.

Besides the limits z_b ≤ U·m and z_c ≤ U·(1 − m), it differs from the printed algorithm in these ways:

- The rates are clipped at 0, and the copy m̃ to the interval from 0 to 1.
- The penalties' effect depends on the unit of rate, so each slot's unit is its users' mean rate over 170.
- The update of m̃ minimises both penalty terms in which it occurs. The printed one does so only if ρ₃ = ρ₄.
- It starts from Algorithm 1 at the authors' stopping rule, and runs for at most 500 iterations.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from baselines.solvers.convex import compiled, repeated
from baselines.solvers.paper.surrogate import Surrogate
from baselines.solvers.problem import Point, SearchResult, SlotProblem
from jcsmc_gym.physics.algebra import TINY, Real

# ADMM drives four equalities to 0. Arrays with four rows hold them in this order:
_BS = 0  # z_b = m·r_b
_CLOUD = 1  # z_c = (1 − m)·r_c
_COPY = 2  # m = m̃
_BINARY = 3  # m·(1 − m̃) = 0
_RATE_ROWS = slice(_BS, _CLOUD + 1)
_RHO = np.array([1.0, 1.0, 0.01, 0.01])[:, None]  # their penalty parameters

_RATE_PER_USER = 170.0  # these penalties suit Mbit/s on the paper's set-up; every slot is scaled to match
_SETTLED = 3e-4  # of the effective rate, as in the authors' code
_VIOLATION = 1e-3  # the most by which an equality may be off at the end
_MAX_ITERATIONS = 500


class AdmmStep(Surrogate):
    """The block {z_b, z_c, p, m}. Each of the four equalities is linear in it: a·rate + b·m + c."""

    def __init__(self, size: int, n_users: int) -> None:
        super().__init__(size, n_users)
        self.m = cp.Variable(n_users)
        self.terms = cp.Parameter((3, 4 * n_users))  # a, b and c
        self.tops = cp.Parameter((2, n_users))  # the highest rates at the base station and in the cloud

        rates = cp.hstack([self.bs, self.cloud, np.zeros(2 * n_users)])
        shares = cp.hstack([self.m] * 4)
        residuals = cp.multiply(self.terms[0], rates) + cp.multiply(self.terms[1], shares) + self.terms[2]
        cost = cp.sum_squares(residuals) - self.gain
        constraints = [
            *self.constraints,
            # Without the next two, r = z/m absorbs any z as m nears 0, and a user keeps both tiers.
            self.bs <= cp.multiply(self.tops[_BS], self.m),
            self.cloud <= cp.multiply(self.tops[_CLOUD], 1 - self.m),
            self.m >= 0,
            self.m <= 1,
        ]
        self.program = repeated(cp.Problem(cp.Minimize(cost), constraints))


class _Equalities(NamedTuple):
    """The four equalities for fixed r_b, r_c and m̃, less their rates, as slope·m + offset. Each field is (4, K)."""

    slopes: Real
    offsets: Real


def admm(problem: SlotProblem, relaxed: Point) -> SearchResult:
    """From a solution with partial offloading to a point with m rounded. The history is the paper's effective rate."""
    z = relaxed.z
    rates_bits = np.array([relaxed.bs_bits, relaxed.cloud_bits])  # the paper's z_b and z_c
    m = rates_bits[_BS] / (rates_bits.sum(0) + TINY)
    unit_bits = max(rates_bits.sum(), 1e-12) / (_RATE_PER_USER * problem.n_users)
    step, per_rate = _prepared_step(problem, unit_bits)

    duals = np.zeros((4, problem.n_users))
    history = [_effective_rate(problem, rates_bits, m)]
    message = f"ADMM stopped at {_MAX_ITERATIONS} iterations; its last m was rounded"
    for iteration in range(1, _MAX_ITERATIONS + 1):
        shifts = _RHO * duals
        slopes, offsets = _update_auxiliaries(rates_bits / unit_bits, m, shifts)

        terms = np.array([per_rate, slopes, offsets + shifts]) / np.sqrt(2 * _RHO)
        step.program[step.terms][:] = terms.reshape(3, -1)
        step.set_beam(problem, z)
        status = step.program.solve()
        found = None if status else step.read(problem)
        if found is None or problem.evaluate_beam(found.z).value == -np.inf:
            message = f"the convex step failed at iteration {iteration} ({status}); kept the last feasible point"
            break
        z = found.z
        rates_bits = np.array([found.bs_bits, found.cloud_bits])
        m = np.clip(step.program.value(step.m), 0, 1)

        residuals = slopes * m + offsets
        residuals[_RATE_ROWS] += rates_bits / unit_bits
        duals += residuals / _RHO

        history.append(_effective_rate(problem, rates_bits, m))
        equalities_hold = abs(residuals).max() <= _VIOLATION
        rate_has_settled = abs(history[-1] - history[-2]) <= _SETTLED * history[-1]
        if equalities_hold and rate_has_settled:
            message = ""
            break

    return SearchResult(
        problem.evaluate_beam(z, m > 0.5),
        converged=not message,
        iterations=len(history) - 1,
        history=tuple(history),
        message=message,
    )


def _prepared_step(problem: SlotProblem, unit_bits: float) -> tuple[AdmmStep, Real]:
    """The convex step for this slot, and the (4, K) factors of its rate variables in the four equalities."""
    mean_weight = problem.weights.mean()
    if mean_weight == 0:
        mean_weight = 1.0
    scales = np.array([[problem.bs_scale], [problem.cloud_scale]])
    step = compiled(AdmmStep, problem.size, problem.n_users)
    step.set_slot(problem, None, unit_bits * mean_weight)
    step.program[step.tops][:] = problem.cap_bits.max() / scales

    per_rate = np.zeros((4, problem.n_users))
    per_rate[_RATE_ROWS] = scales / unit_bits
    return step, per_rate


def _update_auxiliaries(rates: Real, m: Real, shifts: Real) -> _Equalities:
    """Minimise over the block {r_b, r_c, m̃}, which has a closed form."""
    r_b, r_c = np.maximum(rates + shifts[_RATE_ROWS], 0) / np.maximum([m, 1 - m], 1e-6)

    # The paper's m̃ minimises the penalties of m = m̃ and of m(1 − m̃) = 0, which are quadratic in it.
    copy_term = (m + shifts[_COPY]) / _RHO[_COPY]
    binary_term = m * (m + shifts[_BINARY]) / _RHO[_BINARY]
    curvature = 1 / _RHO[_COPY] + m * m / _RHO[_BINARY]
    m_copy = np.clip((copy_term + binary_term) / curvature, 0, 1)

    ones = np.ones(len(m))
    zeros = np.zeros(len(m))
    slopes = np.array([-r_b, r_c, ones, 1 - m_copy])
    offsets = np.array([zeros, -r_c, -m_copy, zeros])
    return _Equalities(slopes, offsets)


def _effective_rate(problem: SlotProblem, rates_bits: Real, m: Real) -> float:
    """The weighted rate if each user kept only what it sends to its main tier."""
    kept_bits = np.where(m > 0.5, rates_bits[_BS], rates_bits[_CLOUD])
    return float(problem.weights @ kept_bits)
