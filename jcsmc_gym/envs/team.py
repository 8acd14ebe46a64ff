"""One env's observation, action and reward, divided among several agents: the users, and perhaps the base station."""

from collections.abc import Mapping

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.config.fields import Flag
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.parts import Parts, read_only
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.errors import InputError, as_numbers
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.slot import Info

BASE_STATION = "base_station"
Observation = NDArray[np.float32]


class TeamOptions(Settings):
    """Who the agents are, and how the users act. `parallel_env` describes both."""

    discrete: Flag = False
    base_station: Flag = False


class Team:
    """It cuts the single agent's observation into the agents', and joins their actions into the single agent's.

    Arrays may have any batch axes before those that are named.
    """

    def __init__(self, scenario: Scenario, env_options: EnvOptions, options: TeamOptions) -> None:
        user_actions = problem_of(env_options).discrete_user_actions()
        if user_actions is None:
            raise InputError(f"{env_options.registration.title} has one agent; several need tasks, as in 'deadlines'")
        _check_entries_are_chosen(scenario, env_options, options)
        self.options = options
        self.users = [f"user_{index}" for index in range(scenario.n_users)]
        self.agents = list(self.users)
        if options.base_station:
            self.agents.append(BASE_STATION)
        self._discrete_user_actions = user_actions

        observations = observations_for(scenario, env_options)
        observation_parts = observations.parts()
        of_slot, of_users = _slot_and_user_columns(observation_parts)
        self._observation_size = observations.size
        self._largest_entry = float(observations.space.high.max())
        self._observed_by_users = np.hstack([np.tile(of_slot, (scenario.n_users, 1)), of_users])

        action_parts = actions_for(scenario, env_options).parts()
        self._set_by_base_station, self._set_by_users = _slot_and_user_columns(action_parts)

        self.observation_parts = _parts_of_first_user(observation_parts, self._observed_by_users[0])
        self.action_parts: Parts = {}
        if not options.discrete:
            self.action_parts = _parts_of_first_user(action_parts, self._set_by_users[0])

    def observation_space(self, agent: str) -> Box:
        size = self._observed_by_users.shape[1]
        if agent == BASE_STATION:
            size = self._observation_size
        return Box(-self._largest_entry, self._largest_entry, (size,), np.float32)

    def action_space(self, agent: str) -> Box | Discrete:
        if agent == BASE_STATION:
            return Box(-1, 1, self._set_by_base_station.shape, np.float32)
        if self.options.discrete:
            return Discrete(len(self._discrete_user_actions))
        return Box(-1, 1, self._set_by_users.shape[1:], np.float32)

    def user_observations(self, whole: Observation) -> Observation:
        """The slot's entries and then the user's own, shape (K, entries)."""
        return whole[..., self._observed_by_users]

    def observations(self, whole: Observation) -> dict[str, Observation]:
        """Each agent's observation. The base station's is the whole one."""
        of_each_user = np.moveaxis(self.user_observations(whole), -2, 0)
        observations = dict(zip(self.users, of_each_user, strict=True))
        if self.options.base_station:
            observations[BASE_STATION] = whole.copy()
        return observations

    def whole_observation(self, of_user: Observation) -> Observation:
        """The single agent's observation if all users had this one."""
        whole = np.empty((*of_user.shape[:-1], self._observation_size), np.float32)
        whole[..., self._observed_by_users] = of_user[..., None, :]
        return whole

    def joint_action(self, actions: Mapping[str, ArrayLike], batch_shape: tuple[int, ...] = ()) -> Real:
        """The single agent's action, from one for each agent."""
        if not isinstance(actions, Mapping) or set(actions) != set(self.agents):
            given = list(actions) if isinstance(actions, Mapping) else type(actions).__name__
            raise InputError(f"actions: expected a mapping with one for each of {', '.join(self.agents)}; got {given}")
        of_users = [self.user_entries(user, actions[user], batch_shape) for user in self.users]
        action = self.action_of_users(np.stack(of_users, axis=-2))
        if self.options.base_station:
            shape = (*batch_shape, *self._set_by_base_station.shape)
            action[..., self._set_by_base_station] = _in_shape(BASE_STATION, actions[BASE_STATION], shape)
        return action

    def user_entries(self, name: str, action: ArrayLike, batch_shape: tuple[int, ...]) -> Real:
        """A user's entries of the single agent's action, from its own action. `name` is for messages."""
        if not self.options.discrete:
            return _in_shape(name, action, (*batch_shape, self._set_by_users.shape[1]))
        index = _in_shape(name, action, batch_shape)
        n_actions = len(self._discrete_user_actions)
        if not np.isin(index, range(n_actions)).all():
            raise InputError(f"action of {name}: expected a whole number from 0 to {n_actions - 1}, got {action!r}")
        return self._discrete_user_actions[index.astype(np.intp)]

    def action_of_users(self, user_entries: Real) -> Real:
        """The single agent's action for the users' entries, shape (K, entries). The base station's are 0."""
        size = self._set_by_base_station.size + self._set_by_users.size
        action = np.zeros((*user_entries.shape[:-2], size))
        action[..., self._set_by_users] = user_entries
        return action


