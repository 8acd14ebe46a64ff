"""The rule of `priced`: shadow prices on energy, the base station's power, time and the uplink."""

import math

from baselines.schedulers.admission import (
    REFUSED,
    Candidate,
    Rating,
    Slots,
    queued_mbit,
    typical_task_mbit,
    user_share,
)
from baselines.schedulers.options import PricedOptions
from jcsmc_gym.compiling import kernel, layout_of
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.tasks.needs import Load, used_share, with_task
from jcsmc_gym.tasks.slot import CLOUD, LOCAL, WAIT

_OPTION = layout_of(*PricedOptions.model_fields)
_MOST_USED_SHARE = 1.5  # of the base station's budget; a higher one changes neither a price nor a speed
_TYPICAL_CLOUD_SNR = 20.0
_LOG_FLOOR = 0.01  # added to a ratio that may be 0, before its logarithm is taken


@kernel
def priced_rating(options: Real, slots: Slots, load: Load, candidate: Candidate) -> Rating:
    """The merit is what the task is worth at the tier. A tier is refused unless that is more than 0."""
    _, _, task, tier, need = candidate
    starts_locally = tier == LOCAL and task.tier == WAIT
    if starts_locally and user_share(need) > options[_OPTION.local_limit]:
        return REFUSED

    worth = _worth(options, slots, load, candidate)
    if not worth > 0:
        return REFUSED

    if tier == LOCAL:
        return Rating(worth, _local_speed(options, slots, candidate))
    load_with_task = with_task(load, task, tier, need)
    return Rating(worth, _offloaded_speed(options, slots, load_with_task, candidate))


@kernel
def _worth(options: Real, slots: Slots, load: Load, candidate: Candidate) -> float:
    """A task's size less the price of all that it would use at a tier, in typical tasks."""
    system, tasks, state, _ = slots
    i, k, task, tier, need = candidate
    typical_mbit = typical_task_mbit(tasks)
    battery_fill = task.energy_j / tasks.battery_j
    used = min(used_share(system, load), _MOST_USED_SHARE)
    energy_price = options[_OPTION.energy_price] * math.exp(-options[_OPTION.energy_price_battery] * battery_fill)
    budget_price = options[_OPTION.budget_price] * math.exp(options[_OPTION.budget_price_load] * used)

    cost = energy_price * need.user_w * tasks.slot_s * need.slots / tasks.battery_j
    cost += budget_price * need.bs_w * need.slots / (load.budget_w + TINY)
    cost += options[_OPTION.delay_price] * queued_mbit(state, i, k) / typical_mbit * user_share(need) * need.slots
    if tier != LOCAL:
        cost += options[_OPTION.uplink_price] * load.n_sending * task.unfinished_mbit / typical_mbit
    if tier == CLOUD:
        cost += options[_OPTION.cloud_cost] * task.unfinished_mbit / typical_mbit
    return task.size_mbit / typical_mbit - cost


@kernel
def _local_speed(options: Real, slots: Slots, candidate: Candidate) -> float:
    """A local task's speed, whose logarithm is linear in what should make it hurry or spare its battery."""
    i, k, task, _, need = candidate
    backlog = queued_mbit(slots.state, i, k) / typical_task_mbit(slots.tasks)
    battery_fill = task.energy_j / slots.tasks.battery_j
    log_need = math.log(user_share(need) + _LOG_FLOOR)

    log_speed = options[_OPTION.local] + options[_OPTION.local_backlog] * backlog
    log_speed += options[_OPTION.local_battery] * battery_fill
    log_speed += options[_OPTION.local_need] * log_need
    return math.exp(log_speed)


@kernel
def _offloaded_speed(options: Real, slots: Slots, load: Load, candidate: Candidate) -> float:
    """An offloaded task's speed, whose logarithm is linear also in the state of the links and of the budget."""
    system, tasks, state, outlook = slots
    i, k, task, tier, need = candidate
    backlog = queued_mbit(state, i, k) / typical_task_mbit(tasks)
    battery_fill = task.energy_j / tasks.battery_j
    gain = outlook.gain[i, k] + TINY
    log_need = math.log(user_share(need) + _LOG_FLOOR)
    log_fading = math.log(gain / outlook.mean_gain[i, k] + _LOG_FLOOR)
    log_interference = math.log(outlook.shared_gain[i, k] / gain + _LOG_FLOOR)
    log_budget_share = math.log(max(need.bs_w, 0.0) / (load.budget_w + TINY) + _LOG_FLOOR)

    log_speed = options[_OPTION.sent] + options[_OPTION.sent_backlog] * backlog
    log_speed += options[_OPTION.sent_battery] * battery_fill + options[_OPTION.sent_need] * log_need
    log_speed += options[_OPTION.sent_fading] * log_fading
    log_speed += options[_OPTION.sent_interference] * log_interference
    log_speed += options[_OPTION.sent_load] * min(used_share(system, load), _MOST_USED_SHARE)
    log_speed += options[_OPTION.sent_budget] * log_budget_share
    log_speed += options[_OPTION.sent_slots] * math.log(need.slots)
    if tier == CLOUD:
        cloud_snr = (load.plane.along**2 + load.plane.across**2) * load.budget_w
        log_speed += options[_OPTION.sent_cloud]
        log_speed += options[_OPTION.sent_cloud_fading] * math.log(cloud_snr / _TYPICAL_CLOUD_SNR + _LOG_FLOOR)
    return math.exp(log_speed)
