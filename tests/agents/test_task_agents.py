"""Learning on tasks with deadlines."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from own_extensions import Halved
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.buffers import RolloutBuffer
from support import scalars

import agents
from agents.storage.model_files import read_record
from agents.training.learner_env import LearnerEnv
from agents.training.user_values import UserValueBuffer, users_rewards
from jcsmc_gym import Scenario

ID = "JCSMC-Tasks-v0"


@pytest.mark.parametrize("preset", ["deadlines", "deadlines-crowded"])
def test_the_included_agent_beats_the_tuned_rules(preset):
    comparison = agents.evaluate(["tasks-agent", "priced", "max-weight"], preset, n_slots=10_000, seed=5, workers=1)
    assert all(comparison.difference("tasks-agent", rule)["rate_share_low"] > 0 for rule in ("priced", "max-weight"))
    assert not comparison.table()["miss_rate"].any()


def test_one_set_of_weights_serves_any_number_of_users_in_any_order():
    agent, env = agents.load("tasks-agent"), gym.make(ID, scenario=Scenario.load("deadlines", n_users=23))
    observation, _ = env.reset(seed=0)
    for _ in range(20):
        observation, *_ = env.step(agent.predict(observation)[0])
    order, action = np.random.default_rng(0).permutation(23), agent.predict(observation)[0]
    shuffled = agent.predict(np.r_[observation[:10], observation[10:].reshape(23, -1)[order].ravel()])[0]
    np.testing.assert_allclose(shuffled, np.r_[action[:2], action[2:].reshape(23, -1)[order].ravel()], atol=1e-5)


def test_the_trainer_logs_the_metrics_and_its_probabilities_are_consistent(tmp_path):
    small = {"total_steps": 1280, "n_envs": 64, "eval_slots": 200, "eval_every_steps": 640, "eval_baselines": ["edf"]}
    small["hyperparameters.batch_size"] = 160
    run = agents.train(agents.TrainConfig.load("tasks-agent", **small), tmp_path / "run", workers=1)
    tags = " ".join(scalars(run / "tensorboard" / "agent"))
    assert all(name in tags for name in ("late_share", "latency_p95_ms", "energy_nj_per_bit", "cloud_share"))
    assert "score" not in tags
    assert read_record(agents.resume(run, total_steps=1920, workers=1) / "last.zip")[1]["steps"] == 1920

    assert agents.load(run / "last.zip").model.policy.optimizer.param_groups[0]["step"] == 24  # over both parts
    assert "optimizer" not in vars(agents.load(run).model.policy)  # predictions need none

    policy, envs = agents.load(run).model.policy, gym.make_vec(ID, 20, scenario=Scenario.load("deadlines", n_users=16))
    envs.reset(seed=0)
    observations = torch.as_tensor([envs.step(envs.action_space.sample())[0] for _ in range(9)][-1])
    actions, _, log_prob = policy(observations)
    torch.testing.assert_close(policy.evaluate_actions(observations, actions)[1], log_prob)


def test_the_users_rewards_and_advantages_add_up_to_the_whole():
    rng, spaces = np.random.default_rng(0), [gym.spaces.Box(-1, 1, (1,))] * 2
    present, on_time_mbit = np.array([[1, 1, 0], [1, 1, 1]], bool), np.array([0, 0, 0.1, 0, 0.3])
    parts = users_rewards(np.array([-1.0, 4.0]), 0.6, on_time_mbit, present)
    np.testing.assert_allclose(parts, [[-0.8, -0.8, 0], [0.8, -0.2, 2.8]])

    by_user, whole = (kind(4, *spaces, "cpu", 0.5, 0.9, 2) for kind in (UserValueBuffer, RolloutBuffer))
    rewards, values, zeros = rng.normal(size=(4, 2, 3)), torch.as_tensor(rng.normal(size=(5, 2, 3))), np.zeros((2, 1))
    for reward, value in zip(rewards, values, strict=False):
        by_user.add(zeros, zeros, reward, zeros[:, 0], value, torch.zeros(2))
        whole.add(zeros, zeros, reward.sum(1), zeros[:, 0], value.sum(1), torch.zeros(2))
    by_user.compute_returns_and_advantage(values[-1], zeros[:, 0])
    whole.compute_returns_and_advantage(values[-1].sum(1), zeros[:, 0])
    np.testing.assert_allclose(by_user.advantages, whole.advantages, atol=1e-5)
    batch = next(by_user.get(8))
    np.testing.assert_allclose((batch.returns - batch.old_values).reshape(8, 3).sum(1), batch.advantages, atol=1e-5)


@pytest.mark.parametrize("changes", [{}, {"family": None, "scenario": "deadlines", "env.extensions": [Halved()]}])
def test_paired_envs_start_each_rollout_in_the_same_state(changes):
    envs = LearnerEnv(agents.TrainConfig.load("tasks-agent", n_envs=8, **changes), None, 0.0)
    rng, shape = np.random.default_rng(0), (8, *envs.action_space.shape)
    envs.seed(0)
    envs.reset()
    apart = [envs.step(rng.uniform(-1, 1, shape))[0] for _ in range(20)][-1]
    assert (apart[:4] != apart[4:]).any()
    np.testing.assert_array_equal(envs.start_rollout(apart), [*apart[:4], *apart[:4]])
    for _ in range(20):
        observations, rewards, *_ = envs.step(np.tile(rng.uniform(-1, 1, shape)[:4], (2, 1)))
        assert (observations[:4] == observations[4:]).all() and (rewards[:4] == rewards[4:]).all()


def test_the_sb3_vector_env_decodes_an_action_for_each_env():
    envs = agents.JCSMCVecEnv(3, "deadlines", tasks=True)
    envs.reset()
    schedules = envs.env_method("decode", np.zeros(38))
    assert [each.choice.shape for each in schedules] == [(6,)] * 3


@pytest.mark.parametrize(("algorithm", "keywords"), [(PPO, {"n_steps": 128}), (SAC, {"buffer_size": 200})])
def test_stock_algorithms_run_with_the_callback(algorithm, keywords, tmp_path):
    model = algorithm("MlpPolicy", gym.make(ID), tensorboard_log=tmp_path, seed=0, **keywords)
    model.learn(128, callback=agents.TensorBoardCallback(["all-bs"], eval_slots=200, progress=False))
    assert "late_share" in " ".join(scalars(tmp_path / f"{algorithm.__name__}_1"))
    assert 0 < agents.evaluate([model], n_slots=200, workers=1).table()["on_time_share"].item() < 0.5
