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
    """Whether the base station knows the channels and the target's angle exactly."""
    return not (scenario.csi_error_variance or scenario.csi_delay_slots or scenario.target_angle_error_deg)


class Estimator:
    """Pairs each slot with its estimate: the channels of `csi_delay_slots` ago, plus noise."""

    def __init__(self, scenario: Scenario, source: ChannelSource, n_envs: int, rng: np.random.Generator) -> None:
        self._scenario = scenario
        self._source = source
        if not has_perfect_csi(scenario):
            noise_rng, self._angle_rng = rng.spawn(2)
            self._noise = Gaussians(noise_rng, n_envs, scenario.n_users + 1, scenario.n_antennas)
        if scenario.csi_delay_slots:
            earlier_links = source.take(scenario.csi_delay_slots).links
            self._waiting = np.split(earlier_links, scenario.csi_delay_slots)  # one array a slot, the oldest first

    def take(self, n_slots: int) -> tuple[SlotArrays, SlotArrays]:
        """The truth and the estimate of the next slots, which are one object with perfect CSI."""
        scenario = self._scenario
        truth = self._source.take(n_slots)
        if has_perfect_csi(scenario):
            return truth, truth

        links = truth.links
        geometry = truth.geometry
        if scenario.csi_delay_slots:
            new_slots = links.reshape(n_slots, -1, *links.shape[1:])
            self._waiting.extend(new_slots)
            links = self._waiting[0]  # a large batch takes one slot at a time, which needs no copy
            if n_slots > 1:
                links = np.concatenate(self._waiting[:n_slots])
            del self._waiting[:n_slots]

        if scenario.csi_error_variance:
            deviation = np.sqrt(scenario.csi_error_variance) * link_amplitudes(scenario, geometry.user_distance_m)
            noise = self._noise.draw(n_slots, deviation)
            links = np.add(noise, links, out=noise)

        if scenario.target_angle_error_deg:
            error_deg = self._angle_rng.normal(0, scenario.target_angle_error_deg, len(links))
            target_deg = error_deg.reshape(-1, len(geometry.target_deg)) + geometry.target_deg
            clipped_deg = np.minimum(np.maximum(target_deg, -90), 90)
            geometry = with_target_at(geometry, clipped_deg.ravel())
        return truth, truth._replace(links=links, geometry=geometry)
