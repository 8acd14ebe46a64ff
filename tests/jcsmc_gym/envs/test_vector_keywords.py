"""Gymnasium's keywords mean for a batch what they mean for a single env, or lead to the way that takes them."""

import gymnasium as gym
import numpy as np
import pytest

import agents
from baselines.evaluation.unwrap import unwrap
from jcsmc_gym import InputError, JCSMCEnv

ID = "JCSMC-Partial-v0"
N_STEPS = 120


def truncated_steps(envs):
    """The numbers of the steps in which any env is truncated."""
    envs.reset(seed=0)
    steps = []
    for step in range(1, N_STEPS):
        _, _, _, truncated, _ = envs.step(np.zeros(envs.action_space.shape))
        if truncated.any():
            steps.append(step)
    return steps


def done_steps(sb3_envs):
    """The numbers of the steps in which any env is done."""
    sb3_envs.reset()
    steps = []
    for step in range(1, N_STEPS):
        _, _, dones, _ = sb3_envs.step(np.zeros((sb3_envs.num_envs, *sb3_envs.action_space.shape)))
        if dones.any():
            steps.append(step)
    return steps


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize(("given", "length", "ends"), [(-1, None, []), (None, 100, [100]), (70, 70, [70])])
def test_the_time_limit_is_that_of_gymnasiums_own_batch(mode, given, length, ends):
    envs = gym.make_vec(ID, 2, vectorization_mode=mode, max_episode_steps=given)
    assert truncated_steps(envs) == ends
    assert unwrap(envs).episode_slots == length


@pytest.mark.parametrize(("given", "length", "ends"), [(-1, None, []), (None, 100, [100])])
def test_the_batch_for_stable_baselines_takes_the_same(given, length, ends):
    envs = agents.JCSMCVecEnv(2, max_episode_steps=given)
    assert done_steps(envs) == ends
    assert unwrap(envs).episode_slots == length


def test_episodes_of_one_slot_terminate_without_a_limit_too():
    envs = gym.make_vec("JCSMC-Structured-Partial-v0", 2, max_episode_steps=-1)
    envs.reset(seed=0)
    _, _, terminated, _, _ = envs.step(np.zeros(envs.action_space.shape))
    assert terminated.all()


@pytest.mark.parametrize("given", [0, -2, 1.5, True])
def test_another_limit_is_refused(given):
    with pytest.raises(InputError, match="for no limit, pass -1"):
        gym.make_vec(ID, 2, max_episode_steps=given)


def test_the_hint_for_the_autoreset_mode_works():
    keywords = {"autoreset_mode": gym.vector.AutoresetMode.DISABLED}
    with pytest.raises(InputError, match="vectorization_mode='sync' and give the mode in vector_kwargs"):
        gym.make_vec(ID, 2, **keywords)
    envs = gym.make_vec(ID, 2, vectorization_mode="sync", vector_kwargs=keywords)
    assert envs.metadata["autoreset_mode"] == gym.vector.AutoresetMode.DISABLED


def test_a_keyword_of_make_leads_to_make():
    with pytest.raises(InputError, match=r"pass it to gym\.make"):
        JCSMCEnv(max_episode_steps=5)
