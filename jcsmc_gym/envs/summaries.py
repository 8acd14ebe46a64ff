"""A few numbers of order 1 that tell most of what matters about a slot."""

import numpy as np

from jcsmc_gym.system.algebra import TINY, Complex, Real, inner, norm2, scaled, total
from jcsmc_gym.system.channels import Channels, receiver_of
from jcsmc_gym.system.links import measure
from jcsmc_gym.system.propagation import path_amplitude
from jcsmc_gym.system.scenario import Scenario
from jcsmc_gym.system.subspace import DEPENDENT


class Summaries:
    """docs/environments.md lists the columns."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.size = scenario, 5 * scenario.n_users + 4
        user_gain = scenario.n_antennas * path_amplitude(np.mean(scenario.user_distance_m)) ** 2
        self.typical_bits = np.log2(1 + user_gain * scenario.user_power_w / scenario.noise_w)
        self._typical_cloud = scenario.n_antennas * path_amplitude(scenario.cloud_distance_m) ** 2

    def columns(self, channels: Channels, aimed: Complex, cloud: Complex) -> list[Real]:
        """`cloud` is the cloud channel, aligned with the `aimed` beam."""
        scenario, receiver = self._scenario, receiver_of(self._scenario, channels)
        cloud2, along = norm2(cloud) + TINY, inner(aimed, cloud).real
        # The reference beam is the subspace's zero action: half the power, equal parts target and cloud.
        across2 = cloud2 - along * along
        across = (across2 > DEPENDENT * cloud2) / np.sqrt(abs(across2) + TINY)
        size = np.sqrt(scenario.bs_power_w / (2.0 + 2.0 * (across > 0)))
        beam = scaled(aimed, size * (1 - along * across))
        beam += scaled(cloud, size * across)
        bits, sensing_db = measure(receiver, beam)
        clutter_free_db = 20 * np.log10(size * scenario.n_antennas * abs(receiver.echo_gain[..., 0]) + 1e-5)
        n_stronger = total((bits[..., None, :] > bits[..., :, None]).astype(float))
        return [
            _soften(receiver.clear_bits - self.typical_bits),
            _soften(bits - self.typical_bits),
            1 - n_stronger * (2 / max(scenario.n_users - 1, 1)),
            abs(receiver.target_leak) * (4 / scenario.n_antennas**0.5) - 1,
            channels.weights / weight_scale(scenario) - 1,
            _soften(np.log2(cloud2 / self._typical_cloud + 1e-6))[..., None],
            (4 * along / np.sqrt(cloud2) - 1)[..., None],
            _soften((sensing_db - scenario.min_sensing_sinr_db) / 2)[..., None],
            _soften((sensing_db - clutter_free_db) / 2)[..., None],
        ]


def weight_scale(scenario: Scenario) -> float:
    weights = scenario.weight_range or scenario.weights
    return sum(weights) / len(weights)


def _soften(values: Real) -> Real:
    """Near the identity around 0, and never past ±4."""
    return values / np.sqrt(1 + values * values / 16)
