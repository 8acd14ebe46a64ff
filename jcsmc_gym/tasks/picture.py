"""The picture of one slot of tasks: the users' queues, deadlines and batteries."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.tasks import Tasks
from jcsmc_gym.physics.algebra import Indices
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.plots.slot import draw_slot
from jcsmc_gym.plots.styles import TIER_COLORS
from jcsmc_gym.slot_batches import to_channels
from jcsmc_gym.tasks.slot import CHOICES, WAIT, ScheduleBatch, simulate_schedule

_COLORS = TIER_COLORS | {"wait": "darkgrey", "drop": "tab:red"}
_LARGEST_AREA = 220  # in points², for the largest task with up to six users


def draw_task_slot(figure: Figure, slot: SlotBatch, schedule: ScheduleBatch) -> None:
    """Draw what all problems show of a slot, and each user's tasks and battery."""
    tasks = slot.scenario.tasks
    assert tasks is not None
    channels = to_channels(slot)
    info = simulate_schedule(slot, schedule)
    users_panel = draw_slot(figure, slot.scenario, channels, schedule.beam[0], schedule.user_power_w[0], info)

    grid = users_panel.subgridspec(1, 2, width_ratios=[5, 1], wspace=0.12)
    queues = figure.add_subplot(grid[0])
    _draw_queues(queues, tasks, channels, info["choice"])
    _draw_legend(queues)
    batteries = figure.add_subplot(grid[1])
    _draw_batteries(batteries, tasks, channels)
    batteries.set_ylim(queues.get_ylim())


def _draw_queues(axes: Axes, tasks: Tasks, channels: Channels, first_choice: Indices) -> None:
    """A task is a circle at its deadline, whose area is its size. The filled part is still to be done."""
    n_users = len(first_choice)
    size_mbit = np.asarray(channels.task_mbit)
    unfinished_mbit = size_mbit.copy()
    unfinished_mbit[:, 0] = channels.unfinished_mbit
    choices = np.full(size_mbit.shape, WAIT)
    choices[:, 0] = first_choice

    held = size_mbit.nonzero()
    users = held[0]
    slots_left = np.asarray(channels.task_slots_left)[held]
    colors = [_COLORS[CHOICES[choice]] for choice in choices[held]]
    area_per_mbit = _LARGEST_AREA * min(6 / n_users, 1) / tasks.size_range_mbit[1]
    axes.scatter(slots_left, users, area_per_mbit * size_mbit[held], "none", edgecolors=colors)
    axes.scatter(slots_left, users, area_per_mbit * unfinished_mbit[held], colors, linewidths=0)

    tick_step = n_users // 12 + 1
    axes.set(xlabel="Slots to the deadline", ylabel="User", xlim=(0, 1.06 * tasks.deadline_range_slots[1]))
    axes.set(yticks=np.arange(0, n_users, tick_step), ylim=(n_users - 0.4, -0.6), axisbelow=True)
    axes.locator_params(axis="x", integer=True)
    axes.grid(axis="y", alpha=0.3)
    axes.set_title("Tasks (area: size; filled: unfinished)", pad=20)


def _draw_legend(axes: Axes) -> None:
    keys = [Line2D([], [], ls="", marker="o", color=color) for color in _COLORS.values()]
    labels = [name.replace("bs", "base station") for name in _COLORS]
    axes.legend(
        keys,
        labels,
        fontsize=8,
        ncols=5,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        frameon=False,
        columnspacing=0.6,
        handletextpad=0,
        borderaxespad=0,
    )


def _draw_batteries(axes: Axes, tasks: Tasks, channels: Channels) -> None:
    percent = 100 * np.asarray(channels.user_energy_j) / tasks.battery_j
    axes.barh(np.arange(len(percent)), percent, 0.6, color="goldenrod")
    axes.set(xlabel="Battery (%)", xlim=(0, 100), xticks=[0, 100], yticks=[])
