"""SciPy's SLSQP, for small problems whose values and gradients come from one call."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy.optimize import Bounds, minimize

from jcsmc_gym.system.algebra import Real

# `minimize` spends three quarters of its time around SLSQP's compiled core. The core is not public, so it is
# called directly only in the versions where a test has shown that to give the same points.
DIRECT = scipy.__version__.startswith(("1.16.", "1.17."))
_MAX_ITERATIONS = 100
_WANTS_VALUES, _WANTS_GRADIENTS = 1, -1

# From a point to the cost, its gradient, the constraints (all ≥ 0) and their Jacobian in Fortran order.
Evaluate = Callable[[Real], tuple[float, Real, Real, Real]]


class Minimum(NamedTuple):
    x: Real
    success: bool
    iterations: int
    multipliers: Real


def slsqp(evaluate: Evaluate, start: Real, low: Real, high: Real, tolerance: float) -> Minimum:
    if DIRECT:
        return _through_core(evaluate, np.minimum(np.maximum(start, low), high), low, high, tolerance)

    def part(index: int) -> Callable[[Real], Real]:
        return lambda x: np.copy(evaluate(np.array(x, float))[index])

    found = minimize(
        part(0),
        start,
        jac=part(1),
        method="SLSQP",
        bounds=Bounds(low, high),
        constraints={"type": "ineq", "fun": part(2), "jac": part(3)},
        options={"maxiter": _MAX_ITERATIONS, "ftol": tolerance},
    )
    return Minimum(found.x, bool(found.success), found.nit, found.multipliers)


def _through_core(evaluate: Evaluate, x: Real, low: Real, high: Real, tolerance: float) -> Minimum:
    """The core returns whenever it needs the functions at a new x, and goes on from its state."""
    from scipy.optimize._slsqplib import slsqp as resume

    cost, gradient, values, jacobian = evaluate(x)
    m, n = jacobian.shape
    state = dict.fromkeys(("alpha", "f0", "gs", "h1", "h2", "h3", "h4", "t", "t0"), 0.0)
    state |= dict.fromkeys(("exact", "inconsistent", "reset", "iter", "line", "meq", "mode"), 0)
    state |= {"acc": tolerance, "tol": 10 * tolerance, "itermax": _MAX_ITERATIONS, "m": m, "n": n}
    multipliers, indices = np.zeros(m + 2 * n + 2), np.zeros(m + 2 * n + 2, np.int32)
    room = np.zeros(9 * n * n + 3 * m * n + 9 * m + 36 * n + 28)
    low, high = (np.where(np.isfinite(bound), bound, np.nan) for bound in (low, high))  # its mark for no bound
    while True:
        resume(state, cost, gradient, jacobian, values, x, multipliers, low, high, room, indices)
        if state["mode"] == _WANTS_VALUES:
            cost, gradient, values, jacobian = evaluate(x)
        elif state["mode"] != _WANTS_GRADIENTS:
            return Minimum(x, state["mode"] == 0, int(state["iter"]), multipliers[:m])
