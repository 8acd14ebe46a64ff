"""The structured beam against a plain version with N×N matrices, and at the edges of its domain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import IDS, random_scenario, started

from jcsmc_gym import Scenario
from jcsmc_gym.physics import reference


def unit(vector):
    return vector / np.linalg.norm(vector)


def need(uplink_mbps, usable_mbps):
    return 0.02 + 1 / (1 + min(uplink_mbps / usable_mbps, 10) ** 6)


def tier_needs(scenario, channels, echo_free_mbps, at_bs):
    budget_w = scenario.bs_power_w
    cpu_mbps = (budget_w / max(at_bs.sum(), 1) / scenario.kappa) ** (1 / 3) / scenario.cycles_per_bit / 1e6
    link_mbps = scenario.bandwidth_mhz * np.log2(1 + np.linalg.norm(channels.cloud) ** 2 * budget_w / scenario.noise_w)
    in_cloud = need(echo_free_mbps[~at_bs].sum(), 0.85 * link_mbps)
    return np.array(
        [need(mbps, 1.1 * cpu_mbps) if bs else in_cloud for mbps, bs in zip(echo_free_mbps, at_bs, strict=True)]
    )


def dense_direction(scenario, channels, action, binary):
    n, noma, order = scenario.n_antennas, scenario.access == "noma", reference.decoding_order(scenario, channels)
    steer = [np.exp(1j * np.pi * np.arange(n) * np.sin(np.radians(angle))) for angle in channels.angles_deg]
    each = [
        gain * np.outer(a, a) / np.sqrt(scenario.noise_w) for gain, a in zip(channels.echo_gain, steer, strict=True)
    ]
    echo, clutter, aimed = sum(each), sum(each[1:], np.zeros((n, n))), unit(steer[0].conj())
    g = np.sqrt(scenario.user_power_w / scenario.noise_w) * channels.uplink
    headroom = np.linalg.norm(each[0] @ aimed) ** 2 * scenario.bs_power_w / 10 ** (scenario.min_sensing_sinr_db / 10)

    def inverse(users):
        return np.linalg.inv(np.eye(n) + g[users].T @ g[users].conj())

    heard, echo_free_mbps, weights = [], [], []
    for k in range(scenario.n_users):
        others = order[order.index(k) + 1 :] if noma else [j for j in order if j != k]
        gain = 1 + (g[k].conj() @ inverse(others) @ g[k]).real
        heard.append(g[k].conj() @ inverse(others) @ echo / np.sqrt(gain))
        echo_free_mbps.append(scenario.bandwidth_mhz * np.log2(gain))
        on_floor = echo @ aimed * np.sqrt(scenario.bs_power_w / headroom)
        left = 1 + (on_floor.conj() @ inverse([k, *others]) @ on_floor).real
        weights.append(left**-0.25 if binary and noma else 1.0)
    if binary:
        weights *= tier_needs(scenario, channels, np.array(echo_free_mbps), action[5:] > 0)

    interference = sum(weight * np.outer(row.conj(), row) for weight, row in zip(weights, heard, strict=True))
    likeness = steer[0].conj() @ (np.eye(n) if noma else inverse(order)) @ clutter
    target_like, harmless = np.outer(likeness.conj(), likeness), echo.conj().T @ inverse(order) @ echo
    matrix = np.eye(n) + np.exp(8 * action[0] + 4) * interference / np.trace(interference)
    matrix += np.exp(8 * action[1] + 3) * target_like / np.trace(target_like) if scenario.n_clutter else 0
    u = unit(np.linalg.solve(matrix, aimed))
    u = u + 3 * action[2] * abs(action[2]) * unit(np.linalg.solve(matrix, harmless @ u))
    v = unit(np.linalg.solve(matrix, channels.cloud)) * np.exp(1j * np.angle(np.vdot(channels.cloud, u)))
    return unit(u + 1.1 * np.sqrt(headroom) * ((action[3] + 1) / 2) ** 2 * v)


@settings(max_examples=100)
@given(st.integers(0, 2**32), st.booleans())
def test_the_direction_is_that_of_the_equations(seed, binary):
    rng = np.random.default_rng(seed)
    env = started(IDS[binary], seed, scenario=random_scenario(rng))[0]
    for action in rng.uniform(-1, 1, (4, *env.action_space.shape)):
        beam = env.decode(action).beam
        expected = dense_direction(env.scenario, env.channels, action, binary)
        most_sinr = reference.sinrs(env.scenario, env.channels, expected * np.sqrt(env.scenario.bs_power_w))[1]
        if 10 * np.log10(most_sinr) > env.scenario.min_sensing_sinr_db:  # or else it is turned toward the target
            assert abs(np.vdot(expected, unit(beam))) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("env_id", IDS[:2])
def test_clutter_in_the_aimed_beams_nulls_leaves_no_rounding_error_to_steer_by(env_id):
    action = [0, 1, 0, -0.5, -1, 1, -1, 1]
    envs = [started(env_id, scenario={"clutter_angles_deg": [-30, 30 + off_deg]})[0] for off_deg in (0, 1e-13)]
    beams = [env.decode(action).beam for env in envs]
    np.testing.assert_allclose(*beams, atol=1e-6)


@pytest.mark.parametrize("env_id", IDS[2:])
def test_an_empty_store_gives_a_finite_observation(env_id):
    env = started(env_id, scenario={"clutter_angles_deg": [0], "queue": {"recharge_w": 0, "battery_j": 0.001}})[0]
    for _ in range(10):
        observation, *_, info = env.step(np.ones(env.action_space.shape))
        assert np.isfinite(observation).all()
    assert info["energy_j"] == pytest.approx(0, abs=1e-12)


def test_a_store_too_low_for_the_floor_can_fill_again():
    bursty = Scenario.load("bursty")
    scenario = bursty.replace(queue=dict(bursty.queue) | {"recharge_w": 0.05, "battery_j": 0.001})
    env = started(IDS[2], scenario=scenario)[0]
    for _ in range(5):
        drained = env.step(np.ones(9))[4]
    assert not drained["sensing_ok"]
    save_energy = [-1, -1, 0, -1, -1, 0, 0, 0, -1]
    assert any(env.step(save_energy)[4]["sensing_ok"] for _ in range(10))
