"""Admission and the choice of tiers by shadow prices on energy, the base station's power, time and the uplink."""

import math

from baselines.schedulers.admission import (
    Slots,
    expected_gain,
    fits,
    is_open,
    lower_speeds,
    queued_mbit,
    refusal,
    user_share,
)
from baselines.schedulers.options import PricedOptions
from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.physics.algebra import TINY, Indices, Real
from jcsmc_gym.tasks.dynamics import first_task
from jcsmc_gym.tasks.needs import Load, Need, load_at, need_of, used_share, with_task
from jcsmc_gym.tasks.slot import CLOUD, LOCAL, N_TIERS, WAIT

_OPTION = layout_of(*PricedOptions.model_fields)
_MOST_LOAD = 1.5
_TYPICAL_CLOUD_SNR = 20.0


@kernel
def worth_of(options: Real, slots: Slots, i: int, k: int, load: Load, tier: int, need: Need) -> float:
    """A task's size less the price of all that it would use at a tier, in typical tasks."""
    system, tasks, state, _ = slots
    typical_mbit = (tasks.size_range_mbit[0] + tasks.size_range_mbit[1]) / 2
    fill, used = state.user_energy_j[i, k] / tasks.battery_j, min(used_share(system, load), _MOST_LOAD)
    energy_price = options[_OPTION.energy_price] * math.exp(-options[_OPTION.energy_price_battery] * fill)
    budget_price = options[_OPTION.budget_price] * math.exp(options[_OPTION.budget_price_load] * used)

    cost = energy_price * need.user_w * tasks.slot_s * need.slots / tasks.battery_j
    cost += budget_price * need.bs_w * need.slots / (load.budget_w + TINY)
    cost += options[_OPTION.delay_price] * queued_mbit(state, i, k) / typical_mbit * user_share(need) * need.slots
    if tier != LOCAL:
        cost += options[_OPTION.uplink_price] * load.n_sending * state.unfinished_mbit[i, k] / typical_mbit
    if tier == CLOUD:
        cost += options[_OPTION.cloud_cost] * state.unfinished_mbit[i, k] / typical_mbit
    return state.task_mbit[i, k, 0] / typical_mbit - cost


@kernel
def speed_of(options: Real, slots: Slots, i: int, k: int, load: Load, tier: int, need: Need) -> float:
    """Its logarithm is linear in what should make a task hurry or spare its resources."""
    system, tasks, state, outlook = slots
    backlog = 2 * queued_mbit(state, i, k) / (tasks.size_range_mbit[0] + tasks.size_range_mbit[1])
    fill, log_need = state.user_energy_j[i, k] / tasks.battery_j, math.log(user_share(need) + 0.01)
    if tier == LOCAL:
        total = options[_OPTION.local] + options[_OPTION.local_backlog] * backlog
        return math.exp(total + options[_OPTION.local_battery] * fill + options[_OPTION.local_need] * log_need)

    gain = outlook.gain[i, k] + TINY
    total = options[_OPTION.sent] + options[_OPTION.sent_backlog] * backlog
    total += options[_OPTION.sent_battery] * fill + options[_OPTION.sent_need] * log_need
    total += options[_OPTION.sent_fading] * math.log(gain / outlook.mean_gain[i, k] + 0.01)
    total += options[_OPTION.sent_interference] * math.log(outlook.shared_gain[i, k] / gain + 0.01)
    total += options[_OPTION.sent_load] * min(used_share(system, load), _MOST_LOAD)
    total += options[_OPTION.sent_budget] * math.log(max(need.bs_w, 0.0) / (load.budget_w + TINY) + 0.01)
    total += options[_OPTION.sent_slots] * math.log(need.slots)
    if tier == CLOUD:
        snr = (load.plane.along**2 + load.plane.across**2) * load.budget_w
        total += options[_OPTION.sent_cloud]
        total += options[_OPTION.sent_cloud_fading] * math.log(snr / _TYPICAL_CLOUD_SNR + 0.01)
    return math.exp(total)


@entry
def priced(options: Real, slots: Slots, choice: Indices, speed: Real) -> None:
    """In the order of the deadlines, each task takes the tier at which it is worth most, if that is more than 0."""
    system, tasks, state, outlook = slots
    for i in range(len(choice)):
        load = load_at(outlook, i)
        for later in range(choice.shape[1]):
            k = outlook.order[i, -1 - later]
            task = first_task(state, i, k)
            if task.size_mbit == 0:
                continue
            gain, most_w = expected_gain(options, outlook, i, k), outlook.most_w[i, k]
            choice[i, k], best_worth, new_load = refusal(state, i, k), 0.0, load
            for tier in range(N_TIERS):
                if not is_open(tasks, task, tier):
                    continue
                need = need_of(system, tasks, load, task, tier, 1.0, gain, most_w)
                too_much = tier == LOCAL and task.tier == WAIT and user_share(need) > options[_OPTION.local_limit]
                if too_much or not fits(options, system, load, task, tier, need):
                    continue
                worth = worth_of(options, slots, i, k, load, tier, need)
                if worth > best_worth:
                    choice[i, k], best_worth, new_load = tier, worth, with_task(load, task, tier, need)
                    speed[i, k] = speed_of(options, slots, i, k, new_load, tier, need)
            load = new_load
        lower_speeds(options, slots, i, load, choice[i], speed[i])
