"""From tasks to a table of means with confidence bands, and its figure."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from baselines.evaluation.intervals import Interval, Misses, ratio
from baselines.evaluation.studies.journal import Sample, Task, collect
from jcsmc_gym.files.safe import atomic_write, owning
from jcsmc_gym.files.tables import write_csv
from jcsmc_gym.parallel import Pool

RATE_LABEL = "Computation rate (Mbit/s)"
_MARKERS = "osD^v<>p"


@dataclass(frozen=True)
class Study:
    """One figure's work. A series whose name starts with "optimum" is drawn dashed."""

    tasks: Sequence[Task]
    x_labels: dict[str, str]  # by panel
    y_label: str = RATE_LABEL
    in_db: bool = False
    share_y: bool = True
    marks: dict[float, str] = field(default_factory=dict)  # vertical lines, by colour


def run_study(name: str, study: Study, settings: dict[str, Any], folder: Path, pool: Pool) -> pd.DataFrame:
    """Write `name`.csv, .png and .pdf, with the draws behind them in `name`.jsonl. Returns the table."""
    with owning(folder):
        samples = collect(study.tasks, settings, folder / f"{name}.jsonl", pool)
        table = _tabulate(study.tasks, samples)
        _say_failures(study.tasks, samples)
        write_csv(folder / f"{name}.csv", table, "sweep")
        figure = _draw(study, table)
        for kind in ("png", "pdf"):
            with atomic_write(folder / f"{name}.{kind}") as file:
                figure.savefig(file, format=kind, dpi=110)
    return table


def _tabulate(tasks: Sequence[Task], samples: Sequence[Sample]) -> pd.DataFrame:
    """A failed draw counts as 0, so that no policy gains by failing on the hard ones."""
    groups = defaultdict(list)
    for task, sample in zip(tasks, samples, strict=True):
        groups[task.panel, task.series, task.xs].append((task, sample))
    rows = []
    for (panel, series, xs), group in groups.items():
        task, drawn = group[0][0], [sample for _, sample in group]
        used = [sample for sample in drawn if sample.weight]
        counts = {
            "draws": sum(not sample.error for sample in used),
            "infeasible": len(drawn) - len(used),
            "failed": sum(bool(sample.error) for sample in used),
            "unconverged": sum(sample.unconverged for sample in drawn),
            "missed": sum(sample.missed for sample in drawn),
            "slots": sum(int(sample.weight) for sample in used),
        }
        for index, x in enumerate(xs):
            mean, low, high = _mean(task, used, index)
            rows.append({"panel": panel, "series": series, "x": x, "mean": mean, "low": low, "high": high} | counts)
    return pd.DataFrame(rows)


def _mean(task: Task, used: list[Sample], index: int) -> Interval:
    values = np.array([0.0 if sample.error else sample.values[index] for sample in used])
    slots = np.array([sample.weight for sample in used], float)
    lost = np.array([sample.weight if sample.error else sample.missed for sample in used], float)
    risk = Misses(lost, slots, task.lasting, cost=values.sum() / max(slots.sum() - lost.sum(), 1))
    return ratio(values, slots, [risk] if task.may_miss or lost.any() else []).within(0)


def _say_failures(tasks: Sequence[Task], samples: Sequence[Sample]) -> None:
    errors = defaultdict(list)
    for task, sample in zip(tasks, samples, strict=True):
        if sample.error and sample.weight:
            errors[task.series].append(sample.error)
    for series, own in errors.items():
        warnings.warn(f"{series}: {len(own):,} draws failed and count as 0; the first with {own[0]}", stacklevel=2)


def _draw(study: Study, table: pd.DataFrame) -> Figure:
    """Where any slot was missed or any draw failed, a strip under each panel shows how many."""
    losses = bool(table[["missed", "failed"]].to_numpy().any())
    figure = Figure((max(4.6 * len(study.x_labels), 6.4), 4.6 + 1.2 * losses), layout="constrained")
    grid = figure.subplots(
        1 + losses,
        len(study.x_labels),
        sharex="col",
        sharey="row" if study.share_y else False,
        squeeze=False,
        height_ratios=[3, 1][: 1 + losses],
    )
    for column, (panel, x_label) in zip(grid.T, study.x_labels.items(), strict=True):
        rows = table[table["panel"] == panel]
        lines = _draw_panel(column[0], study, rows)
        if losses:
            lines |= _draw_losses(column[1], rows, lines)
        column[0].set_title(panel)
        column[-1].set_xlabel(x_label)
        _add_legend(column[-1], lines)
    grid[0, 0].set_ylabel(study.y_label)
    return figure


def _draw_losses(axes: Axes, table: pd.DataFrame, lines: dict[str, Any]) -> dict[str, Any]:
    for series, rows in table.groupby("series", sort=False):
        line, xs = lines[series], rows["x"].tolist()
        if rows["missed"].any():
            axes.plot(xs, 100 * rows["missed"] / rows["slots"], color=line.get_color(), marker=line.get_marker())
        if rows["failed"].any():
            share = rows["failed"] / (rows["failed"] + rows["draws"])
            axes.plot(xs, 100 * share, "x:", color=line.get_color(), markersize=8)
    axes.set(ylabel="Missed or\nfailed (%)", ylim=(0, None))
    axes.grid(alpha=0.3)
    key = Line2D([], [], color="black", marker="x", linestyle=":")
    return {"draws that failed, counted as 0": key} if table["failed"].any() else {}


def _draw_panel(axes: Axes, study: Study, table: pd.DataFrame) -> dict[str, Any]:
    lines = {}
    for index, (series, rows) in enumerate(table.groupby("series", sort=False)):
        values = rows[["mean", "low", "high"]].to_numpy(float).T
        mean, low, high = 10 * np.log10(np.maximum(values, 1e-12)) if study.in_db else values
        xs, dashed = rows["x"].tolist(), series.startswith("optimum")
        marker = _MARKERS[index % len(_MARKERS)] if len(xs) <= 20 else None
        style = {"linestyle": "--", "fillstyle": "none", "linewidth": 1.1} if dashed else {}
        (lines[series],) = axes.plot(xs, mean, marker=marker, markersize=5, **style)  # type: ignore[arg-type]
        axes.fill_between(xs, low, high, color=lines[series].get_color(), alpha=0.15, linewidth=0)
    if len(xs) <= 10:
        axes.set_xticks(xs)
    for x, color in study.marks.items():
        axes.axvline(x, color=color, linewidth=0.8, linestyle=":")
    if study.in_db:
        axes.set_ylim(-90, 3)
    axes.grid(alpha=0.3)
    return lines


def _add_legend(axes: Axes, lines: dict[str, Any]) -> None:
    below = offset_copy(axes.transAxes, axes.figure, y=-32, units="points")  # type: ignore[arg-type]
    place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    for text in axes.legend(lines.values(), lines, fontsize=8, ncols=2, frameon=False, **place).get_texts():
        text.set_parse_math(False)
