"""A batch of envs, whose episodes come from one seed for the batch or from one for each env."""

from collections.abc import Mapping, Sequence

import numpy as np

from jcsmc_gym.channels import stack, with_same_limits
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.reset_options import ResetOptions, checked_starts
from jcsmc_gym.envs.simulator import Generators, OwnChannels, Simulator
from jcsmc_gym.envs.stages.base import Controls
from jcsmc_gym.envs.stages.stack import CurrentSlot
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotArrays, SlotBatch
from jcsmc_gym.slot_batches import to_channels, to_slot_batch


class VectorSimulator(Simulator):
    """With one generator, it is a plain `Simulator` of a batch, whose envs start evenly spread over replayed channels.

    With a generator for each env, each has a `separate` simulator, and so sees the slots that a single env would.
    """

    def __init__(self, scenario: Scenario, options: EnvOptions, channels: OwnChannels, n_envs: int) -> None:
        n_replayed = 0
        if isinstance(channels, SlotArrays):
            n_replayed = len(channels.links)
        first_slots = np.arange(n_envs) * n_replayed // n_envs
        super().__init__(scenario, options, channels, (n_envs,), first_slots)
        self.separate: list[Simulator] = []

    def reset(self, rng: Generators, options: ResetOptions = None, rewind: bool = False) -> None:
        if isinstance(rng, np.random.Generator):
            self.separate = []
            super().reset(rng, options, rewind)
        else:
            self._reset_each(rng, options or {}, rewind)

    def upcoming(self) -> list[SlotBatch]:
        if not self.separate:
            return super().upcoming()
        return [batch for simulator in self.separate for batch in simulator.upcoming()]

    def under(self, controls: Controls) -> CurrentSlot:
        if not (self.separate and controls):
            return super().under(controls)
        slots = [simulator.under(_row_of(controls, index)) for index, simulator in enumerate(self.separate)]
        return self._gathered(slots)

    def step(self, decisions: Decisions, truth: SlotBatch) -> Info:
        if not self.separate:
            return super().step(decisions, truth)
        controls = self.stages.controls_of(truth)
        infos = []
        for index, simulator in enumerate(self.separate):
            own_truth = simulator.under(_row_of(controls, index)).truth
            infos.append(simulator.step(decisions.pick(index), own_truth))
        self.now = self._gathered([simulator.now for simulator in self.separate])
        return {name: np.array([info[name] for info in infos]) for name in infos[0]}

    def _reset_each(self, rngs: Sequence[np.random.Generator], options: ResetOptions, rewind: bool) -> None:
        # The options are checked before they are divided, and before any env has been reset.
        checked_starts(self._scenario, self.stages.workload, options, self._shape)
        if not self.separate:
            for first_slot in np.asarray(self._first_slots):
                self.separate.append(Simulator(self._scenario, self._options, self._channels, (), first_slot))
        for index, (simulator, rng) in enumerate(zip(self.separate, rngs, strict=True)):
            simulator.reset(rng, _options_of_env(options, index), rewind)
        self.now = self._gathered([simulator.now for simulator in self.separate])

    def _gathered(self, slots: list[CurrentSlot]) -> CurrentSlot:
        """The separate simulators' slots as one batch."""
        truths, estimates = zip(*slots, strict=True)
        details = {}
        for name in truths[0].details:
            details[name] = np.concatenate([truth.details[name] for truth in truths])
        return CurrentSlot(self._stacked(truths, details), self._stacked(estimates, details))

    def _stacked(self, batches: Sequence[SlotBatch], details: Mapping[str, Real]) -> SlotBatch:
        slots = with_same_limits(self._scenario, [to_channels(batch) for batch in batches])
        stacked = to_slot_batch(self._scenario, stack(slots), trusted=True, details=details)
        if USER_POWER in details:
            return at_powers(stacked, details[USER_POWER])
        return stacked


def _row_of(controls: Controls, index: int) -> Controls:
    return {key: values[index : index + 1] for key, values in controls.items()}


def _options_of_env(options: ResetOptions, index: int) -> ResetOptions:
    if options is None:
        return None
    if isinstance(options, Mapping):
        return {key: channels[index] for key, channels in options.items()}
    return options[index]
