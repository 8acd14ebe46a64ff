"""From each user's choice and wanted rate to a schedule within all budgets. Every policy for tasks goes through this.

It plans on the base station's estimate of the channels.

As equations, let Γ(r) = μ·(2^(r/B) − 1) be the SINR that a rate needs under the margin μ, and C its inverse. Under FDMA
and TDMA, an uplink has bB in place of B and μ/g in place of μ, for the users that send.

1. A local task's wanted rate is cut to min(f_max, ∛(E_k/(κ_u·T)))/φ_k. Any other is cut to C(P̄_k·‖h_k‖²/σ²), where
   P̄_k is the smaller of the user's full power and E_k/(τT).
2. The matched beamformer gives the cloud Γ(Σ r) for its tasks, if that takes at most P_s + 0.9·q·(P_b − P_s). Here P_s
   is the power that sensing alone needs. Its power is then raised until the threshold is met despite the clutter.
3. Tasks are served by their usable slots, and the higher index first among equals. A cloud task gets what is left of
   C(|h_dᴴp|²/σ²), and for one at the base station κ(φ_k·r)³ must fit into what is left of P_b − ‖p‖².
4. The task that is served first is decoded last. Each user sends with P_k = min(P̄_k, Γ(r_k)/(h_kᴴ(A_k + eeᴴ)⁻¹h_k)),
   for the echo e.

If the radar hears the users, their powers are planned for the echo at the full budget. The beamformer's power is raised
again afterwards, and step 3 is repeated.
"""

import numpy as np

from jcsmc_gym.beamforming.matched import matched_beam, meet_threshold
from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.actions.structured import threshold_at
from jcsmc_gym.physics.access import WHOLE_BAND, Band, Heard, band_among, heard_shares
from jcsmc_gym.physics.algebra import TINY, Complex, Indices, Real, abs2, inner, norm2
from jcsmc_gym.physics.computing import spare_power_w
from jcsmc_gym.physics.least_powers import add_interferer, filtered_gain, lower_powers
from jcsmc_gym.physics.links import echoes, link_mbps_at, needed_snr
from jcsmc_gym.physics.receiver import at_powers
from jcsmc_gym.physics.state import BatchArrays, Slot, SlotBatch, System, scratch_of, slot_at
from jcsmc_gym.tasks.dynamics import FirstTask, TaskParameters, TaskState, first_task, order_by_urgency, usable_slots
from jcsmc_gym.tasks.slot import (
    BS,
    CLOUD,
    LOCAL,
    WAIT,
    ScheduleBatch,
    computing_power_w,
    computing_rate_mbps,
    is_offloaded,
    is_tier,
)

# The entries, from −1 to 1, that shape the matched beamformer. The margin is there only with imperfect CSI.
MATCHED = layout_of("suppression", "power", "margin")
_NO_MARGIN = -1.0


def n_beam_entries(scenario: Scenario) -> int:
    """How many of the entries `MATCHED` an action has."""
    if has_perfect_csi(scenario):
        return len(MATCHED) - 1
    return len(MATCHED)


class Planner:
    """It keeps no state from slot to slot."""

    def __init__(self, scenario: Scenario) -> None:
        self.tasks = TaskParameters.of(scenario)
        self.n_beam_entries = n_beam_entries(scenario)
        self._heard = heard_shares(scenario)
        # The beamformer is aimed before the users' powers are known, and so at first as if the radar heard nobody.
        system = System.of(scenario)
        self._without_users = system._replace(access=system.access._replace(radar_hears_users=False))
        self._n_antennas = scenario.n_antennas
        # Room for the kernels to work in.
        self._best_beam = np.empty(scenario.n_antennas, complex)
        self._interferers = np.empty((scenario.n_users + 2, scenario.n_antennas), complex)

    def plan(
        self, batch: SlotBatch, choice: Indices, wanted_mbps: Real, beam_entries: Real, beam: Complex | None = None
    ) -> ScheduleBatch:
        """Cut the wanted rates to what every limit allows, and find the beamformer and the users' powers for them.

        Args:
            batch: The base station's estimate of the slots, with the tasks' state attached.
            choice: One of the CHOICES for each user's first task, shape (slots, K).
            wanted_mbps: The wanted rates in Mbit/s, shape (slots, K).
            beam_entries: The entries of `MATCHED`, shape (slots, n_beam_entries), or one row for all slots.
            beam: Beamformers in √W to use in place of the matched ones, shape (slots, N). Only the margin then counts.

        Returns:
            The schedule.
        """
        n_slots = len(choice)
        entries = np.full((n_slots, len(MATCHED)), _NO_MARGIN)
        entries[:, : beam_entries.shape[1]] = beam_entries
        schedule = ScheduleBatch(  # the steps below change it in place
            beam=np.empty((n_slots, self._n_antennas), complex),
            choice=np.array(choice, np.intp, order="C"),
            rate_mbps=np.array(wanted_mbps, float, order="C"),
            user_power_w=np.empty(choice.shape),
            order=np.empty(choice.shape, np.intp),
            beam_entries=entries[:, : self.n_beam_entries].copy(),
        )
        arrays = batch.arrays
        system = arrays.block.system
        state = TaskState.of(batch)

        _limit_each_user.unchecked(arrays, self.tasks, state, entries, schedule)
        if beam is None:
            _aim_beams.unchecked(arrays, self._without_users, entries, self._best_beam, schedule)
        else:
            schedule.beam[:] = beam
        _share_cloud_and_cpu.unchecked(arrays, self.tasks, state, entries, schedule)
        _set_user_powers.unchecked(arrays, self.tasks, state, entries, self._heard, self._interferers, schedule)

        if beam is None and system.access.radar_hears_users:  # the beam must grow, and may take the CPU's power
            sending = at_powers(batch, schedule.user_power_w).arrays
            _meet_thresholds.unchecked(sending, system, entries, self._best_beam, schedule.beam)
            _share_cloud_and_cpu.unchecked(arrays, self.tasks, state, entries, schedule)
        return schedule


