"""Task buffers and the energy store."""

from typing import NamedTuple

import numpy as np

from jcsmc_gym.system.algebra import TINY, Real, total
from jcsmc_gym.system.channels import Channels, limited
from jcsmc_gym.system.scenario import Queue, Scenario
from jcsmc_gym.system.slot import Outcome


class QueueState(NamedTuple):
    backlog_mbit: Real  # (..., n_users)
    bursting: Real  # (..., n_users), 1 for a user whose tasks arrived in the last slot
    energy_j: Real  # (...)

    def limit(self, scenario: Scenario, channels: Channels) -> Channels:
        """The slots with service capped by the backlog and power by the store."""
        slot_s = scenario.slot_ms / 1e3
        return limited(channels, self.backlog_mbit / slot_s, np.minimum(self.energy_j / slot_s, scenario.bs_power_w))


class Queues:
    """One episode's queues for each env of a batch. Buffers start empty and the store full."""

    def __init__(self, scenario: Scenario, queue: Queue, batch: tuple[int, ...], rng: np.random.Generator) -> None:
        self._queue, self._rng, self._slot_ms = queue, rng, scenario.slot_ms
        shape = (*batch, scenario.n_users)
        bursting = (rng.random(shape) < queue.burst_share).astype(float)
        self.state = QueueState(np.zeros(shape), bursting, np.full(batch, queue.battery_j))
        # A two-state Markov chain with the given share and mean length of bursts.
        always = queue.burst_share == 1
        self._stay = 1.0 if always else 1 - 1 / queue.burst_slots
        self._start = 1.0 if always else queue.burst_share / (1 - queue.burst_share) / queue.burst_slots
        self._waited_mbit_ms, self._admitted_mbit = np.zeros(batch), np.zeros(batch)

    def advance(self, outcome: Outcome) -> dict[str, Real]:
        """Take out what was computed, then let tasks and energy in. Returns the slot's accounts."""
        queue, state, slot_s = self._queue, self.state, self._slot_ms / 1e3
        computed_mbit = (outcome.bs_rate_mbps + outcome.cloud_rate_mbps) * slot_s
        chance = self._start + (self._stay - self._start) * state.bursting
        bursting = (self._rng.random(chance.shape) < chance).astype(float)
        arrived_mbit = bursting * self._rng.exponential(queue.arrival_mbps * slot_s / queue.burst_share, chance.shape)
        offered_mbit = np.maximum(state.backlog_mbit - computed_mbit, 0) + arrived_mbit
        backlog_mbit = np.minimum(offered_mbit, queue.buffer_mbit)
        dropped_mbit = offered_mbit - backlog_mbit

        spent_j = (outcome.beam_power_w + outcome.cpu_power_w) * slot_s
        charged_j = np.maximum(state.energy_j - spent_j, 0) + queue.recharge_w * slot_s
        energy_j = np.minimum(charged_j, queue.battery_j)

        self._waited_mbit_ms += total(backlog_mbit) * self._slot_ms
        self._admitted_mbit += total(arrived_mbit - dropped_mbit)
        self.state = QueueState(backlog_mbit, bursting, energy_j)
        return {
            "arrived_mbit": arrived_mbit,
            "computed_mbit": computed_mbit,
            "dropped_mbit": dropped_mbit,
            "backlog_mbit": backlog_mbit.copy(),
            "delay_ms": self._waited_mbit_ms / (self._admitted_mbit + TINY),  # Little's law, over the episode
            "energy_j": energy_j.copy(),
            "spent_j": spent_j,
            "spilled_j": charged_j - energy_j,
        }
