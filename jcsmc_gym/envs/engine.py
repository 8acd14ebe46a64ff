"""What every env class runs: a world, with actions going in and observations and rewards coming out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym import limits
from jcsmc_gym.channels import check_channels, slots_of
from jcsmc_gym.compiling import OwnsArrays
from jcsmc_gym.config.code import Code
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.own_channels import check_function
from jcsmc_gym.envs.recording import ChannelsLike, open_recording
from jcsmc_gym.envs.reward import Reward
from jcsmc_gym.envs.separate import SeparateWorlds
from jcsmc_gym.envs.spaces import actions_for, observations_for
from jcsmc_gym.envs.world import Given, Now, World
from jcsmc_gym.errors import InputError
from jcsmc_gym.simulation import Decision, decision_of
from jcsmc_gym.system.algebra import Real
from jcsmc_gym.system.scenario import Scenario, check_batch
from jcsmc_gym.system.slot import Choices, Info
from jcsmc_gym.system.state import Slots, View


class Engine(OwnsArrays):
    def __init__(
        self, scenario: Scenario | Source | None, options: EnvOptions, channels: ChannelsLike, n_envs: int | None
    ) -> None:
        self.scenario = Scenario() if scenario is None else Scenario.load(scenario)
        self.options = options
        self.batch = () if n_envs is None else (limits.check_count("num_envs", n_envs, limits.ENVS),)
        check_batch(self.scenario, math.prod(self.batch) * (1 + self.scenario.csi_delay_slots), "num_envs")
        self.actions: Any = actions_for(self.scenario, options)
        self.observations = observations_for(self.scenario, options)
        self.reward = Reward(self.scenario, options)
        self.recording, self.function = open_recording(self.scenario, channels), Code.of(channels)
        if self.function is not None:
            check_function(self.function, self.scenario)
        if options.random_start and self.recording is None:
            raise InputError("random_start: it picks among replayed slots; expected channels too")
        self.played: tuple[View, Choices] | None = None
        self.world: Any = None

    @property
    def now(self) -> Now:
        """The slot that the next action is for."""
        if self.world is None:
            raise InputError("the env has no slot yet; call reset() first")
        return self.world.now

    def reset(
        self, rng: np.random.Generator | Sequence[np.random.Generator], given: Given = None, rewind: bool = False
    ) -> NDArray[np.float32]:
        """Start an episode, from one generator for the batch or one for each env."""
        kind = World if isinstance(rng, np.random.Generator) else SeparateWorlds
        world: Any = self.world if type(self.world) is kind else self._new_world(kind)
        world.reset(rng, given, rewind)
        self.world, self.played = world, None
        return self.observe()

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float32], Real, Info]:
        """Play the current slot and move on. Returns the observation, the reward and the info."""
        now = self.now
        choices = self.actions.decode(action, now.estimate, self.played and self.played[1])
        self.played = now.truth, choices
        reward, info = self.reward.of(self.world.step(choices))
        return self.observe(), reward, info

    def decode(self, action: ArrayLike) -> Decision:
        return decision_of(self.actions.decode(action, self.now.estimate), self.batch)

    def encode(self, decision: Decision) -> NDArray[np.float32]:
        return self.actions.encode(decision, self.now.estimate)

    def observe(self) -> NDArray[np.float32]:
        now = self.world.now
        return self.observations.of(now.estimate, now.queues)

    def _recorded(self) -> Slots:
        assert self.recording is not None
        channels = self.recording.block("training")
        check_channels(self.scenario, channels)
        return slots_of(self.scenario, channels)

    def _new_world(self, kind: type) -> World | SeparateWorlds:
        recorded = None if self.recording is None else self._recorded()
        n_envs, n_slots = math.prod(self.batch), len(recorded.links) if recorded else 0
        first_slots = (np.arange(n_envs) * n_slots // n_envs).reshape(self.batch)  # evenly spaced
        source = self.function or recorded
        if kind is World:
            return World(self.scenario, self.options, source, self.batch, first_slots)
        return SeparateWorlds([World(self.scenario, self.options, source, (), first) for first in first_slots])
