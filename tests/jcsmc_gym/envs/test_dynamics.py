"""Each setting's effect, measured against theory."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import special, stats
from support import IDS

import baselines
from jcsmc_gym import Channels, Scenario

PARTIAL, BINARY, QUEUE_PARTIAL, QUEUE_BINARY = IDS
PATH_GAINS = {"uplink": 1e-3 / 60**3, "cloud": 1e-3 / 100**3}


def watch(n_slots, n_envs=500, **fields):
    """The true channels of each slot, and their estimates, in the scenario with these fields."""
    envs = gym.make_vec(PARTIAL, n_envs, scenario=fields, max_episode_steps=10_000)
    envs.reset(seed=0)
    truths = []
    estimates = []
    for _ in range(n_slots):
        truths.append(envs.channels)
        estimates.append(envs.estimate)
        envs.step(np.zeros(envs.action_space.shape))
    return truths, estimates


def stack(slots, name):
    """One field of the channels, with the slots on the first axis and the envs on the second."""
    return np.array([getattr(slot, name) for slot in slots])


@pytest.fixture(scope="module", params=["uplink", "cloud"])
def rayleigh(request):
    """The fading of one link, without its path gain."""
    truths, _ = watch(8)
    return stack(truths, request.param) / np.sqrt(PATH_GAINS[request.param])


def test_rayleigh_fading_is_a_circular_gaussian(rayleigh):
    values = rayleigh.ravel()
    assert stats.kstest(abs(values) ** 2, "expon").pvalue > 0.001
    assert stats.kstest(values.real * np.sqrt(2), "norm").pvalue > 0.001
    assert abs(np.mean(values * values)) < 0.02


@pytest.mark.parametrize("axis", [0, 1, -1], ids=["slots", "envs", "antennas"])
def test_rayleigh_fading_is_uncorrelated(rayleigh, axis):
    h = np.moveaxis(rayleigh, axis, 0)
    assert abs(np.mean(h[1:] * h[:-1].conj())) < 0.02


@pytest.mark.parametrize(("speed_mps", "carrier_ghz", "slot_ms"), [(0, 3.5, 1), (10, 3.5, 1), (3, 28, 0.5), (25, 2, 3)])
def test_autocorrelation_follows_clarke(speed_mps, carrier_ghz, slot_ms):
    truths, _ = watch(12, fading_speed_mps=speed_mps, carrier_ghz=carrier_ghz, slot_ms=slot_ms)
    h = stack(truths, "uplink") / np.sqrt(PATH_GAINS["uplink"])
    doppler_hz = speed_mps * carrier_ghz * 1e9 / 3e8
    rho = special.j0(2 * np.pi * doppler_hz * slot_ms / 1e3)
    for lag in (0, 1, 3):
        later = h[lag:]
        earlier = h[: len(later)]
        assert np.mean(later * earlier.conj()) == pytest.approx(rho**lag, abs=0.025)


@pytest.fixture(scope="module")
def rician():
    """Uplinks with a K-factor of 6 dB, and a line of sight at 30°."""
    truths, _ = watch(400, n_envs=20, rician_k_db=6, user_angle_range_deg=[30, 30])
    return stack(truths, "uplink")


def test_the_rician_factor_is_the_direct_power_over_the_scattered(rician):
    direct_power = np.mean(abs(rician.mean(0)) ** 2)
    scattered_power = rician.var(0).mean()
    assert direct_power / scattered_power == pytest.approx(10**0.6, rel=0.03)


def test_rician_fading_keeps_the_path_gain(rician):
    assert np.mean(abs(rician) ** 2) == pytest.approx(PATH_GAINS["uplink"], rel=0.02)


def test_the_line_of_sight_comes_from_its_angle(rician):
    direct = rician.mean(0)
    antenna_to_antenna = np.mean(direct[..., 1:] * direct[..., :-1].conj())
    assert np.angle(antenna_to_antenna) == pytest.approx(np.pi / 2, abs=0.01)  # π·sin 30°


@pytest.fixture(scope="module")
def placed():
    """Two slots of many envs whose geometry is random, but stands still."""
    scenario = Scenario.load("mobile", target_speed_mps=0)
    truths, _ = watch(2, n_envs=2000, **dict(scenario))
    return truths


def test_geometry_is_drawn_from_its_ranges(placed):
    slot = placed[0]
    echo_m = (1e-3 / abs(slot.echo_gain) ** 2) ** (1 / 3) / 2
    for values, (low, high) in (
        (slot.user_distance_m, (40, 80)),
        (slot.weights, (0.8, 1.2)),
        (slot.angles_deg[:, 0], (-20, 20)),
        (slot.angles_deg[:, 2], (-50, -30)),
        (echo_m[:, 0], (40, 55)),
        (echo_m[:, 1:], (40, 70)),
        (np.angle(slot.echo_gain), (-np.pi, np.pi)),
    ):
        assert stats.kstest(values.ravel(), "uniform", (low, high - low)).pvalue > 0.001


def test_geometry_is_drawn_once_an_episode(placed):
    first, second = placed
    np.testing.assert_array_equal(first.echo_gain, second.echo_gain)


def test_the_path_loss_follows_the_drawn_distances(placed):
    slot = placed[0]
    gains_at_1_m = abs(slot.uplink) ** 2 * slot.user_distance_m[..., None] ** 3
    assert gains_at_1_m.mean() == pytest.approx(1e-3, rel=0.02)


@pytest.fixture(scope="module")
def moving_target_deg():
    truths, _ = watch(200, n_envs=4, target_speed_mps=20, slot_ms=10, target_angle_range_deg=[-10, 10])
    return stack(truths, "angles_deg")[..., 0]


def test_the_target_moves_at_its_speed(moving_target_deg):
    steps_deg = abs(np.diff(moving_target_deg, axis=0))
    assert np.median(steps_deg) == pytest.approx(np.degrees(20 * 0.01 / 50))


def test_the_target_turns_back_at_the_ends_of_its_range(moving_target_deg):
    assert 9.8 < abs(moving_target_deg).max() <= 10


@pytest.fixture(scope="module")
def imperfect_csi():
    return watch(12, csi_delay_slots=2, csi_error_variance=0.1, target_angle_error_deg=2)


@pytest.mark.parametrize("link", ["uplink", "cloud"])
def test_estimates_are_late_and_noisy_by_the_set_amounts(imperfect_csi, link):
    truths, estimates = imperfect_csi
    error = stack(estimates, link)[2:] - stack(truths, link)[:-2]
    assert np.mean(abs(error) ** 2) == pytest.approx(0.1 * PATH_GAINS[link], rel=0.02)


def test_only_the_targets_angle_has_an_error(imperfect_csi):
    truths, estimates = imperfect_csi
    error_deg = stack(estimates, "angles_deg") - stack(truths, "angles_deg")[:, None]
    assert error_deg[..., 0].std() == pytest.approx(2, rel=0.03)
    assert not error_deg[..., 1:].any()


@pytest.mark.parametrize("beam", ["antenna", "subspace"])
def test_only_the_outcome_depends_on_the_truth(beam):
    env = gym.make(PARTIAL, scenario="imperfect-csi", beam=beam).unwrapped
    estimate = Channels.draw(env.scenario)
    action = env.action_space.sample() / 2

    def play(true_angle_deg, seed):
        truth = Channels.draw(env.scenario.replace(target_angle_deg=true_angle_deg), seed=seed)
        observation, _ = env.reset(seed=0, options={"channels": truth, "estimate": estimate})
        optimal_action, _ = baselines.make_policy("optimum", env).predict(observation)
        before_the_outcome = [observation, optimal_action, env.decode(action).beam]
        _, reward, *_ = env.step(action)
        return before_the_outcome, reward

    first_seen, first_reward = play(true_angle_deg=3, seed=3)
    second_seen, second_reward = play(true_angle_deg=-5, seed=5)
    np.testing.assert_equal(first_seen, second_seen)
    assert first_reward != second_reward


@pytest.fixture(scope="module", params=[QUEUE_PARTIAL, QUEUE_BINARY])
def series(request):
    """The reward and the info of 300 slots of 1 ms under random actions, with the slots on the first axis."""
    envs = gym.make_vec(request.param, 300, scenario="bursty", max_episode_steps=300)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    steps = []
    for _ in range(300):
        _, reward, _, _, info = envs.step(envs.action_space.sample())
        steps.append(info | {"reward": reward})

    by_name = {}
    for name in steps[0]:
        by_name[name] = np.array([step[name] for step in steps])
    return by_name


def test_bits_are_conserved(series):
    computed_mbit = (series["bs_rate_mbps"] + series["cloud_rate_mbps"]).sum(0) * 1e-3
    dropped_mbit = series["dropped_mbit"].sum(0)
    waiting_mbit = series["backlog_mbit"][-1]
    np.testing.assert_allclose(series["arrived_mbit"].sum(0), computed_mbit + dropped_mbit + waiting_mbit)


def test_energy_is_conserved(series):
    supplied_j = 0.01 + 0.4 * 0.3  # a full battery, and 0.4 W for 0.3 s
    spent_j = (series["beam_power_w"] + series["cpu_power_w"]).sum(0) * 1e-3
    spilled_j = series["spilled_j"].sum(0)
    np.testing.assert_allclose(supplied_j, spent_j + spilled_j + series["energy_j"][-1])


def test_buffers_and_the_battery_stay_within_their_limits(series):
    assert series["backlog_mbit"].max() == 1.2
    assert series["energy_j"].min() >= 0


def test_bits_arrive_at_the_set_rate(series):
    assert series["arrived_mbit"].mean() == pytest.approx(0.12, rel=0.02)


def test_bursts_have_the_set_share_and_length(series):
    bursting = series["arrived_mbit"] > 0
    ends = bursting[:-1] & ~bursting[1:]
    assert bursting.mean() == pytest.approx(0.4, abs=0.01)
    assert bursting[:-1].sum() / ends.sum() == pytest.approx(8, rel=0.03)


def test_the_delay_follows_littles_law(series):
    admitted_mbit = (series["arrived_mbit"] - series["dropped_mbit"]).sum(axis=(0, 2))
    waited_mbit_ms = series["backlog_mbit"].sum(axis=(0, 2))
    np.testing.assert_allclose(series["delay_ms"][-1], waited_mbit_ms / admitted_mbit)


def test_the_reward_is_proportional_to_the_rate_less_the_queues_cost(series):
    cost_mbps = (0.02 * series["backlog_mbit"] + 0.5 * series["dropped_mbit"]).sum(-1) * 1e3
    scale_mbps = (series["rate_mbps"] - cost_mbps) / (series["reward"] + series["penalty"] + 1e-300)
    assert np.median(scale_mbps) == pytest.approx(np.percentile(scale_mbps, 10))


def test_an_action_changes_later_slots():
    def last_info(cpu_level):
        env = gym.make(QUEUE_PARTIAL, scenario="bursty")
        env.reset(seed=1)
        action = np.zeros(21)
        action[16] = -0.6  # the beam's power
        action[20] = cpu_level
        for _ in range(40):
            *_, info = env.step(action)
        return info

    idle_cpu = last_info(cpu_level=-1)
    busy_cpu = last_info(cpu_level=1)
    assert idle_cpu["energy_j"] > busy_cpu["energy_j"]
    assert idle_cpu["backlog_mbit"].sum() > busy_cpu["backlog_mbit"].sum()
