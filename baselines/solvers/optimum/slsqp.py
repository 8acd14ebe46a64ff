"""SciPy's SLSQP, for small problems whose values and gradients come from one call."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from jcsmc_gym.physics.algebra import Real

_MAX_ITERATIONS = 100

# The modes in which SLSQP's core returns. Any other is a failure.
_CONVERGED = 0
_WANTS_VALUES = 1
_WANTS_GRADIENTS = -1

# From a point to the cost, its gradient, the constraints (all ≥ 0) and their Jacobian in Fortran order.
Evaluate = Callable[[Real], tuple[float, Real, Real, Real]]


class Minimum(NamedTuple):
    x: Real
    success: bool
    iterations: int
    multipliers: Real  # of the constraints


def slsqp(evaluate: Evaluate, start: Real, low: Real, high: Real, tolerance: float) -> Minimum:
    """The local minimum from `start`, with each variable between `low` and `high`.

    `minimize` spends three quarters of its time around SLSQP's compiled core, so that is called directly if possible.
    """
    index_type = _cores_index_type()
    if index_type is None:
        return _through_minimize(evaluate, start, low, high, tolerance)
    return _through_core(evaluate, start, low, high, tolerance, index_type)


@cache
def _cores_index_type() -> type | None:
    """The type of integer with which the core, which is not public, agrees with `minimize`, or None."""
    start = np.full(3, 0.1)
    low = np.array([-1, -np.inf, 0])
    high = np.array([0.8, np.inf, np.inf])
    tolerance = 1e-9
    expected = _through_minimize(_nearest_in_ball, start, low, high, tolerance)
    for index_type in (np.int64, np.int32):  # the longer first, so that no try can write past the array's end
        with suppress(Exception):  # a private interface may change in any way
            found = _through_core(_nearest_in_ball, start, low, high, tolerance, index_type)
            if _agree(found, expected):
                return index_type
    logging.getLogger(__name__).warning("This SciPy has another core of SLSQP, so `optimum` takes twice as long.")
    return None


def _nearest_in_ball(x: Real) -> tuple[float, Real, Real, Real]:
    """A small problem on which to check the core."""
    offset = x - [2.0, 1.0, -1.0]
    constraints = np.array([1 - x @ x, x[0] + 5])
    jacobian = np.asfortranarray([-2 * x, [1.0, 0, 0]])
    return float(offset @ offset), 2 * offset, constraints, jacobian


def _agree(found: Minimum, expected: Minimum) -> bool:
    return (
        found.success == expected.success
        and found.iterations == expected.iterations
        and np.allclose(found.x, expected.x, rtol=1e-9, atol=1e-12)
        and np.allclose(found.multipliers, expected.multipliers, rtol=1e-9, atol=1e-12)
    )


def _through_minimize(evaluate: Evaluate, start: Real, low: Real, high: Real, tolerance: float) -> Minimum:
    def result_at(index: int) -> Callable[[Real], Real]:
        """A function that gives a copy of one of the results of `evaluate`, which uses its arrays again."""
        return lambda x: np.copy(evaluate(np.array(x, float))[index])

    cost, gradient, constraints, jacobian = (result_at(index) for index in range(4))
    found = minimize(
        cost,
        start,
        jac=gradient,
        method="SLSQP",
        bounds=Bounds(low, high),
        constraints={"type": "ineq", "fun": constraints, "jac": jacobian},
        options={"maxiter": _MAX_ITERATIONS, "ftol": tolerance},
    )
    return Minimum(found.x, bool(found.success), found.nit, found.multipliers)


def _through_core(
    evaluate: Evaluate, start: Real, low: Real, high: Real, tolerance: float, index_type: type
) -> Minimum:
    """Drive the core, which returns whenever it needs the functions at a new x, and then goes on from its state."""
    from scipy.optimize._slsqplib import slsqp as resume

    x = np.minimum(np.maximum(start, low), high)
    cost, gradient, values, jacobian = evaluate(x)
    m, n = jacobian.shape  # constraints and variables

    state = dict.fromkeys(("alpha", "f0", "gs", "h1", "h2", "h3", "h4", "t", "t0"), 0.0)
    state |= dict.fromkeys(("exact", "inconsistent", "reset", "iter", "line", "meq", "mode"), 0)
    state |= {"acc": tolerance, "tol": 10 * tolerance, "itermax": _MAX_ITERATIONS, "m": m, "n": n}
    multipliers = np.zeros(m + 2 * n + 2)
    indices = np.zeros(m + 2 * n + 2, index_type)
    # At least the size that SciPy gives the core when there are no equality constraints.
    matrix_entries = 9 * n * n + 3 * m * n
    vector_entries = 9 * m + 36 * n + 28
    workspace = np.zeros(matrix_entries + vector_entries)
    # The core takes NaN for no bound.
    low = np.where(np.isfinite(low), low, np.nan)
    high = np.where(np.isfinite(high), high, np.nan)

    while True:
        resume(state, cost, gradient, jacobian, values, x, multipliers, low, high, workspace, indices)
        if state["mode"] == _WANTS_VALUES:
            cost, gradient, values, jacobian = evaluate(x)
        elif state["mode"] != _WANTS_GRADIENTS:  # `evaluate` has given those with the values
            return Minimum(x, state["mode"] == _CONVERGED, int(state["iter"]), multipliers[:m])
