"""The factories that make a `Policy` of a baseline, of a user's function, and of a network.

Stored sweeps know a policy by its factory's name and arguments, so renaming one makes them draw it again.
"""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from baselines.evaluation.policy import Policy, PolicyFactory, PolicyInput, PolicyOutput
from baselines.evaluation.problem import evaluation_of, problem_with_baseline
from baselines.evaluation.unwrap import Wrapper
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import observations_for
from jcsmc_gym.registry import DEFAULT, PROBLEMS

ActionsFactory = Callable[[Scenario, EnvOptions], ActionMapping]
_SB3_KEYWORDS = ("deterministic", "state", "episode_start")


class Network(Protocol):
    """An SB3 model, or any other object whose `predict` maps an observation to an action."""

    @property
    def predict(self) -> Callable[..., Any]: ...


class _ObservationFunction:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        vars(self).update(getattr(function, "__dict__", {}))  # the benchmark reads a few of its attributes
        self.predict = function


def owner_of_predict(policy: Any) -> Any:
    """The model, for its method `model.predict`. Any other policy is returned as it is."""
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        return policy.__self__
    return policy


def with_predict(policy: Any) -> Any:
    """A function from the observation to the action as a `Network`. Any other policy is returned as it is."""
    policy = owner_of_predict(policy)
    if hasattr(policy, "predict") or isinstance(policy, type) or not callable(policy):
        return policy
    parameters = inspect.signature(policy).parameters.values()
    n_required = sum(parameter.default is parameter.empty for parameter in parameters)
    if n_required == 1:
        return _ObservationFunction(policy)
    return policy


def solver_policy(name: str, options: dict[str, Any], scenario: Scenario, env_options: EnvOptions) -> Policy:
    """A baseline of the env's problem. It is shown the slot that the user's extensions leave."""
    check_problem_of(name, env_options)
    return evaluation_of(env_options).baseline_policy(name, options, scenario, env_options)


def check_problem_of(name: str, env_options: EnvOptions) -> None:
    """Refuse a baseline that is made for another problem than the env's."""
    evaluation = evaluation_of(env_options)
    if name in evaluation.baselines:
        return
    section = problem_with_baseline(name)
    other = PROBLEMS[section]
    if section == DEFAULT:
        raise InputError(
            f"it is for {other.title}, and not for {env_options.registration.title}; use the tuned schedulers "
            f"{', '.join(evaluation.strong_baselines)}, or another that `jcsmc list` shows"
        )
    raise InputError(f"it schedules {other.title}; run it in a scenario with `{section}`, such as {other.preset}")


def function_policy(function: CallableRef, scenario: Scenario, env_options: EnvOptions) -> Policy:
    """A user's function of (scenario, channels)."""

    def decide(policy_input: PolicyInput) -> object:
        return function.value(scenario, policy_input.public_channels(scenario))

    return decide


def network_policy(
    network: Network,
    make_actions: ActionsFactory,
    scenario: Scenario,
    env_options: EnvOptions,
    forgets: bool = False,
    normaliser: Wrapper | None = None,
) -> Policy:
    """A network between the env's observation and its action mapping. `Actor` describes the last two arguments."""
    actions = make_actions(scenario, env_options)
    observations = observations_for(scenario, env_options)
    actor = Actor(network, forgets, normaliser)

    def decide(policy_input: PolicyInput) -> PolicyOutput:
        batch = policy_input.batch(scenario)
        action = actor.act(observations.observe(batch), batch.shape)
        controls = actions.controls(action, batch)
        if controls:
            batch = policy_input.under(controls)
        return PolicyOutput(actions.decode(action, batch), controls)

    return decide


def with_own_options(
    factory: PolicyFactory, changes: dict[str, Any], scenario: Scenario, env_options: EnvOptions
) -> Policy:
    """For a policy that was made without the system's power control or extensions. Those keep their default actions."""
    return factory(scenario, env_options.replace(**changes))


class Actor:
    """It calls `predict` through one episode, with as much of SB3's signature as that takes.

    It carries a recurrent network's state from slot to slot. If it `forgets`, every slot is the start of an episode.
    A `normaliser` is the `VecNormalize` under which the network was trained.
    """

    def __init__(self, network: Network, forgets: bool = False, normaliser: Wrapper | None = None) -> None:
        self._predict = network.predict
        self._forgets = forgets
        self._normaliser = normaliser
        parameters = inspect.signature(network.predict).parameters
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        self._keywords = [name for name in _SB3_KEYWORDS if takes_any or name in parameters]
        self._state: object = None
        self._is_first_slot = True

    def act(self, observation: object, batch_shape: tuple[int, ...] = ()) -> Any:
        """The action for an observation, or for a batch of them whose envs are on the first axis."""
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        episode_start = np.full(batch_shape or 1, self._is_first_slot)
        offered = {"deterministic": True, "state": self._state, "episode_start": episode_start}
        result = self._predict(observation, **{name: offered[name] for name in self._keywords})
        action = result
        next_state = None
        if isinstance(result, tuple):
            action, next_state = result
        if not self._forgets:
            self._state = next_state
            self._is_first_slot = False
        return action
