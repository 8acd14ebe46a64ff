"""One slot of tasks with deadlines, from the decision to the rates at which the three tiers work."""

import math
from typing import Any, NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.slot import DecisionBatch, Info, simulate_batch
from jcsmc_gym.physics.state import SlotBatch

# What can be chosen for a user's first task. The first three are the tiers.
CHOICES = ("bs", "cloud", "local", "wait", "drop")
BS, CLOUD, LOCAL, WAIT, DROP = range(len(CHOICES))
N_TIERS = 3


class ScheduleBatch(NamedTuple):
    """What takes the place of a `DecisionBatch` where there are tasks. It is within every budget."""

    beam: Complex  # (slots, N)
    choice: Indices  # (slots, K); a started task that goes on has its own tier here
    rate_mbps: Real  # (slots, K): the most that is computed or sent
    user_power_w: Real  # (slots, K)
    order: Indices  # (slots, K): the users, from the first decoded to the last

    @classmethod
    def waiting(cls, beam: Complex, n_users: int) -> "ScheduleBatch":
        shape, order = (len(beam), n_users), np.tile(np.arange(n_users), (len(beam), 1))
        return cls(beam, np.full(shape, WAIT, np.intp), np.zeros(shape), np.zeros(shape), order)

    def pick(self, index: int) -> "ScheduleBatch":
        return ScheduleBatch._make(values[index : index + 1] for values in self)


@kernel
def computing_power_w(kappa: float, cycles_per_bit: Real | float, rate_mbps: Real | float) -> Any:
    """κ(φr)³"""
    cycles_hz = cycles_per_bit * rate_mbps * 1e6
    return kappa * cycles_hz * cycles_hz * cycles_hz


@kernel
def computing_rate_mbps(kappa: float, cycles_per_bit: float, power_w: float) -> float:
    """The inverse of `computing_power_w`."""
    return (max(power_w, 0.0) / kappa) ** (1 / 3) / cycles_per_bit / 1e6


def simulate_schedule(batch: SlotBatch, schedule: ScheduleBatch) -> Info:
    """The paper's slot at the schedule's powers and order. Each task gets its rate, or what its links carry."""
    scenario, choice, planned_mbps = batch.scenario, schedule.choice, schedule.rate_mbps
    assert scenario.tasks is not None
    sending = at_powers(batch, schedule.user_power_w, schedule.order)
    # Each task has its own cycles a bit, so the paper's CPU is given nothing, and the CPUs' powers follow below.
    sending = sending._replace(arrays=sending.arrays._replace(demand_mbps=planned_mbps * (choice == CLOUD)))
    info = simulate_batch(sending, DecisionBatch(schedule.beam, np.zeros(choice.shape), np.full(len(choice), math.inf)))
    del info["rate_mbps"]  # only finished tasks count

    users = (*batch.shape, scenario.n_users)
    cycles_per_bit = batch.details["task_cycles_per_bit"][..., 0].reshape(users)
    choice, planned_mbps = choice.reshape(users), planned_mbps.reshape(users)
    bs_mbps = np.minimum(planned_mbps, info["uplink_rate_mbps"]) * (choice == BS)
    local_mbps = planned_mbps * (choice == LOCAL)
    return info | {
        "choice": choice.copy(),
        "bs_rate_mbps": bs_mbps,
        "local_rate_mbps": local_mbps,
        "cpu_power_w": computing_power_w(scenario.kappa, cycles_per_bit, bs_mbps).sum(-1),
        "local_power_w": computing_power_w(scenario.tasks.user_kappa, cycles_per_bit, local_mbps),
        USER_POWER: schedule.user_power_w.reshape(users).copy(),
    }
