"""One slot of docs/tasks.md, slowly: lists of tasks, N×N matrices, and searches in place of closed forms."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from jcsmc_gym.physics import reference as ref

CHOICES = ["bs", "cloud", "local", "wait", "drop"]


@dataclass
class Task:
    size: float  # bits
    cycles: float
    slots_left: int
    unfinished: float
    age: int = 1
    tier: str | None = None


def unit(vector):
    return vector / np.linalg.norm(vector)


class PlainTasks:
    def __init__(self, scenario):
        self.scenario, self.tasks, self.users = scenario, scenario.tasks, range(scenario.n_users)
        self.slot_s, self.bandwidth = scenario.slot_ms / 1e3, scenario.bandwidth_mhz * 1e6
        self.queues, self.energy = [[] for _ in self.users], np.full(scenario.n_users, self.tasks.battery_j / 2)

    def usable(self, task, tier):
        return task.slots_left - self.tasks.cloud_delay_slots * (tier == "cloud")

    def needed_sinr(self, rate):
        return self.margin * (2 ** (rate / self.bandwidth) - 1)

    def capacity(self, snr):
        return self.bandwidth * np.log2(1 + snr / self.margin)

    def most_power(self, k):
        return min(self.scenario.user_power_w, self.energy[k] / self.slot_s)

    def wanted(self, csi, entries, k):
        if not self.queues[k]:
            return "wait", 0
        if entries[3] > 0.9:
            return "drop" if entries[4] > 0.9 else "wait", 0
        task = self.queues[k][0]
        choice = task.tier or CHOICES[np.argmax(entries[:3])]
        usable, speed = self.usable(task, choice), 2 ** (2 * entries[5] + 0.5)
        rate = (usable > 0) * (min(speed / usable, 1) if usable > 1 else 1) * task.unfinished / self.slot_s
        if choice == "local":
            by_battery = np.cbrt(self.energy[k] / (self.tasks.user_kappa * self.slot_s))
            return choice, min(rate, min(self.tasks.user_cpu_ghz * 1e9, by_battery) / task.cycles)
        snr = self.most_power(k) * np.linalg.norm(csi.uplink[k]) ** 2 / self.scenario.noise_w
        return choice, min(rate, self.capacity(snr))

    def least_power(self, csi, direction):
        def excess(power):
            sinr = ref.sensing_sinr(*ref.sensing_inputs(self.scenario, csi, np.sqrt(power) * direction))
            return sinr / (self.margin * 10 ** (self.scenario.min_sensing_sinr_db / 10)) - 1

        return brentq(excess, 0, 1e3, xtol=1e-15)

    def matched_beam(self, csi, suppression, share, cloud_rate):
        """None if it would have to be rotated, which the tests of the structured beamformer cover."""
        target, *clutter = (ref.steering_vector(angle, self.scenario.n_antennas) for angle in csi.angles_deg)
        alike = unit(
            sum(gain * np.vdot(target, a) * a for gain, a in zip(csi.echo_gain[1:], clutter, strict=True)).conj()
        )
        first, second = (each - suppression * np.vdot(alike, each) * alike for each in (target.conj(), csi.cloud))
        first = unit(first)
        second = unit(second - np.vdot(first, second) * first)
        a, b = np.vdot(csi.cloud, first), np.vdot(csi.cloud, second)
        budget, sensing = self.scenario.bs_power_w, self.least_power(csi, first)

        def best_at(power):
            def loss(x):
                return -x * abs(a) - np.sqrt(max(power - x * x, 0)) * abs(b)

            ends = np.sqrt(sensing), np.sqrt(power)
            x = min(*ends, minimize_scalar(loss, bounds=ends, options={"xatol": 1e-12}).x, key=loss)
            return x, np.sqrt(max(power - x * x, 0)), -loss(x)

        needed = np.sqrt(self.scenario.noise_w * self.needed_sinr(cloud_rate))
        power = sensing + 0.9 * share * (budget - sensing)
        if sensing > budget:
            return None
        if best_at(sensing)[2] >= needed:
            power = sensing
        elif best_at(power)[2] > needed:
            power = brentq(lambda power: best_at(power)[2] - needed, sensing, power, xtol=1e-15)
        x, y, _ = best_at(power)
        direction = unit(x * first + y * np.exp(1j * np.angle(a / b)) * second)
        power = max(power, self.least_power(csi, direction))
        return np.sqrt(power) * direction if power <= budget else None

    def sinr_per_watt(self, channels, echo, powers, order, k):
        others = ref.interfering_users(self.scenario.access, order[::-1], k)
        covariance = ref.interference_covariance(self.scenario, channels.uplink, powers, others)
        return ref.uplink_sinr(1, channels.uplink[k], echo, covariance)

    def plan(self, csi, user_entries, margin_entry, beam_for):
        """`beam_for` gives the beamformer for the rate that the cloud's tasks want."""
        scenario, self.margin = self.scenario, 10 ** (0.8 * ((margin_entry + 1) / 2) ** 2)
        choices, rates = zip(*(self.wanted(csi, user_entries[k], k) for k in self.users), strict=True)
        rates, sending = np.array(rates, float), [k for k in self.users if choices[k] in ("bs", "cloud")]
        beam = beam_for(sum(rates[k] for k in sending if choices[k] == "cloud"))
        order = sorted(sending, key=lambda k: (self.usable(self.queues[k][0], choices[k]), -k))
        link = self.capacity(ref.cloud_snr(csi.cloud, beam, scenario.noise_w))
        spare = scenario.bs_power_w - np.linalg.norm(beam) ** 2
        for k in order:
            cycles = self.queues[k][0].cycles
            if choices[k] == "cloud":
                rates[k] = min(rates[k], link)
                link -= rates[k]
            elif scenario.kappa * (cycles * rates[k]) ** 3 < spare:
                spare -= scenario.kappa * (cycles * rates[k]) ** 3
            else:
                rates[k], spare = np.cbrt(spare / scenario.kappa) / cycles, 0

        powers, is_noma = np.zeros(scenario.n_users), scenario.access == "noma"
        powers[order] = [self.most_power(k) * (rates[k] > 0) for k in order]
        echo = ref.echo(csi.angles_deg, csi.echo_gain, beam if is_noma else unit(beam) * np.sqrt(scenario.bs_power_w))
        for _ in range(1 if is_noma else 10):
            seen = powers if is_noma else powers.copy()
            for k in order:
                powers[k] = min(powers[k], self.needed_sinr(rates[k]) / self.sinr_per_watt(csi, echo, seen, order, k))
        return choices, rates, powers, order, beam

    def play(self, truth, choices, rates, powers, order, beam):
        """Returns the on-time bits, the late bits and the latency in slots of each user, and the sensing SINR."""
        scenario, echo = self.scenario, ref.echo(truth.angles_deg, truth.echo_gain, beam)
        for k in order:
            sinr = powers[k] * self.sinr_per_watt(truth, echo, powers, order, k)
            rates[k] = min(rates[k], self.bandwidth * np.log2(1 + sinr))
        to_cloud = [k for k in order if choices[k] == "cloud"]
        link = self.bandwidth * np.log2(1 + ref.cloud_snr(truth.cloud, beam, scenario.noise_w))
        rates[to_cloud] *= min(1, link / (rates[to_cloud].sum() or 1))

        on_time, late, latency = np.zeros((3, scenario.n_users))
        for k, queue in enumerate(self.queues):
            spent = powers[k]
            if choices[k] == "drop":
                late[k] += queue.pop(0).size
            elif choices[k] != "wait":
                task = queue[0]
                task.tier, task.unfinished = choices[k], task.unfinished - rates[k] * self.slot_s
                spent += self.tasks.user_kappa * (task.cycles * rates[k]) ** 3 * (task.tier == "local")
                if task.unfinished <= 1e-7 * task.size:
                    latency[k] = task.age + self.tasks.cloud_delay_slots * (task.tier == "cloud")
                    on_time[k] = queue.pop(0).size
            for task in queue:
                task.slots_left, task.age = task.slots_left - 1, task.age + 1
            late[k] += sum(task.size for task in queue if self.usable(task, task.tier) < 1)
            queue[:] = [task for task in queue if self.usable(task, task.tier) >= 1]
            self.energy[k] = min(self.energy[k] + (self.tasks.recharge_w - spent) * self.slot_s, self.tasks.battery_j)
        return on_time, late, latency, ref.sensing_sinr(*ref.sensing_inputs(scenario, truth, beam, powers))

    def arrive(self, arrived_mbit, after):
        """Only the random draws come from the env. Returns the bits that found a full queue."""
        lost = np.zeros(len(arrived_mbit))
        for k in np.flatnonzero(arrived_mbit):
            size, place = 1e6 * arrived_mbit[k], len(self.queues[k])
            if place == self.tasks.queue_length:
                lost[k] = size
            else:
                self.queues[k].append(
                    Task(size, after.task_cycles_per_bit[k, place], after.task_slots_left[k, place], size)
                )
        return lost
