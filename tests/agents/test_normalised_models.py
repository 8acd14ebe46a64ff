"""A model that learnt from normalised observations is noticed when it is evaluated without them."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents
from jcsmc_gym import Extension, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import observations_for

SHORT_TASKS = Scenario.load("deadlines", **{"tasks.deadline_range_slots": [2, 4]})
SYSTEMS = {
    "tasks": ("JCSMC-Tasks-v0", {"scenario": SHORT_TASKS, "max_episode_steps": 20}),
    "tasks, summary": ("JCSMC-Tasks-v0", {"scenario": SHORT_TASKS, "observation": "summary", "max_episode_steps": 20}),
    "queues": ("JCSMC-Queue-Partial-v0", {"observation": "summary", "max_episode_steps": 5}),
    "power control": ("JCSMC-Structured-Partial-v0", {"power_control": True}),
}
NORMALISERS = {
    "none": lambda env: env,
    "VecNormalize": lambda env: VecNormalize(DummyVecEnv([lambda: env])),
    "NormalizeObservation": gym.wrappers.NormalizeObservation,
}


class Shown(Extension):
    def observe(self, channels):
        return np.full((len(channels), 2), -2.0)

    def observe_users(self, channels):
        return np.full((*channels.uplink.shape[:2], 1), 0.5)


def is_noticed(policy, env):
    with warnings.catch_warnings(record=True, action="always") as caught:
        agents.evaluate({"model": (policy, env)}, n_slots=20, workers=1, progress=False)
    return any("normalised" in str(each.message) for each in caught)


@pytest.mark.parametrize("normaliser", NORMALISERS)
@pytest.mark.parametrize(("system", "algorithm"), [*((each, A2C) for each in SYSTEMS), ("tasks", SAC)])
def test_only_a_normalised_file_is_noticed(system, algorithm, normaliser, tmp_path):
    env_id, keywords = SYSTEMS[system]
    settings = {"buffer_size": 100} if algorithm is SAC else {}
    env = NORMALISERS[normaliser](gym.make(env_id, **keywords))
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0, **settings).learn(10)
    model.save(tmp_path / "model.zip")
    assert is_noticed(tmp_path / "model.zip", gym.make(env_id, **keywords)) == (normaliser != "none")


def test_normalised_tasks_show_beside_an_extensions_entries():
    options = EnvOptions(tasks=True, extensions=[Shown()])
    observations = observations_for(SHORT_TASKS, options)
    envs = VecNormalize(DummyVecEnv([lambda: gym.make("JCSMC-Tasks-v0", scenario=SHORT_TASKS, extensions=[Shown()])]))
    assert not observations.could_show(envs.reset())
    assert observations.could_show(envs.get_original_obs())


def test_a_summary_whose_entries_never_changed_shows_as_normalised():
    observations = observations_for(Scenario(), EnvOptions(observation="summary"))
    assert not observations.could_show(np.zeros(observations.size))
