"""What an agent observes of the tasks: entries for the slot, and the same entries for each user.

All are ratios, so that one network can serve many scenarios. The plain factors below only bring
each entry to the order of 1.

A tier is chosen only once for each task, so in most slots the tiers' entries have only a gradient of noise.
The entries that inform this choice are therefore 0 in those slots, and larger than the others while the task is new.
Without this, SB3's MlpPolicy learns only to send every task to the same tier.

The entries are these, and any that does not apply is 0:

    slot   4      a flag for imperfect CSI; the share of the users' power that the radar hears; N; the offered load
    slot   6      the shares of the budget that sensing, the whole beamformer and the CPU need for the started tasks;
                  the cloud channel's gain, and its part along the target beamformer; the number of senders
    user   8      1; its arrival probability; its battery; its uplink's mean gain, its fading, and the share that it
                  loses to users with earlier deadlines; its first task's unfinished bits; 1 / its usable slots
    user   3·4    for each of its first three tasks: whether there is one, its size, its slots left, its cycles a bit
    user   3      for each tier, whether the first task has started there
    user   4      if so, its need: the user's power, the user's energy, the base station's power and the rate
    user   1+3·4  if not, its cycles a bit again, and its need at each tier
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.beamforming.matched import matched_power_w
from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.parts import Parts, PartsInOrder, one_each
from jcsmc_gym.physics.access import heard_shares
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.physics.state import SlotBatch, System
from jcsmc_gym.tasks.dynamics import FirstTask, TaskParameters, TaskState, first_task, offered_mbps, usable_slots
from jcsmc_gym.tasks.needs import Load, Need, Outlook, load_at, need_of, outlook_of
from jcsmc_gym.tasks.slot import LOCAL, N_TIERS, is_tier

SLOT = layout_of(
    "imperfect_csi", "heard_by_radar", "antennas", "offered",
    "sensing", "beam", "cpu", "cloud_gain", "cloud_along", "sending",
)  # fmt: skip
_USER = layout_of("present", "arrivals", "battery", "mean_gain", "fading", "interference", "unfinished", "urgency")
_TASK = layout_of("present", "size", "slots_left", "cycles")
_NEED = layout_of("power", "energy", "bs_power", "rate")
_SHOWN_TASKS = 3
# A user's entries are those of _USER and of each shown task, a flag for each tier, and a started task's need.
# Then come those of a first task that has not started: its cycles a bit, and its need at each tier.
PRESENT = _USER.present  # always 1, so that a network can tell a user from the zeros with which a family pads
FIRST_TASK = len(_USER)
_FIRST_FLAG = FIRST_TASK + _SHOWN_TASKS * len(_TASK)
_STARTED_NEED = _FIRST_FLAG + N_TIERS
_NEW_CYCLES = _STARTED_NEED + len(_NEED)
_NEW_NEEDS = _NEW_CYCLES + 1
USER_ENTRIES = _NEW_NEEDS + N_TIERS * len(_NEED)
STARTED = slice(_FIRST_FLAG, _STARTED_NEED)
_STARTED_FACTOR = 0.5
_NEW_FACTOR = 2.5


class NoChannels(ObservationBuilder):
    """The empty base of the structured observation. All its entries are the workload's or the extensions'."""

    def __init__(self) -> None:
        super().__init__(0)

    def observe_rows(self, batch: SlotBatch) -> NDArray[np.float32]:
        return np.empty((len(batch.arrays.indices), 0), np.float32)

    def parts(self) -> Parts:
        return {}

    def could_show(self, observation: ArrayLike) -> bool:
        return True


def task_parts(n_users: int) -> Parts:
    """Names for the entries of `TaskFeatures`."""
    named = PartsInOrder(n_users)
    named.of_slot(one_each(f"tasks_{name}" for name in SLOT._fields))
    of_queue = {
        "tasks": _SHOWN_TASKS * len(_TASK),
        "started_tier": N_TIERS,
        "started_need": len(_NEED),
        "new_cycles": 1,
        "new_needs": N_TIERS * len(_NEED),
    }
    named.of_users(one_each(_USER._fields) | of_queue)
    return named.parts


class TaskFeatures:
    """The entries that the tasks add to an observation."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.tasks is not None
        self._tasks = TaskParameters.of(scenario)
        self._arrivals = 10 * np.full(scenario.n_users, scenario.tasks.arrival_probability) - 1  # 0 at a chance of 0.1
        self._fixed = np.zeros(len(SLOT), np.float32)
        self._fixed[SLOT.imperfect_csi] = not has_perfect_csi(scenario)
        self._fixed[SLOT.heard_by_radar] = heard_shares(scenario).by_radar.mean()
        self._fixed[SLOT.antennas] = _squashed_ratio(scenario.n_antennas / 6, 2)
        self._fixed[SLOT.offered] = _squashed_ratio(offered_mbps(scenario) / (10 * scenario.bandwidth_mhz), 2)

    def observe(self, batch: SlotBatch) -> tuple[Real, Real]:
        """The entries for the slot, shape (slots, entries), and those for the users, shape (slots, K, entries)."""
        outlook = outlook_of(batch, self._tasks)
        n_slots, n_users = outlook.gain.shape
        of_slot = self._fixed[None].repeat(n_slots, axis=0)
        of_users = np.zeros((n_slots, n_users, USER_ENTRIES), np.float32)
        system = batch.arrays.block.system
        state = TaskState.of(batch)
        n_antennas = batch.scenario.n_antennas
        _observe_each.unchecked(system, self._tasks, state, outlook, self._arrivals, n_antennas, of_slot, of_users)
        return of_slot, of_users


