"""The system through time: it shows a slot, takes a decision and moves on. Envs and evaluation both use it."""

import math
from collections.abc import Sequence

import numpy as np

from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.estimation import ChannelSource, Estimator
from jcsmc_gym.dynamics.fading import Fading
from jcsmc_gym.dynamics.replay import Replay
from jcsmc_gym.envs.channel_function import FunctionChannels
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.envs.reset_options import ResetOptions, checked_starts, first_slot
from jcsmc_gym.envs.stages.base import Controls
from jcsmc_gym.envs.stages.stack import CurrentSlot, StageStack
from jcsmc_gym.physics.algebra import Indices
from jcsmc_gym.physics.receiver import Receivers
from jcsmc_gym.physics.sizes import slot_values
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotArrays, SlotBatch

EPISODE_SLOTS = 100
_BLOCK_VALUES = 50_000  # about what the CPU cache holds

OwnChannels = SlotArrays | CallableRef | None  # slots to replay, a function that draws them, or None for fading
Generators = np.random.Generator | Sequence[np.random.Generator]  # a `VectorSimulator` also takes one for each env


class Simulator:
    """One env, or a batch of envs that start their episodes together.

    Args:
        scenario: The system's fixed parameters.
        options: They choose the problem and the extensions.
        channels: What takes the place of the scenario's fading, if anything.
        shape: () for a single env, and (envs,) for a batch.
        first_slots: Where each env starts in replayed channels.
    """

    now: CurrentSlot  # under the default controls of the stages
    drawn: CurrentSlot  # the same slot, before any stage has changed it

    def __init__(
        self,
        scenario: Scenario,
        options: EnvOptions,
        channels: OwnChannels,
        shape: tuple[int, ...] = (),
        first_slots: int | Indices = 0,
    ) -> None:
        self.problem = problem_of(options)
        self.stages = StageStack(scenario, options)
        self._has_stages = bool(self.stages)
        self._scenario = scenario
        self._options = options
        self._channels = channels
        self._shape = shape
        self._n_envs = math.prod(shape)
        self._first_slots = first_slots
        self._n_steps = 0  # since replayed channels were last rewound
        self._receivers = Receivers(scenario)

        # For a few envs, a draw costs far more in calls than in arithmetic, so a block of many slots is drawn at once.
        fitting_slots = _BLOCK_VALUES // (self._n_envs * slot_values(scenario))
        block_slots = min(max(fitting_slots, 1), EPISODE_SLOTS + 1)
        block_rows = np.arange(block_slots * self._n_envs)
        self._rows_of_each_slot = list(block_rows.reshape(block_slots, self._n_envs))

    def reset(self, rng: Generators, options: ResetOptions = None, rewind: bool = False) -> None:
        """Start an episode. It takes one number from `rng`, however long it lasts."""
        assert isinstance(rng, np.random.Generator)
        workload = self.stages.workload
        starts = checked_starts(self._scenario, workload, options, self._shape)
        episode_seed = int(rng.integers(2**63))
        episode_rng = np.random.Generator(np.random.SFC64(episode_seed))
        if rewind:
            self._n_steps = 0
        self._estimator = Estimator(self._scenario, self._source(episode_rng), self._n_envs, episode_rng)
        self._coming: list[CurrentSlot] = []  # the rest of the block, with the next slot last
        self.stages.reset(self._n_envs, episode_rng)

        drawn = self._draw_slot()
        if starts:
            drawn = first_slot(starts, drawn)
        for start in starts:
            workload.start_from(start.state, start.rows)
        self.drawn = drawn
        self.now = self.stages.begin_slot(drawn)

    def upcoming(self) -> list[SlotBatch]:
        """The true slots that have been drawn, from the current one on, before any stage has changed them."""
        return [drawn.truth for drawn in [self.drawn, *reversed(self._coming)]]

    def under(self, controls: Controls) -> CurrentSlot:
        """The current slot under these controls of the stages, in place of their default ones."""
        if not controls:
            return self.now
        estimate = self.estimate_under(controls)
        if self.now.truth is self.now.estimate:  # the CSI is perfect
            return CurrentSlot(estimate, estimate)
        truth = self.stages.applied(self.drawn.truth, self.now.truth.details, controls, is_estimate=False)
        return CurrentSlot(truth, estimate)

    def estimate_under(self, controls: Controls) -> SlotBatch:
        """The estimate that `under` gives, without the work for the true slot."""
        return self.stages.applied(self.drawn.estimate, self.now.estimate.details, controls, is_estimate=True)

    def step(self, decisions: Decisions, truth: SlotBatch) -> Info:
        """Apply the decisions to the current true slot, which is that of `now` or of `under`, and move on."""
        self._n_steps += 1
        if self._has_stages:
            info = self.stages.simulate(truth, decisions)
            self.stages.update(info, truth, decisions)  # queues and tasks move on here
            self.drawn = self._draw_slot()
            self.now = self.stages.begin_slot(self.drawn)
        else:  # the same, but faster
            info = self.problem.simulate(truth, decisions)
            self.drawn = self._draw_slot()
            self.now = self.drawn
        return info

    def _source(self, rng: np.random.Generator) -> ChannelSource:
        if self._channels is None:
            return Fading(self._scenario, self._n_envs, rng)
        if isinstance(self._channels, CallableRef):
            return FunctionChannels(self._channels, self._scenario, self._n_envs, rng)
        first_slots = np.asarray(self._first_slots + self._n_steps)
        if self._options.random_start:
            first_slots = rng.integers(len(self._channels.links), size=self._shape)
        return Replay(self._channels, first_slots - self._scenario.csi_delay_slots)

    def _draw_slot(self) -> CurrentSlot:
        if not self._coming:
            self._coming = self._draw_block()[::-1]
        return self._coming.pop()

    def _draw_block(self) -> list[CurrentSlot]:
        """The next slots in order, each with its receive filters."""
        truths, estimates = self._estimator.take(len(self._rows_of_each_slot))
        true_batches = self._receivers.batches(truths, self._rows_of_each_slot, self._shape)
        estimated_batches = true_batches
        if estimates is not truths:
            estimated_batches = self._receivers.batches(estimates, self._rows_of_each_slot, self._shape)
        return list(map(CurrentSlot, true_batches, estimated_batches))