@kernel
def _margin(system: System, entries: Real) -> float:
    """The factor by which every SINR is planned too high: 1 at an entry of −1, and 8 dB at 1."""
    level = entries[MATCHED.margin]
    if level == _NO_MARGIN:
        return 1.0
    return threshold_at(system, level) / threshold_at(system, _NO_MARGIN)


@kernel
def _most_power_w(tasks: TaskParameters, slot: Slot, band: Band, task: FirstTask, k: int) -> float:
    """User k's highest transmit power, or what its battery can pay for in this slot."""
    return min(slot.user_power_w[k], task.energy_j / (band.airtime * tasks.slot_s))


@kernel
def _sends(choice: int, rate_mbps: float) -> bool:
    return is_offloaded(choice) and rate_mbps > 0


@kernel
def _band_of_senders(system: System, choice: Indices, rate_mbps: Real) -> Band:
    """Each sender's part of the uplink, in a slot with these (K,) choices and rates."""
    n_senders = 0
    for k in range(len(choice)):
        if _sends(choice[k], rate_mbps[k]):
            n_senders += 1
    return band_among(system.access, n_senders)


@kernel
def _most_rate_mbps(tasks: TaskParameters, slot: Slot, task: FirstTask, k: int, choice: int) -> float:
    """What the user's own CPU can do, or what it may send, up to the rest of the task."""
    if not is_tier(choice) or usable_slots(tasks, task.slots_left, choice) < 1:
        return 0.0
    if choice == LOCAL:
        by_battery_mbps = computing_rate_mbps(tasks.user_kappa, task.cycles_per_bit, task.energy_j / tasks.slot_s)
        by_clock_mbps = tasks.user_cpu_hz / task.cycles_per_bit / 1e6
        most_mbps = min(by_battery_mbps, by_clock_mbps)
    elif task.energy_j > 0:
        most_mbps = slot.demand_mbps[k]
    else:  # it then takes no share of the uplink
        most_mbps = 0.0
    return min(most_mbps, task.unfinished_mbit / tasks.slot_s)


@entry
def _limit_each_user(
    arrays: BatchArrays, tasks: TaskParameters, state: TaskState, entries: Real, schedule: ScheduleBatch
) -> None:
    """Keep started tasks at their tiers, limit each rate as if there were no interference, and order the users.

    The earliest deadline is decoded last, where it has the least interference.
    """
    system = arrays.block.system
    urgency = scratch_of(arrays).bits  # borrowed, as a row with a place for each user
    for i in range(len(entries)):
        slot = slot_at(arrays, i)
        margin = _margin(system, entries[i])
        choice = schedule.choice[i]
        rate_mbps = schedule.rate_mbps[i]
        for k in range(len(choice)):
            task = first_task(state, i, k)
            if task.size_mbit == 0:
                choice[k] = WAIT
            elif is_tier(choice[k]) and is_tier(task.tier):
                choice[k] = task.tier
            most_mbps = _most_rate_mbps(tasks, slot, task, k, choice[k])
            rate_mbps[k] = min(rate_mbps[k], most_mbps)
            urgency[k] = -usable_slots(tasks, task.slots_left, choice[k])
        order_by_urgency(urgency, schedule.order[i])

        band = _band_of_senders(system, choice, rate_mbps)
        for k in range(len(choice)):
            if _sends(choice[k], rate_mbps[k]):
                most_w = _most_power_w(tasks, slot, band, first_task(state, i, k), k)
                snr = most_w * norm2(slot.uplink[k]) / system.noise_w
                rate_mbps[k] = min(rate_mbps[k], link_mbps_at(system, band, snr / margin))


