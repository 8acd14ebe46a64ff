"""The constraints of (P1) and their gradients, in real variables: the beam's first, then the tiers' rates."""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import Real

_BITS = 1 / math.log(2)


class Terms(NamedTuple):
    """Rows of constraints: each uplink, the cloud link, sensing, power, then any backlogs. All are ≥ 0."""

    forms: Real  # the problem's, then the beam's power; each (n, n) for n variables of the beam
    constant: Real  # (rows,)
    linear: Real  # (rows, variables); 0 for the beam
    n_users: int
    cpu_costs: Real  # of the first rate variables, which are those at the base station
    unit_bits: float  # of the rows of rates
    threshold: float
    best_sinr: float


@kernel
def _evaluate_forms(forms: Real, x: Real, powers: Real, slopes: Real) -> None:
    """xᵀQx for each form, and Qx, which is half its gradient."""
    for f in range(len(forms)):
        powers[f] = 0.0
        for i in range(forms.shape[1]):
            slope = 0.0
            for j in range(forms.shape[2]):
                slope += forms[f, i, j] * x[j]
            slopes[f, i] = slope
            powers[f] += slope * x[i]


@kernel
def _add_log(factor: float, power: float, slope: Real, gradient: Real) -> float:
    """factor·log₂(1 + power), whose gradient is added."""
    received = 1 + max(power, 0.0)
    for i in range(len(slope)):
        gradient[i] += factor * 2 * _BITS * slope[i] / received
    return factor * np.log2(received)


@kernel
def _sensing(terms: Terms, powers: Real, slopes: Real, gradient: Real) -> float:
    """√SINR − √threshold, which is nearly linear in the beam. The forms are clutter, target and cross, in two parts."""
    clutter, target, real, imaginary = 1 + max(powers[0], 0.0), powers[1], powers[2], powers[3]
    lost = (real * real + imaginary * imaginary) / clutter
    root, scale = math.sqrt(max(target - lost, 1e-12 * terms.threshold)), 1 / math.sqrt(terms.best_sinr)
    for i in range(slopes.shape[1]):
        by_loss = (2 * real * slopes[2, i] + 2 * imaginary * slopes[3, i] - lost * slopes[0, i]) / clutter
        gradient[i] = (slopes[1, i] - by_loss) * scale / root
    return (root - math.sqrt(terms.threshold)) * scale


@entry
def evaluate(terms: Terms, x: Real, powers: Real, slopes: Real, values: Real, transposed: Real) -> None:
    """Fill in the constraints' values at x, and the transpose of their Jacobian."""
    jacobian = transposed.T
    k, n, per_unit = terms.n_users, slopes.shape[1], 1 / terms.unit_bits
    _evaluate_forms(terms.forms, x, powers, slopes)
    for row in range(len(values)):
        values[row] = terms.constant[row]
        for i in range(len(x)):
            values[row] += terms.linear[row, i] * x[i]
            jacobian[row, i] = terms.linear[row, i]
    for user in range(k):  # the echo-free rate + log₂((1 + residual) / (1 + echo)) − what both tiers take
        values[user] += _add_log(per_unit, powers[user], slopes[user], jacobian[user])
        values[user] += _add_log(-per_unit, powers[k + user], slopes[k + user], jacobian[user])
    values[k] += _add_log(per_unit, powers[2 * k], slopes[2 * k], jacobian[k])
    values[k + 1] = _sensing(terms, powers[2 * k + 1 :], slopes[2 * k + 1 :], jacobian[k + 1])
    values[k + 2] = 1 - powers[-1]
    for i in range(n):
        jacobian[k + 2, i] = -2 * slopes[-1, i]
    for i in range(len(terms.cpu_costs)):
        values[k + 2] -= terms.cpu_costs[i] * x[n + i] ** 3
        jacobian[k + 2, n + i] = -3 * terms.cpu_costs[i] * x[n + i] ** 2
