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
        self._env = env
        self._base = env.unwrapped
        self.num_envs = n_envs
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space
        self.observation_space = batch_space(env.observation_space, n_envs)
        self.action_space = batch_space(env.action_space, n_envs)

    def __getattr__(self, name: str) -> Any:
        """The attributes that a wrapper could read from `JCSMCVectorEnv`."""
        if name == "scenario":
            return getattr(self._base, name)
        if name in ("channels", "estimate"):
            return stack([getattr(self._base, name)] * self.num_envs)
        raise AttributeError(name)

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
    """One env's value as that of a batch of copies."""

    def repeat(array: Any) -> Any:
        if not np.ndim(array):
            array = np.asarray(array)
        return array[None][np.zeros(n_envs, int)]  # by indexing, which also works on a tensor

    return _map_arrays(repeat, value)


def _first(value: Any) -> Any:
    """The first env's part of a batch's value."""

    def first_row(array: Any) -> Any:
        if np.ndim(array):
            return array[0]
        return array

    return _map_arrays(first_row, value)


def _map_arrays(change: Callable[[Any], Any], value: Any) -> Any:
    """Change each array in nested dictionaries and tuples."""
    if isinstance(value, dict):
        return {key: _map_arrays(change, each) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(_map_arrays(change, each) for each in value)
    return change(value)
