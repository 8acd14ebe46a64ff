"""A network as a player, through copies of the wrappers that it was trained under."""

import io
import pickle
import warnings
import zlib
from collections.abc import Callable
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from greenlet import getcurrent, greenlet

from baselines.evaluation.players import Decide, Known, actor_of
from baselines.problem import Found
from jcsmc_gym import InputError, JCSMCEnv, Scenario
from jcsmc_gym.channels import view_of
from jcsmc_gym.envs.layers import Unwrapped
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.world import Now
from jcsmc_gym.system.slot import Choices, Info

PASS_ENV = "pass (policy, env), with the env in this process and wrapped as it was in training"


def wrapped_player(
    policy: Any, wrappers: list["WrapperCopy"], own: EnvOptions, scenario: Scenario, options: EnvOptions
) -> Decide:
    """A wrapper's `step` spans two slots, so the usual loop runs in a coroutine that pauses at each decision."""
    # The wrappers see the reward that they were trained with.
    base = _StandIn(scenario, **dict(own.replace(offloading=options.offloading, random_start=False)))
    env: Any = base
    for wrapper in reversed(wrappers):
        env = wrapper.around(env, base)

    def loop(first: Known) -> None:
        base.relay.show(first)
        seed = zlib.crc32(first.channels.uplink.tobytes())  # so that a wrapper's noise differs between episodes
        if not isinstance(env, gym.Env):
            env.seed(seed)
        while True:  # more than once only if a wrapper ends episodes early
            act, done = actor_of(policy), False
            observation = env.reset(seed=seed)[0] if isinstance(env, gym.Env) else env.reset()
            while not done:
                observation, _, *ends, _ = env.step(act(observation))
                done = bool(np.any(ends))

    return greenlet(loop).switch


class _Relay:
    """In the place of a world: it hands each decision to the evaluation, and waits for the next slot."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    def show(self, known: Known) -> None:
        view = view_of(self._scenario, known.channels)
        self.now = Now(view, view, known.queues)

    def step(self, choices: Choices) -> Info:
        known = getcurrent().parent.switch(Found(choices))
        self.show(known)
        return known.last_info


class _StandIn(JCSMCEnv):
    def __init__(self, scenario: Scenario, **options: Any) -> None:
        super().__init__(scenario, **options)
        self.relay = self._engine.world = _Relay(scenario)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Info]:
        gym.Env.reset(self, seed=seed)
        return self._engine.observe(), {}


class WrapperCopy:
    """A wrapper's state, less the env under it. It is pickled, since `deepcopy` would not reach into lambdas."""

    def __init__(self, wrapper: Any) -> None:
        if isinstance(wrapper, gym.vector.VectorWrapper):
            raise InputError("Gymnasium's vector wrappers take only whole batches")
        self.kind, self._shared = type(wrapper), []  # type: ignore[var-annotated]
        inner = wrapper.env if isinstance(wrapper, gym.Wrapper) else wrapper.venv

        def link(value: Any) -> str | int | None:
            if value is wrapper or value is inner:
                return "self" if value is wrapper else "inner"
            if isinstance(value, gym.Env) and value.unwrapped is wrapper.unwrapped:
                return "base"
            if isinstance(value, type) or value is vars(wrapper).get("class_attributes", self):
                self._shared.append(value)
                return len(self._shared) - 1
            return None

        file = io.BytesIO()
        _linking(cloudpickle.Pickler, persistent_id=link)(file).dump(vars(wrapper))
        self._state = file.getvalue()

    def around(self, inner: Any, base: gym.Env) -> Any:
        """A new copy on `inner`, for one env, with running statistics frozen."""
        if not issubclass(self.kind, gym.Env):
            inner = _as_vec_env(inner)
        wrapper: Any = object.__new__(self.kind)
        links: dict[Any, Any] = dict(enumerate(self._shared)) | {"self": wrapper, "inner": inner, "base": base}
        vars(wrapper).update(_linking(pickle.Unpickler, persistent_load=links.get)(io.BytesIO(self._state)).load())
        if isinstance(wrapper, gym.wrappers.NormalizeObservation):
            wrapper.update_running_mean = False
        return wrapper if isinstance(wrapper, gym.Env) else _for_one_env(wrapper)


def copies_of(name: str, env: Unwrapped) -> list[WrapperCopy]:
    """The env's wrappers, with a warning for each that the policy `name` cannot be played through."""
    if env.hidden:
        warnings.warn(
            f"{name}: it plays without {', '.join(env.hidden)}, since wrappers in other processes and subclasses of "
            f"the env cannot be copied; {PASS_ENV}, and any change to observations or actions in a wrapper",
            stacklevel=2,
        )
    copies = []
    for wrapper in env.wrappers:
        if getattr(vars(wrapper).get("obs_rms"), "count", 1) < 1:
            message = f"{name}: its {type(wrapper).__name__} has seen no observation yet"
            warnings.warn(f"{message}; give it the statistics that were saved in training", stacklevel=2)
        try:
            copies.append(WrapperCopy(wrapper))
        except Exception as error:  # a wrapper's own state may refuse in any way
            warnings.warn(
                f"{name}: it plays without {type(wrapper).__name__}, which cannot be copied ({error}). If that "
                "changes observations or actions, pass an object whose predict does the same",
                stacklevel=2,
            )
    return copies


def _linking(kind: type, **hooks: Callable[[Any], Any]) -> type:
    return type(kind.__name__, (kind,), {name: staticmethod(hook) for name, hook in hooks.items()})


def _as_vec_env(env: Any) -> Any:
    from stable_baselines3.common.vec_env import DummyVecEnv  # already loaded, since the wrapper is SB3's

    return DummyVecEnv([lambda: env]) if isinstance(env, gym.Env) else env


def _for_one_env(wrapper: Any) -> Any:
    from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

    wrapper.num_envs = 1
    if isinstance(wrapper, VecNormalize):
        wrapper.training, wrapper.returns = False, np.zeros(1)
    if isinstance(wrapper, VecFrameStack):
        stacker = wrapper.stacked_obs
        for each in getattr(stacker, "sub_stacked_observations", {"": stacker}).values():
            each.stacked_obs = each.stacked_obs[:1]
    return wrapper
