"""A binary solver of the paper's problem as a scheduler: it solves each slot alone, with weights for urgency."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.schedulers.options import SlotSolverOptions
from baselines.solvers.options import SolverOptions
from baselines.solvers.problem import Assignment
from baselines.solvers.registry import BY_NAME
from jcsmc_gym.config.scenario import full_powers_w
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.slot import simulate_batch
from jcsmc_gym.physics.state import SlotBatch, repeated
from jcsmc_gym.slot_batches import to_channels, to_slot_batch
from jcsmc_gym.tasks.dynamics import TaskParameters, TaskState
from jcsmc_gym.tasks.slot import BS, CLOUD, DROP, LOCAL, WAIT, computing_power_w


class _Senders(NamedTuple):
    """The users of one slot that offload their task."""

    mask: NDArray[np.bool_]  # (K,); the other fields have an entry for each user that it picks
    cycles_per_bit: Real
    power_w: Real
    weights: Real
    demand_mbps: Real


def solve_each_slot(
    name: str, settings: SolverOptions, options: SlotSolverOptions, batch: SlotBatch, tasks: TaskParameters
) -> tuple[Indices, Real]:
    """The choices and the speeds. The solvers know no local computing, so tasks that fit the user stay there."""
    state = TaskState.of(batch)
    slots_left = state.usable_slots_or_one(tasks, state.task_tier)
    just_in_time_mbps = state.unfinished_mbit / (tasks.slot_s * slots_left)
    cycles_per_bit = state.task_cycles_per_bit[..., 0]
    # What each battery can pay for in every slot until the deadline.
    affordable_w = (state.user_energy_j / tasks.slot_s + tasks.recharge_w * (slots_left - 1)) / slots_left

    local_w = computing_power_w(tasks.user_kappa, cycles_per_bit, just_in_time_mbps)
    most_local_w = np.minimum(affordable_w, tasks.user_kappa * tasks.user_cpu_hz**3)
    fits_user = local_w <= options.local_limit * most_local_w
    is_new = state.task_tier == WAIT
    is_local = (state.task_tier == LOCAL) | (is_new & fits_user)
    is_offloaded = ~is_local & (just_in_time_mbps > 0)

    power_w = np.minimum(affordable_w, full_powers_w(batch.scenario))
    weights = slots_left**-options.urgency
    demand_mbps = np.minimum(options.speed, slots_left) * just_in_time_mbps
    choice = np.full(is_local.shape, LOCAL)
    speed = np.ones(is_local.shape)
    for i, sends in enumerate(is_offloaded):
        if not sends.any():
            continue
        slot = repeated(batch, np.array([i]))._replace(shape=())
        senders = _Senders(sends, cycles_per_bit[i, sends], power_w[i, sends], weights[i, sends], demand_mbps[i, sends])
        at_bs, served_mbps = _solve(name, settings, _slot_of_senders(slot, senders))
        choice[i, sends] = np.where(at_bs, BS, CLOUD)
        speed[i, sends] = served_mbps / just_in_time_mbps[i, sends]

    is_refused = is_new & ~is_local & (speed < options.start_speed)
    holds_up_another = state.task_mbit[..., 1:].any(-1)
    choice_if_refused = np.where(holds_up_another, DROP, WAIT)
    return np.where(is_refused, choice_if_refused, choice), speed


def _slot_of_senders(slot: SlotBatch, senders: _Senders) -> SlotBatch:
    """The paper's problem on this slot's channels, with only the users that send."""
    changes = {
        "n_users": len(senders.cycles_per_bit),
        "cycles_per_bit": senders.cycles_per_bit,
        "user_power_dbm": 30 + 10 * np.log10(np.maximum(senders.power_w, 1e-20)),
        "user_distance_m": 60,  # any one number will do, since the channels hold the real distances
        "tasks": None,
    }
    scenario = slot.scenario.model_copy(update=changes)
    of_all_users = to_channels(slot._replace(details={}))
    channels = replace(
        of_all_users,
        uplink=of_all_users.uplink[senders.mask],
        user_distance_m=of_all_users.user_distance_m[senders.mask],
        weights=senders.weights / senders.weights.max(),
        demand_mbps=senders.demand_mbps,
    )
    return to_slot_batch(scenario, channels, trusted=True)


def _solve(name: str, settings: SolverOptions, slot: SlotBatch) -> tuple[Assignment, Real]:
    """Which users the solver sends to the base station, and the rate in Mbit/s at which each user is served."""
    decisions = BY_NAME[name].decide(slot, binary=True, options=settings).decisions
    outcome = simulate_batch(slot, decisions)
    at_bs = decisions.bs_share[0] > 0.5
    return at_bs, outcome["bs_rate_mbps"] + outcome["cloud_rate_mbps"]
