"""What each user's first task would need at each tier. The observation and the schedulers both start from this."""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.beamforming.matched import Plane, matched_power_w, needed_sinr
from jcsmc_gym.beamforming.threshold import headroom_of
from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.physics.algebra import TINY, Complex, Indices, Real, abs2, dot, inner, norm2
from jcsmc_gym.physics.geometry import decoding_order
from jcsmc_gym.physics.least_powers import add_interferer, filtered_gain
from jcsmc_gym.physics.propagation import path_amplitude
from jcsmc_gym.physics.state import BatchArrays, SlotBatch, System, slot_at
from jcsmc_gym.tasks.dynamics import FirstTask, TaskParameters, TaskState, first_task, usable_slots
from jcsmc_gym.tasks.slot import BS, CLOUD, LOCAL, WAIT, computing_power_w

_TOTAL = layout_of("sensing_w", "along", "across", "cpu_w", "cloud_mbps", "n_sending", "budget_w")


class Outlook(NamedTuple):
    """The slots if every started task went on just in time, with no clutter. A gain is an uplink's SINR per watt."""

    gain: Real  # (slots, K), with the target's echo as the only interference
    shared_gain: Real  # (slots, K), also with the started uplinks that have earlier deadlines
    mean_gain: Real  # (slots, K), from the user's distance
    order: Indices  # (slots, K), from the latest deadline to the earliest
    most_w: Real  # (slots, K): the highest transmit powers
    totals: Real  # (slots, entries), which `load_at` names


class Load(NamedTuple):
    """What the base station has taken on in one slot."""

    plane: Plane
    cpu_w: float
    cloud_mbps: float
    n_sending: float
    budget_w: float


class Need(NamedTuple):
    """Of a task that runs at one rate until it is finished."""

    rate_mbps: float
    slots: float
    user_w: float
    power_share: float  # of the highest power of the user's transmitter or CPU
    energy_share: float  # of what its battery holds and gains in that time
    bs_w: float  # for the CPU, or for a stronger beam to the cloud


def outlook_of(batch: SlotBatch, tasks: TaskParameters) -> Outlook:
    scenario, state, arrays = batch.scenario, TaskState.of(batch), batch.arrays
    distance_m, users = arrays.block.geometry.user_distance_m, state.task_tier.shape
    free_antennas = max(scenario.n_antennas - 1, 1)  # the echo takes one direction
    mean_gain = (path_amplitude(distance_m) ** 2 * (free_antennas / scenario.noise_w))[arrays.indices % len(distance_m)]
    totals, rows = np.empty((users[0], len(_TOTAL))), np.empty((users[1] + 2, scenario.n_antennas), complex)
    outlook = Outlook(np.empty(users), np.empty(users), mean_gain, np.empty(users, np.intp), np.empty(users), totals)
    _look_at_each.unchecked(arrays, tasks, state, rows, outlook)
    return outlook


@kernel
def load_at(outlook: Outlook, i: int) -> Load:
    row = outlook.totals[i]
    plane = Plane(row[_TOTAL.sensing_w], row[_TOTAL.along], row[_TOTAL.across])
    return Load(plane, row[_TOTAL.cpu_w], row[_TOTAL.cloud_mbps], row[_TOTAL.n_sending], row[_TOTAL.budget_w])


@kernel
def used_share(system: System, load: Load) -> float:
    """Of the base station's budget, by the CPU and the matched beamformer."""
    return (load.cpu_w + matched_power_w(system, load.plane, load.cloud_mbps)) / (load.budget_w + TINY)


@kernel
def just_in_time_mbps(tasks: TaskParameters, task: FirstTask, tier: int) -> float:
    return task.unfinished_mbit / (tasks.slot_s * max(usable_slots(tasks, task.slots_left, tier), 1))


