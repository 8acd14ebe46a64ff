"""The constraints of (P1) and their gradients, in real variables: the beam's first, then the tiers' rates."""

import math
from typing import NamedTuple

import numpy as np

from baselines.solvers.forms import Forms, named_forms
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import Real

BITS_PER_NAT = 1 / math.log(2)
POWER_FORM = -1  # the beam's power follows the problem's forms


class Rows(NamedTuple):
    """Where each constraint is. The users' uplinks come first, so user k's is row k. All constraints are ≥ 0."""

    n_uplinks: int
    cloud_link: int
    sensing: int
    power: int  # its value is the share of the budget that is left
    first_backlog: int  # there is one for each user whose demand is limited

    @classmethod
    def of(cls, n_users: int) -> "Rows":
        return cls._make([n_users, *range(n_users, n_users + 4)])


class Terms(NamedTuple):
    """All that the constraints are made of."""

    rows: Rows
    forms: Real  # the problem's, then the beam's power; each (n, n) for n variables of the beam
    constant: Real  # (rows,)
    linear: Real  # (rows, variables); 0 for the beam
    cpu_costs: Real  # of the first rate variables, which are those at the base station
    unit_bits: float  # of the rows of rates
    band_share: float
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
        gradient[i] += factor * 2 * BITS_PER_NAT * slope[i] / received
    return factor * np.log2(received)


@kernel
def _sensing(terms: Terms, power: Forms, slope: Forms, gradient: Real) -> float:
    """√SINR − √threshold, which is nearly linear in the beam."""
    clutter_and_noise = 1 + max(power.clutter, 0.0)
    cross2 = power.cross_real * power.cross_real + power.cross_imaginary * power.cross_imaginary
    lost = cross2 / clutter_and_noise
    root_sinr = math.sqrt(max(power.target - lost, 1e-12 * terms.threshold))
    scale = 1 / math.sqrt(terms.best_sinr)
    for i in range(len(slope.target)):
        cross2_slope = 2 * power.cross_real * slope.cross_real[i] + 2 * power.cross_imaginary * slope.cross_imaginary[i]
        lost_slope = (cross2_slope - lost * slope.clutter[i]) / clutter_and_noise
        gradient[i] = (slope.target[i] - lost_slope) * scale / root_sinr
    return (root_sinr - math.sqrt(terms.threshold)) * scale


@kernel
def _spare_power(terms: Terms, x: Real, beam_power: float, beam_slope: Real, gradient: Real) -> float:
    """The share of the budget that the beam and the CPU leave."""
    n_beam = len(beam_slope)
    spare = 1 - beam_power
    for i in range(n_beam):
        gradient[i] = -2 * beam_slope[i]
    for i in range(len(terms.cpu_costs)):
        rate = x[n_beam + i]
        spare -= terms.cpu_costs[i] * rate**3
        gradient[n_beam + i] = -3 * terms.cpu_costs[i] * rate**2
    return spare


@entry
def evaluate(terms: Terms, x: Real, powers: Real, slopes: Real, values: Real, transposed: Real) -> None:
    """Fill in the constraints' values at x, and the transpose of their Jacobian."""
    rows = terms.rows
    jacobian = transposed.T
    _evaluate_forms(terms.forms, x, powers, slopes)
    power = named_forms(powers, rows.n_uplinks)
    slope = named_forms(slopes, rows.n_uplinks)

    for row in range(len(values)):
        values[row] = terms.constant[row]
        for i in range(len(x)):
            values[row] += terms.linear[row, i] * x[i]
            jacobian[row, i] = terms.linear[row, i]

    # The echo-free rate + b·log₂((1 + leftover) / (1 + echo)) − what both tiers take
    per_uplink_bit = terms.band_share / terms.unit_bits
    for k in range(rows.n_uplinks):
        values[k] += _add_log(per_uplink_bit, power.leftover[k], slope.leftover[k], jacobian[k])
        values[k] += _add_log(-per_uplink_bit, power.echo[k], slope.echo[k], jacobian[k])
    values[rows.cloud_link] += _add_log(1 / terms.unit_bits, power.cloud, slope.cloud, jacobian[rows.cloud_link])
    values[rows.sensing] = _sensing(terms, power, slope, jacobian[rows.sensing])
    values[rows.power] = _spare_power(terms, x, powers[POWER_FORM], slopes[POWER_FORM], jacobian[rows.power])
