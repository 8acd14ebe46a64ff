"""Max-weight (drift-plus-penalty) scheduling of tasks with deadlines."""

import math

from baselines.schedulers.admission import (
    Slots,
    expected_gain,
    fits,
    is_open,
    lower_speeds,
    queued_mbit,
    refusal,
)
from baselines.schedulers.options import MaxWeightOptions
from jcsmc_gym.compiling import entry, layout_of
from jcsmc_gym.physics.algebra import TINY, Indices, Real
from jcsmc_gym.tasks.actions import FASTEST
from jcsmc_gym.tasks.dynamics import first_task
from jcsmc_gym.tasks.needs import load_at, need_of, with_task
from jcsmc_gym.tasks.slot import N_TIERS

_OPTION = layout_of(*MaxWeightOptions.model_fields)
_SPEED_STEP = 1.2


@entry
def max_weight(options: Real, slots: Slots, choice: Indices, speed: Real) -> None:
    """Each task takes the tier and the speed that maximise this slot's w·bits − prices·energy.

    w = 1 + backlog_weight·(the user's bits, in typical tasks) + urgency_weight/(the slots left)
    The user's price is base_price + energy_price·(1 − the battery's fill), in typical tasks for a full battery. The
    base station's is budget_price, in typical tasks for its whole budget in one slot. Admission control comes first,
    because the bits of a task that cannot finish are worth nothing.
    """
    system, tasks, state, outlook = slots
    typical_mbit = (tasks.size_range_mbit[0] + tasks.size_range_mbit[1]) / 2
    for i in range(len(choice)):
        load = load_at(outlook, i)
        bs_price = options[_OPTION.budget_price] / (load.budget_w + TINY)
        for later in range(choice.shape[1]):
            k = outlook.order[i, -1 - later]
            task = first_task(state, i, k)
            if task.size_mbit == 0:
                continue
            backlog = (task.unfinished_mbit + queued_mbit(state, i, k)) / typical_mbit
            weight = 1 + options[_OPTION.backlog_weight] * backlog + options[_OPTION.urgency_weight] / task.slots_left
            price = options[_OPTION.base_price] + options[_OPTION.energy_price] * (1 - task.energy_j / tasks.battery_j)
            gain, most_w = expected_gain(options, outlook, i, k), outlook.most_w[i, k]
            choice[i, k], best_value, new_load = refusal(state, i, k), -math.inf, load
            for tier in range(N_TIERS):
                if not is_open(tasks, task, tier):
                    continue
                least = need_of(system, tasks, load, task, tier, 1.0, gain, most_w)
                tried, last_value = options[_OPTION.least_speed], -math.inf
                while tried <= FASTEST and fits(options, system, load, task, tier, least):
                    need = need_of(system, tasks, load, task, tier, tried, outlook.shared_gain[i, k], most_w)
                    value = weight * need.rate_mbps * tasks.slot_s / typical_mbit - bs_price * need.bs_w
                    value -= price * need.user_w * tasks.slot_s / tasks.battery_j
                    if value <= last_value or (need.power_share > 1 and last_value > -math.inf):
                        break  # the value is concave in the speed
                    if value > best_value:
                        choice[i, k], speed[i, k], best_value = tier, tried, value
                        new_load = with_task(load, task, tier, least)
                    tried, last_value = tried * _SPEED_STEP, value
            load = new_load
        lower_speeds(options, slots, i, load, choice[i], speed[i])
