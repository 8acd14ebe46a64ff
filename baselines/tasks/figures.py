"""The report's figures that only tasks with deadlines have."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from baselines.evaluation.results.drawing import (
    Styles,
    add_legend,
    draw_steps,
    figure_of,
    label_rows,
    new_axes,
    new_axes_with_rows,
)
from baselines.evaluation.results.parts import Measure, OwnFigure
from baselines.evaluation.results.statistics import PolicyRecord, Statistics
from jcsmc_gym.plots.curves import ON_TIME_LABEL
from jcsmc_gym.plots.styles import TIER_COLORS

ON_TIME_RATE = Measure("rate_mbps", "on-time rate", ON_TIME_LABEL)
_TIER_LABELS = {"local": "local", "bs": "base station", "cloud": "cloud"}
_LATE_COLOR = "#DDDDDD"
_BAR_HEIGHT = 0.7


def own_figures(statistics: Statistics) -> list[OwnFigure]:
    return [
        OwnFigure(
            name="tiers",
            heading="Where the bits are computed",
            description="Each policy's shares of the offered bits by tier",
            draw=lambda styles: _tiers(statistics.table),  # its colours are those of the tiers
        ),
        OwnFigure(
            name="latency",
            heading="Latency",
            description="Each policy's share of tasks that end within a latency",
            draw=partial(_latency, statistics.records),
        ),
    ]


def _tiers(table: pd.DataFrame) -> Figure:
    """A bar for each policy that shows where the offered bits end, with the best policy at the top."""
    worst_first = table.sort_values("rate_mbps")
    rows = range(len(worst_first))
    axes = new_axes_with_rows(len(rows))
    bars = {}
    drawn_percent = np.zeros(len(rows))
    for tier, label in _TIER_LABELS.items():
        share_of_offered = worst_first["on_time_share"] * worst_first[f"{tier}_share"]
        percent = 100 * share_of_offered.fillna(0).to_numpy()
        bars[label] = axes.barh(rows, percent, _BAR_HEIGHT, left=drawn_percent, color=TIER_COLORS[tier])
        drawn_percent = drawn_percent + percent
    bars["late"] = axes.barh(rows, 100 - drawn_percent, _BAR_HEIGHT, left=drawn_percent, color=_LATE_COLOR)
    label_rows(axes, worst_first.index)
    axes.set(xlabel="Share of the offered bits (%)", xlim=(0, 100), axisbelow=True)
    add_legend(axes, bars)
    return figure_of(axes)


def _latency(records: dict[str, PolicyRecord], styles: Styles) -> Figure:
    """Each policy's distribution function of the latency. Late tasks have none, so a curve stops below 100%."""
    axes = new_axes()
    lines = {}
    for name, record in records.items():
        counts = record.values["latency_counts"].sum((0, 1))  # over the training seeds and the episodes
        n_ended = record.values["ended_tasks"].sum()
        percent = 100 * counts.cumsum() / max(n_ended, 1)
        lines[name] = draw_steps(axes, range(len(counts)), percent, styles[name])
    axes.set(xlabel="Latency (slots)", ylabel="Tasks on time within it (% of all)", ylim=(0, 100))
    axes.locator_params(axis="x", integer=True)
    add_legend(axes, lines)
    return figure_of(axes)
