"""From each user's choice and wanted rate to a schedule within all budgets. Every policy for tasks goes through this.

It plans on the base station's estimate of the channels. docs/tasks.md has the same steps as equations.
"""

import numpy as np

from jcsmc_gym.beamforming.matched import matched_beam, meet_threshold, needed_sinr
from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.actions.structured import threshold_at
from jcsmc_gym.physics.algebra import TINY, Complex, Indices, Real, abs2, inner, norm2
from jcsmc_gym.physics.geometry import decoding_order
from jcsmc_gym.physics.least_powers import add_interferer, filtered_gain, noma_powers, sdma_powers
from jcsmc_gym.physics.links import echoes
from jcsmc_gym.physics.receiver import at_powers
from jcsmc_gym.physics.state import BatchArrays, Slot, SlotBatch, System, scratch_of, slot_at
from jcsmc_gym.tasks.dynamics import FirstTask, TaskParameters, TaskState, first_task, usable_slots
from jcsmc_gym.tasks.slot import BS, CLOUD, LOCAL, WAIT, ScheduleBatch, computing_power_w, computing_rate_mbps

# The entries, from −1 to 1, that shape the matched beamformer. The margin is there only with imperfect CSI.
MATCHED = layout_of("suppression", "power", "margin")


class Planner:
    def __init__(self, scenario: Scenario) -> None:
        self.tasks, self._noma = TaskParameters.of(scenario), scenario.access == "noma"
        self.n_beam_entries = len(MATCHED) - has_perfect_csi(scenario)
        self._rows = np.empty((scenario.n_users + 2, scenario.n_antennas), complex)

    def plan(
        self, batch: SlotBatch, choice: Indices, rate_mbps: Real, entries: Real, beam: Complex | None = None
    ) -> ScheduleBatch:
        """`choice` and `rate_mbps` are (slots, K). With a (slots, N) `beam`, only the `entries`' margin counts."""
        arrays, state, tasks = batch.arrays, TaskState.of(batch), self.tasks
        all_entries = np.full((len(choice), len(MATCHED)), -1.0)
        all_entries[:, : entries.shape[1]], is_matched = entries, beam is None
        beam = np.empty((len(choice), self._rows.shape[1]), complex) if beam is None else beam.copy()
        wanted = np.array(choice, np.intp, order="C"), np.array(rate_mbps, float, order="C")
        out = ScheduleBatch(beam, *wanted, np.empty(choice.shape), np.empty(choice.shape, np.intp))

        without_users = arrays.block.system._replace(noma=True)  # their powers are not known yet
        _limit_and_aim_each.unchecked(arrays, without_users, tasks, state, all_entries, is_matched, out)
        if is_matched:
            _meet_threshold_each.unchecked(arrays, without_users, all_entries, self._rows[0], out.beam)
        _share_each.unchecked(arrays, tasks, state, all_entries, True, self._rows, out)
        if is_matched and not self._noma:  # the users disturb sensing, and the beam may need some of the CPU's power
            sending = at_powers(batch, out.user_power_w).arrays
            _meet_threshold_each.unchecked(sending, arrays.block.system, all_entries, self._rows[0], out.beam)
            _share_each.unchecked(arrays, tasks, state, all_entries, False, self._rows, out)
        return out


@kernel
def margin_at(system: System, entries: Real) -> float:
    """The factor by which every SINR is planned too high: 1 at an entry of −1, and 8 dB at 1."""
    level = entries[MATCHED.margin]
    return 1.0 if level == -1 else threshold_at(system, level) / threshold_at(system, -1.0)


@kernel
def most_power_w(tasks: TaskParameters, slot: Slot, task: FirstTask, k: int) -> float:
    """User k's highest transmit power, or what its battery holds."""
    return min(slot.user_power_w[k], task.energy_j / tasks.slot_s)


@kernel
def most_rate_mbps(
    system: System, tasks: TaskParameters, slot: Slot, task: FirstTask, k: int, tier: int, margin: float
) -> float:
    """What is left of the task, and what the user's own CPU can do or its uplink could carry with no interference."""
    if tier >= WAIT or usable_slots(tasks, task.slots_left, tier) < 1:
        return 0.0
    if tier == LOCAL:
        by_battery_mbps = computing_rate_mbps(tasks.user_kappa, task.cycles_per_bit, task.energy_j / tasks.slot_s)
        most_mbps = min(by_battery_mbps, tasks.user_cpu_hz / task.cycles_per_bit / 1e6)
    else:
        snr = most_power_w(tasks, slot, task, k) * norm2(slot.uplink[k]) / system.noise_w
        most_mbps = min(system.bandwidth_mhz * np.log2(1 + snr / margin), slot.demand_mbps[k])
    return min(most_mbps, task.unfinished_mbit / tasks.slot_s)


