"""One slot of docs/tasks.md, slowly: lists of tasks, N×N matrices, and searches in place of closed forms.

Also the random actions that the tests of tasks share.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from jcsmc_gym.physics import reference as ref

TIERS = ["bs", "cloud", "local"]
ENTRIES_PER_USER = 6
IMPERFECT_CSI = {"csi_error_variance": 0.03, "csi_delay_slots": 1, "target_angle_error_deg": 0.5}


def eager_actions(rng, n_envs, n_users, n_beam_entries=2):
    """Random actions with a pause in 7.5% of the slots, of which 30% drop the task."""
    user_entries = rng.uniform(-1, 1, (n_envs, n_users, ENTRIES_PER_USER))
    user_entries[..., 3:5] = np.clip(user_entries[..., 3:5] + [0.05, 0.5], -1, 1)
    beam_entries = rng.uniform(-1, 1, (n_envs, n_beam_entries))
    return np.hstack([beam_entries, user_entries.reshape(n_envs, -1)])


@dataclass
class Task:
    size_bits: float
    cycles_per_bit: float
    slots_left: int
    unfinished_bits: float
    age_slots: int = 1
    tier: str | None = None


class Plan(NamedTuple):
    choices: list[str]
    rates_bps: np.ndarray
    powers_w: np.ndarray
    senders: list[int]  # the most urgent first
    beam: np.ndarray


class Part(NamedTuple):
    """A sender's share of the band or of the slot, its gain in power density, and its share of the time."""

    share: float
    gain: float
    airtime: float


WHOLE = Part(1, 1, 1)


class SlotResult(NamedTuple):
    """All but the sensing SINR have a value for each user."""

    rates_bps: np.ndarray
    on_time_bits: np.ndarray
    late_bits: np.ndarray
    latency_slots: np.ndarray
    sensing_sinr: float


class BeamSplit(NamedTuple):
    """A beamformer's amplitudes in the two directions, and the amplitude that reaches the cloud."""

    to_target: float
    to_cloud: float
    received: float


def unit(vector):
    return vector / np.linalg.norm(vector)


def best_split(power_w, sensing_power_w, first_gain, second_gain):
    """The split of `power_w` that is best for the cloud, with at least `sensing_power_w` in the first direction."""

    def rest(to_target):
        return np.sqrt(max(power_w - to_target * to_target, 0))

    def loss(to_target):
        return -to_target * abs(first_gain) - rest(to_target) * abs(second_gain)

    ends = (np.sqrt(sensing_power_w), np.sqrt(power_w))
    inside = minimize_scalar(loss, bounds=ends, options={"xatol": 1e-12}).x
    to_target = min(*ends, inside, key=loss)
    return BeamSplit(to_target, rest(to_target), -loss(to_target))


