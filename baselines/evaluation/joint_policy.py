"""The policies of several agents, run together as one policy of the single agent's env."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from baselines.evaluation.adapters import Actor, Network, network_policy
from baselines.evaluation.policy import Policy
from baselines.evaluation.training_context import spaces_of_model
from baselines.evaluation.unwrap import Wrapper
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for
from jcsmc_gym.envs.team import BASE_STATION, Observation, Team
from jcsmc_gym.physics.algebra import Real

Actors = dict[str, Actor]


@dataclass(frozen=True, eq=False)
class JointPolicy:
    """Each agent's policy is called separately, and is given nothing but that agent's observation."""

    policies: Network | Mapping[str, Network]  # one for all users, or one for each agent
    team: Team
    normaliser: Wrapper | None = None  # the `VecNormalize` of the agents' env
    own_normalisers: Mapping[str, Wrapper] = field(default_factory=dict)  # by agent; used if the env has none
    steps_per_slot: int = 1  # the steps that SB3 counts for one slot of the agents' env

    def __post_init__(self) -> None:
        if not isinstance(self.policies, Mapping):
            if self.team.options.base_station:
                raise InputError(f"{BASE_STATION} is an agent too; expected a mapping from each agent to its policy")
        elif set(self.policies) != set(self.team.agents):
            raise InputError(
                f"expected a policy for each of {', '.join(self.team.agents)}; got {list(self.policies)}. "
                "Only one policy for all users can be run with another number of them"
            )
        for agent, policy in self.by_agent.items():
            _check_policy(agent, policy, self.team)

    @property
    def by_agent(self) -> dict[str, Network]:
        if isinstance(self.policies, Mapping):
            return dict(self.policies)
        return dict.fromkeys(self.team.agents, self.policies)

    @property
    def needs_env(self) -> bool:
        return getattr(self.policies, "needs_env", False)

    def normaliser_of(self, agent: str) -> Wrapper | None:
        """The `VecNormalize` through which this agent observes, or None."""
        return self.normaliser or self.own_normalisers.get(agent)

    def in_env(self, scenario: Scenario, env_options: EnvOptions) -> Self:
        """The same policies for another env. Raises `InputError` if they do not fit it."""
        return replace(self, team=Team(scenario, env_options, self.team.options))

    def with_each(self, change: Callable[[Network], Network]) -> Self:
        """With `change` applied to each agent's policy."""
        return replace(self, policies={agent: change(policy) for agent, policy in self.by_agent.items()})

    def predict(self, observation: Observation, state: Actors | None = None) -> tuple[Real, Actors]:
        """The single agent's action for its observation, or for a batch. The state holds each agent's own."""
        actors = state or self._new_actors()
        batch_shape = observation.shape[:-1]
        actions = {}
        for agent, own_observation in self.team.observations(observation).items():
            actions[agent] = actors[agent].act(own_observation, batch_shape)
        return self.team.joint_action(actions, batch_shape), actors

    def _new_actors(self) -> Actors:
        return {agent: Actor(policy, normaliser=self.normaliser_of(agent)) for agent, policy in self.by_agent.items()}


def joint_policy(joint: JointPolicy, scenario: Scenario, env_options: EnvOptions) -> Policy:
    """The `PolicyFactory` of several agents."""
    return network_policy(joint.in_env(scenario, env_options), actions_for, scenario, env_options)


def _check_policy(agent: str, policy: object, team: Team) -> None:
    if isinstance(policy, type) or not callable(getattr(policy, "predict", None)):
        expected = "a function of its observation, or an object with a predict method"
        raise InputError(f"{agent}: expected {expected}; got {type(policy).__name__}")
    spaces = spaces_of_model(policy)
    if spaces is None:
        return
    observation_space, action_space = spaces
    expected_shape = team.observation_space(agent).shape
    if observation_space.shape != expected_shape or action_space != team.action_space(agent):
        raise InputError(
            f"{agent} has observations of shape {expected_shape} and the action space {team.action_space(agent)}, but "
            f"its policy has {observation_space.shape} and {action_space}; pass the env that it was trained on"
        )
