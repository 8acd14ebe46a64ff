"""The rule of `max-weight`: drift-plus-penalty scheduling of tasks with deadlines."""

import math

from baselines.schedulers.admission import REFUSED, Candidate, Rating, Slots, queued_mbit, typical_task_mbit
from baselines.schedulers.options import MaxWeightOptions
from jcsmc_gym.compiling import kernel, layout_of
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.tasks.actions import FASTEST
from jcsmc_gym.tasks.needs import Load, need_of

_OPTION = layout_of(*MaxWeightOptions.model_fields)
_SPEED_STEP = 1.2


@kernel
def max_weight_rating(options: Real, slots: Slots, load: Load, candidate: Candidate) -> Rating:
    """The merit is this slot's w·bits − prices·energy, at the speed that maximises it.

    w = 1 + backlog_weight·(the user's bits, in typical tasks) + urgency_weight/(the slots left)
    The user's price is base_price + energy_price·(1 − the battery's fill), in typical tasks for a full battery. The
    base station's is budget_price, in typical tasks for its whole budget in one slot. Admission control comes first,
    because the bits of a task that cannot finish are worth nothing.
    """
    system, tasks, state, outlook = slots
    i, k, task, tier, _ = candidate
    typical_mbit = typical_task_mbit(tasks)
    backlog = (task.unfinished_mbit + queued_mbit(state, i, k)) / typical_mbit
    weight = 1 + options[_OPTION.backlog_weight] * backlog + options[_OPTION.urgency_weight] / task.slots_left
    battery_fill = task.energy_j / tasks.battery_j
    user_price = options[_OPTION.base_price] + options[_OPTION.energy_price] * (1 - battery_fill)
    bs_price = options[_OPTION.budget_price] / (load.budget_w + TINY)

    best = REFUSED
    previous_value = -math.inf
    speed = options[_OPTION.least_speed]
    while speed <= FASTEST:
        need = need_of(system, tasks, load, task, tier, speed, outlook.shared_gain[i, k], outlook.most_w[i, k])
        value = weight * need.rate_mbps * tasks.slot_s / typical_mbit
        value -= bs_price * need.bs_w
        value -= user_price * need.user_w * tasks.slot_s / tasks.battery_j
        if value <= previous_value:  # the value is concave in the speed, so its maximum has been passed
            break
        if need.power_share > 1 and previous_value > -math.inf:  # only the first speed may exceed the user's power
            break
        if value > best.merit:
            best = Rating(value, speed)
        previous_value = value
        speed *= _SPEED_STEP
    return best
