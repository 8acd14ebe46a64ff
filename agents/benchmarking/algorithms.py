"""The built-in methods: Stable-Baselines3's PPO and SAC with plain networks, and settings for each env."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO, SAC

from agents.vec_env import JCSMCVecEnv
from jcsmc_gym import BENCHMARK, InputError

Settings = Mapping[str, Any]  # `n_envs`, the first `learning_rate`, and the algorithm's other keywords
_N_CHECKPOINTS = 10
_PARTIAL, _BINARY, _IMPERFECT_CSI, _SDMA, _BURSTY, _TASKS, _TASKS_CROWDED = BENCHMARK

# `gamma` is 0 where an action affects only its own slot.
# Only a few settings were tried, with another seed and on other episodes than the benchmark's.
_PPO = {
    "n_envs": 128,
    "n_steps": 32,
    "batch_size": 512,
    "n_epochs": 4,
    "learning_rate": 2e-3,
    "gamma": 0.0,
    "policy_kwargs": {"log_std_init": -1.2},
}
_PPO_FOR_ANTENNAS = _PPO | {"learning_rate": 4e-3}
_PPO_FOR_QUEUES = _PPO | {"gamma": 0.95, "gae_lambda": 0.5}
_PPO_FOR_TASKS = _PPO_FOR_QUEUES | {"policy_kwargs": {"log_std_init": -0.7}}
PPO_SETTINGS = {
    _PARTIAL: _PPO_FOR_ANTENNAS,
    _BINARY: _PPO_FOR_ANTENNAS,
    _IMPERFECT_CSI: _PPO,
    _SDMA: _PPO,
    _BURSTY: _PPO_FOR_QUEUES,
    _TASKS: _PPO_FOR_TASKS,
    _TASKS_CROWDED: _PPO_FOR_TASKS,
}

_SAC = {
    "n_envs": 128,
    "gradient_steps": 1,
    "batch_size": 256,
    "buffer_size": 100_000,
    "learning_starts": 5000,
    "learning_rate": 3e-3,
    "gamma": 0.0,
    "ent_coef": 0.003,
    "policy_kwargs": {"net_arch": [64, 64]},
}
SAC_SETTINGS = dict.fromkeys(BENCHMARK, _SAC) | dict.fromkeys((_BURSTY, _TASKS, _TASKS_CROWDED), _SAC | {"gamma": 0.9})


def train(
    algorithm: type[PPO | SAC], settings_by_env: Mapping[str, Settings], env_id: str, steps: int, seed: int
) -> Iterator[tuple[int, PPO | SAC]]:
    """Yield the model ten times as it learns. The learning rate falls linearly to 0."""
    keywords = dict(settings_by_env[env_id])
    envs = JCSMCVecEnv(keywords.pop("n_envs"), **gym.spec(env_id).kwargs)
    rollout_steps = envs.num_envs * keywords.get("n_steps", 1)
    n_rollouts = steps // rollout_steps  # rounded down, to stay within the budget
    if not n_rollouts:
        raise InputError(f"steps: expected at least one rollout of {rollout_steps:,}, got {steps:,}")

    first_rate = keywords.pop("learning_rate")
    keywords["policy_kwargs"] = dict(keywords["policy_kwargs"])  # SAC adds to the one that it is given
    model = algorithm("MlpPolicy", envs, learning_rate=first_rate, seed=seed, device="cpu", **keywords)
    # SB3's own measure of progress starts anew at each call of `learn`.
    model.lr_schedule = lambda _: first_rate * (1 - model.num_timesteps / (steps + 1))
    vars(model)["hyperparameters"] = {"algorithm": algorithm.__name__, **settings_by_env[env_id]}

    for rollouts in np.array_split(np.arange(n_rollouts), min(n_rollouts, _N_CHECKPOINTS)):
        model.learn(len(rollouts) * rollout_steps, reset_num_timesteps=False)
        yield model.num_timesteps, model


ALGORITHMS = {"ppo": partial(train, PPO, PPO_SETTINGS), "sac": partial(train, SAC, SAC_SETTINGS)}
