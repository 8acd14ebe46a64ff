"""The structured beam against a plain version with N×N matrices, and at the edges of its domain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import IDS, SCHEMES, random_scenario, started

from jcsmc_gym import Scenario
from jcsmc_gym.physics import reference

PARTIAL, BINARY, QUEUE_PARTIAL, QUEUE_BINARY = IDS


def unit(vector):
    return vector / np.linalg.norm(vector)


def outer(row):
    """rowᴴrow"""
    return np.outer(row.conj(), row)


def interference_weight(uplink_mbps, usable_mbps):
    return 0.02 + 1 / (1 + min(uplink_mbps / usable_mbps, 10) ** 6)


def tier_weights(scenario, channels, echo_free_mbps, at_bs):
    """The factor of each user's α_k in binary offloading, by how much more its tier could serve."""
    cpu_w = scenario.bs_power_w / max(at_bs.sum(), 1)
    cpu_mbps = (cpu_w / scenario.kappa) ** (1 / 3) / scenario.cycles_per_bit / 1e6
    link_snr = np.linalg.norm(channels.cloud) ** 2 * scenario.bs_power_w / scenario.noise_w
    link_mbps = scenario.bandwidth_mhz * np.log2(1 + link_snr)

    cloud_weight = interference_weight(echo_free_mbps[~at_bs].sum(), 0.85 * link_mbps)
    cpu_weights = [interference_weight(own_mbps, 1.1 * cpu_mbps) for own_mbps in echo_free_mbps]
    return np.where(at_bs, cpu_weights, cloud_weight)


class DenseSlot:
    """The matrices at the top of beamforming/structured.py for one slot. Amplitudes are relative to the noise."""

    def __init__(self, scenario, channels):
        self.scenario = scenario
        self.channels = channels
        self.identity = np.eye(scenario.n_antennas)
        self.order = reference.decoding_order(scenario, channels)
        self.users = np.sqrt(scenario.user_power_w / scenario.noise_w) * channels.uplink
        powers_w = reference.user_powers_w(scenario, None)
        self.band_share = reference.band_share(scenario, powers_w)
        self.density_gain = reference.density_gain(scenario, powers_w)

        sines = np.sin(np.radians(channels.angles_deg))
        steering = np.exp(1j * np.pi * np.outer(sines, np.arange(scenario.n_antennas)))
        gains = channels.echo_gain / np.sqrt(scenario.noise_w)
        reflections = np.array([gain * np.outer(a, a) for gain, a in zip(gains, steering, strict=True)])
        self.echo = reflections.sum(0)  # G
        self.clutter = reflections[1:].sum(0)  # G_c
        self.target = steering[0]  # a
        self.target_beam = unit(self.target.conj())  # e₀

        clutter_free_sinr = np.linalg.norm(reflections[0] @ self.target_beam) ** 2 * scenario.bs_power_w
        self.headroom = clutter_free_sinr / 10 ** (scenario.min_sensing_sinr_db / 10)

    def inverse_covariance(self, shares):
        """The inverse of the covariance of the noise and of these (K,) shares of the users' powers."""
        return np.linalg.inv(self.identity + (self.users.T * shares) @ self.users.conj())

    def heard_by(self, k):
        users = range(self.scenario.n_users)
        return np.array([reference.share_heard_by_user(self.scenario, self.order, k, j) for j in users])

    def late_user_discount(self, k):
        least_power_w = self.scenario.bs_power_w / self.headroom
        least_echo = self.echo @ self.target_beam * np.sqrt(least_power_w)
        shares = self.heard_by(k)
        shares[k] = self.density_gain
        leftover = 1 + (least_echo.conj() @ self.inverse_covariance(shares) @ least_echo).real
        return leftover**-0.25

    def interference(self, at_bs):
        """F₁. `at_bs` says which users are at the base station, and is None for partial offloading."""
        n_users = self.scenario.n_users
        filtered_echoes = []
        echo_free_mbps = np.empty(n_users)
        for k, user in enumerate(np.sqrt(self.density_gain) * self.users):
            mmse_filter = user.conj() @ self.inverse_covariance(self.heard_by(k))
            gain = 1 + (mmse_filter @ user).real
            filtered_echoes.append(mmse_filter @ self.echo / np.sqrt(gain))
            echo_free_mbps[k] = self.band_share * self.scenario.bandwidth_mhz * np.log2(gain)

        weights = np.ones(n_users)
        if at_bs is not None:
            weights *= tier_weights(self.scenario, self.channels, echo_free_mbps, at_bs)
            weights *= [self.late_user_discount(k) for k in range(n_users)]
        return sum(weight * outer(row) for weight, row in zip(weights, filtered_echoes, strict=True))

    def target_like(self):
        """F₂"""
        radar_inverse = self.inverse_covariance(reference.share_heard_by_radar(self.scenario))
        return outer(self.target.conj() @ radar_inverse @ self.clutter)

    def harmless(self):
        """F₃"""
        return self.echo.conj().T @ self.inverse_covariance(1) @ self.echo


