"""Local optimisation of the exact problem: SciPy's SLSQP with analytic gradients."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from baselines.problem import Assignment, Point, Problem
from jcsmc_gym.system.algebra import TINY, Complex, Real

_RETRIES = 8
_REACH = 0.3
_IDLE = 1e-9
_BITS = 1 / math.log(2)


class Climb(NamedTuple):
    point: Point
    converged: bool
    iterations: int
    echo_cost: float  # the share of the value that the echo takes from binding uplinks, to first order


class Sqp:
    """Variables: the beam's real coordinates, less one for its free phase, then each tier's rates."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._n = problem, 2 * problem.size - 1
        real, imaginary = problem.forms.real, problem.forms.imag
        forms = np.block([[real, -imaginary[:, :, 1:]], [imaginary[:, 1:], real[:, 1:, 1:]]])
        self._forms = forms.reshape(-1, self._n)

    def climb(self, z: Complex, assignment: Assignment | None) -> Climb:
        """The local optimum reached from `z`, with users tied to tiers if an assignment is given."""
        found = self._run(z, assignment, careful=False)
        for _ in range(_RETRIES):
            if found.converged:
                break
            again = self._run(found.point.z if found.point.value > -math.inf else z, assignment, careful=True)
            better = again.point.value >= found.point.value - 1e-7 * abs(found.point.value)
            found = (again if better else found)._replace(iterations=found.iterations + again.iterations)
        return found

    def _run(self, z: Complex, assignment: Assignment | None, careful: bool) -> Climb:
        """`careful` scales the beam's variables to the links' curvature and keeps them near the start."""
        problem, n, k = self._problem, self._n, self._problem.n_users
        active = problem.cap_bits > _IDLE * problem.cap_bits.max()  # an empty queue would pin a variable twice
        on_bs = np.flatnonzero(active if assignment is None else active & assignment)
        on_cloud = np.flatnonzero(active if assignment is None else active & ~assignment)
        bs, cloud = slice(n, n + len(on_bs)), slice(n + len(on_bs), None)
        # user_bits = to_users @ rate variables
        to_users = np.hstack([np.eye(k)[:, on_bs] * problem.bs_scale, np.eye(k)[:, on_cloud] * problem.cloud_scale])
        unit = max(problem.bs_scale * bool(len(on_bs)), problem.cloud_scale * bool(len(on_cloud)), problem.price) or 1.0
        gains = np.concatenate([np.zeros(n), problem.weights @ to_users / unit])
        cpu_cost, price = problem.cpu_cost * problem.bs_scale**3, problem.price / unit
        capped = np.flatnonzero(active & (problem.cap_bits < problem.clear_bits))

        # Rows: uplinks, the cloud link, sensing, power, backlogs. All but the beam's columns and power's are fixed.
        jacobian = np.zeros((k + 3 + len(capped), len(gains)))
        jacobian[:k, n:], jacobian[k, cloud] = -to_users / unit, -problem.cloud_scale / unit
        jacobian[k + 3 :, n:] = -to_users[capped] / unit
        linear = jacobian.copy()
        constant = np.concatenate([problem.clear_bits, np.zeros(3), problem.cap_bits[capped]]) / unit

        start = problem.settle(z, assignment)
        first, reach = self._to_real(start.z), [(-1.0, 1.0)] * n
        if careful:
            stretch = self._stretch(first)
            first = np.linalg.solve(stretch, first)
            reach = [(middle - _REACH, middle + _REACH) for middle in first]

        def constraints(x: Real) -> tuple[Real, Real]:
            beam, rates = stretch.dot(x[:n]) if careful else x[:n], x[bs]
            powers, slopes = self._evaluate(beam)
            logs = np.log(powers[:-4]) * (_BITS / unit)
            log_slopes = slopes[:-4] * (2 * _BITS / unit / powers[:-4, None])
            values = constant + linear.dot(x)
            values[:k] += logs[:k] - logs[k:-1]
            values[k] += logs[-1]
            jacobian[:k, :n], jacobian[k, :n] = log_slopes[:k] - log_slopes[k:-1], log_slopes[-1]
            values[k + 1], jacobian[k + 1, :n] = self._sensing(powers, slopes)
            squares = cpu_cost * rates * rates
            values[k + 2] = 1 - beam.dot(beam) - squares.dot(rates)
            jacobian[k + 2, :n], jacobian[k + 2, bs] = -2 * beam, -3 * squares
            if careful:
                jacobian[:, :n] = jacobian[:, :n] @ stretch
            return values, jacobian

        evaluate = _remember_last(constraints)

        def cost(x: Real) -> tuple[float, Real]:
            if not price:
                return -gains.dot(x), -gains
            values, slopes = evaluate(x)
            return price * (1 - values[k + 2]) - gains.dot(x), -price * slopes[k + 2] - gains

        rates = [start.bs_bits[on_bs] / problem.bs_scale, start.cloud_bits[on_cloud] / problem.cloud_scale]
        found = minimize(
            cost,
            np.concatenate([first, *rates]),
            jac=True,
            method="SLSQP",
            bounds=reach + [(0, None)] * (len(gains) - n),
            constraints={"type": "ineq", "fun": lambda x: evaluate(x)[0], "jac": lambda x: evaluate(x)[1]},
            options={"maxiter": 100, "ftol": 1e-8},
        )
        if not np.isfinite(found.x).all():
            return Climb(start, False, found.nit, math.inf)
        z = self._to_complex(stretch @ found.x[:n] if careful else found.x[:n])
        bs_bits, cloud_bits = (to_users[:, : len(on_bs)] @ found.x[bs], to_users[:, len(on_bs) :] @ found.x[cloud])
        points = [problem.settle_rates(z, bs_bits, cloud_bits, assignment), start]
        if assignment is None and np.vdot(z, z).real > 0.999:
            # The power constraint's tolerance buys a visible rate, being under a cube root. Do not count on it.
            points.append(problem.settle(z))
        point = max(points, key=lambda point: point.value)
        lost_bits = problem.clear_bits - problem.links(point.z)[0]
        echo_cost = float(found.multipliers[:k] @ lost_bits) / (abs(point.value) + TINY)
        inside = not careful or abs(found.x[:n] - first).max() < 0.999 * _REACH
        return Climb(point, bool(found.success and inside), found.nit, echo_cost)

    def _stretch(self, beam: Real) -> Real:
        """The map from variables in which a unit step changes the beam's power, or an echo's, by about itself."""
        powers, forms = self._evaluate(beam)[0], self._forms.reshape(-1, self._n, self._n)
        k = self._problem.n_users
        echoes = (forms[k : 2 * k] / powers[k : 2 * k, None, None]).mean(0) + forms[-4] / powers[-4]
        curvatures, axes = np.linalg.eigh(echoes)
        return axes / np.sqrt(np.maximum(curvatures, 0) + 1 / (beam.dot(beam) + TINY))

    def _evaluate(self, beam: Real) -> tuple[Real, Real]:
        """Each form's value, plus the noise where it is a received power, and half its gradient."""
        slopes = self._forms.dot(beam).reshape(-1, self._n)
        powers = slopes.dot(beam)
        powers[:-3] = np.maximum(powers[:-3], 0.0) + 1.0
        return powers, slopes

    def _sensing(self, powers: Real, slopes: Real) -> tuple[float, Real]:
        """√SINR − √floor, which is nearly linear in the beam, and its gradient."""
        clutter, target, real, imaginary = powers[-4:].tolist()
        lost = (real * real + imaginary * imaginary) / clutter
        root, scale = (math.sqrt(max(target - lost, 1e-12 * self._problem.floor)), self._problem.best_sinr**-0.5)
        factors = np.array([lost / clutter, 1, -2 * real / clutter, -2 * imaginary / clutter])
        return (root - math.sqrt(self._problem.floor)) * scale, factors.dot(slopes[-4:]) * (scale / root)

    def _to_real(self, z: Complex) -> Real:
        z = z * np.exp(-1j * np.angle(z[0]))
        return np.concatenate([z.real, z.imag[1:]])

    def _to_complex(self, x: Real) -> Complex:
        z = x[: self._problem.size].astype(complex)
        z.imag[1:] = x[self._problem.size :]
        return -z if z[0].real < 0 else z


def _remember_last(function: Callable[[Real], Any]) -> Callable[[Real], Any]:
    """SLSQP asks for values and gradients apart, at the same point."""
    last: list[Any] = [None, None]

    def remembered(x: Real) -> Any:
        if (key := x.tobytes()) != last[0]:
            last[:] = key, function(x)
        return last[1]

    return remembered
