"""Local optimisation of the exact problem: SciPy's SLSQP with analytic gradients."""

import math
from typing import NamedTuple

import numpy as np

from baselines.solvers.forms import named_forms
from baselines.solvers.optimum.constraints import Rows, Terms, evaluate
from baselines.solvers.optimum.slsqp import Evaluate, slsqp
from baselines.solvers.problem import Assignment, Point, SlotProblem
from jcsmc_gym.physics.algebra import TINY, Complex, Indices, Real

TOLERANCE = 1e-8
_RETRIES = 8
_REACH = 0.3  # how far a retry may move each rescaled variable of the beam
_IDLE = 1e-9  # of the highest rate; a user that can send no more gets no variables


class LocalOptimum(NamedTuple):
    point: Point
    converged: bool
    iterations: int
    echo_cost: float  # the share of the value that the echo takes from binding uplinks, to first order


class Sqp:
    """Variables: the beam's real coordinates, less one for its free phase, then each tier's rates."""

    def __init__(self, problem: SlotProblem, assignment: Assignment | None) -> None:
        """With an assignment, users are tied to tiers."""
        self._problem = problem
        self._assignment = assignment
        self._n_beam = 2 * problem.size - 1  # the number of the beam's variables

        active = problem.cap_bits > _IDLE * problem.cap_bits.max()  # an empty queue would pin a variable twice
        if assignment is None:
            self._on_bs = active.nonzero()[0]
            self._on_cloud = self._on_bs
        else:
            self._on_bs = (active & assignment).nonzero()[0]
            self._on_cloud = (active & ~assignment).nonzero()[0]
        bs_scales = [problem.bs_scale] * len(self._on_bs)
        cloud_scales = [problem.cloud_scale] * len(self._on_cloud)
        self._scales = np.array(bs_scales + cloud_scales)  # of the rate variables

        unit_bits = float(max([problem.price, *bs_scales, *cloud_scales]))
        if unit_bits == 0:
            unit_bits = 1.0
        backlog_limited = (active & (problem.cap_bits < problem.echo_free_bits)).nonzero()[0]
        self._terms = self._constraint_terms(backlog_limited, unit_bits)
        self._slope = problem.weights @ self._terms.linear[: problem.n_users]
        self._price = problem.price / unit_bits

    def _constraint_terms(self, backlog_limited: Indices, unit_bits: float) -> Terms:
        """The constraints, with a row for the backlog of each of these users."""
        problem = self._problem
        rows = Rows.of(problem.n_users)
        first_cloud_column = self._n_beam + len(self._on_bs)
        n_columns = first_cloud_column + len(self._on_cloud)

        linear = np.zeros((rows.first_backlog + len(backlog_limited), n_columns))
        user_of_rate = np.concatenate([self._on_bs, self._on_cloud])
        linear[user_of_rate, np.arange(self._n_beam, n_columns)] = -self._scales / unit_bits
        linear[rows.cloud_link, first_cloud_column:] = -problem.cloud_scale / unit_bits
        linear[rows.first_backlog :] = linear[backlog_limited]

        constant_bits = np.zeros(len(linear))
        constant_bits[: rows.n_uplinks] = problem.echo_free_bits
        constant_bits[rows.first_backlog :] = problem.cap_bits[backlog_limited]
        return Terms(
            rows=rows,
            forms=problem.real_forms,
            constant=constant_bits / unit_bits,
            linear=linear,
            cpu_costs=problem.cpu_cost[self._on_bs] * problem.bs_scale**3,
            unit_bits=unit_bits,
            band_share=problem.band_share,
            threshold=float(problem.threshold),
            best_sinr=float(problem.best_sinr),
        )

    def solve_from(self, z: Complex, tolerance: float = TOLERANCE, cautious: bool = False) -> LocalOptimum:
        """The local optimum reached from `z`. A search that stalls goes on in rescaled variables while it gains.

        A `cautious` one starts in those too, since a plain first step can jump right out of a narrow optimum.
        """
        start = self._problem.evaluate_beam(z, self._assignment)
        if cautious:
            found = self._search(start, self._stretch(start.z), math.inf, tolerance)
        else:
            found = self._search(start, np.eye(self._n_beam), None, tolerance)

        for _ in range(_RETRIES):
            if found.converged:
                break
            if found.point.value > -math.inf:
                start = found.point
            again = self._search(start, self._stretch(start.z), _REACH, tolerance)
            gained = again.point.value > found.point.value + 1e-9 * abs(again.point.value)
            found = again._replace(iterations=found.iterations + again.iterations)
            if not gained:  # the next would start where this did
                break
        return found

    def _search(self, start: Point, stretch: Real, reach: float | None, tolerance: float) -> LocalOptimum:
        """One run of SLSQP. The beam is `stretch` times its variables, which stay within `reach` of their start.

        With no `reach`, `stretch` must be the identity, and the variables stay between −1 and 1.
        """
        n_beam = self._n_beam
        terms = self._terms
        first_beam = self._to_real(start.z)
        first_rates = np.concatenate([start.bs_bits[self._on_bs], start.cloud_bits[self._on_cloud]]) / self._scales
        low = np.zeros(n_beam + len(first_rates))
        high = np.full(n_beam + len(first_rates), math.inf)
        if reach is None:
            low[:n_beam] = -1
            high[:n_beam] = 1
        else:
            terms = terms._replace(forms=stretch.T @ terms.forms @ stretch)
            first_beam = np.linalg.solve(stretch, first_beam)
            low[:n_beam] = first_beam - reach
            high[:n_beam] = first_beam + reach

        found = slsqp(self._functions(terms), np.concatenate([first_beam, first_rates]), low, high, tolerance)
        if not np.isfinite(found.x).all():
            return LocalOptimum(start, converged=False, iterations=found.iterations, echo_cost=math.inf)

        last_beam = found.x[:n_beam]
        point = self._evaluate(stretch @ last_beam, found.x[n_beam:])
        if start.value > point.value:
            point = start
        lost_bits = self._problem.echo_free_bits - self._problem.links(point.z).uplink_bits
        echo_cost = float(found.multipliers[: terms.rows.n_uplinks] @ lost_bits) / (abs(point.value) + TINY)
        within_reach = reach is None or abs(last_beam - first_beam).max() < 0.999 * reach
        return LocalOptimum(point, bool(found.success and within_reach), found.iterations, echo_cost)

    def _functions(self, terms: Terms) -> Evaluate:
        """The cost, which is the price of the power less the weighted rate, and the constraints, with gradients."""
        form_values = np.empty(len(terms.forms))
        form_slopes = np.empty(terms.forms.shape[:2])
        values = np.empty(len(terms.linear))
        transposed = np.empty(terms.linear.shape[::-1])
        jacobian = transposed.T
        power_row = terms.rows.power
        slope = self._slope
        price = self._price

        def at(x: Real) -> tuple[float, Real, Real, Real]:
            evaluate.unchecked(terms, x, form_values, form_slopes, values, transposed)
            if not price:
                return slope.dot(x), slope, values, jacobian
            cost = slope.dot(x) + price * (1 - values[power_row])
            gradient = slope - price * jacobian[power_row]
            return cost, gradient, values, jacobian

        return at

    def _evaluate(self, beam: Real, rates: Real) -> Point:
        """The point for the variables of the beam and of the rates."""
        problem = self._problem
        z = self._to_complex(beam)
        bits = rates * self._scales
        n_bs = len(self._on_bs)
        bs_bits, cloud_bits = np.zeros((2, problem.n_users))
        bs_bits[self._on_bs] = bits[:n_bs]
        cloud_bits[self._on_cloud] = bits[n_bs:]
        point = problem.evaluate_rates(z, bs_bits, cloud_bits, self._assignment)
        if self._assignment is None and beam @ beam > 0.999:
            # The power constraint's tolerance buys a visible rate, being under a cube root. Do not count on it.
            return max(point, problem.evaluate_beam(z), key=lambda each: each.value)
        return point

    def _stretch(self, z: Complex) -> Real:
        """The map from variables in which a unit step changes the beam's power, or an echo's, by about itself."""
        beam = self._to_real(z)
        forms = self._terms.forms
        with_noise = 1 + abs(forms @ beam @ beam)
        relative = named_forms(forms / with_noise[:, None, None], self._problem.n_users)
        curvatures, axes = np.linalg.eigh(relative.echo.mean(0) + relative.clutter)
        return axes / np.sqrt(np.maximum(curvatures, 0) + 1 / (beam @ beam + TINY))

    def _to_real(self, z: Complex) -> Real:
        z = z * np.exp(-1j * np.angle(z[0]))
        return np.concatenate([z.real, z.imag[1:]])

    def _to_complex(self, x: Real) -> Complex:
        z = x[: self._problem.size].astype(complex)
        z.imag[1:] = x[self._problem.size :]
        if z[0].real < 0:
            return -z
        return z
