"""The Cramér–Rao bound (CRB) of the target's angle θ₀, from one snapshot of an echo whose complex gain is unknown.

The derivative of the steering vector a is jπ·cos θ₀·d, where d_n = n·a_n. Any multiple of a in the echo's derivative
looks like a change of the gain, and so says nothing about the angle. With C = A_s + ccᴴ, that leaves

    CRB = 1 / (2π²·cos²θ₀·spread·γ)        spread = (dᴴC⁻¹d − |aᴴC⁻¹d|² / aᴴC⁻¹a) / aᴴC⁻¹a

In white noise, the spread is the variance of the antennas' indices, (N² − 1)/12.
"""

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import Complex, Real, abs2, norm2, times
from jcsmc_gym.physics.links import LOWEST_SINR, decibels, echoes, sensing_sinr, sensing_terms
from jcsmc_gym.physics.state import BatchArrays, Slot, SlotBatch, System, scratch_of, slot_at

_NO_ECHO_DB = 10 * np.log10(LOWEST_SINR) + 1e-9  # with room for rounding
_ROUNDING = 1e-14  # where terms cancel, a remainder below this share of them counts as 0


def angle_bounds_rad2(batch: SlotBatch, beams: Complex, reported_sinr_db: Real | None = None) -> Real:
    """The CRB for each of (slots, N) beams. It is infinite where the echo says nothing about the angle.

    `reported_sinr_db` takes the place of the beams' own γ, as if the target's echo were stronger or weaker.
    """
    sinr_db: Real = np.empty(len(beams))
    spread = np.empty(len(beams))
    _terms_of_each(batch.arrays, beams, sinr_db, spread)
    if reported_sinr_db is not None:
        sinr_db = reported_sinr_db

    target_deg = batch.arrays.block.geometry.target_deg
    target_deg = target_deg[batch.arrays.indices % len(target_deg)]
    cosine2 = np.cos(np.radians(target_deg)) ** 2
    information_per_sinr = 2 * np.pi**2 * cosine2 * spread

    is_finite = (sinr_db > _NO_ECHO_DB) & (cosine2 > _ROUNDING) & (spread > 0)
    bounds_rad2 = np.full(len(beams), np.inf)
    bounds_rad2[is_finite] = 10 ** (-sinr_db[is_finite] / 10) / information_per_sinr[is_finite]
    return bounds_rad2


@kernel
def _antenna_spread(system: System, slot: Slot, clutter: Complex, derivative: Complex) -> float:
    """The spread under the clutter's echo c. The vector d is written to `derivative`."""
    centre = (len(derivative) - 1) / 2  # counting from here adds only a multiple of a, and less has to cancel below
    for n in range(len(derivative)):
        derivative[n] = times(slot.target[n], n - centre)

    # Each name stands for the product of its two vectors with A_s⁻¹ between them.
    a_a, a_c, c_c = sensing_terms(system, slot, slot.target, clutter)
    d_d, d_c, _ = sensing_terms(system, slot, derivative, clutter)
    _, a_d, _ = sensing_terms(system, slot, slot.target, derivative)

    # The products with C⁻¹ follow by Sherman–Morrison.
    steering_gain = sensing_sinr(a_a, a_c, c_c)
    derivative_gain = sensing_sinr(d_d, d_c, c_c)
    overlap = a_d - times(a_c * d_c.conjugate(), 1 / (1 + c_c))

    if steering_gain <= _ROUNDING * norm2(slot.target):
        return 0.0
    remainder = derivative_gain - abs2(overlap) / steering_gain
    if remainder <= _ROUNDING * norm2(derivative):
        return 0.0
    return remainder / steering_gain


@entry
def _terms_of_each(arrays: BatchArrays, beams: Complex, sinr_db: Real, spread: Real) -> None:
    system = arrays.block.system
    scratch = scratch_of(arrays)
    for i in range(len(beams)):
        slot = slot_at(arrays, i)
        echoes(system, slot, beams[i], scratch)
        signal, cross, clutter_to_noise = sensing_terms(system, slot, scratch.target_echo, scratch.clutter_echo)
        sinr_db[i] = decibels(sensing_sinr(signal, cross, clutter_to_noise))
        spread[i] = _antenna_spread(system, slot, scratch.clutter_echo, scratch.vector)
