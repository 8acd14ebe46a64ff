"""Complex Gaussian numbers, by Box and Muller's method in float32.

That is several times faster than `standard_normal`, since NumPy's float32 log, sine and cosine are vectorised.
Its 32 bits for |h|² reach up to 23 times the mean.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.compiling import flat_entry
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.state import row

_PER_UNIT = np.float32(2.0**-32)
_RADIANS_PER_UNIT = np.float32(2 * math.pi * 2.0**-32)
_HALF = np.float32(0.5)


class Gaussians:
    """Draws for a batch of envs. Each slot takes its own run of random numbers, however many are drawn at once."""

    def __init__(self, rng: np.random.Generator, n_envs: int, n_links: int, n_antennas: int) -> None:
        self._rng, self._shape = rng, (n_envs, n_links, n_antennas)
        self._parts = np.empty((4, 0, math.prod(self._shape)), np.float32)

    def draw(self, n_slots: int, deviation: Real) -> Complex:
        """(n_slots·n_envs, links, antennas) values of CN(0, deviation²), for a (rows, links) deviation."""
        size = self._parts.shape[2]
        if self._parts.shape[1] != n_slots:
            self._parts = np.empty((4, n_slots, size), np.float32)
        radius, angle, cosine, sine = self._parts
        _to_uniform.unchecked(self._rng.bit_generator.random_raw((n_slots, size)).view(np.uint32), radius, angle)
        np.log(radius, out=radius)
        np.cos(angle, out=cosine)
        np.sin(angle, out=sine)
        values = np.empty((n_slots * self._shape[0], *self._shape[1:]), complex)
        _to_gaussian.unchecked(radius, cosine, sine, deviation.astype(np.float32, order="C"), values)
        return values


@flat_entry
def _to_uniform(bits: NDArray[Any], uniform: Real, angle: Real) -> None:
    n_slots, size = uniform.shape
    for slot in range(n_slots):
        first, second = bits[slot, :size], bits[slot, size:]
        for i in range(size):
            uniform[slot, i] = (np.float32(first[i]) + _HALF) * _PER_UNIT
        for i in range(size):
            angle[slot, i] = np.float32(second[i]) * _RADIANS_PER_UNIT


@flat_entry
def _to_gaussian(log_uniform: Real, cosine: Real, sine: Real, deviation: Real, out: Complex) -> None:
    """deviation·√(−ln u)·e^{jθ}. Within a slot, the numbers run over envs, then links, then antennas."""
    n_slots, size = log_uniform.shape
    n_links, n_antennas = out.shape[1:]
    n_envs = len(out) // n_slots
    for slot in range(n_slots):
        radius = log_uniform[slot]
        for i in range(size):
            radius[i] = np.sqrt(-radius[i])
        for link in range(n_links):
            for antenna in range(n_antennas):
                first = (antenna * n_links + link) * n_envs
                radii, cosines, sines = radius[first:], cosine[slot, first:], sine[slot, first:]
                values = out[slot * n_envs :, link, antenna]
                for env in range(n_envs):
                    length = radii[env] * deviation[row(len(deviation), slot * n_envs + env), link]
                    values[env] = complex(cosines[env] * length, sines[env] * length)
