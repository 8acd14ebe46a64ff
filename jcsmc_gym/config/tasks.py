"""The `tasks` section of a scenario."""

from typing import Annotated

from pydantic import Field

from jcsmc_gym import limits
from jcsmc_gym.config.fields import AS_IT_IS, LOW_HIGH, Count, Number, PerUser, one_or_each
from jcsmc_gym.config.settings import Settings

_Probability = Annotated[Number, Field(ge=1e-6, le=1)]
_Size = Annotated[Number, Field(ge=1e-6, le=1e6)]
_Cycles = Annotated[Number, Field(ge=1e-3, le=1e9)]
_Deadline = Annotated[Count, Field(ge=1, le=limits.DEADLINE_SLOTS)]


class Tasks(Settings):
    """The `tasks` section of a scenario: indivisible tasks with deadlines, and the users' batteries and CPUs.

    Give it as a mapping, as in `Scenario(tasks={"arrival_probability": 0.05})`. docs/tasks.md has the equations.

    Attributes:
        arrival_probability: The chance that a task arrives at a user in a slot, one for all users or one for each.
        size_range_mbit: The range [low, high] from which a task's size in Mbit is drawn uniformly.
        cycles_per_bit_range: The range of the CPU cycles that one of its bits needs. Their logarithm is uniform.
        deadline_range_slots: The range of the number of slots that a task may take. Both ends are included.
        queue_length: The number of tasks that a user can hold, with the one that it is working on.
        cloud_delay_slots: The slots from a task's last bit reaching the cloud until its result is back.
        battery_j: The capacity of each user's battery in joules.
        recharge_w: The power in watts with which each battery is recharged.
        user_cpu_ghz: The highest clock frequency of a user's CPU in GHz.
        user_kappa: The power coefficient κ of a user's CPU in W/(cycle/s)³.
    """

    arrival_probability: Annotated[PerUser, one_or_each(_Probability), AS_IT_IS] = 0.09
    size_range_mbit: Annotated[tuple[_Size, _Size], LOW_HIGH] = (0.1, 0.9)
    cycles_per_bit_range: Annotated[tuple[_Cycles, _Cycles], LOW_HIGH] = (10, 1000)
    deadline_range_slots: Annotated[tuple[_Deadline, _Deadline], LOW_HIGH] = (6, 20)
    queue_length: Annotated[Count, Field(ge=1, le=limits.QUEUED_TASKS)] = 3
    cloud_delay_slots: Annotated[Count, Field(ge=0, le=limits.DEADLINE_SLOTS)] = 2
    battery_j: Annotated[Number, Field(ge=1e-12, le=1e12)] = 3e-4
    recharge_w: Annotated[Number, Field(ge=0, le=1e9)] = 0.01
    user_cpu_ghz: Annotated[Number, Field(ge=1e-6, le=1e6)] = 3
    user_kappa: Annotated[Number, Field(ge=1e-45, le=1e-10)] = 1e-29
