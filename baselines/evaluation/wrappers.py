"""A network as a policy, run through copies of the wrappers that it was trained under."""

import copy
import io
import pickle
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from greenlet import getcurrent, greenlet
from gymnasium.vector import VectorEnv

from baselines.evaluation.adapters import Policy, PolicyInput, actor_of
from baselines.evaluation.env_copies import EnvCopies, FirstOfBatch
from baselines.evaluation.unwrap import Unwrapped, has_own_step
from baselines.solvers.problem import SolverResult
from jcsmc_gym import InputError, JCSMCEnv, Scenario
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.extensions.base import Controls
from jcsmc_gym.envs.extensions.stack import CurrentSlot
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.slot import DecisionBatch, Info
from jcsmc_gym.physics.state import SlotBatch

PASS_ENV = "pass (policy, env), with the env in this process and wrapped as it was in training"


@dataclass(frozen=True, eq=False)
class WrappedNetwork:
    """A network behind copies of its env's wrappers. They may change observations and actions, but not the outcome."""

    name: str
    policy: Any
    wrappers: list["WrapperCopy"]  # the outermost first
    trained_with: EnvOptions
    ignored: set[str] = field(default_factory=set)  # what else they were seen to change

    def __call__(self, scenario: Scenario, options: EnvOptions) -> Policy:
        """A wrapper's `step` spans two slots, so the usual loop runs in a coroutine that pauses at each decision."""
        # The wrappers see the reward that they were trained with.
        base = _ProxyEnv(scenario, self.trained_with.replace(offloading=options.offloading, random_start=False))
        env: Any = base
        n_copies = max(wrapper.n_envs for wrapper in self.wrappers)
        for wrapper in reversed(self.wrappers):
            env = wrapper.around(env, base, n_copies)
        env = FirstOfBatch(env) if isinstance(env, VectorEnv) else env

        def loop(first: PolicyInput) -> None:
            base.proxy.show(first)
            while not base.proxy.done:  # more than once if the env or a wrapper ends episodes early
                seed = zlib.crc32(base.estimate.uplink.tobytes())  # so that a wrapper's noise differs between episodes
                if not isinstance(env, gym.Env):
                    env.seed(seed)
                act, ended, first_slot = actor_of(self.policy), False, base.proxy.now
                observation = env.reset(seed=seed)[0] if isinstance(env, gym.Env) else env.reset()
                while not (ended or base.proxy.done):
                    observation, reward, *ends, info = env.step(act(observation))
                    ended = bool(np.any(ends))
                    self._notice_changes(base, reward, info if isinstance(env, gym.Env) else info[0])
                if base.proxy.now is first_slot:
                    raise InputError(
                        f"{self.name}: its wrappers do not step the env that they were given, as when one makes a new "
                        "env at each reset; pass the env without that wrapper"
                    )

        return _Coroutine(greenlet(loop))

    def _notice_changes(self, base: "_ProxyEnv", reward: Any, info: Info) -> None:
        causes, changed = [wrapper for wrapper in self.wrappers if wrapper.has_own_step], set()
        if causes and base.last_info:
            given = base.last_info
            changed = {key for key in given if key in info and not np.array_equal(info[key], given[key])}
            if not np.isclose(reward, base.last_reward, rtol=1e-5).all():
                changed.add("reward")
        if base.proxy.given_channels:
            causes = self.wrappers
            changed.add("the first slot's channels")
        if changed and not self.ignored:
            names = [wrapper.kind.__name__ for wrapper in causes]
            warn(
                f"{self.name}: {' or '.join(names)} changes {', '.join(sorted(changed))}, but evaluation takes only "
                "the action from wrappers, so these results are those of the env without that change. Pass a reward "
                "as reward=, another channel model as channels=, and any other change to the system as a "
                "jcsmc_gym.Extension in extensions="
            )
        self.ignored.update(changed)


@dataclass(frozen=True)
class _Coroutine:
    loop: greenlet

    def __call__(self, policy_input: PolicyInput) -> SolverResult:
        return self.loop.switch(policy_input)

    def finish(self, policy_input: PolicyInput) -> None:
        """Let the wrappers end the last slot's step."""
        self.loop.switch(policy_input._replace(done=True))


