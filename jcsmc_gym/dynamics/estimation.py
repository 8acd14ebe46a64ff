"""What the base station knows of the channels."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from jcsmc_gym.dynamics.fading import complex_normal, link_amplitudes
from jcsmc_gym.system.algebra import Complex
from jcsmc_gym.system.channels import Channels
from jcsmc_gym.system.scenario import Scenario


class ChannelSource(Protocol):
    def take(self, n_slots: int) -> Channels:
        """The episode's next slots, on a new first axis."""


def knows_truth(scenario: Scenario) -> bool:
    return not (scenario.csi_error_variance or scenario.csi_delay_slots or scenario.target_angle_error_deg)


class Estimator:
    """Pairs each slot with its estimate: the channels of `csi_delay_slots` ago, plus noise."""

    def __init__(self, scenario: Scenario, source: ChannelSource, rng: np.random.Generator) -> None:
        self._scenario, self._source = scenario, source
        if not knows_truth(scenario):
            self._noise_rng, self._angle_rng = rng.spawn(2)
        if scenario.csi_delay_slots:
            earlier = source.take(scenario.csi_delay_slots)
            self._waiting = list(zip(earlier.uplink, earlier.cloud, strict=True))

    def take(self, n_slots: int) -> tuple[Channels, Channels]:
        """The truth and the estimate, which are one object where knowledge is perfect."""
        scenario, truth = self._scenario, self._source.take(n_slots)
        if knows_truth(scenario):
            return truth, truth
        uplink, cloud, angles_deg = truth.uplink, truth.cloud, truth.angles_deg
        if scenario.csi_delay_slots:
            line = [*self._waiting, *zip(uplink, cloud, strict=True)]
            uplink, cloud = (_stack([slot[link] for slot in line[:n_slots]]) for link in (0, 1))
            self._waiting = line[n_slots:]
        if scenario.csi_error_variance:
            deviation = np.sqrt(scenario.csi_error_variance) * link_amplitudes(scenario, truth.user_distance_m)
            shape = (*truth.batch_shape, scenario.n_users + 1, scenario.n_antennas)
            noise = complex_normal(self._noise_rng, shape, deviation)
            noise[..., :-1, :] += uplink
            noise[..., -1, :] += cloud
            uplink, cloud = noise[..., :-1, :], noise[..., -1, :]
        if scenario.target_angle_error_deg:
            angles_deg = np.broadcast_to(angles_deg, (*truth.batch_shape, scenario.n_clutter + 1)).copy("F")
            error_deg = self._angle_rng.normal(0, scenario.target_angle_error_deg, truth.batch_shape)
            angles_deg[..., 0] = np.clip(angles_deg[..., 0] + error_deg, -90, 90)
        return truth, replace(truth, uplink=uplink, cloud=cloud, angles_deg=angles_deg)


def _stack(slots: list[Complex]) -> Complex:
    """On a new first axis, in Fortran order. A large batch comes one slot at a time and needs no copy."""
    return slots[0][None] if len(slots) == 1 else np.stack([slot.T for slot in slots], -1).T
