"""The system through time: it shows a slot, takes a decision and moves on. Envs and evaluation both play in it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jcsmc_gym.dynamics.estimation import ChannelSource, Estimator
from jcsmc_gym.dynamics.fading import Fading
from jcsmc_gym.dynamics.queues import Queues, QueueState
from jcsmc_gym.dynamics.replay import Replay
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import InputError, unknown
from jcsmc_gym.system.channels import Channels, check_fit, stack
from jcsmc_gym.system.scenario import Queue, Scenario, slot_values
from jcsmc_gym.system.slot import Decision, simulate

EPISODE_SLOTS = 100
_BLOCK_VALUES = 50_000  # about what the CPU cache holds

Info = dict[str, Any]
# The first slot's `channels` and `estimate`: for the whole batch, or a mapping for each env.
Given = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


class Slot(NamedTuple):
    truth: Channels
    estimate: Channels
    queues: QueueState | None = None


class World:
    """One env, or a batch of envs that start their episodes together."""

    slot: Slot

    def __init__(
        self,
        scenario: Scenario,
        options: EnvOptions,
        recorded: Channels | None,
        batch: tuple[int, ...] = (),
        first_slots: Any = 0,
    ) -> None:
        """`first_slots` is where each env starts to replay `recorded`."""
        self._scenario, self._options, self._recorded, self._batch = scenario, options, recorded, batch
        self._first_slots, self._n_played = first_slots, 0
        self._queues: Queues | None = None

    def reset(self, rng: np.random.Generator, given: Given = None, rewind: bool = False) -> None:
        """Start an episode. It takes one number from `rng`, however long it lasts."""
        scenario, each_given = self._scenario, self._checked(given)
        rng = np.random.Generator(np.random.SFC64(int(rng.integers(2**63))))
        if rewind:
            self._n_played = 0
        self._estimator = Estimator(scenario, self._source(rng), rng)
        self._position = self._block_slots = 0
        if self._options.queues:
            self._queues = Queues(scenario, scenario.queue or Queue(), self._batch, rng.spawn(1)[0])
        truth, estimate = self._next_channels()
        if isinstance(each_given, list):
            pairs = [pair or (truth[index], estimate[index]) for index, pair in enumerate(each_given)]
            truth, estimate = (stack(part) for part in zip(*pairs, strict=True))
        elif each_given:
            truth, estimate = each_given
        self._show(truth, estimate)

    def step(self, decision: Decision) -> Info:
        """Play the current slot and move on. Returns the outcome and the queues' accounts."""
        outcome = simulate(self._scenario, self.slot.truth, decision)
        info = dict(vars(outcome))
        if self._queues is not None:
            info |= self._queues.advance(outcome)
        self._n_played += 1
        self._show(*self._next_channels())
        return info

    def _source(self, rng: np.random.Generator) -> ChannelSource:
        if self._recorded is None:
            return Fading(self._scenario, self._batch, rng)
        first_slots = self._first_slots + self._n_played
        if self._options.random_start:
            first_slots = rng.integers(len(self._recorded), size=self._batch)
        return Replay(self._recorded, first_slots - self._scenario.csi_delay_slots)

    def _next_channels(self) -> tuple[Channels, Channels]:
        if self._position == self._block_slots:
            fitting = _BLOCK_VALUES // (math.prod(self._batch) * slot_values(self._scenario))
            self._position, self._block_slots = 0, min(max(fitting, 1), EPISODE_SLOTS + 1)
            self._block = self._estimator.take(self._block_slots)
        (truths, estimates), index = self._block, self._position
        self._position += 1
        truth = truths[index]
        return truth, truth if estimates is truths else estimates[index]

    def _show(self, truth: Channels, estimate: Channels) -> None:
        if self._queues is None:
            self.slot = Slot(truth, estimate)
        else:
            state = self._queues.state
            self.slot = Slot(state.limit(self._scenario, truth), state.limit(self._scenario, estimate), state)

    def _checked(self, given: Given) -> Any:
        """The given truth and estimate, a list of them with one for each env, or nothing."""
        if given is None or isinstance(given, Mapping):
            return _pair(self._scenario, given or {}, self._batch)
        if (len(given),) != self._batch:
            raise InputError(f"options: expected a mapping, or one for each env, got {len(given)}")
        pairs = [_pair(self._scenario, each or {}, ()) for each in given]
        return pairs if any(pairs) else None


def _pair(scenario: Scenario, given: Mapping[str, Any], batch: tuple[int, ...]) -> tuple[Channels, Channels] | None:
    for key, channels in given.items():
        if key not in ("channels", "estimate"):
            raise unknown("reset option", key, ("channels", "estimate"))
        check_fit(scenario, channels)
        if channels.batch_shape != batch:
            raise InputError(f"{key}: expected batch shape {batch}, got {channels.batch_shape}")
    if not given:
        return None
    if "channels" not in given:
        raise InputError("estimate: expected the true `channels` beside it")
    return given["channels"], given.get("estimate", given["channels"])
