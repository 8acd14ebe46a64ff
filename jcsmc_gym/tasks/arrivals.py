"""The tasks that arrive in a slot: drawn from the scenario's ranges, or set by a user's extension."""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import entry, layout_of
from jcsmc_gym.config.tasks import Tasks
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import Real

_DRAW = layout_of("arrival", "size", "cycles", "deadline")  # the uniform random numbers that each user takes
# The limits of the scenario's own fields.
SIZE_LIMITS_MBIT = (1e-6, 1e6)
CYCLES_LIMITS = (1e-3, 1e9)


class Arrivals(NamedTuple):
    """Each user's new task. The fields have the shape (envs, K)."""

    size_mbit: Real  # 0 if there is none
    cycles_per_bit: Real
    deadline_slots: Real  # whole numbers


class ArrivalProcess(NamedTuple):
    """The scenario's values as the kernel takes them."""

    probability: Real  # (K,)
    size_range_mbit: tuple[float, float]
    cycles_per_bit_range: tuple[float, float]
    deadline_range_slots: tuple[int, int]

    @classmethod
    def of(cls, tasks: Tasks, n_users: int) -> "ArrivalProcess":
        probability = np.full(n_users, tasks.arrival_probability)
        return cls(probability, tasks.size_range_mbit, tasks.cycles_per_bit_range, tasks.deadline_range_slots)

    def draw(self, n_envs: int, rng: np.random.Generator) -> Arrivals:
        users = (n_envs, len(self.probability))
        arrivals = Arrivals(np.empty(users), np.empty(users), np.empty(users))
        _draw_each.unchecked(self, rng.random((*users, len(_DRAW))), arrivals)
        return arrivals

    def check(self, arrivals: Arrivals) -> None:
        """Refuse tasks that an extension may not set. Where the size is 0, the other fields do not matter."""
        has_task = arrivals.size_mbit != 0
        _check_range("size_mbit", arrivals.size_mbit[has_task], SIZE_LIMITS_MBIT, ", or 0 for no task")
        _check_range("cycles_per_bit", arrivals.cycles_per_bit[has_task], CYCLES_LIMITS)
        deadline_slots = arrivals.deadline_slots[has_task]
        _, longest_slots = self.deadline_range_slots  # it sets an evaluation's warm-up
        way_on = "; for longer ones, raise the scenario's tasks.deadline_range_slots"
        _check_range("deadline_slots", deadline_slots, (1, longest_slots), way_on)
        if (deadline_slots % 1 != 0).any():
            raise InputError("set arrivals['deadline_slots'] to a fraction; expected whole numbers")


def _check_range(name: str, values: Real, limits: tuple[float, float], more: str = "") -> None:
    lowest, highest = limits
    wrong = values[(values < lowest) | (values > highest)]
    if wrong.size:
        raise InputError(f"set arrivals[{name!r}] to {wrong[0]:g}; expected {lowest:g} to {highest:g}{more}")


@entry
def _draw_each(process: ArrivalProcess, uniform: Real, out: Arrivals) -> None:
    least_mbit, most_mbit = process.size_range_mbit
    fewest_cycles, most_cycles = process.cycles_per_bit_range
    shortest_slots, longest_slots = process.deadline_range_slots
    n_deadlines = longest_slots - shortest_slots + 1
    n_envs, n_users = out.size_mbit.shape
    for i in range(n_envs):
        for k in range(n_users):
            draws = uniform[i, k]
            out.size_mbit[i, k] = 0.0
            if draws[_DRAW.arrival] < process.probability[k]:
                out.size_mbit[i, k] = least_mbit + (most_mbit - least_mbit) * draws[_DRAW.size]
            out.cycles_per_bit[i, k] = fewest_cycles * (most_cycles / fewest_cycles) ** draws[_DRAW.cycles]
            out.deadline_slots[i, k] = shortest_slots + math.floor(n_deadlines * draws[_DRAW.deadline])
