"""The Structured ids have the slots of the others, with each slot an episode of its own."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import STRUCTURED

from jcsmc_gym import Channels, InputError, Scenario

ID = "JCSMC-Structured-Partial-v0"


@pytest.mark.parametrize("mode", ["Partial", "Binary"])
@pytest.mark.parametrize("scenario", ["paper", "mobile", "imperfect-csi"])
def test_the_slots_are_those_of_episodes_of_100(mode, scenario):
    short = gym.make(f"JCSMC-Structured-{mode}-v0", scenario=scenario)
    long = gym.make(f"JCSMC-{mode}-v0", scenario=scenario, **STRUCTURED)
    observation, _ = short.reset(seed=3)
    expected_observation, _ = long.reset(seed=3)
    for action in np.random.default_rng(0).uniform(-1, 1, (205, *short.action_space.shape)):
        assert np.array_equal(observation, expected_observation)
        last_observation, reward, terminated, truncated, _ = short.step(action)
        expected_observation, expected_reward, _, long_has_ended, _ = long.step(action)
        assert (reward, terminated, truncated) == (expected_reward, True, False)

        last_observation[:] = 0  # it is the caller's own array, so this must not change the next one
        observation, _ = short.reset()
        if long_has_ended:
            expected_observation, _ = long.reset()


@pytest.fixture
def env():
    return gym.make(ID).unwrapped


def test_gymnasiums_checker_passes(env):
    check_env(env, skip_render_check=True)


def test_a_reset_gives_a_new_slot_even_without_a_step(env):
    env.reset(seed=0)
    second, _ = env.reset()
    third, _ = env.reset()
    assert not np.array_equal(second, third)


def test_a_reset_after_a_step_obeys_its_seed(env):
    first, _ = env.reset(seed=0)
    env.reset()
    env.step(np.zeros(8))
    again, _ = env.reset(seed=0)
    assert np.array_equal(again, first)


def test_a_reset_after_a_step_obeys_its_options(env):
    slot = Channels.draw(Scenario(), seed=5)
    env.reset(seed=0)
    env.step(np.zeros(8))
    env.reset(options={"channels": slot})
    assert np.array_equal(env.channels.uplink, slot.uplink)


def test_the_vector_env_is_gymnasiums_own_batch_of_single_envs():
    ours = gym.make_vec("JCSMC-Structured-Binary-v0", 2, "vector_entry_point")
    theirs = gym.make_vec("JCSMC-Structured-Binary-v0", 2, "sync")
    our_observations, _ = ours.reset(seed=[1, 2])
    their_observations, _ = theirs.reset(seed=[1, 2])
    assert np.array_equal(our_observations, their_observations)
    for actions in np.random.default_rng(0).uniform(-1, 1, (5, 2, 8)):
        *our_results, _ = ours.step(actions)
        *their_results, _ = theirs.step(actions)
        for found, expected in zip(our_results, their_results, strict=True):
            assert np.allclose(found, expected, atol=1e-6)


def test_queues_are_refused():
    with pytest.raises(InputError, match="JCSMC-Queue"):
        gym.make(ID, queues=True)


def test_a_scenario_with_queues_leads_to_the_id_that_has_them():
    with pytest.warns(UserWarning, match="use JCSMC-Queue-Partial-v0"):
        gym.make(ID, scenario="bursty")


def test_a_longer_time_limit_is_refused():
    with pytest.raises(InputError, match="max_episode_steps"):
        gym.make_vec(ID, 2, max_episode_steps=7)
