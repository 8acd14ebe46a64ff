"""The tasks and batteries from which a user starts an episode. They must be a state that the rules can go on from."""

import numpy as np

from jcsmc_gym.channels import TASK_FIELDS, Channels, fields_of
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.state_fields import checked_field, require
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.tasks.arrivals import CYCLES_LIMITS, SIZE_LIMITS_MBIT
from jcsmc_gym.tasks.dynamics import FINISHED_SHARE
from jcsmc_gym.tasks.slot import CLOUD, WAIT

_NEEDED = ("task_mbit", "task_cycles_per_bit", "task_slots_left")
# For a place that holds a task. They are the limits of the scenario's own fields.
_RANGES = {
    "task_mbit": SIZE_LIMITS_MBIT,
    "task_cycles_per_bit": CYCLES_LIMITS,
    "task_slots_left": (1, 1000),
    "task_age_slots": (1, 1000),
}


def checked_tasks(scenario: Scenario, channels: Channels) -> dict[str, Real]:
    """The fields of `TaskState` that the channels give. The batteries and the tasks may be given without each other."""
    assert scenario.tasks is not None
    state = {}
    given = set(fields_of(channels, TASK_FIELDS))
    if "user_energy_j" in given:
        state["user_energy_j"] = checked_field(channels, "user_energy_j", (scenario.n_users,), scenario.tasks.battery_j)
    if given - {"user_energy_j"}:
        missing = [name for name in _NEEDED if name not in given]
        if missing:
            raise InputError(f"{', '.join(missing)}: missing; to give tasks, expected all of {', '.join(_NEEDED)}")
        queues = _checked_queues(channels, (scenario.n_users, scenario.tasks.queue_length))
        state |= queues
        state |= _checked_progress(channels, queues, scenario.tasks.cloud_delay_slots)
    return state


def _checked_queues(channels: Channels, places: tuple[int, int]) -> dict[str, Real]:
    """The fields that have a value for each place of a queue. Tasks without an age have just arrived."""
    queues = {}
    for name in fields_of(channels, _RANGES):
        _, highest = _RANGES[name]
        queues[name] = checked_field(channels, name, places, highest)
    size_mbit = queues["task_mbit"]
    has_task = size_mbit > 0
    queues.setdefault("task_age_slots", has_task.astype(float))

    follows_a_gap = has_task[..., 1:] & ~has_task[..., :-1]
    require("task_mbit", size_mbit[..., 1:], ~follows_a_gap, "0 behind an empty place, since tasks move up")
    for name, values in queues.items():
        lowest, _ = _RANGES[name]
        require(name, values, ~has_task | (values >= lowest), f"at least {lowest:g} for each task")
        require(name, values, has_task | (values == 0), "0 where task_mbit is 0")
    for name in ("task_slots_left", "task_age_slots"):
        require(name, queues[name], queues[name] % 1 == 0, "whole numbers")
    return queues


def _checked_progress(channels: Channels, queues: dict[str, Real], cloud_delay_slots: int) -> dict[str, Real]:
    """The tier and the unfinished bits of each user's first task, which by default has not started."""
    size_mbit = queues["task_mbit"][..., 0]
    users = size_mbit.shape[-1:]
    tier = np.full(size_mbit.shape, float(WAIT))
    if channels.task_tier is not None:
        tier = checked_field(channels, "task_tier", users, WAIT)
    unfinished_mbit = size_mbit
    if channels.unfinished_mbit is not None:
        unfinished_mbit = checked_field(channels, "unfinished_mbit", users, np.inf)

    has_started = tier != WAIT
    require("task_tier", tier, tier % 1 == 0, "Schedule.BS, CLOUD, LOCAL or WAIT")
    require("task_tier", tier, ~has_started | (size_mbit > 0), f"Schedule.WAIT ({WAIT}) for a user with no task")

    is_whole = unfinished_mbit == size_mbit
    is_part = (unfinished_mbit >= FINISHED_SHARE * size_mbit) & (unfinished_mbit < size_mbit)
    expected = "the first task's task_mbit, or a part of it if task_tier says that it has started (or None for all)"
    require("unfinished_mbit", unfinished_mbit, is_whole | (has_started & is_part), expected)

    slots_left = queues["task_slots_left"][..., 0]
    can_finish = (tier != CLOUD) | (slots_left > cloud_delay_slots)
    require("task_slots_left", slots_left, can_finish, f"more than the delay of {cloud_delay_slots} for a cloud task")
    return {"unfinished_mbit": unfinished_mbit, "task_tier": tier}