class PlainTasks:
    """The users' queues and batteries. For each slot, call `plan`, `play` and `arrive`."""

    def __init__(self, scenario):
        self.scenario = scenario
        self.tasks = scenario.tasks
        self.users = range(scenario.n_users)
        self.slot_s = scenario.slot_ms / 1e3
        self.bandwidth_hz = scenario.bandwidth_mhz * 1e6
        self.queues = [[] for _ in self.users]
        self.energy_j = np.full(scenario.n_users, self.tasks.battery_j / 2)
        self.margin = 1.0

    def delay_slots(self, tier):
        if tier == "cloud":
            return self.tasks.cloud_delay_slots
        return 0

    def usable_slots(self, task, tier):
        return task.slots_left - self.delay_slots(tier)

    def part_among(self, n_senders):
        """The part of the uplink that each of this many senders gets."""
        share = 1 / max(n_senders, 1)
        if self.scenario.access == "fdma":
            return Part(share, gain=1 / share, airtime=1)
        if self.scenario.access == "tdma":
            return Part(share, gain=1, airtime=share)
        return WHOLE

    def needed_sinr(self, rate_bps, part=WHOLE):
        return self.margin * (2 ** (rate_bps / (part.share * self.bandwidth_hz)) - 1) / part.gain

    def planned_capacity_bps(self, snr, part=WHOLE):
        return part.share * self.bandwidth_hz * np.log2(1 + part.gain * snr / self.margin)

    def most_power_w(self, k, part):
        return min(self.scenario.user_power_w, self.energy_j[k] / (part.airtime * self.slot_s))

    def choice(self, entries, k):
        if not self.queues[k]:
            return "wait"
        pauses = entries[3] > 0.9
        drops = entries[4] > 0.9
        if pauses and drops:
            return "drop"
        if pauses:
            return "wait"
        task = self.queues[k][0]
        if task.tier is not None:
            return task.tier
        return TIERS[np.argmax(entries[:3])]

    def wanted_rate_bps(self, choice, speed_entry, k):
        if choice not in TIERS:
            return 0.0
        task = self.queues[k][0]
        usable_slots = self.usable_slots(task, choice)
        if usable_slots < 1:
            return 0.0
        share_of_task = 1
        if usable_slots > 1:
            speed = 2 ** (2 * speed_entry + 0.5)
            share_of_task = min(speed / usable_slots, 1)
        rate_bps = share_of_task * task.unfinished_bits / self.slot_s
        if choice == "local":
            by_battery_hz = np.cbrt(self.energy_j[k] / (self.tasks.user_kappa * self.slot_s))
            most_hz = min(self.tasks.user_cpu_ghz * 1e9, by_battery_hz)
            return min(rate_bps, most_hz / task.cycles_per_bit)
        return rate_bps

    def cut_to_uplinks(self, csi, choices, wanted_bps):
        """No sender asks for more than its part of the uplink would carry with no interference."""
        senders = [k for k in self.users if choices[k] in ("bs", "cloud") and wanted_bps[k] > 0]
        part = self.part_among(len(senders))
        for k in senders:
            snr = self.most_power_w(k, part) * np.linalg.norm(csi.uplink[k]) ** 2 / self.scenario.noise_w
            wanted_bps[k] = min(wanted_bps[k], self.planned_capacity_bps(snr, part))

    def least_sensing_power_w(self, csi, direction):
        needed_sinr = self.margin * 10 ** (self.scenario.min_sensing_sinr_db / 10)

        def excess(power_w):
            beam = np.sqrt(power_w) * direction
            sinr = ref.sensing_sinr(*ref.sensing_inputs(self.scenario, csi, beam))
            return sinr / needed_sinr - 1

        return brentq(excess, 0, 1e3, xtol=1e-15)

    def beam_directions(self, csi, suppression):
        """Two orthonormal directions: toward the target, and what the cloud's adds. Both suppress the clutter."""
        target, *clutter = (ref.steering_vector(angle, self.scenario.n_antennas) for angle in csi.angles_deg)
        like_target = 0
        for gain, steering in zip(csi.echo_gain[1:], clutter, strict=True):
            like_target += gain * np.vdot(target, steering) * steering
        to_clutter = unit(like_target.conj())

        def suppressed(direction):
            return direction - suppression * np.vdot(to_clutter, direction) * to_clutter

        first = unit(suppressed(target.conj()))
        to_cloud = suppressed(csi.cloud)
        second = unit(to_cloud - np.vdot(first, to_cloud) * first)
        return first, second

    def matched_beam(self, csi, suppression, power_share, cloud_rate_bps):
        """The matched beamformer, or None if it would have to be rotated, as the structured one's tests cover."""
        first, second = self.beam_directions(csi, suppression)
        first_gain = np.vdot(csi.cloud, first)
        second_gain = np.vdot(csi.cloud, second)
        budget_w = self.scenario.bs_power_w
        sensing_power_w = self.least_sensing_power_w(csi, first)
        if sensing_power_w > budget_w:
            return None
        needed_amplitude = np.sqrt(self.scenario.noise_w * self.needed_sinr(cloud_rate_bps))

        def excess(power_w):
            return best_split(power_w, sensing_power_w, first_gain, second_gain).received - needed_amplitude

        power_w = sensing_power_w + 0.9 * power_share * (budget_w - sensing_power_w)
        if excess(sensing_power_w) >= 0:
            power_w = sensing_power_w
        elif excess(power_w) > 0:
            power_w = brentq(excess, sensing_power_w, power_w, xtol=1e-15)

        split = best_split(power_w, sensing_power_w, first_gain, second_gain)
        in_phase = np.exp(1j * np.angle(first_gain / second_gain))
        direction = unit(split.to_target * first + split.to_cloud * in_phase * second)
        power_w = max(power_w, self.least_sensing_power_w(csi, direction))
        if power_w > budget_w:
            return None
        return np.sqrt(power_w) * direction

    def sinr_per_watt(self, channels, echo, powers_w, senders, k):
        heard_w = np.zeros(self.scenario.n_users)
        for j in senders:
            heard_w[j] = ref.share_heard_by_user(self.scenario, senders[::-1], k, j) * powers_w[j]
        covariance = ref.interference_covariance(self.scenario, channels.uplink, heard_w)
        return ref.uplink_sinr(1, channels.uplink[k], echo, covariance)

    def plan(self, csi, user_entries, margin_entry, beam_for):
        """`beam_for` gives the beamformer for the rate in bit/s that the cloud's tasks want."""
        margin_share = (margin_entry + 1) / 2
        self.margin = 10 ** (0.8 * margin_share**2)
        choices = [self.choice(user_entries[k], k) for k in self.users]
        wanted_bps = np.array([self.wanted_rate_bps(choices[k], user_entries[k, 5], k) for k in self.users])
        self.cut_to_uplinks(csi, choices, wanted_bps)
        beam = beam_for(sum(wanted_bps[k] for k in self.users if choices[k] == "cloud"))

        def urgency(k):
            return self.usable_slots(self.queues[k][0], choices[k]), -k

        senders = [k for k in self.users if choices[k] in ("bs", "cloud")]
        senders.sort(key=urgency)
        rates_bps = self.granted_rates_bps(csi, beam, choices, wanted_bps, senders)
        powers_w = self.least_powers_w(csi, beam, rates_bps, senders)
        return Plan(choices, rates_bps, powers_w, senders, beam)

    def granted_rates_bps(self, csi, beam, choices, wanted_bps, senders):
        """In their order, the senders get what is left of the cloud link and of the base station's power."""
        scenario = self.scenario
        rates_bps = wanted_bps.copy()
        spare_link_bps = self.planned_capacity_bps(ref.cloud_snr(csi.cloud, beam, scenario.noise_w))
        spare_power_w = scenario.bs_power_w - np.linalg.norm(beam) ** 2
        for k in senders:
            cycles_per_bit = self.queues[k][0].cycles_per_bit
            cpu_power_w = scenario.kappa * (cycles_per_bit * rates_bps[k]) ** 3
            if choices[k] == "cloud":
                rates_bps[k] = min(rates_bps[k], spare_link_bps)
                spare_link_bps -= rates_bps[k]
            elif cpu_power_w < spare_power_w:
                spare_power_w -= cpu_power_w
            else:
                rates_bps[k] = np.cbrt(spare_power_w / scenario.kappa) / cycles_per_bit
                spare_power_w = 0
        return rates_bps

    def least_powers_w(self, csi, beam, rates_bps, senders):
        """The users start at their highest powers, and lower them to what their rates need."""
        powers_w = np.zeros(self.scenario.n_users)
        part = self.part_among(np.count_nonzero(rates_bps[senders]))
        for k in senders:
            if rates_bps[k] > 0:
                powers_w[k] = self.most_power_w(k, part)

        def lower(k, echo, interfering_w):
            needed_w = self.needed_sinr(rates_bps[k], part) / self.sinr_per_watt(csi, echo, interfering_w, senders, k)
            powers_w[k] = min(powers_w[k], needed_w)

        if ref.share_heard_by_radar(self.scenario) == 0:
            echo = ref.echo(csi.angles_deg, csi.echo_gain, beam)
            for k in senders:
                lower(k, echo, powers_w)
            return powers_w

        full_power_beam = unit(beam) * np.sqrt(self.scenario.bs_power_w)
        echo = ref.echo(csi.angles_deg, csi.echo_gain, full_power_beam)
        if self.scenario.access == "sdma":
            for _ in range(10):
                last_round_w = powers_w.copy()
                for k in senders:
                    lower(k, echo, last_round_w)
            return powers_w

        for _ in range(30):
            last_round_w = powers_w.copy()
            for k in senders:
                lower(k, echo, powers_w)
            if (powers_w >= 0.9999 * last_round_w).all():
                break
        return powers_w

    def carried_rates_bps(self, truth, plan):
        """The planned rates, as far as the true uplinks and the true cloud link carry them."""
        rates_bps = plan.rates_bps.copy()
        echo = ref.echo(truth.angles_deg, truth.echo_gain, plan.beam)
        part = self.part_among(np.count_nonzero(plan.powers_w))
        for k in plan.senders:
            sinr = plan.powers_w[k] * self.sinr_per_watt(truth, echo, plan.powers_w, plan.senders, k)
            rates_bps[k] = min(rates_bps[k], part.share * self.bandwidth_hz * np.log2(1 + part.gain * sinr))
        to_cloud = [k for k in plan.senders if plan.choices[k] == "cloud"]
        link_bps = self.bandwidth_hz * np.log2(1 + ref.cloud_snr(truth.cloud, plan.beam, self.scenario.noise_w))
        sent_bps = rates_bps[to_cloud].sum()
        if sent_bps > link_bps:
            rates_bps[to_cloud] *= link_bps / sent_bps
        return rates_bps

    def play(self, truth, plan):
        """Apply the plan to the true channels, and move the queues and batteries on by one slot."""
        rates_bps = self.carried_rates_bps(truth, plan)
        on_time_bits, late_bits, latency_slots = np.zeros((3, self.scenario.n_users))
        part = self.part_among(np.count_nonzero(plan.powers_w))
        for k, queue in enumerate(self.queues):
            choice = plan.choices[k]
            spent_w = part.airtime * plan.powers_w[k]
            if choice == "drop":
                late_bits[k] += queue.pop(0).size_bits
            elif choice != "wait":
                task = queue[0]
                task.tier = choice
                task.unfinished_bits -= rates_bps[k] * self.slot_s
                if choice == "local":
                    spent_w += self.tasks.user_kappa * (task.cycles_per_bit * rates_bps[k]) ** 3
                if task.unfinished_bits <= 1e-7 * task.size_bits:
                    latency_slots[k] = task.age_slots + self.delay_slots(choice)
                    on_time_bits[k] = queue.pop(0).size_bits
            late_bits[k] += self.age_tasks(queue)
            gained_j = (self.tasks.recharge_w - spent_w) * self.slot_s
            self.energy_j[k] = min(self.energy_j[k] + gained_j, self.tasks.battery_j)
        sensing_sinr = ref.sensing_sinr(*ref.sensing_inputs(self.scenario, truth, plan.beam, plan.powers_w))
        return SlotResult(rates_bps, on_time_bits, late_bits, latency_slots, sensing_sinr)

    def age_tasks(self, queue):
        """Make each task a slot older, and remove the late ones. Returns their bits."""
        late_bits = 0
        remaining = []
        for task in queue:
            task.slots_left -= 1
            task.age_slots += 1
            if self.usable_slots(task, task.tier) < 1:
                late_bits += task.size_bits
            else:
                remaining.append(task)
        queue[:] = remaining
        return late_bits

    def arrive(self, arrived_mbit, after):
        """Add the tasks that the env drew, which its next channels show. Returns the bits that found a full queue."""
        lost_bits = np.zeros(len(arrived_mbit))
        for k in np.flatnonzero(arrived_mbit):
            size_bits = 1e6 * arrived_mbit[k]
            place = len(self.queues[k])
            if place == self.tasks.queue_length:
                lost_bits[k] = size_bits
            else:
                cycles_per_bit = after.task_cycles_per_bit[k, place]
                slots_left = after.task_slots_left[k, place]
                self.queues[k].append(Task(size_bits, cycles_per_bit, slots_left, unfinished_bits=size_bits))
        return lost_bits
