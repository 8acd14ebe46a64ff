"""Each setting's effect, measured against theory."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import special, stats
from support import IDS

import baselines
from jcsmc_gym import Channels, Scenario

USER_GAIN, CLOUD_GAIN = 1e-3 / 60**3, 1e-3 / 100**3


def watch(n_slots, n_envs=500, **fields):
    """The truth and the estimate of each slot."""
    envs = gym.make_vec(IDS[0], n_envs, scenario=fields, max_episode_steps=10_000)
    envs.reset(seed=0)
    slots = []
    for _ in range(n_slots):
        slots.append((envs.channels, envs.estimate))
        envs.step(np.zeros(envs.action_space.shape))
    return zip(*slots, strict=True)


def stack(slots, name):
    return np.array([getattr(slot, name) for slot in slots])


def test_rayleigh_fading_has_the_right_law_and_no_memory():
    truth, _ = watch(8)
    for name, gain in (("uplink", USER_GAIN), ("cloud", CLOUD_GAIN)):
        h = stack(truth, name) / np.sqrt(gain)
        assert stats.kstest(abs(h.ravel()) ** 2, "expon").pvalue > 0.001
        assert stats.kstest(h.real.ravel() * np.sqrt(2), "norm").pvalue > 0.001
        for product in (h * h, h[1:] * h[:-1].conj(), h[:, 1:] * h[:, :-1].conj(), h[..., 1:] * h[..., :-1].conj()):
            assert abs(product.mean()) < 0.02


@pytest.mark.parametrize(("speed_mps", "carrier_ghz", "slot_ms"), [(0, 3.5, 1), (10, 3.5, 1), (3, 28, 0.5), (25, 2, 3)])
def test_autocorrelation_follows_clarke(speed_mps, carrier_ghz, slot_ms):
    truth, _ = watch(12, fading_speed_mps=speed_mps, carrier_ghz=carrier_ghz, slot_ms=slot_ms)
    h = stack(truth, "uplink") / np.sqrt(USER_GAIN)
    rho = special.j0(2 * np.pi * speed_mps * carrier_ghz * 1e9 / 3e8 * slot_ms / 1e3)
    for lag in (0, 1, 3):
        assert np.mean(h[lag:] * h[: len(h) - lag].conj()) == pytest.approx(rho**lag, abs=0.025)


def test_the_rician_factor_and_the_line_of_sight():
    truth, _ = watch(400, 20, rician_k_db=6, user_angle_range_deg=[30, 30])
    h = stack(truth, "uplink")
    sight = h.mean(0)
    assert np.mean(abs(sight) ** 2) / h.var(0).mean() == pytest.approx(10**0.6, rel=0.03)
    assert np.mean(abs(h) ** 2) == pytest.approx(USER_GAIN, rel=0.02)
    assert np.angle(np.mean(sight[..., 1:] * sight[..., :-1].conj())) == pytest.approx(np.pi / 2, abs=0.01)


def test_geometry_is_drawn_once_an_episode_from_its_ranges():
    scenario = Scenario.load("mobile", target_speed_mps=0)
    (first, second), _ = watch(2, 2000, **dict(scenario))
    echo_m = (1e-3 / abs(first.echo_gain) ** 2) ** (1 / 3) / 2
    for values, (low, high) in (
        (first.user_distance_m, (40, 80)),
        (first.weights, (0.8, 1.2)),
        (first.angles_deg[:, 0], (-20, 20)),
        (first.angles_deg[:, 2], (-50, -30)),
        (echo_m[:, 0], (40, 55)),
        (echo_m[:, 1:], (40, 70)),
        (np.angle(first.echo_gain), (-np.pi, np.pi)),
    ):
        assert stats.kstest(values.ravel(), "uniform", (low, high - low)).pvalue > 0.001
    np.testing.assert_array_equal(first.echo_gain, second.echo_gain)
    assert np.mean(abs(first.uplink) ** 2 * first.user_distance_m[..., None] ** 3) == pytest.approx(1e-3, rel=0.02)


def test_the_target_moves_at_its_speed_and_turns_back():
    truth, _ = watch(200, 4, target_speed_mps=20, slot_ms=10, target_angle_range_deg=[-10, 10])
    angles_deg = stack(truth, "angles_deg")[..., 0]
    assert np.median(abs(np.diff(angles_deg, axis=0))) == pytest.approx(np.degrees(20 * 0.01 / 50))
    assert 9.8 < abs(angles_deg).max() <= 10


def test_estimates_are_late_and_noisy_by_the_set_amounts():
    truth, estimate = watch(12, csi_delay_slots=2, csi_error_variance=0.1, target_angle_error_deg=2)
    for name, gain in (("uplink", USER_GAIN), ("cloud", CLOUD_GAIN)):
        error = stack(estimate, name)[2:] - stack(truth, name)[:-2]
        assert np.mean(abs(error) ** 2) == pytest.approx(0.1 * gain, rel=0.02)
    error_deg = stack(estimate, "angles_deg") - stack(truth, "angles_deg")[:, None]
    assert error_deg[..., 0].std() == pytest.approx(2, rel=0.03)
    assert not error_deg[..., 1:].any()


@pytest.mark.parametrize("beam", ["antenna", "subspace"])
def test_only_the_outcome_depends_on_the_truth(beam):
    env = gym.make(IDS[0], scenario="imperfect-csi", beam=beam).unwrapped
    estimate, action = Channels.draw(env.scenario), env.action_space.sample() / 2
    seen = []
    for angle_deg in (3, -5):
        truth = Channels.draw(env.scenario.replace(target_angle_deg=angle_deg), seed=abs(angle_deg))
        observation, _ = env.reset(seed=0, options={"channels": truth, "estimate": estimate})
        solved = baselines.make_policy("optimum", env).predict(observation)[0]
        seen.append((observation, env.decode(action).beam, solved, env.step(action)[1]))
    for ours, theirs in zip(seen[0][:3], seen[1][:3], strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert seen[0][3] != seen[1][3]


@pytest.mark.parametrize("env_id", IDS[2:])
def test_bits_and_energy_are_conserved(env_id):
    envs = gym.make_vec(env_id, 300, scenario="bursty", max_episode_steps=300)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    steps = [envs.step(envs.action_space.sample()) for _ in range(300)]
    series = {name: np.array([step[4][name] for step in steps]) for name in steps[0][4]}
    total = {name: values.sum(0) for name, values in series.items()}
    computed_mbit = (total["bs_rate_mbps"] + total["cloud_rate_mbps"]) * 1e-3
    np.testing.assert_allclose(
        total["arrived_mbit"], computed_mbit + total["dropped_mbit"] + series["backlog_mbit"][-1]
    )
    spent_j = (total["beam_power_w"] + total["cpu_power_w"]) * 1e-3
    np.testing.assert_allclose(0.01 + 0.4 * 0.3, spent_j + total["spilled_j"] + series["energy_j"][-1])
    assert series["backlog_mbit"].max() == 1.2
    assert series["energy_j"].min() >= 0

    bursting = series["arrived_mbit"] > 0
    assert series["arrived_mbit"].mean() == pytest.approx(0.12, rel=0.02)
    assert bursting.mean() == pytest.approx(0.4, abs=0.01)
    assert bursting[:-1].sum() / (bursting[:-1] & ~bursting[1:]).sum() == pytest.approx(8, rel=0.03)
    admitted_mbit = (total["arrived_mbit"] - total["dropped_mbit"]).sum(-1)
    np.testing.assert_allclose(series["delay_ms"][-1], total["backlog_mbit"].sum(-1) / admitted_mbit)
    cost_mbps = (0.02 * series["backlog_mbit"] + 0.5 * series["dropped_mbit"]).sum(-1) * 1e3
    scale = (series["rate_mbps"] - cost_mbps) / (np.array([step[1] for step in steps]) + series["penalty"] + 1e-300)
    assert np.median(scale) == pytest.approx(np.percentile(scale, 10))


def test_an_action_changes_later_slots():
    later = []
    for level in (-1, 1):
        env = gym.make(IDS[2], scenario="bursty")
        env.reset(seed=1)
        for _ in range(40):
            info = env.step(np.append(np.zeros(20), level) - 0.6 * (np.arange(21) == 16))[4]
        later.append((info["energy_j"], info["backlog_mbit"].sum()))
    assert np.greater(*later).all()
