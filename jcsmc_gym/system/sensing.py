"""The radar's receive filter, and the beam that serves it best."""

import math

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.system.algebra import (
    TINY,
    Complex,
    Real,
    abs2,
    add_scaled,
    copy,
    dot,
    fill,
    inner,
    norm2,
    normalise,
    scale,
    set_conjugate,
    set_scaled,
    times,
)
from jcsmc_gym.system.links import echoes, sense, sensing_sinr, sensing_terms
from jcsmc_gym.system.propagation import steering_vectors
from jcsmc_gym.system.state import Batch, Slot, System, View, Work, slot_at
from jcsmc_gym.system.subspace import aimed_beam

PATTERN_ANGLES_DEG = np.linspace(-90, 90, 361)
_MOST_STEPS = 2000
_LEVEL = 1e-11  # the squared slope at which a climb ends
_LONGEST_STEP = 0.3  # in radians


@kernel
def mvdr_filter(system: System, slot: Slot, beam: Complex, work: Work, out: Complex) -> complex:
    """w = (B + ccᴴ)⁻¹a(θ₀) = B⁻¹(a − μc), with μ = cᴴB⁻¹a / (1 + cᴴB⁻¹c). Returns μ."""
    echoes(system, slot, beam, work)
    _, cross, loudness = sensing_terms(system, slot, slot.target, work.clutter_echo)
    cancelled = times(cross.conjugate(), 1 / (1 + loudness))
    cleaned = work.target_echo
    copy(cleaned, slot.target)
    add_scaled(cleaned, -cancelled, work.clutter_echo)
    copy(out, cleaned)
    if not system.noma:
        for row in slot.whitener:
            heard = dot(row, cleaned)
            for n in range(len(out)):
                out[n] -= row[n].conjugate() * heard
    return cancelled


@kernel
def loud_direction(system: System, slot: Slot, out: Complex) -> None:
    """The direction of a beam whose clutter echo most resembles the target's: the r with rᴴp = a(θ₀)ᴴB⁻¹c."""
    fill(out, 0j)
    for m in range(len(slot.clutter)):
        likeness = sensing_terms(system, slot, slot.target, slot.clutter[m])[1] * slot.echo_gain[1 + m]
        for n in range(len(out)):
            out[n] += (likeness * slot.clutter[m, n]).conjugate() / math.sqrt(system.noise_w)


@kernel
def sinr_of(system: System, slot: Slot, beam: Complex, work: Work) -> float:
    signal, cross, loudness = sense(system, slot, beam, work)
    return sensing_sinr(signal, cross, loudness)


@kernel
def sensing_slope(system: System, slot: Slot, beam: Complex, work: Work, out: Complex) -> float:
    """The SINR γ = |x|²·aᴴw, for the target's amplitude x. `out` gets ∂ln γ/∂p̄, along the sphere of equal power."""
    mvdr, on_target = work.echo, dot(slot.target, beam)
    cancelled = mvdr_filter(system, slot, beam, work, mvdr)
    passed = max(inner(slot.target, mvdr).real, TINY)
    set_conjugate(out, 1 / (abs2(on_target) + TINY), slot.target)
    set_scaled(out, on_target, out)
    for m in range(len(slot.clutter)):
        pull = (cancelled * slot.echo_gain[1 + m]).conjugate() * inner(slot.clutter[m], mvdr)
        for n in range(len(out)):
            out[n] -= times(pull, 1 / (passed * math.sqrt(system.noise_w))) * slot.clutter[m, n].conjugate()
    add_scaled(out, times(inner(beam, out), -1 / (norm2(beam) + TINY)), beam)
    return abs2(on_target * slot.echo_gain[0]) / system.noise_w * passed


@kernel
def raise_sinr(system: System, slot: Slot, enough: float, best: float, work: Work, out: Complex) -> float:
    """Climb at full power from `work.beam`, with Barzilai and Borwein's step lengths, to the top or to `enough`.

    Any beam whose SINR passes `best` goes to `out`. Returns the best SINR.
    """
    beam, slope, last_slope, step = work.beam, work.vector, work.basis[0], 0.0
    for _ in range(_MOST_STEPS):
        scale(beam, math.sqrt(slot.budget_w / (norm2(beam) + TINY)))
        sinr, steepness = sensing_slope(system, slot, beam, work, slope), norm2(slope)
        if sinr > best:
            best = sinr
            copy(out, beam)
        if sinr >= enough or not steepness * slot.budget_w > _LEVEL:
            break
        longest = _LONGEST_STEP * math.sqrt(slot.budget_w / steepness)
        if step:
            bend = norm2(last_slope) - inner(last_slope, slope).real
            step = min(step * norm2(last_slope) / bend, longest) if bend > 0 else min(2 * step, longest)
        else:
            step = 0.03 * longest
        add_scaled(beam, step + 0j, slope)
        copy(last_slope, slope)
    return best


@kernel
def best_sensing_beam(system: System, slot: Slot, work: Work, out: Complex) -> float:
    """The beam of the highest sensing SINR, and that SINR.

    It climbs from the aimed beam, and again from the beam whose clutter the filter need not reject.
    """
    best, loud = -math.inf, work.vector
    for start in range(2):
        aimed_beam(slot, work.beam)
        if start:
            loud_direction(system, slot, loud)
            normalise(loud)
            add_scaled(work.beam, -inner(loud, work.beam), loud)
        best = raise_sinr(system, slot, math.inf, best, work, out)
    return best


@kernel
def first_beam(system: System, slot: Slot, floor: float, work: Work, out: Complex) -> float:
    """The aimed beam at full power or, where that misses the floor, the best sensing beam; and its SINR."""
    aimed_beam(slot, out)
    scale(out, math.sqrt(slot.budget_w))
    sinr = sinr_of(system, slot, out, work)
    return sinr if sinr >= floor else best_sensing_beam(system, slot, work, out)


def first_beams(view: View, floor: float) -> tuple[Complex, Real]:
    """`first_beam` for each slot. An infinite floor gives the best sensing beams."""
    n_slots = len(view.batch.slots)
    beams, sinrs = np.empty((n_slots, view.scenario.n_antennas), complex), np.empty(n_slots)
    _first_beam_of_each(view.batch, float(floor), beams, sinrs)
    return beams, sinrs


def beampatterns(view: View, beams: Complex, angles_deg: Real) -> Real:
    """|wᴴa(θ)·a(θ)ᵀp|² for each of (slots, N) beams, with a peak of 1."""
    filters = np.empty_like(beams)
    _filter_of_each(view.batch, beams, filters)
    grid = steering_vectors(angles_deg, view.scenario.n_antennas)
    gain = abs((filters.conj() @ grid.T) * (beams @ grid.T)) ** 2
    return gain / (gain.max(-1, keepdims=True) + TINY)


@entry
def _filter_of_each(batch: Batch, beams: Complex, out: Complex) -> None:
    for i in range(len(out)):
        mvdr_filter(batch.block.system, slot_at(batch, i), beams[i], batch.block.work, out[i])


@entry
def _first_beam_of_each(batch: Batch, floor: float, beams: Complex, sinrs: Real) -> None:
    for i in range(len(beams)):
        sinrs[i] = first_beam(batch.block.system, slot_at(batch, i), floor, batch.block.work, beams[i])