@entry
def _aim_beams(arrays: BatchArrays, system: System, entries: Real, best_beam: Complex, schedule: ScheduleBatch) -> None:
    """Match each beamformer to the sensing threshold and to the sum of the cloud's rates."""
    scratch = scratch_of(arrays)
    threshold = threshold_at(system, _NO_MARGIN)
    for i in range(len(entries)):
        cloud_mbps = 0.0
        for k in range(schedule.choice.shape[1]):
            if schedule.choice[i, k] == CLOUD:
                cloud_mbps += schedule.rate_mbps[i, k]
        margin = _margin(system, entries[i])
        cloud_snr = margin * needed_snr(system, WHOLE_BAND, cloud_mbps)
        suppression = (entries[i, MATCHED.suppression] + 1) / 2
        power_share = (entries[i, MATCHED.power] + 1) / 2
        slot = slot_at(arrays, i)
        matched_beam(system, slot, margin * threshold, cloud_snr, suppression, power_share, scratch, schedule.beam[i])
        meet_threshold(system, slot, margin * threshold, scratch, best_beam, schedule.beam[i])


@entry
def _meet_thresholds(arrays: BatchArrays, system: System, entries: Real, best_beam: Complex, beams: Complex) -> None:
    """Raise or rotate each beamformer until it meets the sensing threshold with the margin."""
    scratch = scratch_of(arrays)
    threshold = threshold_at(system, _NO_MARGIN)
    for i in range(len(beams)):
        margin = _margin(system, entries[i])
        meet_threshold(system, slot_at(arrays, i), margin * threshold, scratch, best_beam, beams[i])


@entry
def _share_cloud_and_cpu(
    arrays: BatchArrays, tasks: TaskParameters, state: TaskState, entries: Real, schedule: ScheduleBatch
) -> None:
    """Give the cloud link, and the power that the beam leaves to the CPU, to the earliest deadlines first."""
    system = arrays.block.system
    for i in range(len(entries)):
        slot = slot_at(arrays, i)
        beam = schedule.beam[i]
        rate_mbps = schedule.rate_mbps[i]
        cloud_snr = abs2(inner(slot.cloud, beam)) / system.noise_w / _margin(system, entries[i])
        spare_link_mbps = link_mbps_at(system, WHOLE_BAND, cloud_snr)
        spare_w = spare_power_w(slot.budget_w, norm2(beam))
        for place in range(len(rate_mbps) - 1, -1, -1):
            k = schedule.order[i, place]
            if schedule.choice[i, k] == CLOUD:
                rate_mbps[k] = min(rate_mbps[k], spare_link_mbps)
                spare_link_mbps -= rate_mbps[k]
            elif schedule.choice[i, k] == BS:
                cycles_per_bit = state.task_cycles_per_bit[i, k, 0]
                needed_w = computing_power_w(tasks.bs_kappa, cycles_per_bit, rate_mbps[k])
                if needed_w > spare_w:
                    rate_mbps[k] = computing_rate_mbps(tasks.bs_kappa, cycles_per_bit, spare_w)
                spare_w = max(spare_w - needed_w, 0.0)


@entry
def _set_user_powers(
    arrays: BatchArrays,
    tasks: TaskParameters,
    state: TaskState,
    entries: Real,
    heard: Heard,
    interferers: Complex,
    schedule: ScheduleBatch,
) -> None:
    """Find the least powers with which the uplinks carry the rates. A user that cannot sends at its highest."""
    system = arrays.block.system
    scratch = scratch_of(arrays)
    sinr = scratch.bits  # borrowed, as a row with a place for each user
    for i in range(len(entries)):
        slot = slot_at(arrays, i)
        margin = _margin(system, entries[i])
        beam = schedule.beam[i]
        rate_mbps = schedule.rate_mbps[i]
        power_w = schedule.user_power_w[i]
        band = _band_of_senders(system, schedule.choice[i], rate_mbps)
        for k in range(len(power_w)):
            sinr[k] = 0.0
            power_w[k] = 0.0
            if _sends(schedule.choice[i, k], rate_mbps[k]):
                sinr[k] = margin * needed_snr(system, band, rate_mbps[k])
                power_w[k] = _most_power_w(tasks, slot, band, first_task(state, i, k), k)

        most_growth = 1.0
        if system.access.radar_hears_users:  # the beam may still grow up to the budget
            most_growth = slot.budget_w / (norm2(beam) + TINY)
        echoes(system, slot, beam, scratch)
        echo_gain = filtered_gain(interferers, 0, scratch.echo)
        add_interferer(interferers, 0, echo_gain, most_growth)
        lower_powers(system, slot, heard, schedule.order[i], sinr, interferers, power_w)