@kernel
def need_of(
    system: System,
    tasks: TaskParameters,
    load: Load,
    task: FirstTask,
    tier: int,
    speed: float,
    gain: float,
    most_w: float,
) -> Need:
    """At `speed` times the just-in-time rate. `load` includes the task if it has started."""
    least_mbps = just_in_time_mbps(tasks, task, tier)
    rate_mbps = min(speed * least_mbps, task.unfinished_mbit / tasks.slot_s)
    slots, user_w, bs_w = task.unfinished_mbit / (rate_mbps * tasks.slot_s), 0.0, 0.0
    if tier == LOCAL:
        user_w += computing_power_w(tasks.user_kappa, task.cycles_per_bit, rate_mbps)
        most_w = tasks.user_kappa * tasks.user_cpu_hz**3
    else:
        user_w += needed_sinr(system, rate_mbps) / (gain + 1e-30)
    if tier == BS:
        bs_w += computing_power_w(tasks.bs_kappa, task.cycles_per_bit, rate_mbps)
    elif tier == CLOUD:
        others_mbps = load.cloud_mbps - (least_mbps if task.tier == CLOUD else 0.0)
        bs_w += matched_power_w(system, load.plane, others_mbps + rate_mbps)
        bs_w -= matched_power_w(system, load.plane, others_mbps)
    available_j = task.energy_j + tasks.recharge_w * tasks.slot_s * (slots - 1)
    return Need(rate_mbps, slots, user_w, user_w / most_w, user_w * tasks.slot_s * slots / (available_j + 1e-30), bs_w)


@kernel
def with_task(load: Load, task: FirstTask, tier: int, need: Need) -> Load:
    """The load once the task has started."""
    if task.tier != WAIT:
        return load
    cpu_w = load.cpu_w + (need.bs_w if tier == BS else 0.0)
    cloud_mbps = load.cloud_mbps + (need.rate_mbps if tier == CLOUD else 0.0)
    return Load(load.plane, cpu_w, cloud_mbps, load.n_sending + (tier < LOCAL), load.budget_w)


@entry
def _look_at_each(arrays: BatchArrays, tasks: TaskParameters, state: TaskState, rows: Complex, out: Outlook) -> None:
    system = arrays.block.system
    threshold, noise_w = 10 ** (system.threshold_db / 10), system.noise_w
    for i in range(len(out.gain)):
        slot, row, urgency = slot_at(arrays, i), out.totals[i], out.gain[i]
        n_antennas = len(slot.target)
        along2 = abs2(dot(slot.target, slot.cloud)) / n_antennas / noise_w
        row[_TOTAL.along], row[_TOTAL.across] = math.sqrt(along2), math.sqrt(abs(norm2(slot.cloud) / noise_w - along2))
        row[_TOTAL.sensing_w] = slot.budget_w / max(headroom_of(system, slot, threshold), 1.0)
        row[_TOTAL.budget_w], row[_TOTAL.cpu_w], row[_TOTAL.cloud_mbps] = slot.budget_w, 0.0, 0.0

        for k in range(len(urgency)):
            urgency[k] = -usable_slots(tasks, state.task_slots_left[i, k, 0], state.task_tier[i, k])
        decoding_order(urgency, urgency, out.order[i])
        n_rows = add_interferer(rows, 0, filtered_gain(rows, 0, slot.target), threshold / n_antennas)
        for later in range(len(urgency)):
            k = out.order[i, -1 - later]
            task, out.most_w[i, k] = first_task(state, i, k), slot.user_power_w[k]
            gain = max(norm2(slot.uplink[k]) - abs2(inner(rows[0], slot.uplink[k])), 0.0)
            out.gain[i, k] = out.shared_gain[i, k] = gain / noise_w
            if task.size_mbit > 0:
                gain = filtered_gain(rows, n_rows, slot.uplink[k])
                out.shared_gain[i, k] = gain / noise_w
            if task.tier < LOCAL:
                rate_mbps = just_in_time_mbps(tasks, task, task.tier)
                power = min(needed_sinr(system, rate_mbps) / (gain + TINY), slot.user_power_w[k] / noise_w)
                n_rows = add_interferer(rows, n_rows, gain, power)
                if task.tier == BS:
                    row[_TOTAL.cpu_w] += computing_power_w(tasks.bs_kappa, task.cycles_per_bit, rate_mbps)
                else:
                    row[_TOTAL.cloud_mbps] += rate_mbps
        row[_TOTAL.n_sending] = n_rows - 1
