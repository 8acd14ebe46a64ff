"""A Stable-Baselines3 `VecEnv` with one row for each user of each env."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from agents.vec_env import JCSMCVecEnv, VecStepResult
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.team import Team, TeamEnv, TeamOptions, UserRewards
from jcsmc_gym.physics.slot import Info

_OWN_ATTRIBUTES = ("num_envs", "observation_space", "action_space")


class UsersVecEnv(TeamEnv, VecEnv):
    """A batch of envs with tasks, in which Stable-Baselines3 learns one policy for all users.

    SB3 takes each user for an env of its own. The row `i * n_users + k` is user k of env i, with the observation, the
    action and the reward that it has in `jcsmc_gym.multi_agent.parallel_env`. So `num_envs` is the number of rows, and
    SB3 counts `n_users` steps for each slot. This class does not need PettingZoo.

    Args:
        n_envs: The number of envs.
        scenario: A `Scenario` with tasks, a preset's name, a file or a mapping.
        discrete: Whether a user's action is a `Discrete` choice of tier and speed, and not a `Box`.
        team_reward: Whether each user gets the single agent's reward, and not its own part of that.
        **options: The other keywords of `JCSMCVecEnv`, such as `channels`, `extensions` and `max_episode_steps`.

    Attributes:
        single_agent_env: The `JCSMCVecEnv` that it steps.

    Raises:
        InputError: If a keyword is unknown, a value is invalid, or the action has entries that no user would set.

    Example:
        >>> envs = UsersVecEnv(4, "deadlines")
        >>> envs.reset().shape
        (24, 50)
    """

    single_agent_env: JCSMCVecEnv

    def __init__(
        self,
        n_envs: int = 1,
        scenario: Scenario | Source = "deadlines",
        *,
        discrete: bool = False,
        team_reward: bool = False,
        **options: Any,
    ) -> None:
        if "base_station" in options:
            raise InputError("base_station: all rows must be alike, so it cannot be one; use multi_agent.parallel_env")
        options.setdefault("tasks", True)
        self.single_agent_env = JCSMCVecEnv(n_envs, scenario, **options)
        config = self.single_agent_env._config
        self._team = Team(config.scenario, config.options, TeamOptions(discrete=discrete))
        self._user_rewards = UserRewards(config.scenario, config.options, team_reward)
        self._n_users = config.scenario.n_users
        user = self._team.users[0]
        n_rows = self.single_agent_env.num_envs * self._n_users
        super().__init__(n_rows, self._team.observation_space(user), self._team.action_space(user))

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the whole batch at its next reset.

        Args:
            seed: The seed, or None for a random one.

        Returns:
            The seed, once for each row.
        """
        self.single_agent_env.seed(seed)
        return [seed] * self.num_envs

    def set_options(self, options: list[dict] | dict | None = None) -> None:
        """Set the options of the next reset.

        Args:
            options: Those of `JCSMCVecEnv`: one mapping, or one for each env and not for each row.
        """
        self.single_agent_env.set_options(options)

    def reset(self) -> NDArray[np.float32]:
        """Start an episode in every env.

        Returns:
            The users' observations, shape (num_envs, size).
        """
        self._returns = np.zeros(self.num_envs)
        return self._rows_of(self.single_agent_env.reset())

    def step_async(self, actions: NDArray[np.number]) -> None:
        """Keep the actions for `step_wait`.

        Args:
            actions: One action for each row.
        """
        entries = self._team.user_entries("the users", actions, (self.num_envs,))
        by_env = entries.reshape(self.single_agent_env.num_envs, self._n_users, -1)
        self.single_agent_env.step_async(self._team.action_of_users(by_env))

    def step_wait(self) -> VecStepResult:
        """Apply the actions that `step_async` was given.

        Returns:
            The observations, the rewards, the done flags and the infos of all rows. A row's info is that of its env,
            with the values of all its users.
        """
        observations, _, dones, env_infos = self.single_agent_env.step_wait()
        rewards = self._user_rewards.of(*self.single_agent_env._last_step).ravel()
        self._returns = self._returns + rewards
        infos = [dict(info) for info in env_infos for _ in range(self._n_users)]
        if dones.all():  # the envs' episodes end together
            self._report_episodes(env_infos, infos)
        return self._rows_of(observations), rewards.astype(np.float32), dones.repeat(self._n_users), infos

    def _report_episodes(self, env_infos: list[Info], infos: list[Info]) -> None:
        """Give each row's info the user's own last observation and return."""
        last_observations = self._rows_of(np.array([info["terminal_observation"] for info in env_infos]))
        for info, observation, episode_return in zip(infos, last_observations, self._returns.tolist(), strict=True):
            info["terminal_observation"] = observation
            info["episode"] = info["episode"] | {"r": episode_return}
        self._returns = np.zeros(self.num_envs)

    def _rows_of(self, observations: NDArray[np.float32]) -> NDArray[np.float32]:
        return self._team.user_observations(observations).reshape(self.num_envs, -1)

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        """Draw the slot of each env's last step.

        Returns:
            An image for each env, and not for each row.
        """
        return self.single_agent_env.get_images()

    def close(self) -> None:
        """Release the figure that rendering uses."""
        self.single_agent_env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of the rows' envs, such as "channels".

        Args:
            attr_name: The attribute's name.
            indices: The rows that are meant, or None for all.

        Returns:
            Its value for each of these rows.
        """
        if attr_name in _OWN_ATTRIBUTES:
            return [getattr(self, attr_name) for _ in self._get_indices(indices)]
        return self.single_agent_env.get_attr(attr_name, self._envs_of(indices))

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set an attribute of the rows' envs.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: The rows that are meant, or None for all.
        """
        self.single_agent_env.set_attr(attr_name, value, self._envs_of(indices))

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method of the rows' envs.

        Args:
            method_name: The method's name.
            *args: Its positional arguments.
            indices: The rows that are meant, or None for all.
            **kwargs: Its keyword arguments.

        Returns:
            Its result for each of these rows.
        """
        return self.single_agent_env.env_method(method_name, *args, indices=self._envs_of(indices), **kwargs)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Tell whether the rows have a wrapper. They count as having SB3's `Monitor`, and no other.

        Args:
            wrapper_class: The wrapper's class.
            indices: The rows that are meant, or None for all.

        Returns:
            The answer for each of these rows.
        """
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _envs_of(self, rows: VecEnvIndices) -> list[int]:
        """The env of each of these rows."""
        env_of_row = np.arange(self.single_agent_env.num_envs).repeat(self._n_users)
        return env_of_row[list(self._get_indices(rows))].tolist()
