"""One slot of tasks with deadlines, from the schedule to the rates at which the three tiers work."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.slot import DecisionBatch, Info, LinkChange, simulate_batch
from jcsmc_gym.physics.state import BatchArrays, SlotBatch

# What can be chosen for a user's first task. The first three are the tiers, of which the first two need the uplink.
CHOICES = ("bs", "cloud", "local", "wait", "drop")
BS, CLOUD, LOCAL, WAIT, DROP = range(len(CHOICES))
N_TIERS = 3
NOT_STARTED = WAIT  # the tier of a task that has none yet. A task that is paused later keeps its own

_TIER_ROW = layout_of("bs_mbps", "local_mbps", "bs_w", "local_w")
_Values = TypeVar("_Values", float, Real)


class ScheduleBatch(NamedTuple):
    """The decision for each slot of a batch. It is within every budget."""

    beam: Complex  # (slots, N)
    choice: Indices  # (slots, K); a started task that goes on has its own tier here
    rate_mbps: Real  # (slots, K): the most that is computed or sent
    user_power_w: Real  # (slots, K)
    order: Indices  # (slots, K): the users, from the first decoded to the last
    beam_entries: Real  # (slots, 2 or 3): those with which it was planned

    @classmethod
    def waiting(cls, beam: Complex, n_users: int, n_beam_entries: int) -> "ScheduleBatch":
        """With these beamformers, and with every task waiting."""
        n_slots = len(beam)
        return cls(
            beam=beam,
            choice=np.full((n_slots, n_users), WAIT, np.intp),
            rate_mbps=np.zeros((n_slots, n_users)),
            user_power_w=np.zeros((n_slots, n_users)),
            order=np.tile(np.arange(n_users), (n_slots, 1)),
            beam_entries=np.zeros((n_slots, n_beam_entries)),
        )

    def pick(self, index: int) -> "ScheduleBatch":
        """The decision for one slot, as a batch of one."""
        return ScheduleBatch._make(values[index : index + 1] for values in self)


@kernel
def is_tier(choice: int) -> bool:
    """Whether a task with this choice is worked on, and neither waits nor is dropped."""
    return choice < WAIT


@kernel
def is_offloaded(choice: int) -> bool:
    """Whether a task with this choice is sent over the uplink, to the base station or the cloud."""
    return choice < LOCAL


@kernel
def computing_power_w(kappa: float, cycles_per_bit: _Values, rate_mbps: _Values) -> _Values:
    """A CPU's power κ(φr)³ in watts, at the rate r of a task with φ cycles a bit."""
    cycles_hz = cycles_per_bit * rate_mbps * 1e6
    return kappa * cycles_hz * cycles_hz * cycles_hz


@kernel
def computing_rate_mbps(kappa: float, cycles_per_bit: float, power_w: float) -> float:
    """The inverse of `computing_power_w`."""
    cycles_hz = (max(power_w, 0.0) / kappa) ** (1 / 3)
    return cycles_hz / cycles_per_bit / 1e6


def simulate_schedule(truth: SlotBatch, schedule: ScheduleBatch, change_links: LinkChange | None = None) -> Info:
    """Each task gets its planned rate, or as much of it as its links carry. Returns the slot's rates and powers."""
    scenario = truth.scenario
    assert scenario.tasks is not None
    info = _simulate_links(truth, schedule, change_links)

    tiers = np.empty((len(_TIER_ROW), *schedule.choice.shape))
    uplink_mbps = info["uplink_rate_mbps"].reshape(schedule.choice.shape)
    cycles_per_bit = truth.details["task_cycles_per_bit"]
    _compute_each.unchecked(schedule, uplink_mbps, cycles_per_bit, scenario.kappa, scenario.tasks.user_kappa, tiers)

    users = (*truth.shape, scenario.n_users)
    tiers = tiers.reshape(len(_TIER_ROW), *users)
    return info | {
        "choice": schedule.choice.reshape(users).copy(),
        "bs_rate_mbps": tiers[_TIER_ROW.bs_mbps],
        "local_rate_mbps": tiers[_TIER_ROW.local_mbps],
        "cpu_power_w": tiers[_TIER_ROW.bs_w].sum(-1),
        "local_power_w": tiers[_TIER_ROW.local_w],
        USER_POWER: schedule.user_power_w.reshape(users).copy(),
    }


@entry
def _compute_each(
    schedule: ScheduleBatch, uplink_mbps: Real, cycles_per_bit: Real, bs_kappa: float, user_kappa: float, out: Real
) -> None:
    """The rate and the power of each first task at the base station and at its user. They are 0 at another tier."""
    n_slots, n_users = uplink_mbps.shape
    for i in range(n_slots):
        for k in range(n_users):
            bs_mbps = 0.0
            local_mbps = 0.0
            if schedule.choice[i, k] == BS:
                bs_mbps = min(schedule.rate_mbps[i, k], uplink_mbps[i, k])
            elif schedule.choice[i, k] == LOCAL:
                local_mbps = schedule.rate_mbps[i, k]
            out[_TIER_ROW.bs_mbps, i, k] = bs_mbps
            out[_TIER_ROW.local_mbps, i, k] = local_mbps
            out[_TIER_ROW.bs_w, i, k] = computing_power_w(bs_kappa, cycles_per_bit[i, k, 0], bs_mbps)
            out[_TIER_ROW.local_w, i, k] = computing_power_w(user_kappa, cycles_per_bit[i, k, 0], local_mbps)


def _simulate_links(truth: SlotBatch, schedule: ScheduleBatch, change_links: LinkChange | None) -> Info:
    """The links, the sensing SINR and the cloud's rates, from the paper's slot at the schedule's powers and order.

    Only the cloud's tasks offer their bits to that slot. Its CPU gets none, since it knows no task's cycles a bit.
    """
    block, indices, _, budget_w = at_powers(truth, schedule.user_power_w, schedule.order).arrays
    to_cloud_mbps = np.where(schedule.choice == CLOUD, schedule.rate_mbps, 0.0)
    sending = truth._replace(arrays=BatchArrays(block, indices, to_cloud_mbps, budget_w))
    all_to_cloud = DecisionBatch(
        beam=schedule.beam,
        bs_share=np.zeros(schedule.choice.shape),
        cpu_limit_w=np.full(len(schedule.choice), math.inf),
    )
    info = simulate_batch(sending, all_to_cloud, change_links)
    del info["rate_mbps"]  # only finished tasks count, and the workload finds those
    return info
