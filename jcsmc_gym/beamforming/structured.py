"""The structured beamformer: five numbers, for any number of antennas, users and clutter sources.

docs/beamforming.md derives it, with the same letters. Let G·p be the whole echo of a beamformer p, G_c·p its clutter,
f_k user k's receive filter, and A the covariance of the noise and all users. Three matrices describe the echo:

    F₁ = Σ_k α_k·Gᴴf_k f_kᴴG       `interference`: what passes the users' filters, and so lowers their rates
    F₂ = G_cᴴA_s⁻¹a aᴴA_s⁻¹G_c     `target_like`: clutter that the radar cannot tell from the target, whose vector is a
    F₃ = GᴴA⁻¹G                    `harmless`: echo from directions that no user occupies, which costs them nothing

With e₀ = conj(a)/√N, which points at the target, good directions have the form of a WMMSE step:

    W = (I + λ₁·F₁ + λ₂·F₂)⁻¹
    u = unit(W·e₀),  then u += ν·unit(W·F₃·u)
    v = unit(W·h_d), with the phase at which u and v add coherently at the cloud server
    direction = unit(u + μ·v)

The first four numbers give λ₁, λ₂, ν and μ. The fifth places the power, as threshold.py says.

An echo lowers the rate only at a user with no uplink rate to spare. So α_k has a factor g(z) = 0.02 + 1/(1 + z⁶) for
each limit on the rate that the user can use, where z is its echo-free rate over that limit. The constants were fitted
to give high rates, and the limits are:

    with queues                           1.15 times its backlog over the slot's length
    binary, at the base station           1.1 times its rate if the users there share P_b equally
    binary, in the cloud, for their sum   0.85 times the link's rate with the whole budget
"""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.beamforming.subspace import beam_basis
from jcsmc_gym.beamforming.threshold import headroom_of
from jcsmc_gym.compiling import kernel, layout_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import (
    TINY,
    Complex,
    Real,
    add_scaled,
    combine,
    copy,
    dot,
    fill,
    inner,
    norm2,
    normalise,
    phase,
    scale,
    set_scaled,
    times,
)
from jcsmc_gym.physics.links import best_link_mbps, echo_free_mbps, echoes, sensing_terms, uplink_bits
from jcsmc_gym.physics.state import Scratch, Slot, System

BEAM = layout_of("interference", "target_like", "harmless", "cloud", "power")  # the five numbers
_ROUNDING = 1e-18  # of all the echo: a form with no more than this holds only rounding errors
_LEAST_WEIGHT = 0.02
# Fitted: α_k is halved when its echo-free rate is this multiple of its demand, the CPU's or the link's rate.
_DEMAND_RATIO = 1.15
_CPU_RATIO = 1.1
_LINK_RATIO = 0.85


class BeamMatrices(NamedTuple):
    """What a slot's structured beams are made of, in D = 2 + M coordinates. The three forms have a trace of 1."""

    basis: Complex  # (D, N)
    interference: Complex  # (D, D): F₁, the echo that passes the users' filters
    target_like: Complex  # (D, D): F₂, the clutter echo that resembles the target's
    harmless: Complex  # (D, D): F₃, the echo that passes no user's filter
    cloud: Complex  # (D,)
    filtered: Complex  # (K, D): each basis vector's echo after each user's filter, times the root of its weight
    echoes: Complex  # (D, N); this and the rest are scratch arrays
    factor: Complex  # (D, D)
    vectors: Complex  # (2, D)

    @classmethod
    def empty(cls, scenario: Scenario) -> "BeamMatrices":
        size = scenario.n_clutter + 2
        return cls(
            basis=np.empty((size, scenario.n_antennas), complex),
            interference=np.empty((size, size), complex),
            target_like=np.empty((size, size), complex),
            harmless=np.empty((size, size), complex),
            cloud=np.empty(size, complex),
            filtered=np.empty((scenario.n_users, size), complex),
            echoes=np.empty((size, scenario.n_antennas), complex),
            factor=np.empty((size, size), complex),
            vectors=np.empty((2, size), complex),
        )


