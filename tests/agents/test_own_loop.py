"""The logger without a model, and the PPO in one file."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
import yaml
from support import ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents

QUICK = {"baselines": ["heuristic"], "eval_slots": 3, "progress": False}


def points(folder, tag):
    return [(event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_means_leave_out_steps_that_only_reset(mode, tmp_path):
    envs = gym.make_vec("JCSMC-Structured-Binary-v0", 4, autoreset_mode=mode)
    envs.reset(seed=0)
    earned = []
    with agents.TensorBoardLogger(envs, tmp_path, **QUICK) as logger:
        for _ in range(4):
            _, rewards, terminated, _, info = envs.step(np.zeros(envs.action_space.shape))
            logger.add_step(info, rewards)
            earned += rewards[terminated].tolist()
        logger.write_means(16)
        score = logger.validate("heuristic", 16)
    assert points(tmp_path, "env/reward") == [(16, pytest.approx(np.mean(earned)))]
    assert points(tmp_path / "heuristic", "eval/score") == [(16, pytest.approx(score))]


def test_the_examples_multiplier_rises_while_the_cost_is_over_its_limit(tmp_path):
    train = runpy.run_path(str(ROOT / "examples/ppo.py"))["train"]
    options = {"beam": "subspace", "observation": "summary", "reward": lambda info: info["rate_mbps"] / 700}
    train("JCSMC-Partial-v0", 8192, tmp_path, cost_limit=0.05, logger_options=QUICK, **options)
    (_, first), (_, second) = points(tmp_path, "train/multiplier")
    assert 0 < first < second


def test_rl_zoo_has_settings_for_every_id():
    settings = yaml.safe_load((ROOT / "configs/rl-zoo.yaml").read_text("utf-8"))
    assert set(settings) == {env_id for env_id in gym.registry if env_id.startswith("JCSMC-")}
