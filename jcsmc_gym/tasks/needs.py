"""What each user's first task would need at each tier. The observation and the schedulers both start from this."""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.beamforming.matched import Plane, matched_power_w
from jcsmc_gym.beamforming.threshold import headroom_of
from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.physics.access import band_among, heard_shares
from jcsmc_gym.physics.algebra import TINY, Complex, Indices, Real, abs2, dot, inner, norm2
from jcsmc_gym.physics.least_powers import add_interferer, filtered_gain
from jcsmc_gym.physics.links import needed_snr
from jcsmc_gym.physics.propagation import path_amplitude
from jcsmc_gym.physics.state import BatchArrays, Slot, SlotBatch, System, slot_at
from jcsmc_gym.tasks.dynamics import FirstTask, TaskParameters, TaskState, first_task, order_by_urgency, usable_slots
from jcsmc_gym.tasks.slot import BS, CLOUD, LOCAL, computing_power_w, is_offloaded, is_tier

_TOTAL = layout_of("sensing_w", "along", "across", "cpu_w", "cloud_mbps", "n_sending", "budget_w")


class Outlook(NamedTuple):
    """The slots if every started task went on just in time, with no clutter. A gain is an uplink's SINR per watt."""

    gain: Real  # (slots, K), with the target's echo as the only interference
    shared_gain: Real  # (slots, K), also with what is heard of the started uplinks that have earlier deadlines
    mean_gain: Real  # (slots, K), from the user's distance
    order: Indices  # (slots, K), from the latest deadline to the earliest
    most_w: Real  # (slots, K): the highest transmit powers
    totals: Real  # (slots, entries), which `load_at` names


class Load(NamedTuple):
    """What the base station has taken on in one slot."""

    plane: Plane  # of its matched beamformer
    cpu_w: float
    cloud_mbps: float
    n_sending: float  # the users that are on the uplink
    budget_w: float


class Need(NamedTuple):
    """What a task takes if it runs at one rate until it is finished."""

    rate_mbps: float
    slots: float
    user_w: float  # the mean over a slot
    power_share: float  # of the highest power of the user's transmitter or CPU
    energy_share: float  # of what its battery holds and gains in that time
    bs_w: float  # for the CPU, or for a stronger beam to the cloud


def outlook_of(batch: SlotBatch, tasks: TaskParameters) -> Outlook:
    """The outlook for slots that have the tasks' state attached."""
    scenario = batch.scenario
    arrays = batch.arrays
    state = TaskState.of(batch)
    n_slots, n_users = state.task_tier.shape

    distance_m = arrays.block.geometry.user_distance_m  # its rows repeat over the slots
    free_antennas = max(scenario.n_antennas - 1, 1)  # the echo takes one direction
    mean_gain = path_amplitude(distance_m) ** 2 * (free_antennas / scenario.noise_w)
    outlook = Outlook(
        gain=np.empty((n_slots, n_users)),
        shared_gain=np.empty((n_slots, n_users)),
        mean_gain=mean_gain[arrays.indices % len(distance_m)],
        order=np.empty((n_slots, n_users), np.intp),
        most_w=np.empty((n_slots, n_users)),
        totals=np.empty((n_slots, len(_TOTAL))),
    )
    interferers = np.empty((n_users + 2, scenario.n_antennas), complex)
    heard_by_first = heard_shares(scenario).by_users[0]
    _fill_outlook.unchecked(arrays, tasks, state, heard_by_first, interferers, outlook)
    return outlook


@kernel
def load_at(outlook: Outlook, i: int) -> Load:
    """The load of the started tasks in slot i."""
    row = outlook.totals[i]
    plane = Plane(row[_TOTAL.sensing_w], row[_TOTAL.along], row[_TOTAL.across])
    return Load(plane, row[_TOTAL.cpu_w], row[_TOTAL.cloud_mbps], row[_TOTAL.n_sending], row[_TOTAL.budget_w])


@kernel
def used_share(system: System, load: Load) -> float:
    """The share of the base station's budget that the CPU and the matched beamformer use."""
    used_w = load.cpu_w + matched_power_w(system, load.plane, load.cloud_mbps)
    return used_w / (load.budget_w + TINY)


