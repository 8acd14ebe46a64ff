"""Training with each algorithm that has a name, and with a user's own."""

import pickle
from functools import cache
from typing import NamedTuple

import cloudpickle
import numpy as np
import pytest
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.sac.policies import SACPolicy
from support import tiny_training

import agents
from jcsmc_gym import InputError


class Tempered(SAC):
    """It learns its entropy weight, which is a tensor outside any module."""


CODE = [Tempered, SACPolicy]
CHANGES = {
    "ddpg": {"algorithm": "ddpg"},
    "tqc": {"algorithm": "tqc"},
    "crossq": {"algorithm": "crossq"},
    "recurrent-ppo": {
        "algorithm": "recurrent-ppo",
        "policy_kwargs": {"lstm_hidden_size": 4},
        "hyperparameters": {"n_steps": 8, "batch_size": 64},
    },
    "dqn": {"algorithm": "dqn", "offloading_only": "discrete", "env": {"offloading": "binary"}},
    "a2c": {"algorithm": "a2c", "offloading_only": "multi-binary", "env": {"offloading": "binary"}, "twin_envs": True},
    "own": {"algorithm": Tempered, "policy": SACPolicy, "hyperparameters": {"ent_coef": "auto", "learning_starts": 64}},
}


class Resumed(NamedTuple):
    model_before: BaseAlgorithm
    agent: agents.Agent


def forbid_unpickling(patch):
    patch.setattr(pickle, "loads", None)
    patch.setattr(cloudpickle, "loads", None)


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """A function that trains the algorithm of a name once, and then loads and resumes it without pickle."""

    @cache
    def train_and_resume(name):
        config = tiny_training(**CHANGES[name], total_steps=256, eval_slots=2)
        run = agents.train(config, tmp_path_factory.mktemp(name), workers=1)
        with pytest.MonkeyPatch.context() as patch:
            forbid_unpickling(patch)
            model_before = agents.load(run / "last.zip", code=CODE).model
            agents.resume(run, total_steps=384, code=CODE, workers=1)
            return Resumed(model_before, agents.load(run / "last.zip", code=CODE))

    return train_and_resume


@pytest.mark.parametrize("name", CHANGES)
def test_each_algorithm_goes_on_learning_when_it_is_resumed(resumed, name):
    model_before, agent = resumed(name)
    assert agent.model.num_timesteps == 384
    assert not np.array_equal(agent.model.policy.parameters_to_vector(), model_before.policy.parameters_to_vector())


def test_a_learnt_tensor_outside_any_module_is_resumed(resumed):
    model_before, agent = resumed("own")
    assert model_before.log_ent_coef < 0
    assert torch.all(agent.model.log_ent_coef < model_before.log_ent_coef)


@pytest.mark.parametrize("name", CHANGES)
def test_each_algorithms_agent_acts_in_its_env(resumed, name, monkeypatch):
    agent = resumed(name).agent
    forbid_unpickling(monkeypatch)
    env = agent.make_env()
    observation, _ = env.reset(seed=0)
    action, state = agent.predict(observation)
    _, reward, *_ = env.step(action)
    assert np.isfinite(reward)
    has_state = state is not None
    assert has_state == (name == "recurrent-ppo")


@pytest.mark.parametrize("name", CHANGES)
def test_each_algorithms_agent_is_evaluated(resumed, name, monkeypatch):
    agent = resumed(name).agent
    forbid_unpickling(monkeypatch)
    assert agents.evaluate([agent], n_slots=3, workers=1).table()["score"].item() >= 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm": "dqn"}, "offloading_only: discrete"),
        ({"algorithm": "dqm"}, "recurrent-ppo"),
        ({"algorithm": dict, "hyperparameters": {}}, "BaseAlgorithm"),
        ({"algorithm": Tempered, "hyperparameters": {"gama": 0}}, "did you mean 'gamma'"),
        ({"policy_kwargs": {"net_arc": [4]}}, "did you mean 'net_arch'"),
        ({"policy_kwargs": {"net_arch": object()}}, "expected finite numbers"),
        ({"offloading_only": "discrete", "env": {}}, "env.offloading: binary"),
        ({"beam_solver": "optimum"}, "no effect"),
    ],
)
def test_bad_algorithms_and_keywords_are_refused_before_a_run_is_made(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        agents.train(tiny_training(**changes), tmp_path / "run", workers=1)
    assert not (tmp_path / "run").exists()
