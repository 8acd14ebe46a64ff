"""Imperfect channel state information (CSI): the base station's estimates of the channels."""

from typing import Protocol

import numpy as np

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.fading import link_amplitudes
from jcsmc_gym.dynamics.gaussians import Gaussians
from jcsmc_gym.physics.geometry import with_target_at
from jcsmc_gym.physics.state import SlotArrays


class ChannelSource(Protocol):
    def take(self, n_slots: int) -> SlotArrays:
        """The episode's next slots: every env's first, then every env's second, and so on."""


def has_perfect_csi(scenario: Scenario) -> bool:
    return not (scenario.csi_error_variance or scenario.csi_delay_slots or scenario.target_angle_error_deg)


class Estimator:
    """Pairs each slot with its estimate: the channels of `csi_delay_slots` ago, plus noise."""

    def __init__(self, scenario: Scenario, source: ChannelSource, n_envs: int, rng: np.random.Generator) -> None:
        self._scenario, self._source = scenario, source
        if not has_perfect_csi(scenario):
            noise_rng, self._angle_rng = rng.spawn(2)
            self._noise = Gaussians(noise_rng, n_envs, scenario.n_users + 1, scenario.n_antennas)
        if scenario.csi_delay_slots:
            self._waiting = np.split(source.take(scenario.csi_delay_slots).links, scenario.csi_delay_slots)

    def take(self, n_slots: int) -> tuple[SlotArrays, SlotArrays]:
        """The truth and the estimate, which are one object with perfect CSI."""
        scenario, truth = self._scenario, self._source.take(n_slots)
        if has_perfect_csi(scenario):
            return truth, truth
        links, geometry = truth.links, truth.geometry
        if scenario.csi_delay_slots:
            line = [*self._waiting, *links.reshape(n_slots, -1, *links.shape[1:])]
            links = line[0] if n_slots == 1 else np.concatenate(line[:n_slots])
            self._waiting = line[n_slots:]
        if scenario.csi_error_variance:
            deviation = np.sqrt(scenario.csi_error_variance) * link_amplitudes(scenario, geometry.user_distance_m)
            noise = self._noise.draw(n_slots, deviation)
            links = np.add(noise, links, out=noise)
        if scenario.target_angle_error_deg:
            error_deg = self._angle_rng.normal(0, scenario.target_angle_error_deg, len(links))
            target_deg = error_deg.reshape(-1, len(geometry.target_deg)) + geometry.target_deg
            geometry = with_target_at(geometry, np.minimum(np.maximum(target_deg, -90), 90).ravel())
        return truth, truth._replace(links=links, geometry=geometry)
