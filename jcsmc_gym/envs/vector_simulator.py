"""A batch of envs, whose episodes come from one seed for the batch or from one for each env."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jcsmc_gym.channels import stack, with_same_limits
from jcsmc_gym.envs.extensions.base import Controls
from jcsmc_gym.envs.extensions.stack import CurrentSlot
from jcsmc_gym.envs.reset_options import ResetOptions, checked_starts
from jcsmc_gym.envs.simulator import Simulator
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.slot import DecisionBatch, Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.slot_batches import to_channels, to_slot_batch


class VectorSimulator(Simulator):
    """With a generator for each env, each has a simulator of its own, and so sees the slots that a single env would."""

    _separate: Sequence[Simulator] = ()

    def reset(self, rng: Any, options: ResetOptions = None, rewind: bool = False) -> None:
        if isinstance(rng, np.random.Generator):
            self._separate = ()
            return super().reset(rng, options, rewind)
        options = options or {}
        # Before the options are divided, and before any env has been reset.
        checked_starts(self._scenario, self.extensions.workload, options, self._shape)
        if isinstance(options, Mapping):
            options = [{key: channels[index] for key, channels in options.items()} for index in range(self._n_envs)]
        shared = self._scenario, self._options, self._recorded
        self._separate = self._separate or [Simulator(*shared, (), first) for first in self._first_slots]
        for simulator, own_rng, own_options in zip(self._separate, rng, options, strict=True):
            simulator.reset(own_rng, own_options, rewind)
        self.now = self._gathered([simulator.now for simulator in self._separate])
        return None

    def upcoming(self) -> list[SlotBatch]:
        return [batch for simulator in self._separate for batch in simulator.upcoming()] or super().upcoming()

    def under(self, controls: Controls) -> CurrentSlot:
        if not (self._separate and controls):
            return super().under(controls)
        own = [{key: values[index : index + 1] for key, values in controls.items()} for index in range(self._n_envs)]
        return self._gathered(list(map(Simulator.under, self._separate, own)))

    def step(self, decisions: DecisionBatch, truth: SlotBatch) -> Info:
        if not self._separate:
            return super().step(decisions, truth)
        infos = []
        for index, simulator in enumerate(self._separate):
            keys = [each.key for each in simulator.extensions if each.key in truth.details]
            own = simulator.under({key: truth.details[key][index : index + 1] for key in keys})
            infos.append(simulator.step(decisions.pick(index), own.truth))
        self.now = self._gathered([simulator.now for simulator in self._separate])
        return {name: np.array([info[name] for info in infos]) for name in infos[0]}

    def _gathered(self, slots: list[CurrentSlot]) -> CurrentSlot:
        """The separate simulators' slots as one batch."""
        truths, estimates = zip(*slots, strict=True)
        details = {name: np.concatenate([each.details[name] for each in truths]) for name in truths[0].details}
        batches = [self._stacked(truths, details), self._stacked(estimates, details)]
        return CurrentSlot(
            *(at_powers(each, details[USER_POWER]) if USER_POWER in details else each for each in batches)
        )

    def _stacked(self, batches: Sequence[SlotBatch], details: Mapping[str, Real]) -> SlotBatch:
        slots = with_same_limits(self._scenario, [to_channels(batch) for batch in batches])
        return to_slot_batch(self._scenario, stack(slots), trusted=True, details=details)
