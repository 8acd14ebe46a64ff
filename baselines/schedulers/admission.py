"""Admission control: whether a task fits a tier, and how the speeds of all tasks are fitted to the budget."""

import math
from typing import NamedTuple

from baselines.schedulers.options import AdmissionOptions
from jcsmc_gym.beamforming.matched import matched_power_w
from jcsmc_gym.compiling import kernel, layout_of
from jcsmc_gym.physics.algebra import TINY, Indices, Real
from jcsmc_gym.physics.state import System
from jcsmc_gym.tasks.dynamics import FirstTask, TaskParameters, TaskState, first_task, usable_slots
from jcsmc_gym.tasks.needs import Load, Need, Outlook, just_in_time_mbps, used_share
from jcsmc_gym.tasks.slot import BS, LOCAL, WAIT, computing_power_w

_OPTION = layout_of(*AdmissionOptions.model_fields)  # they come first among every such scheduler's options
_BISECTIONS = 6


class Slots(NamedTuple):
    """All that a scheduler knows of a batch of slots. Throughout, `i` is a slot's index and `k` a user's."""

    system: System
    tasks: TaskParameters
    state: TaskState
    outlook: Outlook


class Candidate(NamedTuple):
    """A user's first task at a tier that it fits."""

    i: int
    k: int
    task: FirstTask
    tier: int
    need: Need  # at the just-in-time rate


class Rating(NamedTuple):
    """What a scheduler's rule makes of a candidate. A task takes the tier with the highest merit."""

    merit: float
    speed: float  # as a multiple of the just-in-time rate


REFUSED = Rating(-math.inf, 1.0)


@kernel
def expected_gain(options: Real, outlook: Outlook, i: int, k: int) -> float:
    """The uplink's gain over the next slots: between the mean and the current one, less part of the interference."""
    gain = outlook.gain[i, k] + TINY
    mean_gain = outlook.mean_gain[i, k]
    fading = math.log(gain / mean_gain)
    interference = math.log(outlook.shared_gain[i, k] / gain + 1e-6)
    exponent = options[_OPTION.fading_weight] * fading + options[_OPTION.interference_weight] * interference
    return mean_gain * math.exp(exponent)


@kernel
def is_open(tasks: TaskParameters, task: FirstTask, tier: int) -> bool:
    """Whether the task has not started at another tier, and has time left at this one."""
    may_take_tier = task.tier == WAIT or task.tier == tier
    return may_take_tier and usable_slots(tasks, task.slots_left, tier) > 0


@kernel
def user_share(need: Need) -> float:
    """The share that a task takes of the user's power or of its energy, whichever is larger."""
    return max(need.power_share, need.energy_share)


@kernel
def fits(options: Real, system: System, load: Load, task: FirstTask, tier: int, need: Need) -> bool:
    """Whether the need at the just-in-time rate is within the limits. A started task is given up only if hopeless."""
    budget_share = need.bs_w / (load.budget_w + TINY)
    if task.tier != WAIT:
        return max(user_share(need), budget_share) <= options[_OPTION.keep_limit]
    has_room = tier == LOCAL or used_share(system, load) + budget_share <= options[_OPTION.budget_limit]
    return has_room and user_share(need) <= options[_OPTION.start_limit]


@kernel
def queued_mbit(state: TaskState, i: int, k: int) -> float:
    """The total size of a user's tasks behind the first."""
    total_mbit = 0.0
    for place in range(1, state.task_mbit.shape[2]):
        total_mbit += state.task_mbit[i, k, place]
    return total_mbit


@kernel
def typical_task_mbit(tasks: TaskParameters) -> float:
    return (tasks.size_range_mbit[0] + tasks.size_range_mbit[1]) / 2


@kernel
def lower_speeds(options: Real, slots: Slots, i: int, load: Load, choice: Indices, speed: Real) -> None:
    """Lower offloaded tasks' speeds toward 1 until they fit the budget, so that no early task starves the others."""
    most_w = options[_OPTION.speed_budget] * load.budget_w
    if _bs_power_w(slots, i, load, choice, speed, 1.0) <= most_w:
        return

    fitting_share = 0.0
    excessive_share = 1.0
    for _ in range(_BISECTIONS):
        kept_share = (excessive_share + fitting_share) / 2
        if _bs_power_w(slots, i, load, choice, speed, kept_share) <= most_w:
            fitting_share = kept_share
        else:
            excessive_share = kept_share

    for k in range(len(choice)):
        if _is_offloaded(choice[k]):
            speed[k] = _lowered(speed[k], fitting_share)


@kernel
def _is_offloaded(choice: int) -> bool:
    return choice < LOCAL  # the base station and the cloud come first


@kernel
def _lowered(speed: float, kept_share: float) -> float:
    """The speed with only this share of its part above 1."""
    return min(speed, 1 + kept_share * (speed - 1))


@kernel
def _bs_power_w(slots: Slots, i: int, load: Load, choice: Indices, speed: Real, kept_share: float) -> float:
    """The power of the beam and the CPU, if each speed keeps this share of its part above 1."""
    tasks = slots.tasks
    cpu_w = 0.0
    cloud_mbps = 0.0
    for k in range(len(choice)):
        if not _is_offloaded(choice[k]):
            continue
        task = first_task(slots.state, i, k)
        wanted_mbps = _lowered(speed[k], kept_share) * just_in_time_mbps(tasks, task, choice[k])
        rate_mbps = min(wanted_mbps, task.unfinished_mbit / tasks.slot_s)
        if choice[k] == BS:
            cpu_w += computing_power_w(tasks.bs_kappa, task.cycles_per_bit, rate_mbps)
        else:
            cloud_mbps += rate_mbps
    return cpu_w + matched_power_w(slots.system, load.plane, cloud_mbps)
