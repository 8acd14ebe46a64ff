"""A value for each user, which a problem's shared policy may learn, as that for tasks does.

The reward is split among the users, and the critic predicts each user's part of the return. It thus gets K targets from
every step instead of one, and becomes accurate much sooner. The advantage is the sum of the users' advantages, so the
policy still maximises the whole reward.
"""

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import RolloutBufferSamples
from stable_baselines3.common.vec_env import VecNormalize
from torch import Tensor

from agents.policies.shared_base import shared_policy_of
from agents.training.config import TrainConfig
from agents.training.paired_envs import PairedBuffer
from jcsmc_gym.physics.algebra import Real


def has_user_values(config: TrainConfig) -> bool:
    """Whether the run's critic learns a value for each user."""
    if config.policy != "shared" or config.algorithm not in ("ppo", "a2c"):
        return False
    return bool(shared_policy_of(config.env).users_earnings_key)


def users_rewards(rewards: Real, centre: float, earnings: Real, present: NDArray[np.bool_]) -> Real:
    """Split each env's reward among its users in proportion to their earnings, or evenly if they have none.

    Args:
        rewards: The reward of each env, shape (envs,).
        centre: The amount to subtract from each reward. All users bear it evenly.
        earnings: What each present user has earned, such as the bits that it finished, in the order of `present`.
        present: Which users each env has, shape (envs, K), since a family pads its observations with absent ones.

    Returns:
        Parts of shape (envs, K) that add up to the reward less its centre.
    """
    even_shares = present / present.sum(1, keepdims=True)
    padded = np.zeros(present.shape)
    padded[present] = earnings.ravel()
    total = padded.sum(1, keepdims=True)
    shares = np.divide(padded, total, out=even_shares.copy(), where=total > 0)
    return rewards[:, None] * shares - centre * even_shares


class UserValueBuffer(RolloutBuffer):
    """A rollout buffer for rewards and values of shape (envs, K). It gives the value loss a return for each user."""

    def reset(self) -> None:
        super().reset()
        self._user_rewards: list[Real] = []
        self._user_values: list[Real] = []

    def add(
        self,
        obs: np.ndarray,
        action: np.ndarray,
        reward: Real,
        episode_start: np.ndarray,
        value: Tensor,
        log_prob: Tensor,
    ) -> None:
        user_rewards = np.array(reward).reshape(self.n_envs, -1)
        self._user_rewards.append(user_rewards)
        self._user_values.append(value.numpy())
        super().add(obs, action, user_rewards.sum(1), episode_start, value.sum(1), log_prob)

    def compute_returns_and_advantage(self, last_values: Tensor, dones: NDArray[np.bool_]) -> None:
        """Generalised advantage estimation. An episode's last step is left out, since no later value is known."""
        all_values = np.stack([*self._user_values, last_values.numpy()])
        values = all_values[:-1]  # shape (steps, envs, K)
        next_values = all_values[1:]
        rewards = np.stack(self._user_rewards)
        ends_episode = np.vstack([self.episode_starts[1:], dones])[..., None]
        non_terminal = 1 - ends_episode

        advantages = non_terminal * (rewards + self.gamma * next_values - values)
        for step in reversed(range(self.buffer_size - 1)):
            advantages[step] += self.gamma * self.gae_lambda * non_terminal[step] * advantages[step + 1]
        self.advantages = advantages.sum(2)
        self.returns = self.advantages + self.values
        self._old_user_values = self.swap_and_flatten(values)
        self._user_returns = self.swap_and_flatten(values + advantages)

    def _get_samples(self, batch_inds: NDArray[np.integer], env: VecNormalize | None = None) -> RolloutBufferSamples:
        old_values = self.to_torch(self._old_user_values[batch_inds].ravel())
        returns = self.to_torch(self._user_returns[batch_inds].ravel())
        return super()._get_samples(batch_inds, env)._replace(old_values=old_values, returns=returns)


class PairedUserValueBuffer(PairedBuffer, UserValueBuffer):
    """A buffer with a value for each user, for envs in pairs."""