class _ProxySimulator:
    """It replaces the simulator. It hands each decision to the evaluation, and waits for the next slot."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.given_channels = scenario, False
        self._controlled: list[str] = []  # the extensions for which the action has entries

    def show(self, policy_input: PolicyInput) -> None:
        batch = policy_input.batch(self._scenario)
        self.now, self.done, self._under = CurrentSlot(batch, batch), policy_input.done, policy_input.under

    def reset(self, rng: Any, options: Any = None, rewind: bool = False) -> None:
        """The evaluation has begun the episode already, so channels among the options cannot be used."""
        self.given_channels |= bool(options)

    def under(self, controls: Controls) -> CurrentSlot:
        self._controlled, estimate = list(controls), self._under(controls)
        return CurrentSlot(estimate, estimate)

    def step(self, decisions: DecisionBatch, truth: SlotBatch) -> Info:
        controls = {key: truth.details[key] for key in self._controlled}
        policy_input = getcurrent().parent.switch(SolverResult(decisions, controls=controls))
        self.show(policy_input)
        return policy_input.last_info


class _ProxyEnv(JCSMCEnv):
    """It keeps what its last step gave, before any wrapper saw it."""

    _checked_feasibility = True  # by the evaluation

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self.proxy = _ProxySimulator(scenario)
        self.last_info: Info = {}
        super().__init__(scenario if options.queues else scenario.replace(queue=None), **dict(options))

    def _make_engine(self, _: int | None) -> Engine:
        return self._config.engine(self.proxy)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        observation, self.last_reward, terminated, truncated, info = super().step(action)
        self.last_info = {key: copy.copy(value) for key, value in info.items()}
        return observation, self.last_reward, terminated, truncated, info


class WrapperCopy:
    """A wrapper's state, less the env under it. It is pickled, since `deepcopy` would not reach into lambdas."""

    def __init__(self, wrapper: Any) -> None:
        self.kind, self.has_own_step, self._shared = type(wrapper), has_own_step(wrapper), []  # type: ignore[var-annotated]
        self.n_envs = 1  # more for a vector wrapper whose state is made for its batch's size
        inner = wrapper.venv if "venv" in vars(wrapper) else wrapper.env

        def link(value: Any) -> str | int | None:
            if value is wrapper or value is inner:
                return "self" if value is wrapper else "inner"
            if isinstance(value, gym.Env | VectorEnv) and value.unwrapped is wrapper.unwrapped:
                return "base" if isinstance(value, gym.Env) else "batch"
            batch_spaces = isinstance(wrapper, VectorEnv) and isinstance(value, gym.Space)
            if isinstance(value, type) or batch_spaces or value is vars(wrapper).get("class_attributes", self):
                self._shared.append(value)
                return len(self._shared) - 1
            if isinstance(wrapper, VectorEnv) and _size_of(value) == wrapper.num_envs:
                self.n_envs = wrapper.num_envs
            return None

        file = io.BytesIO()
        _linking(cloudpickle.Pickler, persistent_id=link)(file).dump(vars(wrapper))
        self._state = file.getvalue()

    def around(self, inner: Any, base: gym.Env, n_copies: int) -> Any:
        """A new copy on `inner`, with running statistics frozen. A vector wrapper gets `n_copies` of the env."""
        if issubclass(self.kind, VectorEnv):
            inner = inner if isinstance(inner, VectorEnv) else EnvCopies(inner, n_copies)
        elif not issubclass(self.kind, gym.Env):
            inner = _as_vec_env(inner)
        wrapper: Any = object.__new__(self.kind)
        links: dict[Any, Any] = dict(enumerate(self._shared))
        links |= {"self": wrapper, "inner": inner, "base": base, "batch": inner.unwrapped}
        vars(wrapper).update(_linking(pickle.Unpickler, persistent_load=links.get)(io.BytesIO(self._state)).load())
        if isinstance(wrapper, gym.wrappers.NormalizeObservation | gym.wrappers.vector.NormalizeObservation):
            wrapper.update_running_mean = False
        return wrapper if isinstance(wrapper, gym.Env | VectorEnv) else _for_one_env(wrapper)


def _size_of(value: Any) -> int | None:
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim):
        return len(value)
    return value if type(value) is int else None


def copies_of(name: str, env: Unwrapped) -> list[WrapperCopy]:
    """The env's wrappers, with a warning for each that the policy `name` cannot be run with."""
    if env.hidden:
        warn(
            f"{name}: it is run without {', '.join(env.hidden)}, since wrappers in other processes and subclasses of "
            f"the env cannot be copied; {PASS_ENV}, and any change to observations or actions in a wrapper"
        )
    copies = []
    for wrapper in env.wrappers:
        if getattr(vars(wrapper).get("obs_rms"), "count", 1) < 1:
            message = f"{name}: its {type(wrapper).__name__} has seen no observation yet"
            warn(f"{message}; give it the statistics that were saved in training")
        try:
            copies.append(WrapperCopy(wrapper))
        except Exception as error:  # a wrapper's own state may refuse in any way
            warn(
                f"{name}: it is run without {type(wrapper).__name__}, which cannot be copied ({error}). If that "
                "changes observations or actions, pass an object whose predict does the same"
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
        wrapper.training, wrapper.norm_reward, wrapper.returns = False, False, np.zeros(1)
    if isinstance(wrapper, VecFrameStack):
        stacker = wrapper.stacked_obs
        for each in getattr(stacker, "sub_stacked_observations", {"": stacker}).values():
            each.stacked_obs = each.stacked_obs[:1]
    return wrapper
