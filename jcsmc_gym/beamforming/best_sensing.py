"""The beamformer with the highest sensing SINR, found by gradient ascent."""

import math

import numpy as np

from jcsmc_gym.beamforming.subspace import target_beam
from jcsmc_gym.compiling import entry, kernel, large_kernel
from jcsmc_gym.physics.algebra import (
    FAINT_GAIN,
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
from jcsmc_gym.physics.links import sensing_sinr, sensing_terms, sensing_terms_of
from jcsmc_gym.physics.sensing import mvdr_filter
from jcsmc_gym.physics.state import BatchArrays, Scratch, Slot, SlotBatch, System, scratch_of, slot_at

_MOST_STEPS = 2000
_FLAT = 1e-11  # the squared gradient at which the ascent ends
_LONGEST_STEP = 0.3  # in radians
_FIRST_STEP = 0.03  # of the longest one


@large_kernel
def target_like_direction(system: System, slot: Slot, out: Complex) -> None:
    """The direction of a beam whose clutter echo most resembles the target's: the r with rᴴp = a(θ₀)ᴴA_s⁻¹c.

    Clutter with no echo at all gives the direction that equally faint sources would.
    """
    fill(out, 0j)
    is_faint = norm2(slot.echo_gain[1:]) < FAINT_GAIN
    for m in range(len(slot.clutter)):
        gain = slot.echo_gain[1 + m]
        if is_faint:
            gain = complex(math.sqrt(FAINT_GAIN))
        likeness = sensing_terms(system, slot, slot.target, slot.clutter[m])[1] * gain
        for n in range(len(out)):
            out[n] += (likeness * slot.clutter[m, n]).conjugate() / math.sqrt(system.noise_w)


@large_kernel
def sinr_of(system: System, slot: Slot, beam: Complex, scratch: Scratch) -> float:
    signal, cross, clutter_to_noise = sensing_terms_of(system, slot, beam, scratch)
    return sensing_sinr(signal, cross, clutter_to_noise)


@kernel
def sensing_gradient(system: System, slot: Slot, beam: Complex, scratch: Scratch, out: Complex) -> float:
    """The SINR γ = |x|²·aᴴw, for the target's amplitude x. `out` gets ∂ln γ/∂p̄, along the sphere of equal power."""
    mvdr = scratch.mvdr
    on_target = dot(slot.target, beam)
    cancelled = mvdr_filter(system, slot, beam, scratch, mvdr)
    passed = max(inner(slot.target, mvdr).real, TINY)
    set_conjugate(out, 1 / (abs2(on_target) + TINY), slot.target)
    set_scaled(out, on_target, out)
    for m in range(len(slot.clutter)):
        pull = (cancelled * slot.echo_gain[1 + m]).conjugate() * inner(slot.clutter[m], mvdr)
        for n in range(len(out)):
            out[n] -= times(pull, 1 / (passed * math.sqrt(system.noise_w))) * slot.clutter[m, n].conjugate()
    add_scaled(out, times(inner(beam, out), -1 / (norm2(beam) + TINY)), beam)
    gain = slot.echo_gain[0]
    if abs2(gain) < FAINT_GAIN:  # at 0, no beam would count as better than another
        gain = complex(math.sqrt(FAINT_GAIN))
    return abs2(on_target * gain) / system.noise_w * passed


@kernel
def _next_step(last_step: float, longest: float, last_gradient: Complex, gradient: Complex) -> float:
    """Barzilai and Borwein's step size, or twice the last one where the SINR is not concave."""
    if last_step == 0:
        return _FIRST_STEP * longest
    curvature = norm2(last_gradient) - inner(last_gradient, gradient).real
    if curvature > 0:
        return min(last_step * norm2(last_gradient) / curvature, longest)
    return min(2 * last_step, longest)


@large_kernel
def raise_sinr(system: System, slot: Slot, enough: float, best: float, scratch: Scratch, out: Complex) -> float:
    """Gradient ascent at full power from `scratch.beam`, with Barzilai–Borwein steps, until the SINR is `enough`.

    Any beam whose SINR passes `best` goes to `out`. Returns the best SINR.
    """
    beam = scratch.beam
    gradient = scratch.vector
    last_gradient = scratch.last_gradient
    step = 0.0
    for _ in range(_MOST_STEPS):
        scale(beam, math.sqrt(slot.budget_w / (norm2(beam) + TINY)))
        sinr = sensing_gradient(system, slot, beam, scratch, gradient)
        gradient2 = norm2(gradient)
        if sinr > best:
            best = sinr
            copy(out, beam)
        has_slope = gradient2 * slot.budget_w > _FLAT  # false for NaN too
        if sinr >= enough or not has_slope:
            break

        longest = _LONGEST_STEP * math.sqrt(slot.budget_w / gradient2)
        step = _next_step(step, longest, last_gradient, gradient)
        add_scaled(beam, step + 0j, gradient)
        copy(last_gradient, gradient)
    return best


@large_kernel
def best_sensing_beam(system: System, slot: Slot, scratch: Scratch, out: Complex) -> float:
    """Write the beam of the highest sensing SINR to `out`, and return that SINR.

    The ascent starts from the target beamformer, and again from that beamformer without its `target_like_direction`.
    """
    target_beam(slot, scratch.beam)
    best = raise_sinr(system, slot, math.inf, -math.inf, scratch, out)

    target_beam(slot, scratch.beam)
    target_like = scratch.vector
    target_like_direction(system, slot, target_like)
    normalise(target_like)
    add_scaled(scratch.beam, -inner(target_like, scratch.beam), target_like)
    return raise_sinr(system, slot, math.inf, best, scratch, out)


@large_kernel
def feasible_beam(system: System, slot: Slot, threshold: float, scratch: Scratch, out: Complex) -> float:
    """The target beamformer at full power if it meets the threshold, else the best sensing one. Returns its SINR."""
    target_beam(slot, out)
    scale(out, math.sqrt(slot.budget_w))
    sinr = sinr_of(system, slot, out, scratch)
    if sinr >= threshold:
        return sinr
    return best_sensing_beam(system, slot, scratch, out)


def feasible_beams(batch: SlotBatch, threshold: float) -> tuple[Complex, Real]:
    """Each slot's `feasible_beam`, (slots, N), and its SINR. An infinite threshold gives the best sensing beams."""
    n_slots = len(batch.arrays.indices)
    beams = np.empty((n_slots, batch.scenario.n_antennas), complex)
    sinrs = np.empty(n_slots)
    _feasible_beam_of_each(batch.arrays, float(threshold), beams, sinrs)
    return beams, sinrs


@entry
def _feasible_beam_of_each(arrays: BatchArrays, threshold: float, beams: Complex, sinrs: Real) -> None:
    for i in range(len(beams)):
        sinrs[i] = feasible_beam(arrays.block.system, slot_at(arrays, i), threshold, scratch_of(arrays), beams[i])