class UserRewards:
    """Each user's reward: the team's, or what the user earns itself and an equal share of the rest."""

    def __init__(self, scenario: Scenario, env_options: EnvOptions, team_reward: bool) -> None:
        if not isinstance(team_reward, bool):
            raise InputError(f"team_reward: expected True or False, got {team_reward!r}")
        if env_options.reward is not None and not team_reward:
            raise InputError("reward: only the default one can be divided among the users; pass team_reward=True")
        self._team_reward = team_reward
        self._scenario = scenario
        self._problem = problem_of(env_options)
        self._scale_mbps = env_options.reward_scale_mbps or self._problem.reward_scale_mbps(scenario)

    def of(self, reward: ArrayLike, info: Info) -> Real:
        """The rewards, shape (K,), for a step with this reward and info."""
        of_team = np.asarray(reward, float)[..., None]
        n_users = self._scenario.n_users
        if self._team_reward:
            return of_team.repeat(n_users, axis=-1)
        earned = self._problem.earned_by_users_mbps(self._scenario, info) / self._scale_mbps
        rest = of_team - earned.sum(-1, keepdims=True)  # the sensing penalty
        return earned + rest / n_users


class TeamEnv:
    """The base of the envs with several agents. An evaluation recognises them by it."""

    single_agent_env: object
    _team: Team

    @property
    def observation_parts(self) -> Mapping[str, Indices]:
        """The indices of each named part of one user's observation."""
        return read_only(self._team.observation_parts)

    @property
    def action_parts(self) -> Mapping[str, Indices]:
        """The indices of each named part of one user's action. A discrete action has no parts."""
        return read_only(self._team.action_parts)


def _check_entries_are_chosen(scenario: Scenario, env_options: EnvOptions, options: TeamOptions) -> None:
    """Refuse an action with entries that no agent sets, and for which 0 is no sensible value."""
    added = describe_stages(scenario, env_options).action_entries
    if added.user and options.discrete:
        raise InputError("discrete: an extension adds continuous entries to each user's action; leave it out")
    if options.base_station:
        return
    way_on = "make it an agent with parallel_env(base_station=True)"
    if env_options.beam != "structured":
        raise InputError(f"beam: with {env_options.beam!r}, the base station must choose the beamformer; {way_on}")
    if added.slot:
        raise InputError(f"extensions: one of them has an action that the base station must choose; {way_on}")


def _slot_and_user_columns(parts: Parts) -> tuple[Indices, Indices]:
    """The indices of the slot's entries, and those of each user's in the shape (K, entries). Both keep their order."""
    of_slot = np.concatenate([indices for indices in parts.values() if indices.ndim == 1])
    of_users = np.hstack([indices for indices in parts.values() if indices.ndim == 2])
    return np.sort(of_slot), np.sort(of_users, axis=1)


def _parts_of_first_user(parts: Parts, columns: Indices) -> Parts:
    """Where the parts lie in the first user's own vector, which has these columns. All users' vectors are alike."""
    place_of = {column: place for place, column in enumerate(columns.tolist())}
    own = {}
    for name, indices in parts.items():
        first_row = np.atleast_2d(indices)[0].tolist()
        own[name] = np.array([place_of[column] for column in first_row if column in place_of], np.intp)
    return own


def _in_shape(agent: str, action: ArrayLike, shape: tuple[int, ...]) -> Real:
    values = as_numbers(f"action of {agent}", action, float)
    if values.shape != shape:
        raise InputError(f"action of {agent}: expected shape {shape}, got {values.shape}")
    return values
