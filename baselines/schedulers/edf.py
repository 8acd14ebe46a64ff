"""Earliest deadline first, with admission control."""

import math

from baselines.schedulers.admission import (
    Slots,
    expected_gain,
    fits,
    is_open,
    lower_speeds,
    refusal,
    user_share,
)
from baselines.schedulers.options import EdfOptions
from jcsmc_gym.compiling import entry, layout_of
from jcsmc_gym.physics.algebra import TINY, Indices, Real
from jcsmc_gym.tasks.dynamics import first_task
from jcsmc_gym.tasks.needs import load_at, need_of, with_task
from jcsmc_gym.tasks.slot import LOCAL, N_TIERS

_OPTION = layout_of(*EdfOptions.model_fields)


@entry
def edf(options: Real, slots: Slots, choice: Indices, speed: Real) -> None:
    """In the order of the deadlines, each task takes the tier that it loads least, among those that it fits."""
    system, tasks, state, outlook = slots
    for i in range(len(choice)):
        load = load_at(outlook, i)
        for later in range(choice.shape[1]):
            k = outlook.order[i, -1 - later]
            task = first_task(state, i, k)
            if task.size_mbit == 0:
                continue
            gain, most_w = expected_gain(options, outlook, i, k), outlook.most_w[i, k]
            choice[i, k], least_share, new_load = refusal(state, i, k), math.inf, load
            for tier in range(N_TIERS):
                if is_open(tasks, task, tier):
                    need = need_of(system, tasks, load, task, tier, 1.0, gain, most_w)
                    share = user_share(need) + options[_OPTION.budget_weight] * need.bs_w / (load.budget_w + TINY)
                    if share < least_share and fits(options, system, load, task, tier, need):
                        choice[i, k], least_share, new_load = tier, share, with_task(load, task, tier, need)
            speed[i, k] = options[_OPTION.local_speed if choice[i, k] == LOCAL else _OPTION.speed]
            load = new_load
        lower_speeds(options, slots, i, load, choice[i], speed[i])
