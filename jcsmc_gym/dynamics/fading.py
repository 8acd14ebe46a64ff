"""Random channels: Rayleigh or Rician, independent or correlated from slot to slot."""

import math

import numpy as np

from jcsmc_gym import limits
from jcsmc_gym.dynamics.geometry import Geometry
from jcsmc_gym.system.algebra import Complex, Real
from jcsmc_gym.system.channels import Channels
from jcsmc_gym.system.propagation import path_amplitude, steering
from jcsmc_gym.system.scenario import Scenario, check_batch

_LIGHT_MPS = 299_792_458


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], deviation: Real) -> Complex:
    """CN(0, deviation²) in Fortran order, drawn slot by slot along the first axis.

    Box–Muller in float32 is several times faster than `standard_normal`. Its 32 bits for |h|² reach up
    to 23 times the mean.
    """
    n_slots, *rest = shape
    bits = rng.bit_generator.random_raw((n_slots, math.prod(rest))).view(np.uint32)
    draws = bits.reshape(n_slots, 2, *rest[::-1]).transpose(1, 0, *range(len(shape), 1, -1))
    radius, turns = draws[0].astype(np.float32, order="F"), draws[1].astype(np.float32, order="F")
    radius += 0.5
    radius *= 2.0**-32
    np.sqrt(np.negative(np.log(radius, out=radius), out=radius), out=radius)
    radius *= deviation.astype(np.float32)
    turns *= 2 * math.pi * 2.0**-32
    values = np.empty(shape, complex, order="F")
    for part, wave in ((values.real, np.cos(turns)), (values.imag, np.sin(turns, out=turns))):
        wave *= radius
        part[...] = wave
    return values


def link_amplitudes(scenario: Scenario, user_distance_m: Real) -> Real:
    """(..., n_users + 1, 1): the path amplitude of each user and, last, of the cloud."""
    cloud_m = np.full((*user_distance_m.shape[:-1], 1), scenario.cloud_distance_m)
    return path_amplitude(np.concatenate([user_distance_m, cloud_m], -1))[..., None]


def slot_correlation(scenario: Scenario) -> float:
    """Clarke's J₀(2π·f_D·T) between one slot and the next."""
    if scenario.fading_speed_mps is None:
        return 0.0
    from scipy.special import j0  # slow to import, and only this setting needs it

    doppler_hz = scenario.fading_speed_mps * scenario.carrier_ghz * 1e9 / _LIGHT_MPS
    return float(j0(2 * np.pi * doppler_hz * scenario.slot_ms / 1e3))


class Fading:
    """One episode's channels for each env of a batch. The slots do not depend on how many are drawn at once."""

    def __init__(self, scenario: Scenario, batch: tuple[int, ...], rng: np.random.Generator) -> None:
        self._rng, self._geometry = rng, Geometry(scenario, batch, rng)
        self._shape = (*batch, scenario.n_users + 1, scenario.n_antennas)  # the cloud link is the last row
        self._correlation = slot_correlation(scenario)
        self._previous: Complex | None = None
        self._slot = 0

        amplitude = link_amplitudes(scenario, self._geometry.fields["user_distance_m"])
        factor = 0.0 if scenario.rician_k_db is None else 10 ** (scenario.rician_k_db / 10)
        self._scattered = np.asfortranarray(amplitude / np.sqrt(1 + factor))
        self._line_of_sight = None
        if factor:
            angles_deg = rng.uniform(-90, 90, self._shape[:-1])
            if scenario.user_angle_range_deg is not None:
                angles_deg[..., :-1] = rng.uniform(*scenario.user_angle_range_deg, angles_deg[..., :-1].shape)
            phases = np.exp(2j * np.pi * rng.random((*angles_deg.shape, 1)))
            direction = steering(angles_deg, scenario.n_antennas)
            self._line_of_sight = np.asfortranarray(amplitude * np.sqrt(factor / (1 + factor)) * phases * direction)

    def take(self, n_slots: int) -> Channels:
        """The next slots, on a new first axis."""
        gains = complex_normal(self._rng, (n_slots, *self._shape), self._scattered)
        if self._correlation:
            for current in gains:
                if self._previous is not None:
                    current *= np.sqrt(1 - self._correlation**2)
                    current += self._correlation * self._previous
                self._previous = current
        if self._line_of_sight is not None:
            gains = gains + self._line_of_sight
        gains.flags.writeable = False
        geometry = self._geometry.at(self._slot, n_slots)
        self._slot += n_slots
        return Channels(gains[..., :-1, :], gains[..., -1, :], **geometry)


def draw_slots(scenario: Scenario, n_slots: int | None, seed: int) -> Channels:
    batch = () if n_slots is None else (limits.check_count("n_slots", n_slots, limits.SLOTS),)
    check_batch(scenario, n_slots or 1, "n_slots")
    return Fading(scenario, batch, np.random.default_rng(limits.check_seed(seed))).take(1)[0]
