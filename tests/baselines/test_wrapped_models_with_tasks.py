"""With tasks, episodes run side by side. Most wrappers step them one after the other, with the same results."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from own_extensions import Tilt
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents
from jcsmc_gym import Scenario

ID = "JCSMC-Tasks-v0"
SMALL_TASKS = {
    "tasks.deadline_range_slots": (2, 4),
    "tasks.size_range_mbit": (0.02, 0.2),
    "tasks.arrival_probability": 0.4,
}
SHORT_DEADLINES = Scenario.load("deadlines", **SMALL_TASKS)
IMPERFECT_CSI = SHORT_DEADLINES.replace(csi_error_variance=0.03, csi_delay_slots=1, target_angle_error_deg=0.5)
EPISODE_SLOTS = 20  # five of the longest deadline, and no multiple of three
N_EPISODES = 3
N_SLOTS = N_EPISODES * EPISODE_SLOTS


def short_env(scenario=SHORT_DEADLINES, **keywords):
    return gym.make(ID, scenario=scenario, max_episode_steps=EPISODE_SLOTS, **keywords)


def evaluated(policy):
    return agents.evaluate({"it": policy}, n_slots=N_SLOTS, workers=1)


class WithoutGradients(gym.Wrapper):
    """It steps as a wrapper with a frozen encoder would."""

    @torch.no_grad()
    def step(self, action):
        return self.env.step(action)


def test_gradients_are_on_after_evaluating_a_wrapper_that_steps_without_them():
    model = PPO("MlpPolicy", WithoutGradients(short_env()), seed=0)
    with torch.enable_grad():  # so that a failure does not spread to other tests
        evaluated(model)
        assert torch.is_grad_enabled()


def test_training_goes_on_after_validating_a_wrapper_that_steps_without_gradients(tmp_path):
    env = WithoutGradients(short_env())
    model = PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, tensorboard_log=tmp_path, seed=0)
    callback = agents.TensorBoardCallback([], eval_slots=N_SLOTS, eval_every_steps=32, progress=False)
    untrained = model.policy.parameters_to_vector()
    with torch.enable_grad():
        model.learn(64, callback)
    assert list(callback.scores) == [0, 32, 64]
    assert not np.array_equal(model.policy.parameters_to_vector(), untrained)


class Linear:
    """A deterministic policy whose every entry depends on the whole observation."""

    def __init__(self, env):
        shape = (*env.observation_space.shape, *env.action_space.shape)
        self.weights = np.random.default_rng(0).normal(size=shape) / 30

    def predict(self, observation):
        return np.tanh(observation @ self.weights), None


class ChangesNothing(gym.Wrapper):
    n_steps = 0  # of all copies

    def step(self, action):
        ChangesNothing.n_steps += 1
        return self.env.step(action)


@pytest.mark.parametrize("scenario", [SHORT_DEADLINES, IMPERFECT_CSI], ids=["perfect CSI", "imperfect CSI"])
@pytest.mark.parametrize("extensions", [[], [Tilt()]], ids=["no extension", "random extension with an action"])
def test_a_wrapper_that_changes_nothing_changes_no_record(scenario, extensions, monkeypatch):
    monkeypatch.setattr(ChangesNothing, "n_steps", 0)
    env = short_env(scenario, extensions=extensions)
    policy = Linear(env)
    plain = evaluated((policy, env)).slots().drop(columns="decision_ms")
    wrapped = evaluated((policy, ChangesNothing(env))).slots().drop(columns="decision_ms")
    assert ChangesNothing.n_steps == N_SLOTS
    assert plain["episode_return"].nunique() == N_EPISODES
    assert (plain["bs_mbit"] > 0).all()  # so the channels matter in every episode
    pd.testing.assert_frame_equal(wrapped, plain, rtol=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "network", "is_batched"), [(PPO, "MlpPolicy", True), (RecurrentPPO, "MlpLstmPolicy", False)]
)
def test_vecnormalize_alone_gives_what_stepping_it_gives(algorithm, network, is_batched):
    envs = VecNormalize(DummyVecEnv([short_env]))
    model = algorithm(network, envs, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32)
    stepped = VecNormalize(DummyVecEnv([lambda: ChangesNothing(short_env())]))
    stepped.obs_rms = envs.obs_rms
    mean = envs.obs_rms.mean.copy()

    comparison = evaluated(model)
    expected = evaluated((model, stepped)).slots().drop(columns="decision_ms")
    pd.testing.assert_frame_equal(comparison.slots().drop(columns="decision_ms"), expected, rtol=1e-4)
    assert ("not batched" not in str(comparison)) == is_batched
    np.testing.assert_array_equal(envs.obs_rms.mean, mean)


class RepeatsThreeTimes(gym.Wrapper):
    """It does not look whether the episode is over. The counts are those of all copies."""

    n_actions = 0
    n_slots = 0
    n_clean_ups = 0

    def step(self, action):
        RepeatsThreeTimes.n_actions += 1
        try:
            for _ in range(3):
                result = self.env.step(action)
                RepeatsThreeTimes.n_slots += 1
            return result
        finally:
            RepeatsThreeTimes.n_clean_ups += 1


class Constant:
    def __init__(self, env):
        self.action = np.random.default_rng(0).uniform(-0.8, 0.8, env.action_space.shape)

    def predict(self, observation):
        return self.action, None


@pytest.fixture(params=[ID, "JCSMC-Queue-Partial-v0"])
def env_of_20_slots(request, monkeypatch):
    """An env with tasks, and one without. The counts of `RepeatsThreeTimes` start from zero."""
    for name in ("n_actions", "n_slots", "n_clean_ups"):
        monkeypatch.setattr(RepeatsThreeTimes, name, 0)
    if request.param == ID:
        return short_env()
    return gym.make(request.param, beam="structured", max_episode_steps=EPISODE_SLOTS)


def test_a_wrapper_that_repeats_actions_is_recorded_for_exactly_the_episodes_slots(env_of_20_slots):
    policy = Constant(env_of_20_slots)
    plain = evaluated((policy, env_of_20_slots))
    repeated = evaluated((policy, RepeatsThreeTimes(env_of_20_slots)))
    assert RepeatsThreeTimes.n_slots == N_SLOTS
    assert repeated.n_slots == N_SLOTS
    pd.testing.assert_frame_equal(
        repeated.slots().drop(columns="decision_ms"), plain.slots().drop(columns="decision_ms")
    )


def test_a_wrapper_that_is_stopped_at_the_last_slot_runs_its_finally_block(env_of_20_slots):
    evaluated((Constant(env_of_20_slots), RepeatsThreeTimes(env_of_20_slots)))
    actions_per_episode = 7  # the last is stopped after two of its three slots
    assert RepeatsThreeTimes.n_actions == N_EPISODES * actions_per_episode
    assert RepeatsThreeTimes.n_clean_ups == RepeatsThreeTimes.n_actions
