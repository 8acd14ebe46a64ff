"""Copies of the wrappers that a network was trained under, which can be put around another env."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from baselines.evaluation.env_copies import EnvCopies
from baselines.evaluation.unwrap import EnvDescription, Wrapper, has_own_step, inner_env
from jcsmc_gym.errors import warn

PASS_ENV = "pass (policy, env), with the env in this process and wrapped as it was in training"


class WrapperCopy:
    """A wrapper's attributes, without the envs that they refer to.

    They are pickled, since `deepcopy` would not reach into lambdas. Pickle stores each reference to an env as a name,
    which `around` then fills with the new env.
    """

    def __init__(self, wrapper: Wrapper) -> None:
        self.kind = type(wrapper)
        self.has_own_step = has_own_step(wrapper)
        self._shared: list[object] = []  # what all copies share. Pickle stores each as its index here
        self.n_envs = 1  # more for a vector wrapper whose state is made for its batch's size
        file = io.BytesIO()
        pickler = _with_hooks(cloudpickle.Pickler, persistent_id=lambda value: self._link_to(value, wrapper))
        pickler(file).dump(vars(wrapper))
        self._state = file.getvalue()

    def around(self, inner: Any, base: gym.Env, n_copies: int) -> Wrapper:
        """A new copy around `inner`, with running statistics frozen. `base` is the env below all wrappers.

        One of Gymnasium's vector wrappers gets a batch of `n_copies` of the env.
        """
        is_sb3s = not issubclass(self.kind, gym.Env | VectorEnv)
        if issubclass(self.kind, VectorEnv) and not isinstance(inner, VectorEnv):
            inner = EnvCopies(inner, n_copies)
        elif is_sb3s and isinstance(inner, gym.Env):
            inner = _as_vec_env(inner)

        wrapper: Wrapper = object.__new__(self.kind)
        links: dict[int | str, object] = {"self": wrapper, "inner": inner, "base": base, "batch": inner.unwrapped}
        links.update(enumerate(self._shared))
        unpickler = _with_hooks(pickle.Unpickler, persistent_load=links.get)
        attributes = unpickler(io.BytesIO(self._state)).load()
        wrapper.__dict__.update(attributes)

        if isinstance(wrapper, gym.wrappers.NormalizeObservation | gym.wrappers.vector.NormalizeObservation):
            wrapper.update_running_mean = False
        if is_sb3s:
            _cut_to_one_env(wrapper)
        return wrapper

    def _link_to(self, value: object, wrapper: Wrapper) -> str | int | None:
        """What pickle stores in place of a value of the wrapper, or None if it is to store the value itself.

        Pickle shows it every value, so this also sets `n_envs` if one of them seems to be made for the batch's size.
        """
        if value is wrapper:
            return "self"
        if value is inner_env(wrapper):
            return "inner"
        if isinstance(value, gym.Env) and value.unwrapped is wrapper.unwrapped:
            return "base"
        if isinstance(value, VectorEnv) and value.unwrapped is wrapper.unwrapped:
            return "batch"

        is_vector_wrapper = isinstance(wrapper, VectorEnv)
        is_batch_space = is_vector_wrapper and isinstance(value, gym.Space)
        is_sb3s_method_table = "class_attributes" in vars(wrapper) and value is wrapper.class_attributes
        if isinstance(value, type) or is_batch_space or is_sb3s_method_table:
            self._shared.append(value)
            return len(self._shared) - 1
        if is_vector_wrapper and _size_of(value) == wrapper.num_envs:
            self.n_envs = wrapper.num_envs
        return None


def copies_of(name: str, env: EnvDescription) -> list[WrapperCopy]:
    """The env's wrappers, with a warning for each that the policy `name` cannot be run with."""
    if env.hidden:
        warn(
            f"{name}: it is run without {', '.join(env.hidden)}, since wrappers in other processes and subclasses of "
            f"the env cannot be copied; {PASS_ENV}, and any change to observations or actions in a wrapper"
        )
    copies = []
    for wrapper in env.wrappers:
        kind = type(wrapper).__name__
        statistics = vars(wrapper).get("obs_rms")
        if getattr(statistics, "count", 1) < 1:
            warn(f"{name}: its {kind} has seen no observation yet; give it the statistics that were saved in training")
        try:
            copies.append(WrapperCopy(wrapper))
        except Exception as error:  # a wrapper's own state may refuse in any way
            warn(
                f"{name}: it is run without {kind}, which cannot be copied ({error}). If that "
                "changes observations or actions, pass an object whose predict does the same"
            )
    return copies


def _size_of(value: object) -> int | None:
    """The number of envs that a value would be made for: its length, or the whole number that it is."""
    if isinstance(value, list):
        return len(value)
    if isinstance(value, np.ndarray) and value.ndim:
        return len(value)
    if type(value) is int:
        return value
    return None


def _with_hooks(kind: type, **hooks: Callable[[Any], object]) -> type:
    """A subclass of a pickler or an unpickler, which take these hooks only as methods."""
    methods = {name: staticmethod(hook) for name, hook in hooks.items()}
    return type(kind.__name__, (kind,), methods)


def _as_vec_env(env: gym.Env) -> object:
    from stable_baselines3.common.vec_env import DummyVecEnv  # already loaded, since the wrapper is SB3's

    return DummyVecEnv([lambda: env])


def _cut_to_one_env(wrapper: Wrapper) -> None:
    """Make an SB3 wrapper that was used on several envs fit one, and freeze its statistics."""
    from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

    wrapper.num_envs = 1
    if isinstance(wrapper, VecNormalize):
        wrapper.training = False
        wrapper.norm_reward = False
        wrapper.returns = np.zeros(1)
    if isinstance(wrapper, VecFrameStack):
        stackers = [wrapper.stacked_obs]
        if hasattr(wrapper.stacked_obs, "sub_stacked_observations"):  # for a dictionary of observations
            stackers = list(wrapper.stacked_obs.sub_stacked_observations.values())
        for stacker in stackers:
            stacker.stacked_obs = stacker.stacked_obs[:1]
