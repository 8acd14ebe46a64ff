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
    """The path amplitude of each user and, last, of the cloud, in the shape (rows, K + 1)."""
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
    """h = ρ·h_before + √(1 − ρ²)·fresh, written to both arrays. It treats real and imaginary parts alike."""
    fresh_scale = math.sqrt(1 - correlation**2)
    for i in range(len(fresh)):
        value = correlation * before[i] + fresh_scale * fresh[i]
        fresh[i] = value
        before[i] = value


class Fading:
    """One episode's channels for each env. The slots do not depend on how many are drawn at once."""

    def __init__(self, scenario: Scenario, n_envs: int, rng: np.random.Generator) -> None:
        self._gaussians = Gaussians(rng, n_envs, scenario.n_users + 1, scenario.n_antennas)
        self.placement = Placement(scenario, n_envs, rng)
        self._correlation = slot_correlation(scenario)
        self._last_scattered: Real | None = None  # of the slot before, as real and imaginary parts
        self._next_slot = 0

        rician_k = 0.0
        if scenario.rician_k_db is not None:
            rician_k = 10 ** (scenario.rician_k_db / 10)
        amplitude = link_amplitudes(scenario, self.placement.geometry.user_distance_m)
        self._scattered_amplitude = amplitude / np.sqrt(1 + rician_k)
        self._line_of_sight: Complex | None = None
        if rician_k:
            direct_amplitude = amplitude * np.sqrt(rician_k / (1 + rician_k))
            self._line_of_sight = _draw_line_of_sight(scenario, direct_amplitude, n_envs, rng)

    def take(self, n_slots: int) -> SlotArrays:
        """The next slots: every env's first, then every env's second, and so on."""
        links = self._gaussians.draw(n_slots, self._scattered_amplitude)
        if self._correlation:
            scattered = links.view(float).reshape(n_slots, -1)
            if self._last_scattered is None:  # the episode's first slot stays as it was drawn
                self._last_scattered = scattered[0].copy()
                scattered = scattered[1:]
            _correlate_each.unchecked(self._correlation, self._last_scattered, scattered)
        if self._line_of_sight is not None:
            links_by_slot = links.reshape(n_slots, *self._line_of_sight.shape)  # a view
            links_by_slot += self._line_of_sight
        geometry = self.placement.at(self._next_slot, n_slots)
        self._next_slot += n_slots
        return SlotArrays(links, geometry)


def _draw_line_of_sight(scenario: Scenario, amplitude: Real, n_envs: int, rng: np.random.Generator) -> Complex:
    """The direct path of each user and of the cloud, with a random angle and phase, in the shape (envs, K + 1, N)."""
    angles_deg = rng.uniform(-90, 90, (n_envs, scenario.n_users + 1))
    if scenario.user_angle_range_deg is not None:
        low_deg, high_deg = scenario.user_angle_range_deg
        angles_deg[:, :-1] = rng.uniform(low_deg, high_deg, (n_envs, scenario.n_users))
    gains = amplitude * np.exp(2j * np.pi * rng.random(angles_deg.shape))
    return gains[..., None] * steering_vectors(angles_deg, scenario.n_antennas)


@flat_entry
def _correlate_each(correlation: float, before: Real, slots: Real) -> None:
    for i in range(len(slots)):
        gauss_markov(correlation, before, slots[i])
