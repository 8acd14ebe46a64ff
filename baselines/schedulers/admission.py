"""What the schedulers with admission control share."""

import math
from typing import NamedTuple

from baselines.schedulers.options import AdmissionOptions
from jcsmc_gym.beamforming.matched import matched_power_w
from jcsmc_gym.compiling import kernel, layout_of
from jcsmc_gym.physics.algebra import TINY, Indices, Real
from jcsmc_gym.physics.state import System
from jcsmc_gym.tasks.dynamics import FirstTask, TaskParameters, TaskState, first_task, usable_slots
from jcsmc_gym.tasks.needs import Load, Need, Outlook, just_in_time_mbps, used_share
from jcsmc_gym.tasks.slot import BS, CLOUD, DROP, LOCAL, WAIT, computing_power_w

_OPTION = layout_of(*AdmissionOptions.model_fields)  # they come first among every such scheduler's options
_HALVINGS = 6


class Slots(NamedTuple):
    """All that a scheduler knows of a batch of slots."""

    system: System
    tasks: TaskParameters
    state: TaskState
    outlook: Outlook


@kernel
def expected_gain(options: Real, outlook: Outlook, i: int, k: int) -> float:
    """The uplink's gain over the next slots: between the mean and the current one, less part of the interference."""
    gain, mean_gain = outlook.gain[i, k] + TINY, outlook.mean_gain[i, k]
    fading, interference = math.log(gain / mean_gain), math.log(outlook.shared_gain[i, k] / gain + 1e-6)
    return mean_gain * math.exp(
        options[_OPTION.fading_weight] * fading + options[_OPTION.interference_weight] * interference
    )


@kernel
def is_open(tasks: TaskParameters, task: FirstTask, tier: int) -> bool:
    return (task.tier == WAIT or task.tier == tier) and usable_slots(tasks, task.slots_left, tier) > 0


@kernel
def user_share(need: Need) -> float:
    return max(need.power_share, need.energy_share)


@kernel
def fits(options: Real, system: System, load: Load, task: FirstTask, tier: int, need: Need) -> bool:
    """Admission control, on the need at the just-in-time rate. A started task is given up only if it is hopeless."""
    if task.tier != WAIT:
        return max(user_share(need), need.bs_w / (load.budget_w + TINY)) <= options[_OPTION.keep_limit]
    budget_share = used_share(system, load) + need.bs_w / (load.budget_w + TINY)
    has_room = tier == LOCAL or budget_share <= options[_OPTION.budget_limit]
    return has_room and user_share(need) <= options[_OPTION.start_limit]


@kernel
def queued_mbit(state: TaskState, i: int, k: int) -> float:
    """The tasks behind the first."""
    total_mbit = 0.0
    for q in range(1, state.task_mbit.shape[2]):
        total_mbit += state.task_mbit[i, k, q]
    return total_mbit


@kernel
def refusal(state: TaskState, i: int, k: int) -> int:
    """A task that is not served waits for a better slot, unless it holds up another."""
    return DROP if queued_mbit(state, i, k) > 0 else WAIT


@kernel
def lower_speeds(options: Real, slots: Slots, i: int, load: Load, choice: Indices, speed: Real) -> None:
    """Lower offloaded tasks' speeds toward 1 until they fit the budget, so that no early task starves the others."""
    most_w, too_much, enough = options[_OPTION.speed_budget] * load.budget_w, 1.0, 0.0
    if _power_w(slots, i, load, choice, speed, 1.0) <= most_w:
        return
    for _ in range(_HALVINGS):
        kept = (too_much + enough) / 2
        if _power_w(slots, i, load, choice, speed, kept) <= most_w:
            enough = kept
        else:
            too_much = kept
    for k in range(len(choice)):
        speed[k] = _lowered(speed[k], enough) if choice[k] < LOCAL else speed[k]


@kernel
def _lowered(speed: float, kept: float) -> float:
    return min(speed, 1 + kept * (speed - 1))


@kernel
def _power_w(slots: Slots, i: int, load: Load, choice: Indices, speed: Real, kept: float) -> float:
    """Of the beam and the CPU, if each speed keeps this share of its part above 1."""
    tasks, cpu_w, cloud_mbps = slots.tasks, 0.0, 0.0
    for k in range(len(choice)):
        if choice[k] < LOCAL:
            task = first_task(slots.state, i, k)
            rate_mbps = _lowered(speed[k], kept) * just_in_time_mbps(tasks, task, choice[k])
            rate_mbps = min(rate_mbps, task.unfinished_mbit / tasks.slot_s)
            cpu_w += computing_power_w(tasks.bs_kappa, task.cycles_per_bit, rate_mbps) if choice[k] == BS else 0.0
            cloud_mbps += rate_mbps if choice[k] == CLOUD else 0.0
    return cpu_w + matched_power_w(slots.system, load.plane, cloud_mbps)
