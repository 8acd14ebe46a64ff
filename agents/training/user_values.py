"""A value for each user, which the shared policy learns where there are tasks.

The reward is split among the users, and the critic predicts each user's part of the return. It thus gets K targets from
every step instead of one, and becomes accurate much sooner. The advantage is the sum of the users' advantages, so the
policy still maximises the whole reward.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import RolloutBufferSamples
from torch import Tensor

from agents.training.config import TrainConfig
from agents.training.paired_envs import PairedBuffer


def has_user_values(config: TrainConfig) -> bool:
    return config.env.tasks and config.policy == "shared" and config.algorithm in ("ppo", "a2c")


def users_rewards(reward: NDArray[Any], centre: float, on_time_mbit: NDArray[Any], present: NDArray[Any]) -> Any:
    """Parts of shape (envs, K) that add up to the reward less its centre. Users who finished a task share the reward.

    `on_time_mbit` has a value for each user that is `present`, since a family pads its observations with absent ones.
    """
    finished_mbit, even_shares = np.zeros(present.shape), present / present.sum(1, keepdims=True)
    finished_mbit[present] = on_time_mbit.ravel()
    total_mbit = finished_mbit.sum(1, keepdims=True)
    shares = np.divide(finished_mbit, total_mbit, out=even_shares.copy(), where=total_mbit > 0)
    return reward[:, None] * shares - centre * even_shares


class UserValueBuffer(RolloutBuffer):
    """It takes rewards and values of shape (envs, K), and gives PPO's or A2C's value loss a return for each user."""

    def reset(self) -> None:
        super().reset()
        self._user_rewards: list[NDArray[Any]] = []
        self._user_values: list[NDArray[Any]] = []

    def add(self, obs: Any, action: Any, reward: Any, episode_start: Any, value: Tensor, log_prob: Tensor) -> None:
        self._user_rewards.append(np.array(reward).reshape(self.n_envs, -1))
        self._user_values.append(value.numpy())
        super().add(obs, action, self._user_rewards[-1].sum(1), episode_start, value.sum(1), log_prob)

    def compute_returns_and_advantage(self, last_values: Tensor, dones: NDArray[Any]) -> None:
        """Generalised advantage estimation. An episode's last step is left out, since no later value is known."""
        values = np.stack([*self._user_values, last_values.numpy()])  # (steps + 1, envs, K)
        goes_on = 1 - np.vstack([self.episode_starts[1:], dones])[..., None]
        advantages = goes_on * (np.stack(self._user_rewards) + self.gamma * values[1:] - values[:-1])
        for step in reversed(range(self.buffer_size - 1)):
            advantages[step] += self.gamma * self.gae_lambda * goes_on[step] * advantages[step + 1]
        self.advantages = advantages.sum(2)
        self.returns = self.advantages + self.values
        self._old_values, self._user_returns = map(self.swap_and_flatten, (values[:-1], values[:-1] + advantages))

    def _get_samples(self, batch_inds: NDArray[Any], env: Any = None) -> RolloutBufferSamples:
        old_values, returns = (
            self.to_torch(each[batch_inds].ravel()) for each in (self._old_values, self._user_returns)
        )
        return super()._get_samples(batch_inds, env)._replace(old_values=old_values, returns=returns)


class PairedUserValueBuffer(PairedBuffer, UserValueBuffer):
    """With `twin_envs`."""
