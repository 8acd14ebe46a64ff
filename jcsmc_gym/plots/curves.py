"""A study's figure: one IEEE column wide, and readable in greyscale."""

import io
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jcsmc_gym.io.safe import atomic_write
from jcsmc_gym.plots.styles import OPTIMUM, Style, policy_styles

RATE_LABEL = "Computation rate (Mbit/s)"
ON_TIME_LABEL = "On-time rate (Mbit/s)"
_WIDTH_INCHES, _PANEL_INCHES, _STRIP_INCHES, _LEGEND_ROW_INCHES = 3.5, 1.85, 0.8, 0.15
_MOST_MARKERS = 12
_PRINT: Any = {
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
    x_labels: dict[str, str]  # by panel
    y_label: str = RATE_LABEL
    styles: dict[str, Style] = field(default_factory=dict)  # by series; the others take the next free one
    band: tuple[str, str] = ("paired_low", "paired_high")  # the columns of a band's lower and upper edge
    in_db: bool = False
    share_y: bool = True
    mark_xs: bool = True  # as the ticks, if they are few
    own_reward: bool = False  # values may then be under 0, and the optimum is only that of the rate
    marks: dict[str, tuple[Style, tuple[float, ...]]] = field(default_factory=dict)  # angles marked on the top edge


class ShownFigure(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        data = io.BytesIO()
        self.savefig(data, format="png", dpi=130)
        return data.getvalue()


def reward_label(reward: object) -> str:
    if reward == "energy-efficiency":
        return "Energy efficiency (Gbit/J)"
    return "Reward" if reward is None else f"Reward ({str(reward).rpartition(':')[2]})"


def as_figure(spec: FigureSpec, table: pd.DataFrame) -> Figure:
    with rc_context(_PRINT):
        return _draw(spec, table)


def save_figure(spec: FigureSpec, table: pd.DataFrame, stem: Path) -> None:
    with rc_context(_PRINT):
        figure = _draw(spec, table)
        for kind in ("png", "pdf"):
            with atomic_write(stem.with_suffix(f".{kind}")) as file:
                figure.savefig(file, format=kind, dpi=200)


def _draw(spec: FigureSpec, table: pd.DataFrame) -> Figure:
    """Panels are stacked. A strip under a panel shows any violations and failed draws."""
    styles = _styles(spec, list(table["series"].unique()))
    keys: dict[str, Any] = {}
    panels = {name: table[table["panel"] == name] for name in spec.x_labels}
    lossy = {name: bool(rows[["missed", "failed"]].to_numpy().any()) for name, rows in panels.items()}
    heights = [inches for name in panels for inches in [_PANEL_INCHES, _STRIP_INCHES][: 1 + lossy[name]]]
    columns = 2 if max(map(len, styles)) <= 24 else 1
    legend_inches = _LEGEND_ROW_INCHES * math.ceil((len(styles) + len(spec.marks) + 1) / columns)
    figure = ShownFigure((_WIDTH_INCHES, sum(heights) + 0.3 + legend_inches), layout="constrained")
    stack = iter(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    for name, rows in panels.items():
        axes = last = next(stack)
        if spec.share_y:
            axes.sharey(figure.axes[0])
        keys |= _draw_curves(axes, spec, rows, styles)
        axes.set(title=name, ylabel=spec.y_label)
        if lossy[name]:
            last = next(stack)
            last.sharex(axes)
            axes.tick_params(labelbottom=False)
            keys |= _draw_losses(last, rows, styles)
        last.set_xlabel(spec.x_labels[name])
    labels = [f"rate {name}" if spec.own_reward and name.partition(",")[0] == "optimum" else name for name in keys]
    labels = [name if len(name) <= 48 else f"…{name[-47:]}" for name in labels]
    spacing: Any = {"ncols": columns, "handlelength": 2.8, "columnspacing": 1}
    figure.legend(list(keys.values()), labels, loc="outside lower center", frameon=False, **spacing)
    return figure


def _styles(spec: FigureSpec, names: list[str]) -> dict[str, Style]:
    own = {f"optimum, {mode}": style for mode, style in OPTIMUM.items()} | spec.styles
    own |= policy_styles({name: "" for name in names if name not in own})
    return {name: own[name] for name in names}


def _draw_curves(axes: Axes, spec: FigureSpec, table: pd.DataFrame, styles: dict[str, Style]) -> dict[str, Any]:
    keys = {}
    for index, (series, rows) in enumerate(table.groupby("series", sort=False)):
        xs, rows = _in_order(rows)
        values = rows[["mean", *spec.band]].to_numpy(float).T
        mean, low, high = 10 * np.log10(np.maximum(values, 1e-12)) if spec.in_db else values
        style, every = styles[series], math.ceil(len(xs) / _MOST_MARKERS)
        if not style.marker and np.isfinite(mean).sum() == 1:  # a line of one point would not show
            style = style._replace(marker="_", markersize=12)
        keys[series] = _plot(axes, xs, mean, style, markevery=(index * every // 3 % every, every))
        axes.fill_between(xs, low, high, color=style.color, alpha=0.18, linewidth=0)
    if spec.mark_xs and len(xs) <= _MOST_MARKERS:
        axes.set_xticks(xs)
        axes.update_datalim([(tick, 0) for tick in axes.get_xticks()], updatey=False)  # also where nothing is feasible
    if spec.in_db:
        axes.set(ylim=(-60, 8), xlim=(-90, 90), xticks=range(-90, 91, 30))
    for name, (style, angles_deg) in spec.marks.items():
        keys[name] = _plot(axes, angles_deg, [4] * len(angles_deg), style)
    axes.grid(alpha=0.25, linewidth=0.5)
    return keys


def _draw_losses(axes: Axes, table: pd.DataFrame, styles: dict[str, Style]) -> dict[str, Any]:
    failure = Style("black", "x", ":")
    for series, rows in table.groupby("series", sort=False):
        xs, rows = _in_order(rows)
        if rows["missed"].any():
            _plot(axes, xs, 100 * rows["missed"] / rows["slots"], styles[series])
        if rows["failed"].any():
            failed_percent = 100 * rows["failed"] / (rows["failed"] + rows["draws"])
            _plot(axes, xs, failed_percent, failure._replace(color=styles[series].color))
    axes.set(ylabel="Violated or\nfailed (%)", ylim=(0, None))
    axes.grid(alpha=0.25, linewidth=0.5)
    key = Line2D([], [], linewidth=1, **failure._asdict())
    return {"failed draws, counted as 0": key} if table["failed"].any() else {}


def _plot(axes: Axes, xs: Any, ys: Any, style: Style, **more: Any) -> Line2D:
    """The optimum's thin black line goes on top, where it hides nothing."""
    on_top: Any = {"linewidth": 0.8, "zorder": 3} if style.color == "black" else {"linewidth": 1.0}
    hollow: Any = {"fillstyle": "none", "markeredgewidth": 0.8, "clip_on": not style.marker}
    return axes.plot(xs, ys, **style._asdict(), **hollow, **on_top, **more)[0]


def _in_order(rows: pd.DataFrame) -> tuple[list[Any], pd.DataFrame]:
    rows = rows if isinstance(rows["x"].iloc[0], str) else rows.sort_values("x")
    return rows["x"].tolist(), rows
