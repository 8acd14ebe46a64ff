"""A model that learnt from normalised observations is noticed when it is evaluated without them."""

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
CASES = [("tasks", A2C), ("tasks, summary", A2C), ("queues", A2C), ("power control", A2C), ("tasks", SAC)]
SETTINGS = {A2C: {}, SAC: {"buffer_size": 100}}
NORMALISERS = {
    "VecNormalize": lambda env: VecNormalize(DummyVecEnv([lambda: env])),
    "NormalizeObservation": gym.wrappers.NormalizeObservation,
}


class Shown(Extension):
    def observe(self, channels):
        return np.full((len(channels), 2), -2.0)

    def observe_users(self, channels):
        return np.full((*channels.uplink.shape[:2], 1), 0.5)


def saved_model(algorithm, env, folder):
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0, **SETTINGS[algorithm])
    model.learn(10).save(folder / "model.zip")
    return folder / "model.zip"


def evaluate(file, env):
    agents.evaluate({"model": (file, env)}, n_slots=20, episode_slots=20, workers=1, progress=False)


@pytest.mark.parametrize("normaliser", NORMALISERS)
@pytest.mark.parametrize(("system", "algorithm"), CASES)
def test_a_normalised_file_is_noticed(system, algorithm, normaliser, tmp_path):
    env_id, keywords = SYSTEMS[system]
    normalised_env = NORMALISERS[normaliser](gym.make(env_id, **keywords))
    file = saved_model(algorithm, normalised_env, tmp_path)
    with pytest.warns(UserWarning, match="normalised"):
        evaluate(file, gym.make(env_id, **keywords))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("system", "algorithm"), CASES)
def test_a_plain_file_draws_no_warning(system, algorithm, tmp_path):
    env_id, keywords = SYSTEMS[system]
    file = saved_model(algorithm, gym.make(env_id, **keywords), tmp_path)
    evaluate(file, gym.make(env_id, **keywords))


def test_normalised_tasks_show_beside_an_extensions_entries():
    options = EnvOptions(tasks=True, extensions=[Shown()])
    observations = observations_for(SHORT_TASKS, options)
    envs = VecNormalize(DummyVecEnv([lambda: gym.make("JCSMC-Tasks-v0", scenario=SHORT_TASKS, extensions=[Shown()])]))
    assert not observations.could_show(envs.reset())
    assert observations.could_show(envs.get_original_obs())


def test_a_summary_whose_entries_never_changed_shows_as_normalised():
    observations = observations_for(Scenario(), EnvOptions(observation="summary"))
    assert not observations.could_show(np.zeros(observations.size))
