"""Solvers, functions and networks as one kind of policy: a function from the CSI of a slot to a decision."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from baselines.policies import SolverPolicy
from baselines.solvers.problem import SolverResult
from baselines.solvers.solve import Solution
from jcsmc_gym import Channels, Decision, Scenario
from jcsmc_gym.channels import to_slot_batch
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.dynamics.queues import QueueState
from jcsmc_gym.envs.actions import ActionMapping
from jcsmc_gym.envs.observations import observations_for
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch


class PolicyInput(NamedTuple):
    channels: Channels  # the base station's CSI
    queues: QueueState | None = None
    last_info: Info | None = None  # of the previous slot
    done: bool = False  # the episode has ended, and no decision is asked for

    def batch(self, scenario: Scenario) -> SlotBatch:
        return to_slot_batch(scenario, self.channels, trusted=True, queues=self.queues)


Policy = Callable[[PolicyInput], Decision | Solution | SolverResult]
PolicyFactory = Callable[[Scenario, EnvOptions], Policy]  # called at the start of each episode


def solver_policy(name: str, options: dict[str, Any], scenario: Scenario, env: EnvOptions) -> Policy:
    policy = SolverPolicy(name, scenario, EnvOptions(offloading=env.offloading, queues=env.queues), options)
    return lambda policy_input: policy.decide(policy_input.batch(scenario))


def function_policy(function: CallableRef, scenario: Scenario, _: EnvOptions) -> Policy:
    return lambda policy_input: function.value(scenario, policy_input.channels)


def network_policy(
    policy: Any, make_actions: Callable[..., ActionMapping], scenario: Scenario, env: EnvOptions
) -> Policy:
    """Anything with `predict`, between the env's observation and its action mapping."""
    actions, observations, act = make_actions(scenario, env), observations_for(scenario, env), actor_of(policy)

    def decide(policy_input: PolicyInput) -> SolverResult:
        batch = policy_input.batch(scenario)
        return SolverResult(actions.decode(act(observations.observe(batch)), batch))

    return decide


def actor_of(policy: Any) -> Callable[[Any], Any]:
    """`predict` for one episode, with as much of SB3's signature as it takes, and a recurrent policy's state."""
    parameters = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    keywords = {"deterministic": True, "state": None, "episode_start": np.ones(1, bool)}
    taken, later = [name for name in keywords if takes_any or name in parameters], np.zeros(1, bool)

    def act(observation: Any) -> Any:
        result = policy.predict(observation, **{name: keywords[name] for name in taken})
        action, keywords["state"] = result if isinstance(result, tuple) else (result, None)
        keywords["episode_start"] = later
        return action

    return act
