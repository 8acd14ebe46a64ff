"""A study's figure: one IEEE column wide, and readable in greyscale."""

import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jcsmc_gym.io.marked_math import readable
from jcsmc_gym.io.safe import atomic_write
from jcsmc_gym.plots.styles import OPTIMUM, Style, policy_styles

RATE_LABEL = "Computation rate (Mbit/s)"
ON_TIME_LABEL = "On-time rate (Mbit/s)"
_WIDTH_INCHES = 3.5
_PANEL_INCHES = 1.85
_STRIP_INCHES = 0.8
_MARGIN_INCHES = 0.3
_LEGEND_ROW_INCHES = 0.15
_LEGEND_ROW_CHARACTERS = 48
_MOST_MARKERS = 12
_FOR_THE_RATE = re.compile("optimum(,|$)|greedy, (partial|binary)")  # the series that ignore a user's reward
PRINT_SETTINGS: dict[Any, object] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "pdf.fonttype": 42,  # TrueType; publishers refuse the default, Type 3
    "text.parse_math": False,  # labels are users' text
}


@dataclass(frozen=True)
class FigureSpec:
    """How to draw a table of curves.

    The table has a row for each point. Its columns are "panel", "series", "x", "mean", the two of the `band`, and the
    counts "slots", "missed", "draws" and "failed".
    """

    x_labels: dict[str, str]  # by panel
    y_label: str = RATE_LABEL
    styles: dict[str, Style] = field(default_factory=dict)  # by series; the others take the next free one
    band: tuple[str, str] = ("paired_low", "paired_high")  # the columns of a band's lower and upper edge
    band_opacity: float = 0.18
    in_db: bool = False
    share_y: bool = True
    mark_xs: bool = True  # as the ticks, if they are few
    own_reward: bool = False  # values may then be under 0, and the optimum is only that of the rate
    marks: dict[str, tuple[Style, tuple[float, ...]]] = field(default_factory=dict)  # angles marked on the top edge
    legend: Sequence[dict[str, Style]] = ()  # one or two columns of entries, in place of an entry for each series


class ShownFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        data = io.BytesIO()
        self.savefig(data, format="png", dpi=130)
        return data.getvalue()


def reward_label(reward: object) -> str:
    """The label of an axis that shows an env's `reward`, which is None, a name or a reference to a function."""
    if reward is None:
        return "Reward"
    if reward == "energy-efficiency":
        return "Energy efficiency (Gbit/J)"
    function_name = str(reward).rpartition(":")[2]
    return f"Reward ({function_name})"


def as_figure(spec: FigureSpec, table: pd.DataFrame) -> Figure:
    """Draw the table, whose columns `FigureSpec` lists."""
    with rc_context(PRINT_SETTINGS):
        return _draw(spec, table)


def save_figure(spec: FigureSpec, table: pd.DataFrame, stem: Path) -> None:
    """Draw the table, and save the figure under the name `stem` as both PNG and PDF."""
    with rc_context(PRINT_SETTINGS):
        figure = _draw(spec, table)
        for kind in ("png", "pdf"):
            with atomic_write(stem.with_suffix(f".{kind}")) as file:
                figure.savefig(file, format=kind, dpi=200)


def _draw(spec: FigureSpec, table: pd.DataFrame) -> Figure:
    """Draw the panels one above the other. A strip under a panel shows any violations and failed draws."""
    styles = _styles(spec, list(table["series"].unique()))
    panels = {name: table[table["panel"] == name] for name in spec.x_labels}
    heights_inches = []
    for rows in panels.values():
        heights_inches.append(_PANEL_INCHES)
        if _has_losses(rows):
            heights_inches.append(_STRIP_INCHES)

    legend_styles = _legend_styles(spec)
    entries = [name for name, _ in legend_styles] or list(styles)
    n_legend_columns = 1
    if max(map(len, entries)) <= _LEGEND_ROW_CHARACTERS // 2:
        n_legend_columns = 2
    n_legend_entries = len(entries) + len(spec.marks) + 1  # the last is for any failed draws
    legend_inches = _LEGEND_ROW_INCHES * math.ceil(n_legend_entries / n_legend_columns)
    figure = ShownFigure((_WIDTH_INCHES, sum(heights_inches) + _MARGIN_INCHES + legend_inches), layout="constrained")
    grid = figure.subplots(len(heights_inches), squeeze=False, height_ratios=heights_inches)
    unused_axes = iter(grid[:, 0])

    legend_lines: dict[str, Line2D] = {}
    for name, rows in panels.items():
        axes = next(unused_axes)
        if spec.share_y:
            axes.sharey(figure.axes[0])
        legend_lines |= _draw_curves(axes, spec, rows, styles)
        axes.set(title=name, ylabel=readable(spec.y_label))
        if _has_losses(rows):
            strip = next(unused_axes)
            strip.sharex(axes)
            axes.tick_params(labelbottom=False)
            legend_lines |= _draw_losses(strip, rows, styles)
            strip.set_xlabel(spec.x_labels[name])
        else:
            axes.set_xlabel(spec.x_labels[name])

    handles = list(legend_lines.items())
    if legend_styles:
        notes = [(name, line) for name, line in handles if name not in styles]
        handles = [(name, Line2D([], [], **_line_keywords(style))) for name, style in legend_styles] + notes
    figure.legend(
        [line for _, line in handles],
        [_legend_label(spec, name) for name, _ in handles],
        loc="outside lower center",
        frameon=False,
        ncols=n_legend_columns,
        handlelength=2.8,
        columnspacing=1,
    )
    return figure


