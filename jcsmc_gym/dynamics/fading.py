"""Random channels: Rayleigh or Rician, independent or correlated from slot to slot."""

import math

import numpy as np

from jcsmc_gym.compiling import flat_entry, kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.gaussians import Gaussians
from jcsmc_gym.dynamics.placement import Placement
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.propagation import path_amplitude, steering_vectors
from jcsmc_gym.physics.state import SlotArrays

_LIGHT_MPS = 299_792_458


def link_amplitudes(scenario: Scenario, user_distance_m: Real) -> Real:
    """(rows, K + 1): the path amplitude of each user and, last, of the cloud."""
    distance_m = np.full((len(user_distance_m), scenario.n_users + 1), scenario.cloud_distance_m)
    distance_m[:, :-1] = user_distance_m
    return path_amplitude(distance_m)


def slot_correlation(scenario: Scenario) -> float:
    """Clarke's ρ = J₀(2π·f_D·T) between one slot and the next."""
    if scenario.fading_speed_mps is None:
        return 0.0
    from scipy.special import j0  # slow to import, and only this setting needs it

    doppler_hz = scenario.fading_speed_mps * scenario.carrier_ghz * 1e9 / _LIGHT_MPS
    return float(j0(2 * np.pi * doppler_hz * scenario.slot_ms / 1e3))


@kernel
def gauss_markov(correlation: float, before: Real, fresh: Real) -> None:
    """h = ρ·h_before + √(1 − ρ²)·fresh, written to both. Real and imaginary parts are alike."""
    novelty = math.sqrt(1 - correlation**2)
    for i in range(len(fresh)):
        fresh[i] = before[i] = correlation * before[i] + novelty * fresh[i]


class Fading:
    """One episode's channels for each env. The slots do not depend on how many are drawn at once."""

    def __init__(self, scenario: Scenario, n_envs: int, rng: np.random.Generator) -> None:
        self._gaussians = Gaussians(rng, n_envs, scenario.n_users + 1, scenario.n_antennas)
        self.placement = Placement(scenario, n_envs, rng)
        self._correlation = slot_correlation(scenario)
        self._before: Real | None = None
        self._slot = 0

        amplitude = link_amplitudes(scenario, self.placement.geometry.user_distance_m)
        factor = 0.0 if scenario.rician_k_db is None else 10 ** (scenario.rician_k_db / 10)
        self._scattered = amplitude / np.sqrt(1 + factor)
        self._line_of_sight: Complex | None = None
        if factor:
            angles_deg = rng.uniform(-90, 90, (n_envs, scenario.n_users + 1))
            if scenario.user_angle_range_deg is not None:
                angles_deg[:, :-1] = rng.uniform(*scenario.user_angle_range_deg, (n_envs, scenario.n_users))
            gains = amplitude * np.sqrt(factor / (1 + factor)) * np.exp(2j * np.pi * rng.random(angles_deg.shape))
            self._line_of_sight = gains[..., None] * steering_vectors(angles_deg, scenario.n_antennas)

    def take(self, n_slots: int) -> SlotArrays:
        """The next slots: every env's first, then every env's second, and so on."""
        links = self._gaussians.draw(n_slots, self._scattered)
        if self._correlation:
            parts = links.view(float).reshape(n_slots, -1)
            if self._before is None:
                self._before, parts = parts[0].copy(), parts[1:]
            _correlate_each.unchecked(self._correlation, self._before, parts)
        if self._line_of_sight is not None:
            links.reshape(n_slots, *self._line_of_sight.shape)[...] += self._line_of_sight
        self._slot += n_slots
        return SlotArrays(links, self.placement.at(self._slot - n_slots, n_slots))


@flat_entry
def _correlate_each(correlation: float, before: Real, slots: Real) -> None:
    for i in range(len(slots)):
        gauss_markov(correlation, before, slots[i])
