"""The few directions in which a beam has any effect."""

import math

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import Complex, dot, normalise, orthonormalise, phase, set_conjugate, set_scaled
from jcsmc_gym.physics.state import BatchArrays, Slot, SlotBatch, slot_at


@kernel
def target_beam(slot: Slot, out: Complex) -> None:
    """The unit beam conj(a(θ₀))/√N, which puts most power on the target."""
    set_conjugate(out, 1 / math.sqrt(len(out)), slot.target)


@kernel
def aligned_cloud(slot: Slot, out: Complex) -> None:
    """The cloud channel, turned so that its overlap with the target beamformer is real. No rate changes."""
    set_scaled(out, phase(dot(slot.target, slot.cloud).conjugate()), slot.cloud)


@kernel
def beam_basis(slot: Slot, out: Complex) -> None:
    """The rows [target, cloud, clutter], orthonormalised. A row that adds no direction is 0."""
    target_beam(slot, out[0])
    aligned_cloud(slot, out[1])
    normalise(out[1])
    for m in range(len(slot.clutter)):
        set_conjugate(out[2 + m], 1 / math.sqrt(len(slot.target)), slot.clutter[m])
    orthonormalise(out)


def bases_of(batch: SlotBatch) -> Complex:
    """The `beam_basis` of each slot, in the shape (slots, 2 + M, N)."""
    n_slots = len(batch.arrays.indices)
    bases = np.empty((n_slots, 2 + batch.scenario.n_clutter, batch.scenario.n_antennas), complex)
    _basis_of_each(batch.arrays, bases)
    return bases


@entry
def _basis_of_each(arrays: BatchArrays, out: Complex) -> None:
    for i in range(len(out)):
        beam_basis(slot_at(arrays, i), out[i])
