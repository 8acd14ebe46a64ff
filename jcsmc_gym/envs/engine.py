"""The simulation behind every env class, for one env or a batch of them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym import limits
from jcsmc_gym.config.settings import Source
from jcsmc_gym.dynamics.estimation import ChannelSource, Estimator
from jcsmc_gym.dynamics.fading import Fading
from jcsmc_gym.dynamics.queues import Queues
from jcsmc_gym.dynamics.replay import Replay
from jcsmc_gym.envs.actions import Actions
from jcsmc_gym.envs.observations import Observations
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.reward import Reward
from jcsmc_gym.errors import InputError, unknown
from jcsmc_gym.system.algebra import Complex, Real, long_loops
from jcsmc_gym.system.channels import Channels, check_fit, receiver_of
from jcsmc_gym.system.scenario import Queue, Scenario, check_batch, slot_values
from jcsmc_gym.system.slot import Decision, simulate

EPISODE_SLOTS = 100
_BLOCK_VALUES = 50_000  # about what the CPU cache holds

ChannelsLike = Channels | str | PathLike[str] | None


class Slot(NamedTuple):
    truth: Channels
    estimate: Channels
    observation: NDArray[np.float32]
    basis: Complex | None  # of the estimate


class Engine:
    """Steps envs that start and end their episodes together.

    All that does not depend on the action is worked out for a block of slots at a time.
    """

    def __init__(
        self, scenario: Scenario | Source | None, options: EnvOptions, channels: ChannelsLike, n_envs: int | None
    ) -> None:
        self.scenario = Scenario() if scenario is None else Scenario.load(scenario)
        self.options = options
        self.batch = () if n_envs is None else (limits.check_count("num_envs", n_envs, limits.ENVS),)
        check_batch(self.scenario, math.prod(self.batch) * (1 + self.scenario.csi_delay_slots), "num_envs")
        self.actions = Actions(self.scenario, options)
        self.observations = Observations(self.scenario, options)
        self.reward = Reward(self.scenario, options)
        self.recorded = recorded_slots(self.scenario, channels)
        self.played: tuple[Channels, Decision] | None = None
        self._slot: Slot | None = None
        self._queues: Queues | None = None
        self._n_played = 0

    @property
    def slot(self) -> Slot:
        """The slot that the next action is for."""
        if self._slot is None:
            raise InputError("the env has no slot yet; call reset() first")
        return self._slot

    def reset(
        self, rng: np.random.Generator, options: Mapping[str, Any] | None = None, rewind: bool = False
    ) -> NDArray[np.float32]:
        """Start an episode. It takes one number from `rng`, however long it lasts."""
        given = self._given_slot(options or {})
        rng = np.random.Generator(np.random.SFC64(int(rng.integers(2**63))))
        if rewind:
            self._n_played = 0
        source: ChannelSource
        if self.recorded is None:
            source = Fading(self.scenario, self.batch, rng)
        else:
            source = Replay(self.recorded, self.batch, self._n_played - self.scenario.csi_delay_slots)
        self._estimator = Estimator(self.scenario, source, rng)
        self._position = self._block_slots = 0
        if self.options.queues:
            self._queues = Queues(self.scenario, self.scenario.queue or Queue(), self.batch, rng.spawn(1)[0])
        self.played = None
        drawn = self._next_slot()
        return self._show(given or drawn)

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float32], Real, dict[str, Any]]:
        """Play the current slot and move on. Returns the observation, the reward and the info."""
        if not self.batch:
            return self._step(action)
        with long_loops():
            return self._step(action)

    def _step(self, action: ArrayLike) -> tuple[NDArray[np.float32], Real, dict[str, Any]]:
        slot = self.slot
        decision = self.actions.decode(action, slot.estimate, slot.basis)
        outcome = simulate(self.scenario, slot.truth, decision)
        self.played = slot.truth, decision
        info = dict(vars(outcome), penalty=self.reward.penalty(outcome))
        reward = outcome.rate_mbps / self.reward.scale_mbps - info["penalty"]
        if self._queues is not None:
            info |= self._queues.advance(outcome)
            info["queue_cost"] = self.reward.queue_cost(info)
            reward = reward - info["queue_cost"]
        self._n_played += 1
        return self._show(self._next_slot()), reward, info

    def decode(self, action: ArrayLike) -> Decision:
        return self.actions.decode(action, self.slot.estimate, self.slot.basis)

    def encode(self, decision: Decision) -> NDArray[np.float32]:
        return self.actions.encode(decision, self.slot.estimate, self.slot.basis)

    def _next_slot(self) -> Slot:
        if self._position == self._block_slots:
            fitting = _BLOCK_VALUES // (math.prod(self.batch) * slot_values(self.scenario))
            self._position, self._block_slots = 0, min(max(fitting, 1), EPISODE_SLOTS + 1)
            self._block = self._prepare(*self._estimator.take(self._block_slots))
        block, index = self._block, self._position
        self._position += 1
        truth = block.truth[index]
        estimate = truth if block.estimate is block.truth else block.estimate[index]
        observation = block.observation[index] if self._block_slots == 1 else block.observation[index].copy()
        return Slot(truth, estimate, observation, None if block.basis is None else block.basis[index])

    def _prepare(self, truth: Channels, estimate: Channels) -> Slot:
        receiver_of(self.scenario, truth)
        return Slot(truth, estimate, self.observations.of_channels(estimate), self.actions.basis(estimate))

    def _show(self, slot: Slot) -> NDArray[np.float32]:
        if self._queues is None:
            self._slot = slot
            return slot.observation
        state = self._queues.state
        truth, estimate = state.limit(self.scenario, slot.truth), state.limit(self.scenario, slot.estimate)
        self._slot = Slot(truth, estimate, slot.observation, slot.basis)
        return self.observations.with_queues(slot.observation, state)

    def _given_slot(self, options: Mapping[str, Any]) -> Slot | None:
        for key, channels in options.items():
            if key not in ("channels", "estimate"):
                raise unknown("reset option", key, ("channels", "estimate"))
            check_fit(self.scenario, channels)
            if channels.batch_shape != self.batch:
                raise InputError(f"{key}: expected batch shape {self.batch}, got {channels.batch_shape}")
        if not options:
            return None
        if "channels" not in options:
            raise InputError("estimate: expected the true `channels` beside it")
        return self._prepare(options["channels"], options.get("estimate", options["channels"]))


def recorded_slots(scenario: Scenario, channels: ChannelsLike) -> Channels | None:
    """A user's channels, given as a file or an object, with one axis of slots."""
    if channels is None:
        return None
    if isinstance(channels, str | PathLike):
        return Channels.load(scenario, channels)
    check_fit(scenario, channels)
    if not channels.batch_shape:
        return replace(channels, uplink=channels.uplink[None], cloud=channels.cloud[None])
    if len(channels.batch_shape) > 1 or not len(channels):
        raise InputError(f"channels: expected slots on one leading axis, got batch shape {channels.batch_shape}")
    return channels
