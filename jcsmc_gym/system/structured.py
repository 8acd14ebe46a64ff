"""A beam from five numbers, for any number of antennas, users and clutter sources.

In the beam subspace, with e₀ the aimed beam, good beams have the form of a WMMSE step:

    M = I + λ₁·leak + λ₂·loud
    u = unit(M⁻¹e₀),  then u += ν·unit(M⁻¹·unheard·u)
    v = unit(M⁻¹·cloud), turned so that the cloud hears u and v in phase
    direction = unit(u + μ·v)

The fifth number places the power between the least that meets the floor and the budget.
"""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.system.algebra import (
    TINY,
    Complex,
    Real,
    abs2,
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
from jcsmc_gym.system.links import echoes, sense, sensing_terms
from jcsmc_gym.system.scenario import Scenario
from jcsmc_gym.system.sensing import sinr_of
from jcsmc_gym.system.state import Slot, System, Work
from jcsmc_gym.system.subspace import beam_basis

_HALVINGS = 12


class Structure(NamedTuple):
    """What a slot's structured beams are made of, in D = 2 + M coordinates. The three forms have a trace of 1."""

    basis: Complex  # (D, N)
    leak: Complex  # (D, D): the echo that the users' filters hear; with binary offloading, mostly the weak users'
    loud: Complex  # (D, D): the clutter that resembles the target
    unheard: Complex  # (D, D): the echo that no user's filter hears
    cloud: Complex  # (D,)
    echoes: Complex  # (D, N); from here on, room to work
    factor: Complex  # (D, D)
    vectors: Complex  # (2, D)

    @classmethod
    def empty(cls, scenario: Scenario) -> "Structure":
        size = scenario.n_clutter + 2
        beams, forms = np.empty((2, size, scenario.n_antennas), complex), np.empty((4, size, size), complex)
        vectors = np.empty((3, size), complex)
        return cls(beams[0], forms[0], forms[1], forms[2], vectors[0], beams[1], forms[3], vectors[1:])


@kernel
def work_out(system: System, slot: Slot, binary: bool, work: Work, out: Structure) -> None:
    beam_basis(slot, out.basis)
    likeness, size = out.vectors[0], len(out.basis)
    for d in range(size):
        echoes(system, slot, out.basis[d], work)
        copy(out.echoes[d], work.echo)
        likeness[d] = sensing_terms(system, slot, slot.target, work.clutter_echo)[1]
        out.cloud[d] = inner(out.basis[d], slot.cloud)
    normalise(out.cloud)
    for d in range(size):
        for other in range(size):
            out.leak[d, other], out.loud[d, other] = 0j, likeness[d].conjugate() * likeness[other]
            out.unheard[d, other] = inner(out.echoes[d], out.echoes[other])
    for k in range(len(slot.filters)):
        _add_heard(slot.filters[k], out.echoes, _need(system, slot, k) if binary else 1.0, out.vectors[0], out.leak)
        _add_heard(slot.whitener[k], out.echoes, -1.0, out.vectors[0], out.unheard)
    _to_unit_trace(out.leak)
    _to_unit_trace(out.loud)
    _to_unit_trace(out.unheard)


@kernel
def structured_direction(
    parts: Structure, leak: float, loud: float, unheard: float, cloud: float, out: Complex
) -> None:
    """The unit beam for λ₁ = leak, λ₂ = loud, ν = unheard and μ = cloud."""
    u, v, size = parts.vectors[0], parts.vectors[1], len(parts.basis)
    for d in range(size):
        for other in range(d + 1):
            parts.factor[d, other] = times(parts.leak[d, other], leak) + times(parts.loud[d, other], loud)
        parts.factor[d, d] += 1
    _cholesky(parts.factor)
    fill(u, 0j)
    u[0] = 1
    _solve_to_unit(parts.factor, u)
    for d in range(size):
        v[d] = dot(parts.unheard[d], u)
    _solve_to_unit(parts.factor, v)
    add_scaled(u, unheard + 0j, v)
    copy(v, parts.cloud)
    _solve_to_unit(parts.factor, v)
    add_scaled(u, times(phase(inner(parts.cloud, u)), cloud), v)
    combine(u, parts.basis, out)
    normalise(out)


@kernel
def direction_at(parts: Structure, point: Real, headroom: float, out: Complex) -> None:
    """The unit beam for the first four of five numbers in [−1, 1].

    μ grows with the `headroom`, so that the fourth number sets the cloud's share of the budget whatever the floor.
    """
    leak, loud = math.exp(8 * point[0] + 4), math.exp(8 * point[1] + 3)
    cloud = 1.1 * math.sqrt(headroom) * ((point[3] + 1) / 2) ** 2
    structured_direction(parts, leak, loud, 3 * point[2] * abs(point[2]), cloud, out)


@kernel
def headroom_of(system: System, slot: Slot, floor: float) -> float:
    """The SINR of the aimed beam at full power with no clutter, over the floor."""
    return abs2(slot.echo_gain[0]) * len(slot.target) ** 2 * slot.budget_w / (system.noise_w * floor)


@kernel
def power_at_w(least_w: float, budget_w: float, level: float) -> float:
    """The power for the fifth number. Steps are finer near the least, where most good beams are."""
    return least_w + (budget_w - least_w) * ((level + 1) / 2) ** 3


@kernel
def least_power_w(system: System, slot: Slot, direction: Complex, floor: float, work: Work) -> float:
    """The power ρ at which a unit beam just meets the floor: the root of ρT − ρ²|X|²/(1 + ρC) = floor."""
    signal, cross, loudness = sense(system, slot, direction, work)
    square, linear = max(signal * loudness - abs2(cross), 0.0), signal - floor * loudness
    root = math.sqrt(linear * linear + 4 * square * floor)
    return 2 * floor / (linear + root) if linear > 0 else (root - linear + TINY) / (2 * square + TINY * TINY)


@kernel
def fall_back(system: System, slot: Slot, floor: float, best: Complex, work: Work, beam: Complex) -> None:
    """Turn a unit beam toward the `best` sensing beam just until it meets the floor at full power, by bisection.

    If not even that one meets it, that one is taken.
    """
    start, turn = work.beam, phase(inner(beam, best))
    set_scaled(start, times(turn, math.sqrt(slot.budget_w)), beam)
    short, enough = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (short + enough) / 2
        _blend(start, best, middle, slot.budget_w, beam)
        if sinr_of(system, slot, beam, work) >= floor:
            enough = middle
        else:
            short = middle
    _blend(start, best, enough, slot.budget_w, beam)


@kernel
def _blend(start: Complex, end: Complex, share: float, power_w: float, out: Complex) -> None:
    set_scaled(out, 1 - share + 0j, start)
    add_scaled(out, share + 0j, end)
    scale(out, math.sqrt(power_w / (norm2(out) + TINY)))


@kernel
def _need(system: System, slot: Slot, k: int) -> float:
    """How much a user's uplink matters. Tied to the CPU, one with more than an even share of it has rate to spare."""
    even_mbps = (slot.budget_w / (len(slot.weights) * system.cpu_w_per_mbps3)) ** (1 / 3)
    clear_mbps = system.bandwidth_mhz * np.log2(max(slot.clear_gain[k], 1.0))
    return 0.02 + 1 / (1 + min(clear_mbps / (1.3 * even_mbps + TINY), 10.0) ** 8)


@kernel
def _add_heard(row: Complex, echoes: Complex, factor: float, heard: Complex, form: Complex) -> None:
    """form += factor·hᴴh, where h_d is what the filter `row` hears of the echo of coordinate d."""
    for d in range(len(heard)):
        heard[d] = dot(row, echoes[d])
    for d in range(len(heard)):
        add_scaled(form[d], times(heard[d].conjugate(), factor), heard)


@kernel
def _to_unit_trace(form: Complex) -> None:
    trace = TINY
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
        matrix[d, d] = 1 / math.sqrt(max((matrix[d, d] - inner(matrix[d, :d], matrix[d])).real, 1.0))


@kernel
def _solve_to_unit(factor: Complex, vector: Complex) -> None:
    """vector = unit(M⁻¹·vector), given M's factor."""
    for d in range(len(vector)):
        vector[d] = times(vector[d] - dot(factor[d, :d], vector), factor[d, d].real)
    for d in range(len(vector) - 1, -1, -1):
        vector[d] = times(vector[d], factor[d, d].real)
        for other in range(d):
            vector[other] -= factor[d, other].conjugate() * vector[d]
    normalise(vector)
