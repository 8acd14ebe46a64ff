"""Local optimisation of the exact problem: SciPy's SLSQP with analytic gradients."""

import math
from typing import NamedTuple

import numpy as np

from baselines.solvers.optimum.constraints import Terms, evaluate
from baselines.solvers.optimum.slsqp import Evaluate, slsqp
from baselines.solvers.problem import Assignment, Point, Problem
from jcsmc_gym.physics.algebra import TINY, Complex, Real

TOLERANCE = 1e-8
_RETRIES = 8
_REACH = 0.3
_IDLE = 1e-9


class LocalOptimum(NamedTuple):
    point: Point
    converged: bool
    iterations: int
    echo_cost: float  # the share of the value that the echo takes from binding uplinks, to first order


class Sqp:
    """Variables: the beam's real coordinates, less one for its free phase, then each tier's rates."""

    def __init__(self, problem: Problem, assignment: Assignment | None) -> None:
        """With an assignment, users are tied to tiers."""
        self._problem, self._assignment, k = problem, assignment, problem.n_users
        self._n = n = 2 * problem.size - 1
        active = problem.cap_bits > _IDLE * problem.cap_bits.max()  # an empty queue would pin a variable twice
        self._on_bs = (active if assignment is None else active & assignment).nonzero()[0]
        self._on_cloud = (active if assignment is None else active & ~assignment).nonzero()[0]
        n_bs, n_cloud = len(self._on_bs), len(self._on_cloud)
        self._users = np.concatenate([self._on_bs, self._on_cloud])  # of the rate variables
        self._scales = np.array([problem.bs_scale] * n_bs + [problem.cloud_scale] * n_cloud)
        unit = float(max(problem.bs_scale * bool(n_bs), problem.cloud_scale * bool(n_cloud), problem.price) or 1)
        capped = (active & (problem.cap_bits < problem.echo_free_bits)).nonzero()[0]

        linear = np.zeros((k + 3 + len(capped), n + n_bs + n_cloud))
        linear[self._users, np.arange(n, linear.shape[1])] = -self._scales / unit
        linear[k, n + n_bs :], linear[k + 3 :] = -problem.cloud_scale / unit, linear[capped]
        constant = np.concatenate([problem.echo_free_bits, np.zeros(3), problem.cap_bits[capped]]) / unit
        cpu_costs = problem.cpu_cost[self._on_bs] * problem.bs_scale**3
        numbers = unit, problem.threshold, problem.best_sinr
        self._terms = Terms(problem.real_forms, constant, linear, k, cpu_costs, *map(float, numbers))
        self._slope, self._price = problem.weights @ linear[:k], problem.price / unit

    def solve_from(self, z: Complex, tolerance: float = TOLERANCE, cautious: bool = False) -> LocalOptimum:
        """The local optimum reached from `z`. A search that stalls goes on in rescaled variables while it gains.

        A `cautious` one starts in those too, since a plain first step can jump right out of a narrow optimum.
        """
        start = self._problem.evaluate_beam(z, self._assignment)
        stretch, reach = (self._stretch(start.z), math.inf) if cautious else (np.eye(self._n), None)
        found = self._search(start, stretch, reach, tolerance)
        for _ in range(_RETRIES):
            if found.converged:
                break
            start = found.point if found.point.value > -math.inf else start
            again = self._search(start, self._stretch(start.z), _REACH, tolerance)
            gained = again.point.value > found.point.value + 1e-9 * abs(again.point.value)
            found = again._replace(iterations=found.iterations + again.iterations)
            if not gained:  # the next would start where this did
                break
        return found

    def _search(self, start: Point, stretch: Real, reach: float | None, tolerance: float) -> LocalOptimum:
        """One run of SLSQP. The beam is `stretch` times its variables, which stay within `reach` of their start."""
        n, terms, first = self._n, self._terms, self._to_real(start.z)
        rates = np.concatenate([start.bs_bits[self._on_bs], start.cloud_bits[self._on_cloud]]) / self._scales
        low, high = np.zeros(n + len(rates)), np.full(n + len(rates), math.inf)
        low[:n], high[:n] = -1, 1
        if reach is not None:
            terms, first = terms._replace(forms=stretch.T @ terms.forms @ stretch), np.linalg.solve(stretch, first)
            low[:n], high[:n] = first - reach, first + reach
        found = slsqp(self._functions(terms), np.concatenate([first, rates]), low, high, tolerance)
        if not np.isfinite(found.x).all():
            return LocalOptimum(start, False, found.iterations, math.inf)
        point = max(self._evaluate(stretch @ found.x[:n], found.x[n:]), start, key=lambda each: each.value)
        lost_bits = self._problem.echo_free_bits - self._problem.links(point.z)[0]
        echo_cost = float(found.multipliers[: terms.n_users] @ lost_bits) / (abs(point.value) + TINY)
        inside = reach is None or abs(found.x[:n] - first).max() < 0.999 * reach
        return LocalOptimum(point, bool(found.success and inside), found.iterations, echo_cost)

    def _functions(self, terms: Terms) -> Evaluate:
        scratch = np.empty(len(terms.forms)), np.empty(terms.forms.shape[:2])
        values, transposed = np.empty(len(terms.linear)), np.empty(terms.linear.shape[::-1])
        slope, price, jacobian, power = self._slope, self._price, transposed.T, terms.n_users + 2

        def at(x: Real) -> tuple[float, Real, Real, Real]:
            evaluate.unchecked(terms, x, *scratch, values, transposed)
            if price:
                return slope.dot(x) + price * (1 - values[power]), slope - price * jacobian[power], values, jacobian
            return slope.dot(x), slope, values, jacobian

        return at

    def _evaluate(self, beam: Real, rates: Real) -> Point:
        problem, z, n_bs = self._problem, self._to_complex(beam), len(self._on_bs)
        bs_bits, cloud_bits = np.zeros((2, problem.n_users))
        bits = rates * self._scales
        bs_bits[self._on_bs], cloud_bits[self._on_cloud] = bits[:n_bs], bits[n_bs:]
        point = problem.evaluate_rates(z, bs_bits, cloud_bits, self._assignment)
        if self._assignment is None and beam @ beam > 0.999:
            # The power constraint's tolerance buys a visible rate, being under a cube root. Do not count on it.
            return max(point, problem.evaluate_beam(z), key=lambda each: each.value)
        return point

    def _stretch(self, z: Complex) -> Real:
        """The map from variables in which a unit step changes the beam's power, or an echo's, by about itself."""
        k, beam, forms = self._problem.n_users, self._to_real(z), self._terms.forms
        relative = forms / (1 + abs(forms @ beam @ beam))[:, None, None]
        curvatures, axes = np.linalg.eigh(relative[k : 2 * k].mean(0) + relative[2 * k + 1])
        return axes / np.sqrt(np.maximum(curvatures, 0) + 1 / (beam @ beam + TINY))

    def _to_real(self, z: Complex) -> Real:
        z = z * np.exp(-1j * np.angle(z[0]))
        return np.concatenate([z.real, z.imag[1:]])

    def _to_complex(self, x: Real) -> Complex:
        z = x[: self._problem.size].astype(complex)
        z.imag[1:] = x[self._problem.size :]
        return -z if z[0].real < 0 else z
