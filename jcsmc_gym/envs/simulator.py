"""The system through time: it shows a slot, takes a decision and moves on. Envs and evaluation both use it."""

import math
from typing import Any

import numpy as np

from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.scenario import Scenario, slot_values
from jcsmc_gym.dynamics.estimation import ChannelSource, Estimator
from jcsmc_gym.dynamics.fading import Fading
from jcsmc_gym.dynamics.replay import Replay
from jcsmc_gym.envs.channel_function import FunctionChannels
from jcsmc_gym.envs.extensions.base import Controls
from jcsmc_gym.envs.extensions.stack import CurrentSlot, ExtensionStack
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.reset_options import ResetOptions, checked_starts, first_slot
from jcsmc_gym.physics.receiver import Receivers
from jcsmc_gym.physics.slot import DecisionBatch, Info
from jcsmc_gym.physics.state import SlotArrays, SlotBatch

EPISODE_SLOTS = 100
_BLOCK_VALUES = 50_000  # about what the CPU cache holds


class Simulator:
    """One env, or a batch of envs that start their episodes together."""

    now: CurrentSlot  # under the default controls of the extensions

    def __init__(
        self,
        scenario: Scenario,
        options: EnvOptions,
        recorded: SlotArrays | CallableRef | None,
        shape: tuple[int, ...] = (),
        first_slots: Any = 0,
    ) -> None:
        """`recorded` holds slots to replay, each env from its `first_slots`, or a function that draws them."""
        self._scenario, self._options, self._recorded, self._shape = scenario, options, recorded, shape
        self._first_slots, self._n_steps, self._n_envs = first_slots, 0, math.prod(shape)
        # A draw costs far more calls than arithmetic for a few envs, so those take many slots at a time.
        n_slots = min(max(_BLOCK_VALUES // (self._n_envs * slot_values(scenario)), 1), EPISODE_SLOTS + 1)
        self._indices = list(np.arange(n_slots * self._n_envs).reshape(n_slots, -1))
        self._receivers = Receivers(scenario)
        self.extensions = ExtensionStack(scenario, options)
        self._is_extended = bool(self.extensions)

    def reset(self, rng: np.random.Generator, options: ResetOptions = None, rewind: bool = False) -> None:
        """Start an episode. It takes one number from `rng`, however long it lasts."""
        scenario = self._scenario
        workload = self.extensions.workload
        starts = checked_starts(scenario, workload, options, self._shape)
        rng = np.random.Generator(np.random.SFC64(int(rng.integers(2**63))))
        if rewind:
            self._n_steps = 0
        self._estimator = Estimator(scenario, self._source(rng), self._n_envs, rng)
        self._coming: list[CurrentSlot] = []
        self.extensions.reset(self._n_envs, rng)
        drawn = self._draw_slot()
        if starts:
            drawn = first_slot(starts, drawn)
        for start in starts:
            workload.start_from(start.state, start.rows)
        self._begin(drawn)

    def upcoming(self) -> list[SlotBatch]:
        """The true slots that have been drawn, from the current one on, before any extension has changed them."""
        return [drawn.truth for drawn in [self._drawn, *self._coming[::-1]]]

    def under(self, controls: Controls) -> CurrentSlot:
        """The current slot under these controls of the extensions, in place of their default ones."""
        if not controls:
            return self.now
        estimate = self.estimate_under(controls)
        if self._drawn.truth is self._drawn.estimate:
            return CurrentSlot(estimate, estimate)
        return CurrentSlot(self.extensions.applied(self._drawn.truth, self.now.truth.details, controls), estimate)

    def estimate_under(self, controls: Controls) -> SlotBatch:
        return self.extensions.applied(self._drawn.estimate, self.now.estimate.details, controls)

    def step(self, decisions: DecisionBatch, truth: SlotBatch) -> Info:
        """Apply the decisions to the current true slot, which is `now`'s or from `under`, and move on."""
        info = self.extensions.simulate(truth, decisions)
        self._n_steps += 1
        if self._is_extended:
            self.extensions.update(info, truth, decisions)
            self._begin(self._draw_slot())
        else:
            self._drawn = self.now = self._draw_slot()
        return info

    def _source(self, rng: np.random.Generator) -> ChannelSource:
        if self._recorded is None:
            return Fading(self._scenario, self._n_envs, rng)
        if isinstance(self._recorded, CallableRef):
            return FunctionChannels(self._recorded, self._scenario, self._n_envs, rng)
        first_slots = self._first_slots + self._n_steps
        if self._options.random_start:
            first_slots = rng.integers(len(self._recorded.links), size=self._shape)
        return Replay(self._recorded, first_slots - self._scenario.csi_delay_slots)

    def _draw_slot(self) -> CurrentSlot:
        if not self._coming:
            self._coming = self._draw_block()
        return self._coming.pop()

    def _begin(self, drawn: CurrentSlot) -> None:
        self._drawn, self.now = drawn, self.extensions.begin_slot(drawn)

    def _draw_block(self) -> list[CurrentSlot]:
        """The next slots, last first."""
        truths, estimates = self._estimator.take(len(self._indices))
        true_batches = estimated_batches = self._receivers.batches(truths, self._indices, self._shape)
        if estimates is not truths:
            estimated_batches = self._receivers.batches(estimates, self._indices, self._shape)
        return list(map(CurrentSlot, true_batches, estimated_batches))[::-1]
