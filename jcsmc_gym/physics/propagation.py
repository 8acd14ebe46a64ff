"""The antenna array and the path-loss law."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import Complex, Real


def path_amplitude(distance_m: ArrayLike) -> Real:
    """The amplitude gain of a loss of 30 + 30 log10(d) dB."""
    distance_m = np.asarray(distance_m, float)
    return 10**-1.5 / (distance_m * np.sqrt(distance_m))


def echo_amplitude(distance_m: ArrayLike) -> Real:
    """The amplitude gain of the path to a reflector at this distance and back."""
    return path_amplitude(2 * np.asarray(distance_m, float))


def echo_distance_m(echo_gain: Complex) -> Real:
    """The inverse of `echo_amplitude`, for a reflection factor of size 1."""
    return (echo_amplitude(1.0) / (abs(echo_gain) + 1e-30)) ** (2 / 3)


@kernel
def steering(angle_deg: float, out: Complex) -> None:
    """a(θ)_n = e^{jπn·sin θ}, for a line array at half-wavelength spacing."""
    phase_step_rad = math.pi * math.sin(math.radians(angle_deg))
    step = complex(math.cos(phase_step_rad), math.sin(phase_step_rad))
    value = 1 + 0j
    for n in range(len(out)):
        out[n] = value
        value *= step


def steering_vectors(angles_deg: ArrayLike, n_antennas: int) -> Complex:
    """a(θ) on a new last axis."""
    angles_deg = np.array(angles_deg, float, order="C")
    vectors = np.empty((angles_deg.size, n_antennas), complex)
    _steer_each.unchecked(angles_deg.ravel(), vectors)
    return vectors.reshape(*angles_deg.shape, n_antennas)


@entry
def _steer_each(angles_deg: Real, out: Complex) -> None:
    for i in range(len(out)):
        steering(angles_deg[i], out[i])
