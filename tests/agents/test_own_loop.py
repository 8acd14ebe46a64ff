"""The logger without a model, and the PPO in one file."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
import yaml
from stable_baselines3 import PPO
from support import ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
from jcsmc_gym import Channels, InputError, Scenario

QUICK = {"baselines": ["heuristic"], "eval_slots": 3, "progress": False}


def points(folder, tag):
    return [(event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("wrap", [lambda envs: envs, gym.wrappers.vector.DictInfoToList], ids=["dict", "list"])
def test_the_means_leave_out_steps_that_only_reset(mode, wrap, tmp_path):
    envs = wrap(gym.make_vec("JCSMC-Structured-Binary-v0", 4, autoreset_mode=mode, reward_scale_mbps=100))
    envs.reset(seed=0)
    earned = []
    with agents.TensorBoardLogger(envs, tmp_path, **QUICK) as logger:
        for _ in range(4):
            _, rewards, terminated, _, info = envs.step(np.zeros(envs.action_space.shape))
            logger.add_step(info, rewards)
            earned += rewards[terminated].tolist()
        means = logger.write_means(16)
        score = logger.validate("heuristic", 16)
    assert points(tmp_path / "agent", "env/reward") == [(16, pytest.approx(np.mean(earned)))]
    assert means["env/rate_mbps"] == pytest.approx(100 * np.mean(earned))
    assert "env/final_obs" not in means
    assert points(tmp_path / "heuristic", "eval/score") == [(16, pytest.approx(score))]


@pytest.mark.parametrize("mode", [gym.vector.AutoresetMode.NEXT_STEP, gym.vector.AutoresetMode.SAME_STEP])
def test_the_logger_refuses_one_reward_for_a_batch(mode, tmp_path):
    envs = gym.make_vec("JCSMC-Structured-Binary-v0", 4, autoreset_mode=mode)
    envs.reset(seed=0)
    _, rewards, _, _, info = envs.step(np.zeros(envs.action_space.shape))
    with agents.TensorBoardLogger(envs, tmp_path, **QUICK) as logger, pytest.raises(InputError, match="for each env"):
        logger.add_step(info, rewards.mean())


def test_the_logger_validates_an_included_agent_and_refuses_several_seeds(tmp_path):
    with agents.TensorBoardLogger(agents.load("ppo-partial").make_env(), tmp_path, **QUICK) as logger:
        assert logger.validate("ppo-partial", 0) == logger.validate(agents.load("ppo-partial"), 1)
        with pytest.raises(InputError, match="2 training seeds"):
            logger.validate(["heuristic", "random"], 2)


def test_the_callback_writes_to_the_logger_that_it_is_given_and_leaves_it_open(tmp_path):
    env = gym.make("JCSMC-Structured-Binary-v0")
    model = PPO("MlpPolicy", env, n_steps=64, seed=0)
    with agents.TensorBoardLogger(env, tmp_path, **QUICK) as logger:
        callback = agents.TensorBoardCallback(logger=logger)
        model.learn(64, callback)
        assert logger.validate(model, 100) == callback.scores[64]
        with pytest.raises(InputError, match="pass it to TensorBoardLogger"):
            agents.TensorBoardCallback(eval_slots=5, logger=logger)
    assert [step for step, _ in points(tmp_path / "agent", "eval/score")] == [0, 64, 100]
    assert [step for step, _ in points(tmp_path / "heuristic", "eval/score")] == [0, 64, 100]


@pytest.mark.parametrize(
    ("keywords", "field"),
    [
        ({"offloading": "partial"}, "offloading"),
        ({"scenario": "sdma"}, "access"),
        ({"channels": Channels.draw(Scenario(), 10, seed=0)}, "channels"),
    ],
)
def test_the_callback_warns_of_a_logger_for_another_system(keywords, field, tmp_path):
    model = PPO("MlpPolicy", gym.make("JCSMC-Structured-Binary-v0", **keywords), n_steps=64, seed=0)
    logger = agents.TensorBoardLogger(gym.make("JCSMC-Structured-Binary-v0"), tmp_path, **QUICK)
    with logger, pytest.warns(UserWarning, match=f"differs from the model's in {field},"):
        model.learn(64, agents.TensorBoardCallback(logger=logger))


def test_a_folders_run_is_continued_only_on_request(tmp_path):
    env = gym.make("JCSMC-Structured-Binary-v0")
    with agents.TensorBoardLogger(env, tmp_path, **QUICK) as logger:
        for step in (0, 100, 200):
            logger.validate("heuristic", step)
    with pytest.raises(InputError, match="already holds a run"):
        agents.TensorBoardLogger(env, tmp_path, **QUICK)
    with agents.TensorBoardLogger(env, tmp_path, purge_step=101, **QUICK) as logger:
        logger.validate("heuristic", 150)
    for run in ("agent", "heuristic"):
        assert [step for step, _ in points(tmp_path / run, "eval/score")] == [0, 100, 150]


def test_a_closed_logger_loses_no_validation(tmp_path):
    with agents.TensorBoardLogger(gym.make("JCSMC-Structured-Binary-v0"), tmp_path, **QUICK) as logger:
        logger.validate("heuristic", 0)
    logger.validate("heuristic", 100)
    logger.close()
    for run in ("agent", "heuristic"):
        assert [step for step, _ in points(tmp_path / run, "eval/score")] == [0, 100]


def test_the_examples_multiplier_rises_while_the_cost_is_over_its_limit(tmp_path):
    train = runpy.run_path(str(ROOT / "examples/ppo.py"))["train"]
    options = {"beam": "subspace", "observation": "summary", "reward": lambda info: info["rate_mbps"] / 700}
    train("JCSMC-Partial-v0", 8192, tmp_path, cost_limit=0.05, logger_options=QUICK, **options)
    (_, first), (_, second) = points(tmp_path / "agent", "train/multiplier")
    assert 0 < first < second


def test_rl_zoo_has_settings_for_every_id():
    settings = yaml.safe_load((ROOT / "configs/rl-zoo.yaml").read_text("utf-8"))
    assert set(settings) == {env_id for env_id in gym.registry if env_id.startswith("JCSMC-")}
