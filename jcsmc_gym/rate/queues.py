"""Task buffers and the base station's battery. dynamics/queues.py has their equations."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jcsmc_gym.channels import QUEUE_FIELDS, Channels
from jcsmc_gym.compiling import entry
from jcsmc_gym.config.scenario import Queue, Scenario
from jcsmc_gym.dynamics.queues import Queues, QueueState
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.observations.structured import SLOT, SLOT_ENTRIES, USER, USER_ENTRIES
from jcsmc_gym.envs.observations.summary import TypicalValues, soft_clip
from jcsmc_gym.envs.parts import Parts, PartsInOrder
from jcsmc_gym.envs.stages.base import Entries, SlotStage, StageCopier
from jcsmc_gym.envs.stages.workload import ROUNDING, Rows, Workload, share_covered
from jcsmc_gym.envs.state_fields import checked_field, require
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import BatchArrays, SlotBatch

_SUMMED = ("arrived_mbit", "dropped_mbit", "backlog_mbit", "spent_j")


class QueueWorkload(Workload):
    """The buffers and the battery of a batch of envs. They limit each slot's demands and its budget."""

    links_slots = True
    state_fields = ("demand_mbps", *QUEUE_FIELDS)
    power_keys = ("beam_power_w", "cpu_power_w")
    following_keys = frozenset(
        ("arrived_mbit", "computed_mbit", "dropped_mbit", "backlog_mbit", "delay_ms", "energy_j", "spilled_j")
    )

    def __init__(self, scenario: Scenario, structured: bool) -> None:
        self._scenario = scenario
        self._queue = scenario.queue or Queue()
        self._slot_s = scenario.slot_ms / 1e3
        # What a user typically sends in one slot.
        self._slot_mbit = TypicalValues.of(scenario).bits * scenario.bandwidth_mhz * self._slot_s + TINY
        self._bs_power_w = scenario.bs_power_w
        if not structured:  # a structured observation has places of its own for the queues
            self.observed_entries = Entries(slot=3 * scenario.n_users + 1)

    def reset(self, n_envs: int, rng: np.random.Generator) -> None:
        self._queues = Queues(self._scenario, self._queue, n_envs, rng.spawn(1)[0])

    def checked_state(self, channels: Channels) -> dict[str, Real]:
        users = (self._scenario.n_users,)
        state = {}
        if channels.demand_mbps is not None:
            demand_mbps = checked_field(channels, "demand_mbps", users, np.inf)
            full_mbps = self._queue.buffer_mbit / self._slot_s
            fits = (demand_mbps <= full_mbps * ROUNDING) | np.isinf(demand_mbps)
            require("demand_mbps", demand_mbps, fits, f"at most {full_mbps:g}, or infinity, for a full buffer")
            state["backlog_mbit"] = np.minimum(demand_mbps * self._slot_s, self._queue.buffer_mbit)
        if channels.bursting is not None:
            bursting = checked_field(channels, "bursting", users, 1)
            require("bursting", bursting, np.isin(bursting, (0, 1)), "0 or 1")
            state["bursting"] = bursting
        if channels.energy_j is not None:
            state["energy_j"] = checked_field(channels, "energy_j", (), self._queue.battery_j)
        return state

    def start_from(self, state: Mapping[str, Real], rows: Rows) -> None:
        for name, values in state.items():
            getattr(self._queues.state, name)[rows] = values
        self._queues.count_backlog_as_admitted()

    def begin_slot(self, estimate: SlotBatch) -> dict[str, Real]:
        backlog_mbit, bursting, energy_j = self._queues.state
        return {"backlog_mbit": backlog_mbit, "bursting": bursting, "energy_j": energy_j}

    def apply(self, batch: SlotBatch, control: Real | None = None) -> SlotBatch:
        """A user sends at most its backlog, and the base station spends at most what its battery holds.

        Any lower limits of the slot itself stay.
        """
        state = batch.details
        demand_mbps = state["backlog_mbit"] / self._slot_s
        if batch.has_demand:
            demand_mbps = np.minimum(demand_mbps, batch.arrays.demand_mbps)
        budget_w = np.minimum(state["energy_j"] / self._slot_s, batch.arrays.budget_w)
        arrays = BatchArrays(batch.arrays.block, batch.arrays.indices, demand_mbps, budget_w)
        return SlotBatch(batch.scenario, arrays, batch.shape, has_demand=True, has_budget=True, details=state)

    def within_state(self, changed: Channels, batch: SlotBatch) -> Channels:
        assert changed.demand_mbps is not None and changed.budget_w is not None
        waiting_mbps = batch.details["backlog_mbit"] / self._slot_s
        if (changed.demand_mbps > waiting_mbps * ROUNDING).any():
            raise InputError(
                "raised demand_mbps above what waits in the buffers; set a limit with "
                "np.minimum(channels.demand_mbps, limit), or raise the scenario's queue.arrival_mbps"
            )
        battery_w = batch.details["energy_j"] / self._slot_s
        return replace(changed, budget_w=np.minimum(changed.budget_w, battery_w))

    def update(self, info: Info, truth: SlotBatch, decisions: Decisions) -> None:
        self._draws = self._queues.draw()
        self.compute_outcome(info, self.energy_spent_j(info))

    def cut_to_backlog(self, info: Info) -> None:
        computed_mbit = (info["bs_rate_mbps"] + info["cloud_rate_mbps"]) * self._slot_s
        backlog_mbit = self._queues.state.backlog_mbit.reshape(computed_mbit.shape)
        share = share_covered(computed_mbit, backlog_mbit)
        for key in self.rate_keys:
            info[key] = info[key] * share

    def energy_spent_j(self, info: Info) -> Real:
        return (info["beam_power_w"] + info["cpu_power_w"]) * self._slot_s

    def stored_j(self) -> Real:
        return self._queues.state.energy_j

    def scale_down(self, info: Info, share: Real) -> None:
        for key in self.rate_keys:
            info[key] = info[key] * share[..., None]
        for key in ("rate_mbps", *self.power_keys):
            info[key] = info[key] * share

    def commit(self) -> None:
        self._queues.commit(self._outcome)

    def compute_outcome(self, info: Info, spent_j: Real) -> None:
        computed_mbps = info["bs_rate_mbps"] + info["cloud_rate_mbps"]
        self._outcome = self._queues.outcome(self._draws, computed_mbps, spent_j, spent_j.shape)
        info |= self._outcome.info

    def copier(self) -> StageCopier:
        def copy_for(n_rows: int, _workload: SlotStage) -> SlotStage:
            made = copy.copy(self)
            made._queues = self._queues.for_trials(n_rows)
            return made

        return copy_for

    def summary(self, info: Info) -> dict[str, float]:
        totals = {name: info[name].sum() for name in _SUMMED}
        return totals | {"slot_ms": self._scenario.slot_ms}  # which a family may vary

    def observe(self, batch: SlotBatch, structured: Real | None) -> tuple[Real | None, None]:
        queue = self._queue
        details = batch.details
        state = QueueState(details["backlog_mbit"], details["bursting"], details["energy_j"])
        if structured is None:
            entries = np.empty((len(state.energy_j), self.observed_entries.slot), np.float32)
            _observe_each.unchecked(state, queue.buffer_mbit, queue.battery_j, self._slot_mbit, entries)
            return entries, None
        structured[:, SLOT.queues] = 1
        structured[:, SLOT.recharge] = soft_clip(queue.recharge_w / self._bs_power_w)
        structured[:, SLOT.battery_fill] = state.energy_j * (2 / queue.battery_j)
        users = structured[:, SLOT_ENTRIES:].reshape(len(structured), -1, USER_ENTRIES)
        users[..., USER.buffer_fill] = state.backlog_mbit * (2 / queue.buffer_mbit)
        users[..., USER.bursting] = state.bursting
        return None, None

    def observed_parts(self, n_users: int) -> Parts:
        named = PartsInOrder(n_users)
        if self.observed_entries.slot:  # a structured observation has places of its own for them
            named.runs_of_users(["buffer_fill", "bursting", "slot_fill"])
            named.of_slot({"battery_fill": 1})
        return named.parts

    def read(self, batch: SlotBatch, entries: Real) -> SlotBatch:
        buffer_fill, bursting, _ = np.split(entries[:, :-1], 3, axis=1)
        battery_fill = entries[:, -1]
        state = {
            "backlog_mbit": abs(buffer_fill) / 2 * self._queue.buffer_mbit,
            "bursting": bursting.copy(),
            "energy_j": abs(battery_fill) / 2 * self._queue.battery_j,
        }
        return self.apply(batch._replace(details=state))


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
