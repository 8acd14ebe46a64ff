"""The antenna array and the path-loss law."""

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym.system.algebra import Complex, Real


def path_amplitude(distance_m: ArrayLike) -> Real:
    """The amplitude gain of a loss of 30 + 30 log10(d) dB."""
    distance_m = np.asarray(distance_m, float)
    return 10**-1.5 / (distance_m * np.sqrt(distance_m))


def echo_amplitude(distance_m: ArrayLike) -> Real:
    return path_amplitude(2 * np.asarray(distance_m, float))


def echo_distance_m(echo_gain: Complex) -> Real:
    """The inverse of `echo_amplitude`, for a reflection factor of size 1."""
    return (echo_amplitude(1.0) / (abs(echo_gain) + 1e-30)) ** (2 / 3)


def steering(angles_deg: ArrayLike, n_antennas: int) -> Complex:
    """a(θ) of a half-wavelength line array, on a new last axis."""
    step = np.exp(1j * np.pi * np.sin(np.radians(angles_deg)))
    vectors = np.empty((*step.shape, n_antennas), complex, order="F")
    vectors[..., 0] = 1
    filled = 1
    while filled < n_antennas:  # doubling: a product costs a small part of an exponential
        added = min(filled, n_antennas - filled)
        np.multiply(vectors[..., :added], step[..., None], out=vectors[..., filled : filled + added])
        step = step * step
        filled += added
    return vectors
