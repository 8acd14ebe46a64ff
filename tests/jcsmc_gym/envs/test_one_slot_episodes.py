"""The Structured ids have the slots of the others, with each slot an episode of its own."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from jcsmc_gym import Channels, InputError, Scenario

SAME = {"beam": "structured", "observation": "structured"}


@pytest.mark.parametrize("mode", ["Partial", "Binary"])
@pytest.mark.parametrize("scenario", ["paper", "mobile", "imperfect-csi"])
def test_the_slots_are_those_of_episodes_of_100(mode, scenario):
    short, long = (
        gym.make(f"JCSMC-Structured-{mode}-v0", scenario=scenario),
        gym.make(f"JCSMC-{mode}-v0", scenario=scenario, **SAME),
    )
    expected, observation = long.reset(seed=3)[0], short.reset(seed=3)[0]
    for action in np.random.default_rng(0).uniform(-1, 1, (205, *short.action_space.shape)):
        assert np.array_equal(observation, expected)
        last, reward, terminated, truncated, _ = short.step(action)
        expected, expected_reward, _, ended, _ = long.step(action)
        assert (reward, terminated, truncated) == (expected_reward, True, False)
        last[:] = 0  # the caller's own array
        expected, observation = long.reset()[0] if ended else expected, short.reset()[0]


def test_a_reset_always_gives_a_new_slot_and_obeys_its_arguments():
    env, slot = gym.make("JCSMC-Structured-Partial-v0").unwrapped, Channels.draw(Scenario(), seed=5)
    check_env(env, skip_render_check=True)
    first = env.reset(seed=0)[0]
    assert not np.array_equal(env.reset()[0], env.reset()[0])
    env.step(np.zeros(8))
    assert np.array_equal(env.reset(seed=0)[0], first)
    env.step(np.zeros(8))
    env.reset(options={"channels": slot})
    assert np.array_equal(env.channels.uplink, slot.uplink)


def test_the_vector_env_is_gymnasiums_own_batch_of_single_envs():
    own, sync = (gym.make_vec("JCSMC-Structured-Binary-v0", 2, mode) for mode in ("vector_entry_point", "sync"))
    assert np.array_equal(own.reset(seed=[1, 2])[0], sync.reset(seed=[1, 2])[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (5, 2, 8)):
        for ours, theirs in zip(own.step(actions)[:4], sync.step(actions)[:4], strict=True):
            assert np.allclose(ours, theirs, atol=1e-6)


def test_what_needs_longer_episodes_is_refused():
    with pytest.raises(InputError, match="JCSMC-Queue"):
        gym.make("JCSMC-Structured-Partial-v0", queues=True)
    with pytest.warns(UserWarning, match="use JCSMC-Queue-Partial-v0"):
        gym.make("JCSMC-Structured-Partial-v0", scenario="bursty")
    with pytest.raises(InputError, match="max_episode_steps"):
        gym.make_vec("JCSMC-Structured-Partial-v0", 2, max_episode_steps=7)
