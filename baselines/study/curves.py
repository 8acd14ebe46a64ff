"""From tasks to a table of means with confidence bands, and its figure."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines.study.journal import Sample, Task, collect
from jcsmc_gym.evaluation.bootstrap import estimate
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
        table = _tabulate(study.tasks, collect(study.tasks, settings, folder / f"{name}.jsonl", pool))
        write_csv(folder / f"{name}.csv", table, "sweep")
        figure = _draw(study, table)
        for kind in ("png", "pdf"):
            with atomic_write(folder / f"{name}.{kind}") as file:
                figure.savefig(file, format=kind, dpi=110)
    return table


def _tabulate(tasks: Sequence[Task], samples: Sequence[Sample]) -> pd.DataFrame:
    groups = defaultdict(list)
    for task, sample in zip(tasks, samples, strict=True):
        groups[task.panel, task.series, task.xs].append(sample)
    rows = []
    for (panel, series, xs), group in groups.items():
        used = [sample for sample in group if sample.weight]
        weights = np.array([sample.weight for sample in used], float)
        counts = {
            "draws": len(used),
            "infeasible": sum(not sample.weight and not sample.error for sample in group),
            "failed": sum(bool(sample.error) for sample in group),
            "unconverged": sum(sample.unconverged for sample in group),
            "missed": sum(sample.missed for sample in group),
        }
        for index, x in enumerate(xs):
            mean, low, high = _mean(np.array([sample.values[index] for sample in used]), weights)
            rows.append({"panel": panel, "series": series, "x": x, "mean": mean, "low": low, "high": high} | counts)
    return pd.DataFrame(rows)


def _mean(values: Any, weights: Any) -> tuple[float, float, float]:
    return estimate(lambda drawn: drawn @ values / (drawn @ weights), np.arange(len(values)))


def _draw(study: Study, table: pd.DataFrame) -> Figure:
    figure = Figure((max(4.6 * len(study.x_labels), 6.4), 4.6), layout="constrained")
    all_axes = figure.subplots(1, len(study.x_labels), sharey=study.share_y, squeeze=False)[0]
    for axes, (panel, x_label) in zip(all_axes, study.x_labels.items(), strict=True):
        _draw_panel(axes, study, table[table["panel"] == panel])
        axes.set(title=panel, xlabel=x_label)
    all_axes[0].set_ylabel(study.y_label)
    return figure


def _draw_panel(axes: Axes, study: Study, table: pd.DataFrame) -> None:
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
    legend = axes.legend(
        lines.values(), lines, fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
