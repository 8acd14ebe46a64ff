"""An extension's entries count toward the limits of a batch, a network and a buffer."""

import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from support import tiny_training

import agents
from jcsmc_gym import Extension, InputError, Scenario, limits
from jcsmc_gym.envs.env_config import most_envs
from jcsmc_gym.envs.options import EnvOptions

PAPERS_VALUES = (3 + 4 + 2) * (8 + 3)  # (K + M + 2) × (N + K)


class Wide(Extension):
    """An extension that does nothing, with any number of entries in the action and the observation."""

    def __init__(self, action=0, user_action=0, observed=0, user_observed=0):
        self.action_size = action
        self.user_action_size = user_action
        self.observed = observed
        self.user_observed = user_observed

    def observe(self, channels):
        return np.zeros((len(channels.uplink), self.observed))

    def observe_users(self, channels):
        return np.zeros((*channels.uplink.shape[:2], self.user_observed))

    def update(self, info, action):
        pass


@pytest.mark.parametrize(
    ("extensions", "n_entries"),
    [
        ([], 0),
        ([Wide(action=1000)], 1000),
        ([Wide(user_action=1000)], 3000),
        ([Wide(observed=1000)], 1000),
        ([Wide(user_observed=1000)], 3000),
        ([Wide(action=1000), Wide(user_observed=1000)], 4000),
    ],
)
def test_every_entry_counts_as_one_value(extensions, n_entries):
    expected = limits.BATCH_VALUES // (PAPERS_VALUES + n_entries)
    assert most_envs(Scenario(), EnvOptions(extensions=extensions)) == expected


@pytest.mark.parametrize("make", [partial(gym.make_vec, "JCSMC-Partial-v0"), agents.JCSMCVecEnv])
def test_a_batch_is_refused_from_one_env_past_the_limit(make, monkeypatch):
    monkeypatch.setattr(limits, "BATCH_VALUES", 10 * (PAPERS_VALUES + 1000))
    assert make(10, extensions=[Wide(observed=1000)]).num_envs == 10
    with pytest.raises(InputError, match=r"num_envs: 11 is past the limit of 10 .* 1,000 entries"):
        make(11, extensions=[Wide(observed=1000)])


@pytest.mark.parametrize("env_id", ["JCSMC-Partial-v0", "JCSMC-Structured-Partial-v0"])
def test_a_very_wide_action_is_refused_before_the_extension_is_tried(env_id):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="num_envs: 64 is past the limit of 7 "):
            gym.make_vec(env_id, 64, scenario={"n_users": 64}, extensions=[Wide(user_action=100_000)])
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 5e6


@pytest.mark.parametrize("extension", [Wide(action=10_000), Wide(observed=10_000)])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_envs": 8192, "group_size": 16}, "n_envs: 8,192 is past the limit of 4,950"),
        ({"hidden_units": [1024]}, "hidden_units: past the limit"),
        ({"hyperparameters": {"n_steps": 4096}}, "hyperparameters.n_steps: .* past the limit"),
    ],
)
def test_training_is_refused_before_it_starts(tmp_path, extension, changes, message):
    with pytest.raises(InputError, match=message):
        agents.train(tiny_training(**changes), tmp_path / "run", extensions=[extension], workers=1)
    assert not (tmp_path / "run" / "run.json").exists()
