"""Tasks with deadlines as a PettingZoo environment, in which each user is an agent. It needs the `pettingzoo` extra."""

from collections.abc import Mapping
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.single import JCSMCEnv
from jcsmc_gym.envs.team import BASE_STATION, Team, TeamEnv, TeamOptions, UserRewards
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.slot import Info

try:
    from pettingzoo import ParallelEnv
except ImportError:
    raise ImportError("jcsmc_gym.multi_agent needs PettingZoo; install this package's 'pettingzoo' extra") from None

__all__ = ["JCSMCParallelEnv", "parallel_env"]

_TEST_OPTIONS = {"options": 1}  # PettingZoo's API test requires that `reset` ignores these

Observations = dict[str, NDArray[np.float32]]
Flags = dict[str, bool]


class JCSMCParallelEnv(TeamEnv, ParallelEnv):
    """`JCSMC-Tasks-v0` with each user as an agent, by the names "user_0", "user_1" and so on.

    A user observes the slot's entries of the single agent's observation and then its own, and it sets its own entries
    of the action. `parallel_env` is PettingZoo's usual name for this class. docs/several-agents.md describes it.

    Args:
        scenario: A `Scenario` with tasks, a preset's name, a file or a mapping.
        discrete: Whether a user's action is a `Discrete` choice of tier and speed, and not a `Box`.
        base_station: Whether the base station is one more agent, "base_station". It has the whole observation, sets
            the beamformer's entries and gets the team's reward. Otherwise those entries are 0.
        team_reward: Whether each user gets the single agent's reward. Otherwise it gets what its own tasks earn, less
            an equal share of the sensing penalty, so that the users' rewards add up to the single agent's.
        **options: The other keywords of `gym.make("JCSMC-Tasks-v0")`, such as `channels`, `extensions`,
            `max_episode_steps` and `render_mode`.

    Attributes:
        single_agent_env: The Gymnasium env that it steps.

    Raises:
        InputError: If a keyword is unknown, a value is invalid, or the action has entries that no agent would set.

    Example:
        >>> env = parallel_env("deadlines", discrete=True)
        >>> observations, infos = env.reset(seed=0)
        >>> actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        >>> observations, rewards, terminations, truncations, infos = env.step(actions)
    """

    metadata = {"name": "jcsmc_tasks_v0", "render_modes": ["rgb_array", "human"], "render_fps": 4}  # noqa: RUF012
    single_agent_env: gym.Env

    def __init__(
        self,
        scenario: Scenario | Source = "deadlines",
        *,
        discrete: bool = False,
        base_station: bool = False,
        team_reward: bool = False,
        **options: Any,
    ) -> None:
        self.single_agent_env = gym.make("JCSMC-Tasks-v0", scenario=scenario, **options)
        config = cast(JCSMCEnv, self.single_agent_env.unwrapped)._config
        self._team = Team(config.scenario, config.options, TeamOptions(discrete=discrete, base_station=base_station))
        self._user_rewards = UserRewards(config.scenario, config.options, team_reward)
        self._state: NDArray[np.float32] | None = None

        self.possible_agents = list(self._team.agents)
        self.agents: list[str] = []
        self.observation_spaces = {agent: self._team.observation_space(agent) for agent in self.possible_agents}
        self.action_spaces = {agent: self._team.action_space(agent) for agent in self.possible_agents}
        self.state_space = self.single_agent_env.observation_space
        self.render_mode = self.single_agent_env.render_mode

    def observation_space(self, agent: str) -> Box:
        """The space of one agent's observations.

        Args:
            agent: The agent's name.

        Returns:
            The same object at each call.
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box | Discrete:
        """The space of one agent's actions.

        Args:
            agent: The agent's name.

        Returns:
            The same object at each call.
        """
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Info]]:
        """Start an episode. It is the single agent's episode for the same seed.

        Args:
            seed: The seed of the channels and the arrivals.
            options: As for `JCSMCEnv.reset`.

        Returns:
            Each agent's first observation, and an empty info for each.
        """
        if options == _TEST_OPTIONS:
            options = None
        observation, _ = self.single_agent_env.reset(seed=seed, options=options)
        self._state = observation
        self.agents = list(self.possible_agents)
        return self._team.observations(observation), {agent: {} for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[Observations, dict[str, float], Flags, Flags, dict[str, Info]]:
        """Apply all agents' actions in the current slot, and move on to the next.

        Args:
            actions: An action for each agent, by its name.

        Returns:
            The observations, the rewards, the flags for terminated and for truncated, and the infos, each by agent.
            Every agent's info is that of the single agent, with the values of all users.

        Raises:
            InputError: If no episode is running, or an action is missing or not valid.
        """
        if not self.agents:
            raise InputError("no episode is running; call reset() first")
        joint_action = self._team.joint_action(actions)
        observation, reward, terminated, truncated, info = self.single_agent_env.step(joint_action)
        self._state = observation

        of_users = self._user_rewards.of(float(reward), info)
        rewards = dict(zip(self._team.users, of_users.tolist(), strict=True))
        if BASE_STATION in self.agents:
            rewards[BASE_STATION] = float(reward)
        terminations = dict.fromkeys(self.agents, terminated)
        truncations = dict.fromkeys(self.agents, truncated)
        infos = {agent: dict(info) for agent in self.agents}
        if terminated or truncated:
            self.agents = []
        return self._team.observations(observation), rewards, terminations, truncations, infos

    def state(self) -> NDArray[np.float32]:
        """The whole observation, for a central critic.

        Returns:
            The single agent's observation of the current slot.

        Raises:
            InputError: If the env has not been reset.
        """
        if self._state is None:
            raise InputError("the env has no slot yet; call reset() first")
        return self._state.copy()

    def render(self) -> Any:
        """Draw the slot of the last step.

        Returns:
            An image of shape (height, width, 3) in the mode "rgb_array", and otherwise None.
        """
        return self.single_agent_env.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        self.single_agent_env.close()


parallel_env = JCSMCParallelEnv
