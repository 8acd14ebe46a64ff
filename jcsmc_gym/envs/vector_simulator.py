"""A batch of envs, whose episodes come from one seed for the batch or from one for each env."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jcsmc_gym.channels import stack, to_channels, to_slot_batch
from jcsmc_gym.dynamics.queues import QueueState
from jcsmc_gym.envs.simulator import CurrentSlot, ResetOptions, Simulator
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.slot import DecisionBatch, Info
from jcsmc_gym.physics.state import SlotBatch


class VectorSimulator(Simulator):
    """With a generator for each env, each has a simulator of its own, and so sees the slots that a single env would."""

    _separate: Sequence[Simulator] = ()

    def reset(self, rng: Any, options: ResetOptions = None, rewind: bool = False) -> None:
        if isinstance(rng, np.random.Generator):
            self._separate = ()
            return super().reset(rng, options, rewind)
        options = options or {}
        if isinstance(options, Mapping):
            for key, channels in options.items():
                if getattr(channels, "batch_shape", None) != self._shape:
                    raise InputError(f"{key}: expected a reset option with Channels of batch shape {self._shape}")
            options = [{key: channels[index] for key, channels in options.items()} for index in range(self._n_envs)]
        shared = self._scenario, self._options, self._recorded
        self._separate = self._separate or [Simulator(*shared, (), first) for first in self._first_slots]
        for simulator, own_rng, own_options in zip(self._separate, rng, options, strict=True):
            simulator.reset(own_rng, own_options, rewind)
        return self._gather()

    def upcoming(self) -> list[SlotBatch]:
        return [batch for simulator in self._separate for batch in simulator.upcoming()] or super().upcoming()

    def step(self, decisions: DecisionBatch) -> Info:
        if not self._separate:
            return super().step(decisions)
        infos = [simulator.step(decisions.pick(index)) for index, simulator in enumerate(self._separate)]
        self._gather()
        return {name: np.array([info[name] for info in infos]) for name in infos[0]}

    def _gather(self) -> None:
        """Show the separate simulators' current slots as one batch."""
        truths, estimates = zip(*(simulator.now for simulator in self._separate), strict=True)
        states = [each.queues for each in truths]
        queues = states[0] and QueueState(*map(np.concatenate, zip(*states, strict=True)))
        stacked = (stack([*map(to_channels, batches)]) for batches in (truths, estimates))
        self.now = CurrentSlot(*(to_slot_batch(self._scenario, each, trusted=True, queues=queues) for each in stacked))