def dense_direction(scenario, channels, action, binary):
    slot = DenseSlot(scenario, channels)
    lambda1 = np.exp(8 * action[0] + 4)
    lambda2 = np.exp(8 * action[1] + 3)
    nu = 3 * action[2] * abs(action[2])
    mu = 1.1 * np.sqrt(slot.headroom) * ((action[3] + 1) / 2) ** 2
    at_bs = None
    if binary:
        at_bs = action[5:] > 0

    interference = slot.interference(at_bs)
    matrix = slot.identity + lambda1 * interference / np.trace(interference)  # W⁻¹
    if scenario.n_clutter > 0:
        target_like = slot.target_like()
        matrix += lambda2 * target_like / np.trace(target_like)

    u = unit(np.linalg.solve(matrix, slot.target_beam))
    u += nu * unit(np.linalg.solve(matrix, slot.harmless() @ u))
    coherent_phase = np.exp(1j * np.angle(np.vdot(channels.cloud, u)))
    v = unit(np.linalg.solve(matrix, channels.cloud)) * coherent_phase
    return unit(u + mu * v)


@pytest.mark.filterwarnings("ignore:No beam meets")
@settings(max_examples=200)
@given(st.integers(0, 2**32), st.sampled_from([PARTIAL, BINARY]), st.sampled_from(list(SCHEMES)))
def test_the_direction_is_that_of_the_equations(seed, env_id, scheme):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, **SCHEMES[scheme])
    env, _ = started(env_id, seed, scenario=scenario)
    for action in rng.uniform(-1, 1, (4, *env.action_space.shape)):
        found = unit(env.decode(action).beam)
        expected = dense_direction(scenario, env.channels, action, binary=env_id == BINARY)
        _, most_sinr, _ = reference.sinrs(scenario, env.channels, expected * np.sqrt(scenario.bs_power_w))
        if 10 * np.log10(most_sinr) > scenario.min_sensing_sinr_db:  # or else it is turned toward the target
            assert abs(np.vdot(expected, found)) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("env_id", [PARTIAL, BINARY])
def test_clutter_in_the_target_beams_nulls_leaves_no_rounding_error_to_steer_by(env_id):
    action = [0, 1, 0, -0.5, -1, 1, -1, 1]
    exact, _ = started(env_id, scenario={"clutter_angles_deg": [-30, 30]})
    nudged, _ = started(env_id, scenario={"clutter_angles_deg": [-30, 30 + 1e-13]})
    np.testing.assert_allclose(exact.decode(action).beam, nudged.decode(action).beam, atol=1e-6)


@pytest.mark.filterwarnings("ignore:No beam meets")
@pytest.mark.parametrize("env_id", [QUEUE_PARTIAL, QUEUE_BINARY])
def test_an_empty_battery_gives_a_finite_observation(env_id):
    env, _ = started(env_id, scenario={"clutter_angles_deg": [0], "queue": {"recharge_w": 0, "battery_j": 0.001}})
    for _ in range(10):
        observation, *_, info = env.step(np.ones(env.action_space.shape))
        assert np.isfinite(observation).all()
    assert info["energy_j"] == pytest.approx(0, abs=1e-12)


def test_a_battery_too_low_for_the_sensing_threshold_can_fill_again():
    bursty = Scenario.load("bursty")
    scenario = bursty.replace(queue=dict(bursty.queue) | {"recharge_w": 0.05, "battery_j": 0.001})
    env, _ = started(QUEUE_PARTIAL, scenario=scenario)

    def meets_threshold(action):
        *_, info = env.step(action)
        return info["sensing_ok"]

    spend_all = np.ones(9)
    for _ in range(4):
        env.step(spend_all)
    assert not meets_threshold(spend_all)
    save_energy = [-1, -1, 0, -1, -1, 0, 0, 0, -1]
    assert any(meets_threshold(save_energy) for _ in range(10))