@kernel
def _squashed_ratio(ratio: float, factor: float) -> float:
    """2·factor·(x − 1)/(x + 1). That is about factor·ln x near x = 1, but it is bounded and faster."""
    return 2 * factor * (1 - 2 / (ratio + 1))


@kernel
def _observe_slot(system: System, load: Load, n_antennas: int, out: Real) -> None:
    plane = load.plane
    budget_w = load.budget_w + TINY
    beam_w = matched_power_w(system, plane, load.cloud_mbps)
    cloud_gain = plane.along**2 + plane.across**2
    out[SLOT.sensing] = 4 * plane.sensing_w / budget_w
    out[SLOT.beam] = min(2 * beam_w / budget_w, 4.0)
    out[SLOT.cpu] = min(2 * load.cpu_w / budget_w, 4.0)
    out[SLOT.cloud_gain] = _squashed_ratio(cloud_gain * budget_w / 20, 1.5)
    out[SLOT.cloud_along] = _squashed_ratio(plane.along**2 * plane.sensing_w, 0.7)
    out[SLOT.sending] = 2 * load.n_sending / n_antennas


@kernel
def _observe_queue(tasks: TaskParameters, state: TaskState, i: int, k: int, out: Real) -> None:
    """Sizes, deadlines and cycles are relative to those of a typical task."""
    typical_mbit = (tasks.size_range_mbit[0] + tasks.size_range_mbit[1]) / 2
    typical_slots = (tasks.deadline_range_slots[0] + tasks.deadline_range_slots[1]) / 2
    typical_cycles = math.sqrt(tasks.cycles_per_bit_range[0] * tasks.cycles_per_bit_range[1])
    out[_USER.unfinished] = state.unfinished_mbit[i, k] / typical_mbit
    out[_USER.urgency] = 2 / usable_slots(tasks, state.task_slots_left[i, k, 0], state.task_tier[i, k])
    n_shown = min(state.task_mbit.shape[2], _SHOWN_TASKS)
    for place in range(n_shown):
        if state.task_mbit[i, k, place] > 0:
            relative_cycles = state.task_cycles_per_bit[i, k, place] / typical_cycles
            of_task = out[FIRST_TASK + place * len(_TASK) :]
            of_task[_TASK.present] = 1
            of_task[_TASK.size] = state.task_mbit[i, k, place] / typical_mbit
            of_task[_TASK.slots_left] = 1.5 * state.task_slots_left[i, k, place] / typical_slots
            of_task[_TASK.cycles] = _squashed_ratio(math.sqrt(relative_cycles), 1.5)


@kernel
def _observe_need(system: System, load: Load, tier: int, need: Need, factor: float, out: Real) -> None:
    """The entry of a share is 0 if the task needs half of that resource."""
    out[_NEED.power] = _squashed_ratio(2 * need.power_share, factor)
    out[_NEED.energy] = _squashed_ratio(2 * need.energy_share, factor)
    out[_NEED.rate] = _squashed_ratio(need.rate_mbps / system.bandwidth_mhz, factor)
    if tier != LOCAL:
        bs_w = max(need.bs_w, 0.0)
        out[_NEED.bs_power] = _squashed_ratio(2 * bs_w / (load.budget_w + TINY), factor)


@kernel
def _observe_needs(
    system: System, tasks: TaskParameters, load: Load, task: FirstTask, gain: float, most_w: float, out: Real
) -> None:
    """A started task shows its tier and its need there. A new one shows its need at each tier."""
    if is_tier(task.tier):
        out[_FIRST_FLAG + task.tier] = 1
        need = need_of(system, tasks, load, task, task.tier, 1.0, gain, most_w)
        _observe_need(system, load, task.tier, need, _STARTED_FACTOR, out[_STARTED_NEED:])
        return
    out[_NEW_CYCLES] = _NEW_FACTOR * out[FIRST_TASK + _TASK.cycles]
    for tier in range(N_TIERS):
        of_tier = out[_NEW_NEEDS + tier * len(_NEED) :]
        if usable_slots(tasks, task.slots_left, tier) < 1:
            of_tier[: len(_NEED)] = 2 * _NEW_FACTOR  # the limit of `_squashed_ratio`, as for an infinite need
        else:
            need = need_of(system, tasks, load, task, tier, 1.0, gain, most_w)
            _observe_need(system, load, tier, need, _NEW_FACTOR, of_tier)


@entry
def _observe_each(
    system: System,
    tasks: TaskParameters,
    state: TaskState,
    outlook: Outlook,
    arrivals: Real,
    n_antennas: int,
    of_slot: Real,
    of_users: Real,
) -> None:
    for i in range(len(of_slot)):
        load = load_at(outlook, i)
        _observe_slot(system, load, n_antennas, of_slot[i])
        for k in range(len(arrivals)):
            out = of_users[i, k]
            task = first_task(state, i, k)
            most_w = outlook.most_w[i, k]
            gain = outlook.gain[i, k]
            mean_gain = outlook.mean_gain[i, k]
            out[_USER.present] = 1
            out[_USER.arrivals] = arrivals[k]
            out[_USER.battery] = 2 * task.energy_j / tasks.battery_j - 1
            out[_USER.mean_gain] = _squashed_ratio(math.sqrt(mean_gain * most_w / 20), 1.5)
            out[_USER.fading] = _squashed_ratio(gain / mean_gain, 2.0)
            if task.size_mbit == 0:
                continue

            shared_gain = outlook.shared_gain[i, k]
            kept_share = (shared_gain + TINY) / (gain + TINY)
            out[_USER.interference] = 2 * (1 - kept_share)
            _observe_queue(tasks, state, i, k, out)
            expected_gain = math.sqrt(shared_gain * mean_gain)  # the fade will pass, in part
            _observe_needs(system, tasks, load, task, expected_gain, most_w, out)
