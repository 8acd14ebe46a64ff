"""SciPy's SLSQP, for small problems whose values and gradients come from one call."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from jcsmc_gym.physics.algebra import Real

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
    """`minimize` spends three quarters of its time around SLSQP's compiled core, so that is called directly."""
    if (index_type := _cores_index_type()) is None:
        return _through_minimize(evaluate, start, low, high, tolerance)
    return _through_core(evaluate, start, low, high, tolerance, index_type)


@cache
def _cores_index_type() -> type | None:
    """The core is not public. Returns the type of integer with which it agrees with `minimize`, if any."""

    def nearest_in_disc(x: Real) -> tuple[float, Real, Real, Real]:
        offset = x - [2.0, 1.0, -1.0]
        constraints, jacobian = np.array([1 - x @ x, x[0] + 5]), np.asfortranarray([-2 * x, [1.0, 0, 0]])
        return float(offset @ offset), 2 * offset, constraints, jacobian

    problem = nearest_in_disc, np.full(3, 0.1), np.array([-1, -np.inf, 0]), np.array([0.8, np.inf, np.inf]), 1e-9
    expected = _through_minimize(*problem)
    for index_type in (np.int64, np.int32):  # the longer first, so that no try can write past the array's end
        with suppress(Exception):  # a private interface may change in any way
            pairs: Any = zip(_through_core(*problem, index_type), expected, strict=True)
            if all(np.allclose(core, public, rtol=1e-9, atol=1e-12) for core, public in pairs):
                return index_type
    logging.getLogger(__name__).warning("This SciPy has another core of SLSQP, so `optimum` takes twice as long.")
    return None


def _through_minimize(evaluate: Evaluate, start: Real, low: Real, high: Real, tolerance: float) -> Minimum:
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


def _through_core(
    evaluate: Evaluate, start: Real, low: Real, high: Real, tolerance: float, index_type: type
) -> Minimum:
    """The core returns whenever it needs the functions at a new x, and goes on from its state."""
    from scipy.optimize._slsqplib import slsqp as resume

    x = np.minimum(np.maximum(start, low), high)
    cost, gradient, values, jacobian = evaluate(x)
    m, n = jacobian.shape
    state = dict.fromkeys(("alpha", "f0", "gs", "h1", "h2", "h3", "h4", "t", "t0"), 0.0)
    state |= dict.fromkeys(("exact", "inconsistent", "reset", "iter", "line", "meq", "mode"), 0)
    state |= {"acc": tolerance, "tol": 10 * tolerance, "itermax": _MAX_ITERATIONS, "m": m, "n": n}
    multipliers, indices = np.zeros(m + 2 * n + 2), np.zeros(m + 2 * n + 2, index_type)
    room = np.zeros(9 * n * n + 3 * m * n + 9 * m + 36 * n + 28)
    low, high = (np.where(np.isfinite(bound), bound, np.nan) for bound in (low, high))  # its mark for no bound
    while True:
        resume(state, cost, gradient, jacobian, values, x, multipliers, low, high, room, indices)
        if state["mode"] == _WANTS_VALUES:
            cost, gradient, values, jacobian = evaluate(x)
        elif state["mode"] != _WANTS_GRADIENTS:
            return Minimum(x, state["mode"] == 0, int(state["iter"]), multipliers[:m])
