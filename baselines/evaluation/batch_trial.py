"""A short trial of a user's object with `predict`, which finds whether it can decide many episodes in one call."""

import copy
import random
from enum import Enum
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from baselines.evaluation.adapters import Actor, Network
from baselines.evaluation.joint_policy import JointPolicy
from jcsmc_gym import Scenario
from jcsmc_gym.envs.env_config import EnvConfig
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import warn
from jcsmc_gym.seeds import global_generators

_N_ENVS = 7
_N_SLOTS = 24
_PAST_SLOTS = 101  # a prime, so that no short cycle is back at its start
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_LIBRARIES = ("stable_baselines3.", "agents.")

Observations = NDArray[np.float32]  # (slots, envs, entries)


class Calls(Enum):
    """How `predict` is called, so that it gives the actions that it would give in a single env."""

    IN_BATCHES = "one call for all episodes"
    ONE_BY_ONE = "one call for each episode"
    ON_COPIES = "each episode has a copy of the object, because it remembers earlier slots"


def how_to_call(name: str, policy: Network, scenario: Scenario, env_options: EnvOptions) -> Calls:
    """Compare its actions in single envs, in a batch and after a long past. The trial leaves the object as it was."""
    if takes_batches(policy):
        return Calls.IN_BATCHES
    observations, n_action_entries = _trial_observations(scenario, env_options)
    one_action = (n_action_entries,)
    batch_of_actions = (_N_ENVS, n_action_entries)
    alone = []
    for index in range(_N_ENVS):
        actions = _actions(policy, observations[:, index], one_action)
        if actions is not None:
            alone.append(actions)
        elif _actions(policy, observations, batch_of_actions) is not None:  # it takes only batches
            return Calls.IN_BATCHES
        else:  # the evaluation will show its error
            return Calls.ONE_BY_ONE

    # The first env's slots again, but after a long past in the second env. That shows a counter as well as a memory.
    past = np.resize(observations[:, 1], (_PAST_SLOTS, observations.shape[-1]))
    after_past = _actions(policy, np.concatenate([past, observations[:, 0]]), one_action)
    if after_past is None or not _same(after_past[_PAST_SLOTS:], alone[0]):
        of_new_copy = _actions(policy, observations[:, 0], one_action)
        if of_new_copy is None or not _same(of_new_copy, alone[0]):
            _warn_of_shared_memory(name)
        return Calls.ON_COPIES

    together = _actions(policy, observations, batch_of_actions)
    if together is not None and _same(together, np.stack(alone, axis=1)):
        return Calls.IN_BATCHES
    return Calls.ONE_BY_ONE


def _warn_of_shared_memory(name: str) -> None:
    warn(
        f"{name}: its actions depend on earlier calls through something that cannot be copied, such as a global "
        "variable. All episodes then share that memory, so its results are wrong. A random generator does no harm. "
        "Keep a memory in the attributes of an object with predict, or in predict's state"
    )


def copy_of(policy: Network, shared_kinds: tuple[type, ...] = _GENERATORS) -> Network:
    """A copy of the object, or the object itself if it cannot be copied.

    Copies share its models, its envs and its networks' weights, which are large. By default they also share its
    generators, or all episodes would get the same random numbers.
    """
    if isinstance(policy, JointPolicy):
        return policy.with_each(partial(_copy_of_users_object, shared_kinds=shared_kinds))
    attributes = list(getattr(policy, "__dict__", {}).values())
    shared = [value for value in attributes if _is_large(value) or isinstance(value, shared_kinds)]
    for value in [cast(Any, policy), *attributes]:
        if _is_torch_module(value):  # the rest of it may hold a hidden state
            shared += value.parameters()
    try:
        return copy.deepcopy(policy, {id(value): value for value in shared})
    except Exception:  # an attribute may refuse in any way
        return policy


def takes_batches(policy: Network) -> bool:
    """Whether that is known without a trial."""
    if isinstance(policy, JointPolicy):
        return all(takes_batches(each) for each in policy.by_agent.values())
    return any(kind.__module__.startswith(_LIBRARIES) for kind in type(policy).__mro__)


def _copy_of_users_object(policy: Network, shared_kinds: tuple[type, ...]) -> Network:
    """A library's model is large and remembers nothing, so it is not copied."""
    if takes_batches(policy):
        return policy
    return copy_of(policy, shared_kinds)


def _is_large(value: object) -> bool:
    has_method = any(hasattr(value, method) for method in ("learn", "state_dict", "render"))
    return has_method and not _is_torch_module(value)


def _is_torch_module(value: object) -> bool:
    return hasattr(value, "named_modules")


def _trial_observations(scenario: Scenario, env_options: EnvOptions) -> tuple[Observations, int]:
    """The observations of a few envs under random actions, and the size of an action."""
    config = EnvConfig(scenario, env_options.replace(reward=None))
    engine = config.engine(config.simulator(_N_ENVS))
    (n_action_entries,) = engine.actions.shape
    rng = np.random.default_rng(0)
    observations = [engine.reset(rng)]
    while len(observations) < _N_SLOTS:
        observation, _, _ = engine.step(rng.uniform(-1, 1, (_N_ENVS, n_action_entries)))
        observations.append(observation)
    return np.array(observations), n_action_entries


def _actions(policy: Network, observations: Observations, shape: tuple[int, ...]) -> NDArray[np.float64] | None:
    """What a new copy does in these slots, or None if it fails or its actions are not of this shape."""
    actor = Actor(copy_of(policy, shared_kinds=()))
    batch_shape = shape[:-1]
    actions = []
    try:
        with global_generators(0):
            for observation in observations:
                actions.append(np.array(actor.act(observation.copy(), batch_shape), float))
    except Exception:  # code that expects another shape may fail in any way
        return None
    if any(action.shape != shape for action in actions):
        return None
    return np.array(actions)


def _same(first: NDArray[np.float64], second: NDArray[np.float64]) -> bool:
    """Whether they are equal up to the rounding of float32, which differs with the size of a batch."""
    return np.allclose(first, second, rtol=1e-4, atol=1e-4)