@kernel
def build_beam_matrices(system: System, slot: Slot, binary: bool, scratch: Scratch, out: BeamMatrices) -> None:
    """Fill in a slot's matrices. If `binary`, `weigh_interference` must follow.

    A user counts in F₁ as far as it has bits to send.
    """
    beam_basis(slot, out.basis)
    size = len(out.basis)
    likeness = out.vectors[0]
    projected = out.vectors[1]
    rounding = 0.0
    for d in range(size):
        echoes(system, slot, out.basis[d], scratch)
        copy(out.echoes[d], scratch.echo)
        likeness[d] = sensing_terms(system, slot, slot.target, scratch.clutter_echo)[1]
        out.cloud[d] = inner(out.basis[d], slot.cloud)
        rounding += _ROUNDING * norm2(scratch.echo)
    normalise(out.cloud)
    for d in range(size):
        for other in range(size):
            out.interference[d, other] = 0j
            out.target_like[d, other] = likeness[d].conjugate() * likeness[other]
            out.harmless[d, other] = inner(out.echoes[d], out.echoes[other])
    for k in range(len(slot.filters)):
        for d in range(size):
            out.filtered[k, d] = dot(slot.filters[k], out.echoes[d])
            projected[d] = dot(slot.full_factor[k], out.echoes[d])
        _add_outer(out.harmless, -1.0, projected)
    if binary:
        _discount_late_users(system, slot, out.echoes[0], scratch, out.filtered)
    for k in range(len(slot.filters)):
        weight = _interference_weight(echo_free_mbps(system, slot, k), _DEMAND_RATIO * slot.demand_mbps[k])
        scale(out.filtered[k], math.sqrt(weight))
        _add_outer(out.interference, 1.0, out.filtered[k])
    for form in (out.interference, out.target_like, out.harmless):
        _to_unit_trace(form, rounding)


@kernel
def weigh_interference(system: System, slot: Slot, bs_share: Real, matrices: BeamMatrices) -> None:
    """Build F₁ again for binary offloading, where a user counts only as far as its tier could serve more of it."""
    n_at_bs = 0.0
    to_cloud_mbps = 0.0
    for k in range(len(bs_share)):
        n_at_bs += bs_share[k]
        sent_mbps = min(echo_free_mbps(system, slot, k), slot.demand_mbps[k])
        to_cloud_mbps += (1 - bs_share[k]) * sent_mbps
    each_at_bs_mbps = (slot.budget_w / (max(n_at_bs, 1.0) * system.cpu_w_per_mbps3)) ** (1 / 3)
    cloud_weight = _interference_weight(to_cloud_mbps, _LINK_RATIO * best_link_mbps(system, slot))

    for row in matrices.interference:
        fill(row, 0j)
    for k in range(len(bs_share)):
        if bs_share[k] == 0:
            weight = cloud_weight
        else:
            at_bs_mbps = each_at_bs_mbps / math.sqrt(system.cpu_load[k])
            weight = _interference_weight(echo_free_mbps(system, slot, k), _CPU_RATIO * at_bs_mbps)
        _add_outer(matrices.interference, weight, matrices.filtered[k])
    _to_unit_trace(matrices.interference, 0.0)


@kernel
def structured_direction(
    matrices: BeamMatrices, lambda1: float, lambda2: float, nu: float, mu: float, out: Complex
) -> None:
    """The unit-norm direction, by the equations at the top of this file."""
    size = len(matrices.basis)
    u = matrices.vectors[0]
    v = matrices.vectors[1]

    # W⁻¹ = I + λ₁·F₁ + λ₂·F₂, and its Cholesky factor
    for d in range(size):
        for other in range(d + 1):
            matrices.factor[d, other] = times(matrices.interference[d, other], lambda1)
            matrices.factor[d, other] += times(matrices.target_like[d, other], lambda2)
        matrices.factor[d, d] += 1
    _cholesky(matrices.factor)

    # u = unit(W·e₀)
    fill(u, 0j)
    u[0] = 1
    _solve_to_unit(matrices.factor, u)

    # u += ν·unit(W·F₃·u)
    for d in range(size):
        v[d] = dot(matrices.harmless[d], u)
    _solve_to_unit(matrices.factor, v)
    add_scaled(u, nu + 0j, v)

    # u += μ·unit(W·h_d), in phase at the cloud server
    copy(v, matrices.cloud)
    _solve_to_unit(matrices.factor, v)
    add_scaled(u, times(phase(inner(matrices.cloud, u)), mu), v)

    combine(u, matrices.basis, out)
    normalise(out)


