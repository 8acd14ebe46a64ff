"""The batched engine as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Space
from numpy.typing import NDArray
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv

from jcsmc_gym.envs.vector import BatchView
from jcsmc_gym.evaluation.trial import derive_seed


class JCSMCVecEnv(BatchView, VecEnv):
    """Takes the keywords of `gym.make`, with `offloading` and `queues` in place of the id.

    It resets within the last step and reports episode returns as a `Monitor` does.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def _set_up(self, observation_space: Space, action_space: Space) -> None:
        self._rng, self._rewind = np.random.default_rng(), False
        VecEnv.__init__(self, self.num_envs, observation_space, action_space)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """One stream for the whole batch. SB3's seed + i would make runs with nearby seeds share channels."""
        self._rng, self._rewind = (np.random.default_rng(None if seed is None else derive_seed(seed, "training")), True)
        return [seed] * self.num_envs

    def reset(self) -> NDArray[np.float32]:
        observation = self._engine.reset(self._rng, self._options[0], self._rewind)
        self._reset_options()
        self._returns, self._elapsed, self._rewind = np.zeros(self.num_envs), 0, False
        return observation

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, NDArray[Any], NDArray[Any], list[dict[str, Any]]]:
        observation, reward, info = self._engine.step(self._actions)
        self._returns += reward
        self._elapsed += 1
        done = self._elapsed == self._episode_slots
        reward, infos = self._report(reward, info)
        if done:
            for each, last, total in zip(infos, observation, self._returns.tolist(), strict=True):
                each["terminal_observation"], each["TimeLimit.truncated"] = last, True
                each["episode"] = {"r": total, "l": self._elapsed}
            observation = self.reset()
        return observation, reward.astype(np.float32), np.full(self.num_envs, done), infos

    def _report(self, reward: NDArray[Any], info: dict[str, Any]) -> tuple[NDArray[Any], list[dict[str, Any]]]:
        """The rewards and one info for each env."""
        return reward, [dict(zip(info, values, strict=True)) for values in zip(*info.values(), strict=True)]

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        return [self._viewer.render(self._engine, index) for index in range(self.num_envs)]

    def close(self) -> None:
        self._viewer.close()

    # There are no separate envs: the batch answers for each of them.
    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        result = getattr(self, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]
