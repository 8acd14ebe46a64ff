"""A comparison's figures. Those that all problems have are drawn here, with the measure that ranks the policies."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from baselines.evaluation.intervals import Interval
from baselines.evaluation.results.drawing import Styles, add_legend, figure_of, label_rows, new_axes, new_axes_with_rows
from baselines.evaluation.results.learning import as_drawn, learning_table
from baselines.evaluation.results.statistics import Statistics
from jcsmc_gym.plots.curves import as_figure
from jcsmc_gym.plots.styles import Style, policy_line, policy_styles, system_style


def draw_figures(statistics: Statistics) -> dict[str, Figure]:
    """All figures by their names. A policy has the same style in each."""
    styles = _styles(statistics)
    own_figures = statistics.own_figures()

    figures = {"summary": _summary(statistics, styles)}
    for own in own_figures:
        if not own.follows_run_time:
            figures[own.name] = own.draw(styles)
    figures["run_time"] = _run_time(statistics, styles)
    for own in own_figures:
        if own.follows_run_time:
            figures[own.name] = own.draw(styles)

    curves = {}
    for name, record in statistics.records.items():
        if "learning" in record.facts:
            curves[record.facts.get("policy", name)] = record.facts["learning"]
    if curves:
        table, spec = learning_table(curves, styles=styles, has_score=statistics.conditions.has_score)
        figures["learning"] = as_figure(spec, as_drawn(table))
    return figures


def _styles(statistics: Statistics) -> Styles:
    """The style of each row. Among several systems, its colour tells the system and its marker and line the policy."""
    records = statistics.records
    systems = list(statistics.conditions.systems)
    if not systems:
        return policy_styles({name: record.facts.get("baseline", "") for name, record in records.items()})
    policies = list(dict.fromkeys(record.facts["policy"] for record in records.values()))
    styles = {}
    for name, record in records.items():
        style = system_style(systems.index(record.system))
        if len(policies) > 1:
            number = policies.index(record.facts["policy"])
            style = style._replace(marker=system_style(number).marker, linestyle=policy_line(number))
        styles[name] = style
    return styles


def _summary(statistics: Statistics, styles: Styles) -> Figure:
    """A point and its interval for each policy, with the best at the top."""
    intervals = _measured_intervals(statistics)
    worst_first = sorted(intervals, key=lambda name: np.nan_to_num(intervals[name].value, nan=-math.inf))
    axes = new_axes_with_rows(len(worst_first))
    for row, name in enumerate(worst_first):
        value, low, high = intervals[name]
        axes.plot([low, high], [row, row], color=styles[name].color)
        _draw_point(axes, value, row, styles[name])
    label_rows(axes, worst_first)
    axes.set_ylim(-0.6, len(worst_first) - 0.4)
    axes.set_xlabel(statistics.measure().label, parse_math=False)
    return figure_of(axes)


def _run_time(statistics: Statistics, styles: Styles) -> Figure:
    """Each policy's measure and its interval, against its run time."""
    intervals = _measured_intervals(statistics)
    axes = new_axes()
    points = {}
    for name, time_ms in statistics.table["decision_ms"].items():
        value, low, high = intervals[name]
        axes.plot([time_ms, time_ms], [low, high], color=styles[name].color)
        points[name] = _draw_point(axes, time_ms, value, styles[name])
    _set_time_axis(axes)
    axes.set_ylabel(statistics.measure().label, parse_math=False)
    add_legend(axes, points)
    return figure_of(axes)


def _set_time_axis(axes: Axes) -> None:
    """Make the x axis logarithmic, with at least one tick and with none that overlap."""
    axes.set(xscale="log", xlabel="Run time per decision (ms)")
    shortest_ms, longest_ms = axes.get_xlim()
    axes.set_xlim(shortest_ms / 2, longest_ms * 2)
    ticks_in_a_decade = [1]
    if longest_ms < 100 * shortest_ms:
        ticks_in_a_decade = [1, 2, 5]
    axes.xaxis.set_major_locator(LogLocator(subs=ticks_in_a_decade))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")


def _measured_intervals(statistics: Statistics) -> dict[str, Interval]:
    """Each policy's value of the measure that ranks them, in the unit of its label."""
    measure = statistics.measure()
    keys = [measure.key, f"{measure.key}_low", f"{measure.key}_high"]
    table = measure.factor * statistics.table[keys]
    return {name: Interval(*row) for name, row in table.iterrows()}


def _draw_point(axes: Axes, x: float, y: float, style: Style) -> Line2D:
    marker = style.marker or "o"
    (point,) = axes.plot(x, y, linestyle="", color=style.color, marker=marker, markersize=7, markeredgewidth=1.5)
    return point
