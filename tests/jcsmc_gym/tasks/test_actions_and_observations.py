"""What an action means with tasks, what the observation shows, and Gymnasium's rules."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from plain_tasks import eager_actions

from jcsmc_gym import Scenario, Schedule
from jcsmc_gym.tasks.actions import ENTRIES_OF_CHOICES

ID = "JCSMC-Tasks-v0"
N_USERS = 6
# Places in a user's part of the observation.
TIER = slice(20, 23)
NEEDS_AT_ITS_TIER = slice(23, 27)
NEEDS_AT_ALL_TIERS = slice(27, 40)
LOCAL_POWER_NEED = 36


@pytest.mark.parametrize(
    ("entries", "choice"),
    [
        *zip(ENTRIES_OF_CHOICES, range(5), strict=True),
        ([-0.9, -0.8, -1, 0.89, 1], Schedule.CLOUD),
        ([1, 1, 1, 0.91, 0.89], Schedule.WAIT),
    ],
)
def test_the_scores_pick_the_tier_unless_the_switches_pause_or_drop(entries, choice):
    env = gym.make(ID, scenario=Scenario.load("deadlines", n_users=1, **{"tasks.arrival_probability": 1}))
    env.reset(seed=0)
    env.step(np.zeros(8))
    *_, info = env.step(np.array([0, 0, *entries, 0]))
    assert info["choice"] == [choice]


@pytest.mark.parametrize(("access", "least_share"), [("noma", 1), ("sdma", 0.995)])
def test_the_matched_beamformer_meets_the_threshold(access, least_share):
    envs = gym.make_vec(ID, 100, scenario=Scenario.load("deadlines", access=access))
    envs.reset(seed=0)
    rng = np.random.default_rng(0)
    is_met = []
    for _ in range(60):
        *_, info = envs.step(eager_actions(rng, 100, N_USERS))
        is_met.append(info["sensing_ok"])
    assert np.mean(is_met) >= least_share


def test_a_beam_at_the_full_budget_leaves_the_cpu_no_rate():
    """The cube root of a rounding error in the spare power would be a rate of about 0.002 Mbit/s."""
    envs = gym.make_vec(ID, 200, beam="antenna")
    envs.reset(seed=0)
    rng = np.random.default_rng(0)
    power_entry = 2 * envs.scenario.n_antennas
    for _ in range(10):
        actions = rng.uniform(-1, 0.8, envs.action_space.shape)
        actions[:, power_entry] = 1
        *_, info = envs.step(actions)
    assert (info["choice"] == Schedule.BS).any()
    assert not info["bs_rate_mbps"].any()


@pytest.fixture(scope="module")
def busy_slot():
    """The channels of 50 envs after 20 slots, and the users' parts of their observations."""
    envs = gym.make_vec(ID, 50)
    envs.reset(seed=0)
    rng = np.random.default_rng(0)
    for _ in range(20):
        observations, *_ = envs.step(eager_actions(rng, 50, N_USERS))
    return envs.channels, observations[:, 10:].reshape(50, N_USERS, 40)


def has_new_task(channels):
    return (channels.task_mbit[..., 0] > 0) & (channels.task_tier == Schedule.WAIT)


def test_the_tier_is_shown_one_hot(busy_slot):
    channels, shown = busy_slot
    np.testing.assert_array_equal(shown[..., TIER], channels.task_tier[..., None] == np.arange(3))


def test_the_needs_at_its_own_tier_are_shown_once_a_task_has_started(busy_slot):
    channels, shown = busy_slot
    np.testing.assert_array_equal(shown[..., NEEDS_AT_ITS_TIER].any(-1), channels.task_tier != Schedule.WAIT)


def test_the_needs_at_all_tiers_are_shown_only_until_a_task_has_started(busy_slot):
    channels, shown = busy_slot
    np.testing.assert_array_equal(shown[..., NEEDS_AT_ALL_TIERS].any(-1), has_new_task(channels))


def test_a_new_task_shows_the_share_of_the_local_cpus_power_that_it_needs(busy_slot):
    channels, shown = busy_slot
    is_new = has_new_task(channels)
    cycles = 1e6 * channels.unfinished_mbit[is_new] * channels.task_cycles_per_bit[is_new, 0]
    time_left_s = 1e-3 * channels.task_slots_left[is_new, 0]
    power_share = (cycles / time_left_s / 3e9) ** 3
    expected = 5 * (2 * power_share - 1) / (2 * power_share + 1)
    assert is_new.sum() > 5
    np.testing.assert_allclose(shown[is_new, LOCAL_POWER_NEED], expected, atol=1e-5)


def test_the_env_keeps_gymnasiums_rules():
    check_env(gym.make(ID).unwrapped, skip_render_check=True)


def test_a_single_env_and_a_vector_env_agree():
    env = gym.make(ID, render_mode="rgb_array")
    envs = gym.make_vec(ID, 2, render_mode="rgb_array")
    observation, _ = env.reset(seed=8)
    observations, _ = envs.reset(seed=[7, 8])
    np.testing.assert_array_equal(observation, observations[1])

    rng = np.random.default_rng(0)
    for _ in range(30):
        actions = eager_actions(rng, 2, N_USERS)
        observation, reward, *_ = env.step(actions[1])
        observations, rewards, *_ = envs.step(actions)
        np.testing.assert_allclose(observation, observations[1], atol=1e-6)
        np.testing.assert_allclose(reward, rewards[1], atol=1e-6)

    frame = env.render()
    frames = envs.render()
    assert np.array_equal(frame, frames[1])
    assert not np.array_equal(frame, frames[0])
