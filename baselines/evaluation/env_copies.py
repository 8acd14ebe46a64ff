"""One env as a batch and back again, so that Gymnasium's vector wrappers can stand in between."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from jcsmc_gym.channels import stack
from jcsmc_gym.physics.slot import Info


class EnvCopies(VectorEnv):
    """One env as a batch of equal copies, for Gymnasium's vector wrappers. The first copy's action is the env's."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, env: gym.Env, n_envs: int) -> None:
        self._env, self._base, self.num_envs = env, env.unwrapped, n_envs
        self.single_observation_space, self.single_action_space = env.observation_space, env.action_space
        self.observation_space = batch_space(env.observation_space, n_envs)
        self.action_space = batch_space(env.action_space, n_envs)

    def __getattr__(self, name: str) -> Any:
        if name not in ("scenario", "channels", "estimate"):
            raise AttributeError(name)
        value = getattr(self._base, name)
        return value if name == "scenario" else stack([value] * self.num_envs)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        return _repeated(self._env.reset(seed=seed, options=options), self.num_envs)

    def step(self, actions: Any) -> Any:
        return _repeated(self._env.step(_first(actions)), self.num_envs)


class FirstOfBatch(gym.Env):
    """The way back from `EnvCopies`, under its wrappers, to one env."""

    def __init__(self, envs: VectorEnv) -> None:
        self._envs = envs

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Info]:
        return _first(self._envs.reset(seed=seed))

    def step(self, action: Any) -> Any:
        return _first(self._envs.step(_repeated(action, self._envs.num_envs)))


def _repeated(value: Any, n_envs: int) -> Any:
    rows = np.zeros(n_envs, int)
    return _map_arrays(lambda array: (array if np.ndim(array) else np.asarray(array))[None][rows], value)


def _first(value: Any) -> Any:
    return _map_arrays(lambda array: array[0] if np.ndim(array) else array, value)


def _map_arrays(change: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map_arrays(change, each) for key, each in value.items()}
    return tuple(_map_arrays(change, each) for each in value) if isinstance(value, tuple) else change(value)
