"""Sionna's channels have the angles and the path gains of this package's conventions."""

import numpy as np
import pytest
import torch

from jcsmc_gym import Decision, Scenario, simulate
from jcsmc_gym.physics.propagation import steering_vectors
from jcsmc_gym.sionna import urban_micro

SCENARIO = Scenario(n_antennas=16, n_users=1)
ANGLES_DEG = np.arange(-90, 91)
STEERING = steering_vectors(ANGLES_DEG, 16)


def line_of_sight_at_25_deg():
    return urban_micro(SCENARIO, 100, np.random.default_rng(0), sector_deg=(25, 25), los=True, shadowing=False)


@pytest.fixture(scope="module")
def channels():
    return line_of_sight_at_25_deg()


def test_the_draws_come_from_the_given_generator_alone(channels):
    torch.rand(1)  # so that torch's state is not the one that the first draw may have left
    state = torch.get_rng_state()
    again = line_of_sight_at_25_deg()
    np.testing.assert_array_equal(again.uplink, channels.uplink)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_uplink_arrives_from_its_angle(channels):
    gains = abs(channels.uplink[:, 0] @ STEERING.conj().T) ** 2
    assert ANGLES_DEG[gains.mean(axis=0).argmax()] == 25


def test_the_uplink_has_the_standards_path_loss(channels):
    # TR 38.901, table 7.4.1-1, before the breakpoint.
    distance_m = np.hypot(60, 10 - 1.5)
    loss_db = 32.4 + 21 * np.log10(distance_m) + 20 * np.log10(3.5)
    mean_gain = np.mean(abs(channels.uplink) ** 2)
    assert -10 * np.log10(mean_gain) == pytest.approx(loss_db, abs=0.5)


def test_the_beam_toward_the_clouds_angle_gives_the_best_link(channels):
    beams = STEERING.conj()[:, None] / 4  # each sends 1 W to its angle
    links_mbps = simulate(SCENARIO, channels, Decision(beams, np.zeros(1))).cloud_link_mbps
    assert ANGLES_DEG[links_mbps.mean(axis=1).argmax()] == 25
