"""A binary solver of the paper's problem as a scheduler: it solves each slot alone, with weights for urgency."""

from dataclasses import replace
from typing import Any

import numpy as np

from baselines.schedulers.options import SlotSolverOptions
from baselines.solvers.registry import BY_NAME
from jcsmc_gym.config.scenario import full_powers_w
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.slot import simulate_batch
from jcsmc_gym.physics.state import SlotBatch, repeated
from jcsmc_gym.slot_batches import to_channels, to_slot_batch
from jcsmc_gym.tasks.dynamics import TaskParameters, TaskState
from jcsmc_gym.tasks.slot import BS, CLOUD, DROP, LOCAL, WAIT, computing_power_w


def solve_each_slot(
    name: str, settings: Any, options: SlotSolverOptions, batch: SlotBatch, tasks: TaskParameters
) -> tuple[Indices, Real]:
    """The choices and the speeds. The solvers know no local computing, so tasks that fit the user stay there."""
    state = TaskState.of(batch)
    slots_left = state.usable_slots(tasks, state.task_tier)
    least_mbps = state.unfinished_mbit / (tasks.slot_s * slots_left)
    # What each battery can pay for in every slot until the deadline.
    lasting_w = (state.user_energy_j / tasks.slot_s + tasks.recharge_w * (slots_left - 1)) / slots_left
    local_w = computing_power_w(tasks.user_kappa, state.task_cycles_per_bit[..., 0], least_mbps)
    fits_user = local_w <= options.local_limit * np.minimum(lasting_w, tasks.user_kappa * tasks.user_cpu_hz**3)
    is_new = state.task_tier == WAIT
    is_local = (state.task_tier == LOCAL) | (is_new & fits_user)

    choice, speed = np.full(is_local.shape, LOCAL), np.ones(is_local.shape)
    power_w, weights = np.minimum(lasting_w, full_powers_w(batch.scenario)), slots_left**-options.urgency
    demand_mbps = np.minimum(options.speed, slots_left) * least_mbps
    for i, sends in enumerate(~is_local & (least_mbps > 0)):
        if sends.any():
            users = [values[i, sends] for values in (state.task_cycles_per_bit[..., 0], power_w, weights, demand_mbps)]
            at_bs, served_mbps = _solved(
                name, settings, repeated(batch, np.array([i]))._replace(shape=()), sends, *users
            )
            choice[i, sends], speed[i, sends] = np.where(at_bs, BS, CLOUD), served_mbps / least_mbps[i, sends]
    is_refused = is_new & ~is_local & (speed < options.start_speed)
    holds_up_another = state.task_mbit[..., 1:].any(-1)
    return np.where(is_refused, np.where(holds_up_another, DROP, WAIT), choice), speed


def _solved(
    name: str, settings: Any, slot: SlotBatch, sends: Any, cycles: Real, power_w: Real, weights: Real, demand_mbps: Real
) -> tuple[Any, Real]:
    """The paper's problem for the users that send. Returns which of them go to the base station, and their rates."""
    power_dbm = 30 + 10 * np.log10(np.maximum(power_w, 1e-20))
    users = {"n_users": len(cycles), "cycles_per_bit": cycles, "user_power_dbm": power_dbm, "user_distance_m": 60}
    scenario = slot.scenario.model_copy(update=users | {"tasks": None})
    channels = to_channels(slot._replace(details={}))
    own = {"uplink": channels.uplink[sends], "user_distance_m": channels.user_distance_m[sends]}
    channels = replace(channels, **own, weights=weights / weights.max(), demand_mbps=demand_mbps)
    problem = to_slot_batch(scenario, channels, trusted=True)
    decisions = BY_NAME[name].decide(problem, True, settings).decisions
    outcome = simulate_batch(problem, decisions)
    return decisions.bs_share[0] > 0.5, outcome["bs_rate_mbps"] + outcome["cloud_rate_mbps"]
