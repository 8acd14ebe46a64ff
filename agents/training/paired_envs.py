"""Common random numbers for PPO and A2C.

Envs come in pairs that get the same channels, CSI errors and arrivals but explore differently. Subtracting the other
env's advantage removes the variance that both share. It does not depend on this env's action, so the policy gradient
stays unbiased.
"""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.buffers import RolloutBuffer

from jcsmc_gym.envs.engine import Engine


class PairedEngines:
    """Two engines that step as one; env i of the first half is paired with env i of the second."""

    def __init__(self, first: Engine, second: Engine) -> None:
        self._engines, self.actions, self.observations = (first, second), first.actions, first.observations

    def reset(self, rng: np.random.Generator, _given: Any, rewind: bool) -> NDArray[np.float32]:
        rngs = copy.deepcopy(rng), rng
        return np.concatenate([each.reset(own, None, rewind) for each, own in zip(self._engines, rngs, strict=True)])

    def step(self, actions: NDArray[Any]) -> tuple[NDArray[np.float32], NDArray[Any], dict[str, Any]]:
        first, second = (each.step(half) for each, half in zip(self._engines, np.split(actions, 2), strict=True))
        info = {name: np.concatenate([values, second[2][name]]) for name, values in first[2].items()}
        return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]]), info

    def rejoin(self, observations: NDArray[np.float32]) -> NDArray[np.float32]:
        """Put each second env into the state of its first, and return the observations that follow from that.

        The two drift apart as they explore, and then share less and less of their variance.
        """
        self._engines = self._engines[0], copy.deepcopy(self._engines[0])
        return np.tile(observations[: len(observations) // 2], (2, 1))


class PairedBuffer(RolloutBuffer):
    def compute_returns_and_advantage(self, last_values: Any, dones: NDArray[Any]) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        self.advantages = self.advantages - np.roll(self.advantages, self.n_envs // 2, axis=1)
