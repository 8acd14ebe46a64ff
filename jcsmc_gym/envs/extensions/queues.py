"""Task buffers and the base station's battery. dynamics/queues.py has their equations."""

import numpy as np

from jcsmc_gym.compiling import entry
from jcsmc_gym.config.scenario import Queue, Scenario
from jcsmc_gym.dynamics.queues import Queues, QueueState
from jcsmc_gym.envs.extensions.base import Entries, SlotExtension
from jcsmc_gym.envs.observations.structured import SLOT, SLOT_ENTRIES, USER, USER_ENTRIES
from jcsmc_gym.envs.observations.summary import TypicalValues, soft_clip
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.physics.slot import DecisionBatch, Info
from jcsmc_gym.physics.state import BatchArrays, SlotBatch

_SUMMED = ("arrived_mbit", "dropped_mbit", "backlog_mbit", "spent_j")


class QueueExtension(SlotExtension):
    """Its entry of the action, the CPU's limit, is part of every decision, and so belongs to the action mapping."""

    links_slots = judged_by_reward = True

    def __init__(self, scenario: Scenario, structured: bool) -> None:
        self._scenario, self._queue, self._slot_s = scenario, scenario.queue or Queue(), scenario.slot_ms / 1e3
        self._slot_mbit = TypicalValues.of(scenario).bits * scenario.bandwidth_mhz * self._slot_s + TINY
        self._bs_power_w = scenario.bs_power_w
        self.observed_entries = Entries(0 if structured else 3 * scenario.n_users + 1)

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        self._queues = Queues(self._scenario, self._queue, n_envs, rng.spawn(1)[0])

    def begin_slot(self, estimate: SlotBatch) -> dict[str, Real]:
        backlog_mbit, bursting, energy_j = self._queues.state
        return {"backlog_mbit": backlog_mbit, "bursting": bursting, "energy_j": energy_j}

    def apply(self, batch: SlotBatch, control: None = None) -> SlotBatch:  # type: ignore[override]
        """A user sends at most its backlog, and the base station spends at most what its battery holds."""
        state = batch.details
        budget_w = np.minimum(state["energy_j"] / self._slot_s, self._bs_power_w)
        arrays = BatchArrays(batch.arrays.block, batch.arrays.indices, state["backlog_mbit"] / self._slot_s, budget_w)
        return SlotBatch(batch.scenario, arrays, batch.shape, has_demand=True, has_budget=True, details=state)

    def update(self, info: Info, truth: SlotBatch, decisions: DecisionBatch) -> None:
        info |= self._queues.advance(info, truth.shape)

    def summary(self, info: Info) -> dict[str, float]:
        """With the slot's length, which a family may vary."""
        return {name: info[name].sum() for name in _SUMMED} | {"slot_ms": self._scenario.slot_ms}

    def observe(self, batch: SlotBatch, structured: Real | None) -> tuple[Real | None, None]:
        queue, details = self._queue, batch.details
        state = QueueState(details["backlog_mbit"], details["bursting"], details["energy_j"])
        if structured is None:
            entries = np.empty((len(state.energy_j), self.observed_entries.slot), np.float32)
            _observe_each.unchecked(state, queue.buffer_mbit, queue.battery_j, self._slot_mbit, entries)
            return entries, None
        structured[:, SLOT.queues], structured[:, SLOT.recharge] = 1, soft_clip(queue.recharge_w / self._bs_power_w)
        structured[:, SLOT.battery_fill] = state.energy_j * (2 / queue.battery_j)
        users = structured[:, SLOT_ENTRIES:].reshape(len(structured), -1, USER_ENTRIES)
        users[..., USER.buffer_fill] = state.backlog_mbit * (2 / queue.buffer_mbit)
        users[..., USER.bursting] = state.bursting
        return None, None

    def read(self, batch: SlotBatch, entries: Real) -> SlotBatch:
        buffer_fill, bursting, _ = np.split(entries[:, :-1], 3, axis=1)
        state = {"backlog_mbit": abs(buffer_fill) / 2 * self._queue.buffer_mbit, "bursting": bursting.copy()}
        return self.apply(batch._replace(details=state | {"energy_j": abs(entries[:, -1]) / 2 * self._queue.battery_j}))


@entry
def _observe_each(state: QueueState, buffer_mbit: float, battery_j: float, slot_mbit: float, out: Real) -> None:
    """K entries each for the buffers' fill, the bursts, and the fill of one slot. Then the battery's fill."""
    n_users = state.backlog_mbit.shape[1]
    for i in range(len(out)):
        for k in range(n_users):
            out[i, k] = state.backlog_mbit[i, k] * (2 / buffer_mbit)
            out[i, n_users + k] = state.bursting[i, k]
            # A buffer holds many slots' worth, but this slot's decision turns on the first of them.
            out[i, 2 * n_users + k] = 2 * min(state.backlog_mbit[i, k] / slot_mbit, 1.0) - 1
        out[i, -1] = state.energy_j[i] * (2 / battery_j)