def _legend_styles(spec: FigureSpec) -> list[tuple[str, Style]]:
    """The entries of the spec's own legend. Blank ones make its columns equally long."""
    n_rows = max(map(len, spec.legend), default=0)
    blank = ("", Style("none"))
    entries = []
    for column in spec.legend:
        entries += [*column.items(), *[blank] * (n_rows - len(column))]
    return entries


def _has_losses(rows: pd.DataFrame) -> bool:
    """Whether any slot violated the sensing threshold, or any draw failed."""
    return bool(rows[["missed", "failed"]].to_numpy().any())


def _legend_label(spec: FigureSpec, series: str) -> str:
    """The series' name, cut to one row of the legend. Under a user's reward, it says what the reference maximises."""
    label = readable(series)
    if spec.own_reward and _FOR_THE_RATE.match(series):
        label = f"rate {label}"
    if len(label) > _LEGEND_ROW_CHARACTERS:
        n_kept = _LEGEND_ROW_CHARACTERS - 1
        return f"…{label[-n_kept:]}"
    return label


def _styles(spec: FigureSpec, names: list[str]) -> dict[str, Style]:
    """The style of each of these series: the one in the spec, the optimum's, or the next free one."""
    styles = {f"optimum, {mode}": style for mode, style in OPTIMUM.items()}
    styles |= spec.styles
    styles |= policy_styles({name: "" for name in names if name not in styles})
    return {name: styles[name] for name in names}


def _draw_curves(axes: Axes, spec: FigureSpec, table: pd.DataFrame, styles: dict[str, Style]) -> dict[str, Line2D]:
    """Draw one panel's curves with their bands. Returns the lines for the legend, by name."""
    legend_lines = {}
    for index, (series, unsorted_rows) in enumerate(table.groupby("series", sort=False)):
        rows = _sorted_by_x(unsorted_rows)
        xs = rows["x"].tolist()
        values = rows[["mean", *spec.band]].to_numpy(float).T
        if spec.in_db:
            values = 10 * np.log10(np.maximum(values, 1e-12))
        mean, low, high = values

        style = styles[series]
        if not style.marker and np.isfinite(mean).sum() == 1:  # a line of one point would not show
            style = style._replace(marker="_", markersize=12)
        marker_step = math.ceil(len(xs) / _MOST_MARKERS)
        first_marker = (index * marker_step // 3) % marker_step  # staggered, so that markers do not hide each other
        legend_lines[series] = _plot(axes, xs, mean, style, markevery=(first_marker, marker_step))
        axes.fill_between(xs, low, high, color=style.color, alpha=spec.band_opacity, linewidth=0)

    if spec.mark_xs and len(xs) <= _MOST_MARKERS:
        axes.set_xticks(xs)
        axes.update_datalim([(tick, 0) for tick in axes.get_xticks()], updatey=False)  # also where nothing is feasible
    if spec.in_db:
        axes.set(ylim=(-60, 8), xlim=(-90, 90), xticks=range(-90, 91, 30))
    for name, (style, angles_deg) in spec.marks.items():
        heights_db = [4] * len(angles_deg)
        legend_lines[name] = _plot(axes, angles_deg, heights_db, style)
    axes.grid(alpha=0.25, linewidth=0.5)
    return legend_lines


def _draw_losses(axes: Axes, table: pd.DataFrame, styles: dict[str, Style]) -> dict[str, Line2D]:
    """Draw the shares of violated slots and of failed draws. Returns the line for the legend, if any draw failed."""
    failure_style = Style("black", "x", ":")
    for series, unsorted_rows in table.groupby("series", sort=False):
        rows = _sorted_by_x(unsorted_rows)
        xs = rows["x"].tolist()
        if rows["missed"].any():
            violated_percent = 100 * rows["missed"] / rows["slots"]
            _plot(axes, xs, violated_percent, styles[series])
        if rows["failed"].any():
            failed_percent = 100 * rows["failed"] / (rows["failed"] + rows["draws"])
            _plot(axes, xs, failed_percent, failure_style._replace(color=styles[series].color))
    axes.set(ylabel="Violated or\nfailed (%)", ylim=(0, None))
    axes.grid(alpha=0.25, linewidth=0.5)
    if not table["failed"].any():
        return {}
    return {"failed draws, counted as 0": Line2D([], [], linewidth=1, **failure_style._asdict())}


def _plot(axes: Axes, xs: ArrayLike, ys: ArrayLike, style: Style, markevery: tuple[int, int] | None = None) -> Line2D:
    """Draw one line, with hollow markers. `markevery` is the first point that gets one, and the step to the next."""
    (line,) = axes.plot(xs, ys, markevery=markevery, **_line_keywords(style))
    return line


def _line_keywords(style: Style) -> dict[str, Any]:
    keywords = style._asdict()
    keywords |= {"linewidth": 1.0, "fillstyle": "none", "markeredgewidth": 0.8, "clip_on": not style.marker}
    if style.color == "black":  # the optimum's thin line goes on top, where it hides nothing
        keywords |= {"linewidth": 0.8, "zorder": 3}
    return keywords


def _sorted_by_x(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows by rising x. Where x is text, they keep their order."""
    if isinstance(rows["x"].iloc[0], str):
        return rows
    return rows.sort_values("x")