@kernel
def just_in_time_mbps(tasks: TaskParameters, task: FirstTask, tier: int) -> float:
    """The lowest constant rate that finishes the task by its deadline."""
    n_slots = max(usable_slots(tasks, task.slots_left, tier), 1)
    return task.unfinished_mbit / (tasks.slot_s * n_slots)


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
    """A task's need at `speed` times the just-in-time rate. `load` includes the task if it has started.

    `gain` is the uplink's SINR per watt, and `most_w` the user's highest transmit power.
    """
    least_mbps = just_in_time_mbps(tasks, task, tier)
    rate_mbps = min(speed * least_mbps, task.unfinished_mbit / tasks.slot_s)
    slots = task.unfinished_mbit / (rate_mbps * tasks.slot_s)

    if tier == LOCAL:
        user_w = computing_power_w(tasks.user_kappa, task.cycles_per_bit, rate_mbps)
        power_share = user_w / (tasks.user_kappa * tasks.user_cpu_hz**3)
    else:
        n_sending = load.n_sending
        if not is_offloaded(task.tier):
            n_sending += 1
        band = band_among(system.access, n_sending)
        sending_w = needed_snr(system, band, rate_mbps) / (gain + 1e-30)
        power_share = sending_w / most_w
        user_w = band.airtime * sending_w
    available_j = task.energy_j + tasks.recharge_w * tasks.slot_s * (slots - 1)
    energy_share = user_w * tasks.slot_s * slots / (available_j + 1e-30)

    bs_w = 0.0
    if tier == BS:
        bs_w = computing_power_w(tasks.bs_kappa, task.cycles_per_bit, rate_mbps)
    elif tier == CLOUD:
        others_mbps = load.cloud_mbps
        if task.tier == CLOUD:
            others_mbps -= least_mbps
        with_task_w = matched_power_w(system, load.plane, others_mbps + rate_mbps)
        bs_w = with_task_w - matched_power_w(system, load.plane, others_mbps)
    return Need(rate_mbps, slots, user_w, power_share, energy_share, bs_w)


@kernel
def with_task(load: Load, task: FirstTask, tier: int, need: Need) -> Load:
    """The load once the task has started."""
    if is_tier(task.tier):
        return load
    if tier == BS:
        return Load(load.plane, load.cpu_w + need.bs_w, load.cloud_mbps, load.n_sending + 1, load.budget_w)
    if tier == CLOUD:
        return Load(load.plane, load.cpu_w, load.cloud_mbps + need.rate_mbps, load.n_sending + 1, load.budget_w)
    return load


@kernel
def _set_plane(system: System, slot: Slot, threshold: float, totals: Real) -> None:
    """The matched beamformer's `Plane`, if its sensing beam points straight at the target."""
    along2 = abs2(dot(slot.target, slot.cloud)) / len(slot.target) / system.noise_w
    across2 = abs(norm2(slot.cloud) / system.noise_w - along2)
    totals[_TOTAL.along] = math.sqrt(along2)
    totals[_TOTAL.across] = math.sqrt(across2)
    totals[_TOTAL.sensing_w] = slot.budget_w / max(headroom_of(system, slot, threshold), 1.0)


@entry
def _fill_outlook(
    arrays: BatchArrays, tasks: TaskParameters, state: TaskState, heard: Real, interferers: Complex, out: Outlook
) -> None:
    """`heard` is the share of the power of the user at each place that those decoded before it are taken to hear."""
    system = arrays.block.system
    noise_w = system.noise_w
    threshold = 10 ** (system.threshold_db / 10)
    n_slots, n_users = out.gain.shape
    for i in range(n_slots):
        slot = slot_at(arrays, i)
        totals = out.totals[i]
        _set_plane(system, slot, threshold, totals)
        totals[_TOTAL.budget_w] = slot.budget_w
        totals[_TOTAL.cpu_w] = 0.0
        totals[_TOTAL.cloud_mbps] = 0.0

        urgency = out.gain[i]  # borrowed until the gains are written
        n_sending = 0
        for k in range(n_users):
            if is_offloaded(state.task_tier[i, k]):
                n_sending += 1
            urgency[k] = -usable_slots(tasks, state.task_slots_left[i, k, 0], state.task_tier[i, k])
        order_by_urgency(urgency, out.order[i])
        totals[_TOTAL.n_sending] = n_sending
        band = band_among(system.access, n_sending)

        # The first interferer is the target's echo, just strong enough to meet the threshold.
        echo_gain = filtered_gain(interferers, 0, slot.target)
        n_interferers = add_interferer(interferers, 0, echo_gain, threshold / len(slot.target))
        for place in range(n_users - 1, -1, -1):
            k = out.order[i, place]
            task = first_task(state, i, k)
            lost_to_echo = abs2(inner(interferers[0], slot.uplink[k]))
            gain = max(norm2(slot.uplink[k]) - lost_to_echo, 0.0)
            shared_gain = gain
            if task.size_mbit > 0:
                shared_gain = filtered_gain(interferers, n_interferers, slot.uplink[k])
            out.gain[i, k] = gain / noise_w
            out.shared_gain[i, k] = shared_gain / noise_w
            out.most_w[i, k] = slot.user_power_w[k]
            if not is_offloaded(task.tier):
                continue

            rate_mbps = just_in_time_mbps(tasks, task, task.tier)
            needed_power = needed_snr(system, band, rate_mbps) / (shared_gain + TINY)  # relative to the noise
            power = min(needed_power, slot.user_power_w[k] / noise_w)
            n_interferers = add_interferer(interferers, n_interferers, shared_gain, heard[place] * power)
            if task.tier == BS:
                totals[_TOTAL.cpu_w] += computing_power_w(tasks.bs_kappa, task.cycles_per_bit, rate_mbps)
            else:
                totals[_TOTAL.cloud_mbps] += rate_mbps
