"""The radar's MVDR receive filter, and the beampattern."""

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import TINY, Complex, Real, add_scaled, copy, dot, times
from jcsmc_gym.physics.links import echoes, sensing_terms
from jcsmc_gym.physics.propagation import steering_vectors
from jcsmc_gym.physics.state import BatchArrays, Scratch, Slot, SlotBatch, System, scratch_of, slot_at

PATTERN_ANGLES_DEG = np.linspace(-90, 90, 361)


@kernel
def mvdr_filter(system: System, slot: Slot, beam: Complex, scratch: Scratch, out: Complex) -> complex:
    """w = (A_s + ccᴴ)⁻¹a(θ₀) = A_s⁻¹(a − μc), with μ = cᴴA_s⁻¹a / (1 + cᴴA_s⁻¹c). Returns μ."""
    echoes(system, slot, beam, scratch)
    _, cross, clutter_to_noise = sensing_terms(system, slot, slot.target, scratch.clutter_echo)
    cancelled = times(cross.conjugate(), 1 / (1 + clutter_to_noise))
    cleaned = scratch.cleaned
    copy(cleaned, slot.target)
    add_scaled(cleaned, -cancelled, scratch.clutter_echo)
    copy(out, cleaned)
    if system.access.radar_hears_users:
        for row in slot.radar_factor:
            projected = dot(row, cleaned)
            for n in range(len(out)):
                out[n] -= row[n].conjugate() * projected
    return cancelled


def beampatterns(batch: SlotBatch, beams: Complex, angles_deg: Real) -> Real:
    """|wᴴa(θ)·a(θ)ᵀp|² for each of (slots, N) beams, with a peak of 1."""
    filters = np.empty_like(beams)
    _filter_of_each(batch.arrays, beams, filters)
    grid = steering_vectors(angles_deg, batch.scenario.n_antennas)
    gain = abs((filters.conj() @ grid.T) * (beams @ grid.T)) ** 2
    return gain / (gain.max(-1, keepdims=True) + TINY)


@entry
def _filter_of_each(arrays: BatchArrays, beams: Complex, out: Complex) -> None:
    for i in range(len(out)):
        mvdr_filter(arrays.block.system, slot_at(arrays, i), beams[i], scratch_of(arrays), out[i])