@kernel
def direction_at(matrices: BeamMatrices, point: Real, headroom: float, out: Complex) -> None:
    """The unit-norm direction for the first four of five numbers in [−1, 1].

    λ₁ runs from e⁻⁴ to e¹², λ₂ from e⁻⁵ to e¹¹, ν from −3 to 3, and μ from 0 to 1.1·√headroom. These ranges were chosen
    by experiment. μ grows with the `headroom`, since a low threshold leaves more of the budget for the cloud.
    """
    lambda1 = math.exp(8 * point[BEAM.interference] + 4)
    lambda2 = math.exp(8 * point[BEAM.target_like] + 3)
    mu = 1.1 * math.sqrt(headroom) * ((point[BEAM.cloud] + 1) / 2) ** 2
    nu = 3 * point[BEAM.harmless] * abs(point[BEAM.harmless])
    structured_direction(matrices, lambda1, lambda2, nu, mu, out)


@kernel
def _interference_weight(uplink_mbps: float, usable_mbps: float) -> float:
    """A factor of α_k: 0.02 + 1/(1 + z⁶), where z is the user's uplink rate over the rate that it can use."""
    z = min(uplink_mbps / (usable_mbps + TINY), 10.0)
    return _LEAST_WEIGHT + 1 / (1 + z**6)


@kernel
def _discount_late_users(system: System, slot: Slot, echo_of_e0: Complex, scratch: Scratch, filtered: Complex) -> None:
    """Multiply α_k by ρ_k^(−1/4), for the leftover ρ_k of e₀ at the threshold. Amplitudes get the root of that.

    Users that SIC decodes late receive most of the echo, but their rate falls only with its logarithm. This was fitted
    for binary offloading under NOMA, where single users limit the rate. Under SDMA it changes nothing, as all ρ_k are
    equal.
    """
    power_w = slot.budget_w / (headroom_of(system, slot, 10 ** (system.threshold_db / 10)) + TINY)
    set_scaled(scratch.echo, math.sqrt(power_w) + 0j, echo_of_e0)
    uplink_bits(system, slot, scratch.echo, scratch)
    for k in range(len(filtered)):
        scale(filtered[k], scratch.leftover_echo[k] ** (-1 / 8))


@kernel
def _add_outer(form: Complex, factor: float, row: Complex) -> None:
    """form += factor·rowᴴrow"""
    for d in range(len(row)):
        add_scaled(form[d], times(row[d].conjugate(), factor), row)


@kernel
def _to_unit_trace(form: Complex, rounding: float) -> None:
    """Scale a form to a trace of 1. One whose trace is far below `rounding` stays near 0."""
    trace = rounding + TINY
    for d in range(len(form)):
        trace += abs(form[d, d].real)
    for d in range(len(form)):
        scale(form[d], 1 / trace)


@kernel
def _cholesky(matrix: Complex) -> None:
    """The lower triangle becomes L, with LLᴴ the matrix. The diagonal holds its inverse."""
    for d in range(len(matrix)):
        for other in range(d):
            rest = matrix[d, other] - inner(matrix[other, :other], matrix[d])
            matrix[d, other] = times(rest, matrix[other, other].real)
        pivot = matrix[d, d] - inner(matrix[d, :d], matrix[d])
        matrix[d, d] = 1 / math.sqrt(max(pivot.real, 1.0))  # the matrix is I or more, so `max` only undoes rounding


@kernel
def _solve_to_unit(factor: Complex, vector: Complex) -> None:
    """vector = unit(W·vector), given the Cholesky factor of W⁻¹."""
    for d in range(len(vector)):  # forward substitution
        rest = vector[d] - dot(factor[d, :d], vector)
        vector[d] = times(rest, factor[d, d].real)
    for d in range(len(vector) - 1, -1, -1):  # back substitution
        vector[d] = times(vector[d], factor[d, d].real)
        for other in range(d):
            vector[other] -= factor[d, other].conjugate() * vector[d]
    normalise(vector)
