"""The loop that `edf`, `max-weight` and `priced` share. They differ only in the rule by which they rate a tier."""

from baselines.schedulers.admission import (
    REFUSED,
    Candidate,
    Rating,
    Slots,
    expected_gain,
    fits,
    is_open,
    lower_speeds,
    queued_mbit,
)
from baselines.schedulers.edf import edf_rating
from baselines.schedulers.max_weight import max_weight_rating
from baselines.schedulers.priced import priced_rating
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.tasks.dynamics import TaskState, first_task
from jcsmc_gym.tasks.needs import Load, load_at, need_of, with_task
from jcsmc_gym.tasks.slot import DROP, N_TIERS, WAIT

# The rules. They are numbers, because compiled code that is given a function cannot be kept on disk.
EDF = 0
MAX_WEIGHT = 1
PRICED = 2


@entry
def admit_by_deadline(rule: int, options: Real, slots: Slots, choice: Indices, speed: Real) -> None:
    """From the earliest deadline on, give each task the tier that the rule rates highest among those that it fits.

    `choice` and `speed` have the shape (slots, K). The entries of users without a task are left as they are.
    """
    for i in range(len(choice)):
        load = load_at(slots.outlook, i)
        for k in slots.outlook.order[i, ::-1]:
            load = _admit(rule, options, slots, i, k, load, choice, speed)
        lower_speeds(options, slots, i, load, choice[i], speed[i])


@kernel
def _admit(rule: int, options: Real, slots: Slots, i: int, k: int, load: Load, choice: Indices, speed: Real) -> Load:
    """Write the choice and the speed of a user's first task, and return the base station's load with it."""
    system, tasks, state, outlook = slots
    task = first_task(state, i, k)
    if task.size_mbit == 0:
        return load

    gain = expected_gain(options, outlook, i, k)
    choice[i, k] = _choice_if_refused(state, i, k)
    best = REFUSED
    new_load = load
    for tier in range(N_TIERS):
        if not is_open(tasks, task, tier):
            continue
        need = need_of(system, tasks, load, task, tier, 1.0, gain, outlook.most_w[i, k])
        if not fits(options, system, load, task, tier, need):
            continue
        rating = _rating(rule, options, slots, load, Candidate(i, k, task, tier, need))
        if rating.merit > best.merit:
            best = rating
            choice[i, k] = tier
            new_load = with_task(load, task, tier, need)
    speed[i, k] = best.speed
    return new_load


@kernel
def _rating(rule: int, options: Real, slots: Slots, load: Load, candidate: Candidate) -> Rating:
    if rule == EDF:
        return edf_rating(options, load, candidate)
    if rule == MAX_WEIGHT:
        return max_weight_rating(options, slots, load, candidate)
    return priced_rating(options, slots, load, candidate)


@kernel
def _choice_if_refused(state: TaskState, i: int, k: int) -> int:
    """A task that is not served waits for a better slot, unless it holds up another."""
    if queued_mbit(state, i, k) > 0:
        return DROP
    return WAIT
