"""Solvers, functions and networks as one kind of policy: a function from the CSI of a slot to a decision."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from baselines.policies import SolverPolicy
from baselines.schedulers.registry import Scheduler
from baselines.solvers.problem import SolverResult
from baselines.solvers.registry import BY_NAME
from baselines.solvers.solve import Solution
from jcsmc_gym import Channels, Decision, InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.extensions.base import Controls
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import observations_for
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.slot_batches import to_channels, to_slot_batch


class PolicyInput(NamedTuple):
    channels: Channels | None  # the base station's CSI; None with tasks, where `under` gives it with no copy
    details: Mapping[str, Real]  # what the extensions have attached to the slot
    under: Callable[[Controls], SlotBatch]  # the CSI under other controls of the extensions than the default ones
    last_info: Info | None = None  # of the previous slot
    done: bool = False  # the episode has ended, and no decision is asked for

    def batch(self, scenario: Scenario) -> SlotBatch:
        if self.channels is None:
            return self.under({})
        return to_slot_batch(scenario, self.channels, trusted=True, details=self.details)


Policy = Callable[[PolicyInput], Decision | Solution | SolverResult]
PolicyFactory = Callable[[Scenario, EnvOptions], Policy]  # called at the start of each episode


def solver_policy(name: str, options: dict[str, Any], scenario: Scenario, env: EnvOptions) -> Policy:
    """It solves the slot that the user's extensions leave, so it need not know of them."""
    if env.tasks:
        scheduler = Scheduler(name, scenario, options)
        return lambda policy_input: SolverResult(scheduler.decide(policy_input.batch(scenario)))  # type: ignore[arg-type]
    if name not in BY_NAME:
        raise InputError("it schedules tasks with deadlines; evaluate it in a scenario with `tasks`, such as deadlines")
    own = EnvOptions(offloading=env.offloading, queues=env.queues, power_control=env.power_control)
    policy = SolverPolicy(name, scenario, own, options)
    return lambda policy_input: policy.decide(policy_input.batch(scenario))


def function_policy(function: CallableRef, scenario: Scenario, _: EnvOptions) -> Policy:
    return lambda policy_input: function.value(
        scenario, policy_input.channels or to_channels(policy_input.batch(scenario))
    )


def network_policy(
    policy: Any, make_actions: Callable[..., ActionMapping], scenario: Scenario, env: EnvOptions, forgets: bool = False
) -> Policy:
    """Anything with `predict`, between the env's observation and its action mapping."""
    actions, observations = make_actions(scenario, env), observations_for(scenario, env)
    act = None

    def decide(policy_input: PolicyInput) -> SolverResult:
        nonlocal act
        batch = policy_input.batch(scenario)
        act = act or actor_of(policy, forgets, batched=bool(batch.shape))
        action = act(observations.observe(batch))
        controls = actions.controls(action, batch)
        return SolverResult(
            actions.decode(action, policy_input.under(controls) if controls else batch), controls=controls
        )

    return decide


def with_own_options(factory: PolicyFactory, changes: dict[str, Any], scenario: Scenario, env: EnvOptions) -> Policy:
    """For a policy that was made without the system's power control or extensions. Those keep their default actions."""
    return factory(scenario, env.replace(**changes))


def actor_of(policy: Any, forgets: bool = False, batched: bool = False) -> Callable[[Any], Any]:
    """`predict` for one episode, with as much of SB3's signature as it takes, and a recurrent policy's state.

    With `forgets`, that state is reset in every slot, as in episodes of one slot. If `batched`, the observations have
    the envs on their first axis.
    """
    parameters = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    taken = [name for name in ("deterministic", "state", "episode_start") if takes_any or name in parameters]
    state = None
    is_first_slot = True

    def act(observation: Any) -> Any:
        nonlocal state, is_first_slot
        n_envs = len(observation) if batched else 1
        keywords = {"deterministic": True, "state": state, "episode_start": np.full(n_envs, is_first_slot)}
        result = policy.predict(observation, **{name: keywords[name] for name in taken})
        action, next_state = result if isinstance(result, tuple) else (result, None)
        if not forgets:
            state = next_state
            is_first_slot = False
        return action

    return act
