"""`Schedule`: what a scheduler decides in one slot of tasks with deadlines."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym.tasks import slot


@dataclass(frozen=True, eq=False)
class Schedule:
    """What a scheduler of your own returns where there are tasks with deadlines, in place of a `Decision`.

    It is a request. The action mapping cuts the rates to what the links, the CPUs and the batteries allow, and finds
    the users' least transmit powers for them, as it does for an agent.

    Attributes:
        choice: For each user's first task, one of `Schedule.BS`, `CLOUD`, `LOCAL`, `WAIT` and `DROP`, shape (K,). A
            task that has started stays at its tier, whichever of the three is named.
        rate_mbps: The rate in Mbit/s at which each task is to be computed, shape (K,) or one number for all. The
            default asks for as much as possible.
        beam: The complex transmit beamformer in √W, shape (N,). With None, the matched beamformer is used, which has
            the least power that meets the sensing threshold and carries the rates to the cloud.
        beam_entries: The matched beamformer's two entries of the action and, with imperfect CSI, the margin's. Each is
            from −1 to 1, and the default is 0.

    Example:
        >>> def light_tasks_stay(scenario, channels):
        ...     is_light = channels.task_cycles_per_bit[:, 0] < 30
        ...     return Schedule(np.where(is_light, Schedule.LOCAL, Schedule.BS), rate_mbps=60)
        >>> comparison = evaluate([light_tasks_stay], "deadlines", n_slots=100)
    """

    BS: ClassVar[int] = slot.BS
    CLOUD: ClassVar[int] = slot.CLOUD
    LOCAL: ClassVar[int] = slot.LOCAL
    WAIT: ClassVar[int] = slot.WAIT
    DROP: ClassVar[int] = slot.DROP

    choice: ArrayLike
    rate_mbps: ArrayLike = np.inf
    beam: ArrayLike | None = None
    beam_entries: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class PlannedSchedule(Schedule):
    """A `Schedule` as the action mapping has planned it. `user_power_w` has the users' transmit powers in watts."""

    user_power_w: ArrayLike = 0.0
