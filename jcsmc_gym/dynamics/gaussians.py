"""Complex Gaussian numbers, by Box and Muller's method in float32.

That is several times faster than `standard_normal`, since NumPy's float32 log, sine and cosine are vectorised.
Its 32 bits for |h|² reach up to 23 times the mean.
"""

import math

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
        self._rng = rng
        self._shape = (n_envs, n_links, n_antennas)
        self._allocate(n_slots=0)

    def _allocate(self, n_slots: int) -> None:
        """Make the arrays for a draw's intermediate results. Later draws of as many slots use them again."""
        shape = (n_slots, math.prod(self._shape))
        self._uniform = np.empty(shape, np.float32)
        self._angle = np.empty(shape, np.float32)
        self._cosine = np.empty(shape, np.float32)
        self._sine = np.empty(shape, np.float32)

    def draw(self, n_slots: int, deviation: Real) -> Complex:
        """(n_slots·n_envs, links, antennas) values of CN(0, deviation²), for a (rows, links) deviation."""
        if len(self._uniform) != n_slots:
            self._allocate(n_slots)
        random_bits = self._rng.bit_generator.random_raw(self._uniform.shape).view(np.uint32)
        _to_uniform.unchecked(random_bits, self._uniform, self._angle)
        del random_bits  # so that a large batch does not hold them and the values at once
        log_uniform = np.log(self._uniform, out=self._uniform)
        cosine = np.cos(self._angle, out=self._cosine)
        sine = np.sin(self._angle, out=self._sine)

        n_envs, n_links, n_antennas = self._shape
        values = np.empty((n_slots * n_envs, n_links, n_antennas), complex)
        _to_gaussian.unchecked(log_uniform, cosine, sine, deviation.astype(np.float32, order="C"), values)
        return values


@flat_entry
def _to_uniform(bits: NDArray[np.uint32], uniform: Real, angle: Real) -> None:
    """Turn the first half of each slot's bits into numbers in (0, 1], and the second half into angles in radians."""
    n_slots, size = uniform.shape
    for slot in range(n_slots):
        uniform_bits = bits[slot, :size]
        angle_bits = bits[slot, size:]
        for i in range(size):
            uniform[slot, i] = (np.float32(uniform_bits[i]) + _HALF) * _PER_UNIT
        for i in range(size):
            angle[slot, i] = np.float32(angle_bits[i]) * _RADIANS_PER_UNIT


@flat_entry
def _to_gaussian(log_uniform: Real, cosine: Real, sine: Real, deviation: Real, out: Complex) -> None:
    """deviation·√(−ln u)·e^{jθ}. Within a slot, the numbers run over envs, then links, then antennas."""
    n_slots, size = log_uniform.shape
    n_links, n_antennas = out.shape[1:]
    n_envs = len(out) // n_slots
    for slot in range(n_slots):
        radius = log_uniform[slot]  # computed in place
        for i in range(size):
            radius[i] = np.sqrt(-radius[i])
        for link in range(n_links):
            for antenna in range(n_antennas):
                first = (antenna * n_links + link) * n_envs
                radii = radius[first:]
                cosines = cosine[slot, first:]
                sines = sine[slot, first:]
                values = out[slot * n_envs :, link, antenna]
                for env in range(n_envs):
                    deviation_row = row(len(deviation), slot * n_envs + env)
                    length = radii[env] * deviation[deviation_row, link]
                    values[env] = complex(cosines[env] * length, sines[env] * length)