@entry
def _limit_and_aim_each(
    arrays: BatchArrays,
    system: System,
    tasks: TaskParameters,
    state: TaskState,
    entries: Real,
    is_matched: bool,
    out: ScheduleBatch,
) -> None:
    """Keep started tasks at their tiers, limit the rates, decode the earliest deadline last, and aim the beam."""
    scratch, threshold = scratch_of(arrays), threshold_at(system, -1.0)
    urgency = scratch.bits
    for i in range(len(entries)):
        slot, choice, rate_mbps = slot_at(arrays, i), out.choice[i], out.rate_mbps[i]
        margin, cloud_mbps = margin_at(system, entries[i]), 0.0
        for k in range(len(choice)):
            task = first_task(state, i, k)
            if task.size_mbit == 0:
                choice[k] = WAIT
            elif choice[k] < WAIT and task.tier != WAIT:
                choice[k] = task.tier
            rate_mbps[k] = min(rate_mbps[k], most_rate_mbps(system, tasks, slot, task, k, choice[k], margin))
            cloud_mbps += rate_mbps[k] if choice[k] == CLOUD else 0.0
            urgency[k] = -usable_slots(tasks, task.slots_left, choice[k])
        decoding_order(urgency, urgency, out.order[i])
        if is_matched:
            suppression, share = (entries[i, MATCHED.suppression] + 1) / 2, (entries[i, MATCHED.power] + 1) / 2
            cloud_snr = margin * needed_sinr(system, cloud_mbps)
            matched_beam(system, slot, margin * threshold, cloud_snr, suppression, share, scratch, out.beam[i])


@entry
def _meet_threshold_each(arrays: BatchArrays, system: System, entries: Real, best: Complex, beams: Complex) -> None:
    scratch, threshold = scratch_of(arrays), threshold_at(system, -1.0)
    for i in range(len(beams)):
        meet_threshold(system, slot_at(arrays, i), margin_at(system, entries[i]) * threshold, scratch, best, beams[i])


@entry
def _share_each(
    arrays: BatchArrays,
    tasks: TaskParameters,
    state: TaskState,
    entries: Real,
    sets_powers: bool,
    rows: Complex,
    out: ScheduleBatch,
) -> None:
    """Give the cloud link and the CPU's power to the earliest deadlines first. Then find the users' least powers."""
    system, scratch = arrays.block.system, scratch_of(arrays)
    sinr = scratch.bits
    for i in range(len(entries)):
        slot, beam, choice, rate_mbps = slot_at(arrays, i), out.beam[i], out.choice[i], out.rate_mbps[i]
        margin, spare_w = margin_at(system, entries[i]), slot.budget_w - norm2(beam)
        link_mbps = system.bandwidth_mhz * np.log2(1 + abs2(inner(slot.cloud, beam)) / system.noise_w / margin)
        for later in range(len(choice)):
            k = out.order[i, -1 - later]
            if choice[k] == CLOUD:
                rate_mbps[k] = min(rate_mbps[k], link_mbps)
                link_mbps -= rate_mbps[k]
            elif choice[k] == BS:
                cycles_per_bit = state.task_cycles_per_bit[i, k, 0]
                needed_w = computing_power_w(tasks.bs_kappa, cycles_per_bit, rate_mbps[k])
                if needed_w > spare_w:
                    rate_mbps[k] = computing_rate_mbps(tasks.bs_kappa, cycles_per_bit, spare_w)
                spare_w -= needed_w
        if not sets_powers:
            continue

        power_w = out.user_power_w[i]
        for k in range(len(choice)):
            sends = choice[k] < LOCAL and rate_mbps[k] > 0
            sinr[k] = margin * needed_sinr(system, rate_mbps[k]) if sends else 0.0
            power_w[k] = most_power_w(tasks, slot, first_task(state, i, k), k) if sends else 0.0
        echoes(system, slot, beam, scratch)
        # Under SDMA, the beam may still grow up to the budget.
        echo_power = 1.0 if system.noma else slot.budget_w / (norm2(beam) + TINY)
        add_interferer(rows, 0, filtered_gain(rows, 0, scratch.echo), echo_power)
        if system.noma:
            noma_powers(system, slot, out.order[i], sinr, rows, power_w)
        else:
            sdma_powers(system, slot, sinr, rows, power_w)
