"""Common random numbers for PPO and A2C.

Envs come in pairs that get the same channels, CSI errors and arrivals but explore differently. Subtracting the other
env's advantage removes the variance that both share. It does not depend on this env's action, so the policy gradient
stays unbiased.
"""

import copy

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.buffers import RolloutBuffer
from torch import Tensor

from agents.training.joined_envs import BatchEngine, JoinedEngines, Observations, Part


class PairedEngines(JoinedEngines):
    """Two engines with the same random numbers. Env i of the first half is paired with env i of the second."""

    def __init__(self, first: BatchEngine, second: BatchEngine, n_pairs: int) -> None:
        halves = [Part(first, slice(0, n_pairs)), Part(second, slice(n_pairs, None))]
        super().__init__(halves, 2 * n_pairs, first.actions, first.observations)

    def _reset_parts(self, rng: np.random.Generator, rewind: bool) -> list[Observations]:
        first, second = self.parts
        same_rng = copy.deepcopy(rng)
        return [first.engine.reset(same_rng, None, rewind), second.engine.reset(rng, None, rewind)]

    def synchronise(self, observations: Observations) -> Observations:
        """Put each second env into the state of its first, and return the observations that follow from that.

        The two drift apart as they explore, and then share less and less of their variance.
        """
        first, second = self.parts
        self.parts = [first, second._replace(engine=copy.deepcopy(first.engine))]
        of_first = observations[first.rows]
        return self._join_observations([of_first, of_first])


class PairedBuffer(RolloutBuffer):
    """A rollout buffer that subtracts from each env's advantage that of the other env of its pair."""

    def compute_returns_and_advantage(self, last_values: Tensor, dones: NDArray[np.bool_]) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        of_other_env = np.roll(self.advantages, self.n_envs // 2, axis=1)
        self.advantages = self.advantages - of_other_env
