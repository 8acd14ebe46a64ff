"""The users' tasks, deadlines and batteries in one slot."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.tasks import Tasks
from jcsmc_gym.physics.algebra import Indices
from jcsmc_gym.plots.styles import TIER_COLORS
from jcsmc_gym.tasks.slot import CHOICES, WAIT

_COLORS = TIER_COLORS | {"wait": "darkgrey", "drop": "tab:red"}
_LARGEST_AREA = 220  # in points², for the largest task with up to six users


def draw_tasks(queues: Axes, batteries: Axes, tasks: Tasks, channels: Channels, choice: Indices) -> None:
    """A task is a circle at its deadline, whose area is its size. The filled part is still to be done."""
    size_mbit, slots_left = np.asarray(channels.task_mbit), np.asarray(channels.task_slots_left)
    unfinished_mbit, choices = size_mbit.copy(), np.full(size_mbit.shape, WAIT)
    unfinished_mbit[:, 0], choices[:, 0] = channels.unfinished_mbit, choice
    users, n_users = np.arange(len(choice)), len(choice)
    area_per_mbit = _LARGEST_AREA * min(6 / n_users, 1) / tasks.size_range_mbit[1]
    held = size_mbit.nonzero()
    colors = [_COLORS[CHOICES[each]] for each in choices[held]]
    queues.scatter(slots_left[held], held[0], area_per_mbit * size_mbit[held], "none", edgecolors=colors)
    queues.scatter(slots_left[held], held[0], area_per_mbit * unfinished_mbit[held], colors, linewidths=0)
    queues.set(xlabel="Slots to the deadline", ylabel="User", xlim=(0, 1.06 * tasks.deadline_range_slots[1]))
    queues.set(yticks=users[:: n_users // 12 + 1], ylim=(n_users - 0.4, -0.6), axisbelow=True)
    queues.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    queues.grid(axis="y", alpha=0.3)
    queues.set_title("Tasks (area: size; filled: unfinished)", pad=20)
    keys = [Line2D([], [], ls="", marker="o", color=color) for color in _COLORS.values()]
    labels = [name.replace("bs", "base station") for name in _COLORS]
    spacing = {"columnspacing": 0.6, "handletextpad": 0, "borderaxespad": 0}
    queues.legend(keys, labels, fontsize=8, ncols=5, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, **spacing)

    batteries.barh(users, 100 * np.asarray(channels.user_energy_j) / tasks.battery_j, 0.6, color="goldenrod")
    batteries.set(xlabel="Battery (%)", xlim=(0, 100), xticks=[0, 100], ylim=queues.get_ylim(), yticks=[])
