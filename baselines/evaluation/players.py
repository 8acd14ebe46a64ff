"""The one kind of player: it turns what the base station knows of a slot into a decision."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from baselines.evaluation.origin import Origin
from baselines.policies import SolverPolicy
from baselines.problem import Found
from baselines.solving import Solution
from jcsmc_gym import Channels, Decision, Scenario
from jcsmc_gym.channels import view_of
from jcsmc_gym.config.code import Code
from jcsmc_gym.dynamics.queues import QueueState
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.system.slot import Info


class Known(NamedTuple):
    channels: Channels  # the estimates, with nothing worked out from them yet
    queues: QueueState | None = None
    last_info: Info | None = None  # what came of the slot before
    over: bool = False  # the episode has ended, and no decision is asked for


Decide = Callable[[Known], Decision | Solution | Found]
Player = Callable[[Scenario, EnvOptions], Decide]  # called at the start of each episode


def solver_player(name: str, options: dict[str, Any], scenario: Scenario, env: EnvOptions) -> Decide:
    policy = SolverPolicy(name, scenario, EnvOptions(offloading=env.offloading, queues=env.queues), options)
    return lambda known: policy.decide(view_of(scenario, known.channels, trusted=True), known.queues)


def function_player(function: Code, scenario: Scenario, _: EnvOptions) -> Decide:
    return lambda known: function.value(scenario, known.channels)


def network_player(policy: Any, scenario: Scenario, env: EnvOptions) -> Decide:
    """Anything with `predict`, between the env's observation and the decoding of its action."""
    origin = getattr(policy, "origin", None)
    actions = (origin.actions if isinstance(origin, Origin) else actions_for)(scenario, env)
    observations, act = observations_for(scenario, env), actor_of(policy)

    def decide(known: Known) -> Found:
        view = view_of(scenario, known.channels, trusted=True)
        return Found(actions.decode(act(observations.of(view, known.queues)), view))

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
