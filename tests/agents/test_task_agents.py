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
    assert comparison.difference("tasks-agent", "priced")["rate_share_low"] > 0
    assert comparison.difference("tasks-agent", "max-weight")["rate_share_low"] > 0
    assert not comparison.table()["miss_rate"].any()


def with_users_in_order(vector, n_slot_entries, order):
    """An observation or an action whose users' parts have been put into another order."""
    of_users = vector[n_slot_entries:].reshape(len(order), -1)
    return np.append(vector[:n_slot_entries], of_users[order])


def test_one_set_of_weights_serves_any_number_of_users_in_any_order():
    agent = agents.load("tasks-agent")
    env = gym.make(ID, scenario=Scenario.load("deadlines", n_users=23))
    observation, _ = env.reset(seed=0)
    for _ in range(20):
        observation, *_ = env.step(agent.predict(observation)[0])
    order = np.random.default_rng(0).permutation(23)
    action, _ = agent.predict(observation)
    for_shuffled_users, _ = agent.predict(with_users_in_order(observation, 10, order))
    np.testing.assert_allclose(for_shuffled_users, with_users_in_order(action, 2, order), atol=1e-5)


@pytest.fixture(scope="module")
def resumed_run(tmp_path_factory):
    """A run of the included agent's preset, trained to 1,280 steps and then resumed to 1,920."""
    shortened = {
        "total_steps": 1280,
        "n_envs": 64,
        "eval_slots": 200,
        "eval_every_steps": 640,
        "eval_baselines": ["edf"],
        "hyperparameters.batch_size": 160,
    }
    config = agents.TrainConfig.load("tasks-agent", **shortened)
    run = agents.train(config, tmp_path_factory.mktemp("run"), workers=1)
    return agents.resume(run, total_steps=1920, workers=1)


def test_the_trainer_logs_the_metrics_of_tasks_and_no_score(resumed_run):
    tags = " ".join(scalars(resumed_run / "tensorboard" / "agent"))
    for name in ("late_share", "latency_p95_ms", "energy_nj_per_bit", "cloud_share"):
        assert name in tags
    assert "score" not in tags


def test_a_run_on_tasks_resumes_with_its_optimizer(resumed_run):
    _, record = read_record(resumed_run / "last.zip")
    optimizer = agents.load(resumed_run / "last.zip").model.policy.optimizer
    assert record["steps"] == 1920
    assert optimizer.param_groups[0]["step"] == 24  # over both parts


def test_loading_the_best_model_builds_no_optimizer(resumed_run):
    assert "optimizer" not in vars(agents.load(resumed_run).model.policy)


def test_sampled_actions_are_evaluated_with_the_same_probabilities(resumed_run):
    policy = agents.load(resumed_run).model.policy
    envs = gym.make_vec(ID, 20, scenario=Scenario.load("deadlines", n_users=16))
    envs.reset(seed=0)
    for _ in range(9):
        observations, *_ = envs.step(envs.action_space.sample())
    actions, _, log_prob = policy(torch.as_tensor(observations))
    _, evaluated_log_prob, _ = policy.evaluate_actions(torch.as_tensor(observations), actions)
    torch.testing.assert_close(evaluated_log_prob, log_prob)


def test_the_users_rewards_add_up_to_the_centred_reward():
    present = np.array([[1, 1, 0], [1, 1, 1]], bool)
    on_time_mbit = np.array([0, 0, 0.1, 0, 0.3])
    parts = users_rewards(np.array([-1.0, 4.0]), 0.6, on_time_mbit, present)
    np.testing.assert_allclose(parts, [[-0.8, -0.8, 0], [0.8, -0.2, 2.8]])


@pytest.fixture
def buffers():
    """Two buffers of 4 steps of 2 envs: one with the rewards and values of 3 users, and SB3's own with their sums."""
    space = gym.spaces.Box(-1, 1, (1,))
    settings = {"device": "cpu", "gae_lambda": 0.5, "gamma": 0.9, "n_envs": 2}
    by_user = UserValueBuffer(4, space, space, **settings)
    summed = RolloutBuffer(4, space, space, **settings)
    rng = np.random.default_rng(0)
    rewards = rng.normal(size=(4, 2, 3))
    values = torch.as_tensor(rng.normal(size=(5, 2, 3)))
    unused = np.zeros((2, 1))  # as observations and actions
    no_new_episode = np.zeros(2)
    for reward, value in zip(rewards, values[:-1], strict=True):
        by_user.add(unused, unused, reward, no_new_episode, value, torch.zeros(2))
        summed.add(unused, unused, reward.sum(1), no_new_episode, value.sum(1), torch.zeros(2))
    by_user.compute_returns_and_advantage(values[-1], no_new_episode)
    summed.compute_returns_and_advantage(values[-1].sum(1), no_new_episode)
    return by_user, summed


def test_the_users_advantages_add_up_to_that_of_the_whole_reward(buffers):
    by_user, summed = buffers
    np.testing.assert_allclose(by_user.advantages, summed.advantages, atol=1e-5)


def test_a_minibatch_has_a_return_for_each_user(buffers):
    by_user, _ = buffers
    batch = next(by_user.get(8))
    user_advantages = (batch.returns - batch.old_values).reshape(8, 3)
    np.testing.assert_allclose(user_advantages.sum(1), batch.advantages, atol=1e-5)


@pytest.mark.parametrize("changes", [{}, {"family": None, "scenario": "deadlines", "env.extensions": [Halved()]}])
def test_paired_envs_start_each_rollout_in_the_same_state(changes):
    envs = LearnerEnv(agents.TrainConfig.load("tasks-agent", n_envs=8, **changes), None, 0.0)
    first = slice(0, 4)
    second = slice(4, 8)
    rng = np.random.default_rng(0)
    envs.seed(0)
    envs.reset()
    for _ in range(20):
        drifted, *_ = envs.step(rng.uniform(-1, 1, (8, *envs.action_space.shape)))
    assert (drifted[first] != drifted[second]).any()

    np.testing.assert_array_equal(envs.start_rollout(drifted), np.vstack([drifted[first], drifted[first]]))
    for _ in range(20):
        actions = rng.uniform(-1, 1, (4, *envs.action_space.shape))
        observations, rewards, *_ = envs.step(np.vstack([actions, actions]))
        assert (observations[first] == observations[second]).all()
        assert (rewards[first] == rewards[second]).all()


def test_the_sb3_vector_env_decodes_an_action_for_each_env():
    envs = agents.JCSMCVecEnv(3, "deadlines", tasks=True)
    envs.reset()
    schedules = envs.env_method("decode", np.zeros(38))
    assert [schedule.choice.shape for schedule in schedules] == [(6,), (6,), (6,)]


@pytest.mark.parametrize(("algorithm", "keywords"), [(PPO, {"n_steps": 128}), (SAC, {"buffer_size": 200})])
def test_stock_algorithms_run_with_the_callback(algorithm, keywords, tmp_path):
    model = algorithm("MlpPolicy", gym.make(ID), tensorboard_log=tmp_path, seed=0, **keywords)
    model.learn(128, callback=agents.TensorBoardCallback(["all-bs"], eval_slots=200, progress=False))
    tags = " ".join(scalars(tmp_path / f"{algorithm.__name__}_1"))
    assert "late_share" in tags
    table = agents.evaluate([model], n_slots=200, workers=1).table()
    assert 0 < table["on_time_share"].item() < 0.5
