"""A network that was trained under wrappers. It is evaluated as in SB3, by stepping copies of them around an env.

Here the env drives the `EpisodeRun`. An action takes this way:

    predict → the wrappers → `_EvaluatedEnv.step` → `_RunAsSimulator.step` → `EpisodeRun.answer`, which records the slot

The next observation comes from `EpisodeRun.ask`, and goes back up through the wrappers.
"""

import copy
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike, NDArray

from baselines.evaluation.adapters import Actor, Network
from baselines.evaluation.env_copies import FirstOfBatch
from baselines.evaluation.episode_run import EpisodeRun
from baselines.evaluation.policy import PolicyOutput
from baselines.evaluation.wrappers import WrapperCopy
from jcsmc_gym import InputError, JCSMCEnv, Scenario
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.reset_options import ResetOptions
from jcsmc_gym.envs.simulator import Generators
from jcsmc_gym.envs.stages.base import Controls
from jcsmc_gym.envs.stages.stack import CurrentSlot
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch


@dataclass(frozen=True, eq=False)
class WrappedNetwork:
    """The wrappers may change observations and actions. They cannot change the outcome, which is recorded first."""

    name: str
    policy: Network
    wrappers: list[WrapperCopy]  # the outermost first
    trained_with: EnvOptions
    ignored: set[str] = field(default_factory=set)  # what else they were seen to change

    def play(self, run: EpisodeRun, scenario: Scenario, env_options: EnvOptions) -> None:
        """Step the wrapped env until the run is over."""
        # The wrappers see the spaces and the reward that they were trained with.
        options = self.trained_with.replace(offloading=env_options.offloading, random_start=False)
        if options.extensions:  # the evaluation may have others that give the same spaces, or none
            options = options.replace(extensions=env_options.extensions)
        base = _EvaluatedEnv(scenario, options, run)
        env = self._wrapped(base)
        base.run_as_simulator.show_next()
        with suppress(_PastLastSlot):
            while not run.is_over:  # more than once if the env or a wrapper ends its episodes early
                slots_left = run.slots_left
                self._play_until_done(env, base, run)
                if run.slots_left == slots_left:
                    raise InputError(
                        f"{self.name}: its wrappers do not step the env that they were given, as when one makes a new "
                        "env at each reset; pass the env without that wrapper"
                    )

    def _wrapped(self, base: gym.Env) -> Any:
        """A Gymnasium env or, if the outermost wrapper is SB3's, a `VecEnv` of one env."""
        n_copies = max(wrapper.n_envs for wrapper in self.wrappers)
        env: Any = base
        for wrapper in reversed(self.wrappers):
            env = wrapper.around(env, base, n_copies)
        if isinstance(env, VectorEnv):
            return FirstOfBatch(env)
        return env

    def _play_until_done(self, env: Any, base: "_EvaluatedEnv", run: EpisodeRun) -> None:
        seed = zlib.crc32(base.estimate.uplink.tobytes())  # so that a wrapper's noise differs between episodes
        actor = Actor(self.policy)
        observation = _reset(env, seed)
        done = False
        while not (done or run.is_over):
            observation, reward, done, info = _step(env, actor.act(observation))
            self._warn_of_changes(base, reward, info)

    def _warn_of_changes(self, base: "_EvaluatedEnv", reward: float, info: Info) -> None:
        """Warn once if the wrappers have changed more than the observation and the action."""
        suspects = [wrapper for wrapper in self.wrappers if wrapper.has_own_step]
        changed = set()
        if suspects:
            changed = base.changed_by_wrappers(reward, info)
        if base.run_as_simulator.was_given_channels:
            suspects = self.wrappers
            changed.add("the first slot's channels")
        if changed and not self.ignored:
            names = " or ".join(wrapper.kind.__name__ for wrapper in suspects)
            warn(
                f"{self.name}: {names} changes {', '.join(sorted(changed))}, but evaluation takes only "
                "the action from wrappers, so these results are those of the env without that change. Pass a reward "
                "as reward=, another channel model as channels=, and any other change to the system as a "
                "jcsmc_gym.Extension in extensions="
            )
        self.ignored.update(changed)


def _reset(env: Any, seed: int) -> object:
    """The first observation, in Gymnasium's API or in SB3's."""
    if isinstance(env, gym.Env):
        observation, _ = env.reset(seed=seed)
        return observation
    env.seed(seed)
    return env.reset()


def _step(env: Any, action: object) -> tuple[object, Any, bool, Info]:
    """The observation, the reward, whether the episode is done, and the info, in Gymnasium's API or in SB3's."""
    if isinstance(env, gym.Env):
        observation, reward, terminated, truncated, info = env.step(action)
        return observation, reward, bool(terminated or truncated), info
    observations, rewards, dones, infos = env.step(action)
    return observations, rewards[0], bool(dones[0]), infos[0]


class _PastLastSlot(BaseException):
    """A wrapper that takes several steps for one action has gone on after the episode's last slot.

    It is not an `Exception`, so that a wrapper which catches its own errors does not catch this too.
    """


class _RunAsSimulator:
    """An `EpisodeRun` as the simulator of an env. It shows only the estimate, even where the truth is asked for."""

    now: CurrentSlot

    def __init__(self, run: EpisodeRun, scenario: Scenario) -> None:
        self._run = run
        self._scenario = scenario
        self._controls: Controls = {}
        self.was_given_channels = False

    def show_next(self) -> None:
        self._input = self._run.ask()
        estimate = self._input.batch(self._scenario)
        self.now = CurrentSlot(estimate, estimate)

    def reset(self, rng: Generators, options: ResetOptions = None, rewind: bool = False) -> None:
        """The slots are the evaluation's, so they go on whatever a wrapper asks for."""
        if options:
            self.was_given_channels = True

    def under(self, controls: Controls) -> CurrentSlot:
        self._controls = controls
        estimate = self._input.under(controls)
        return CurrentSlot(estimate, estimate)

    def step(self, decisions: Decisions, truth: SlotBatch) -> Info:
        if self._run.is_over:
            raise _PastLastSlot
        info = self._run.answer(PolicyOutput(decisions, self._controls))
        self.show_next()
        return info


class _EvaluatedEnv(JCSMCEnv):
    """A `JCSMCEnv` on the slots of an `EpisodeRun`. It keeps what its last step gave, before any wrapper saw it."""

    _checked_feasibility = True  # by the evaluation

    def __init__(self, scenario: Scenario, options: EnvOptions, run: EpisodeRun) -> None:
        self.run_as_simulator = _RunAsSimulator(run, scenario)
        self._last_reward = 0.0
        self._last_info: Info = {}
        if not options.queues:  # or the env would warn of a section that it does not use
            scenario = scenario.replace(queue=None)
        super().__init__(scenario, **dict(options))

    def _make_engine(self, n_envs: int | None) -> Engine:
        return self._config.engine(self.run_as_simulator)

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float32], float, bool, bool, Info]:
        observation, reward, terminated, truncated, info = super().step(action)
        self._last_reward = reward
        self._last_info = {key: copy.copy(value) for key, value in info.items()}
        return observation, reward, terminated, truncated, info

    def changed_by_wrappers(self, reward: float, info: Info) -> set[str]:
        """The keys of the info, and "reward", that the wrappers have not handed on as the last step gave them."""
        changed = set()
        for key, value in self._last_info.items():
            if key in info and not np.array_equal(info[key], value):
                changed.add(key)
        if self._last_info and not np.allclose(reward, self._last_reward, rtol=1e-5):
            changed.add("reward")
        return changed
