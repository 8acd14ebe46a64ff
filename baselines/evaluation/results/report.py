"""The HTML report: one file, with its plots inside."""

import base64
import io
import math
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.learning import as_drawn, learning_table
from baselines.evaluation.results.statistics import Statistics
from baselines.evaluation.results.text import difference_cells, modes_note, summary_cells
from jcsmc_gym.io.versions import FORMAT_VERSIONS
from jcsmc_gym.plots.curves import as_png
from jcsmc_gym.plots.patterns import draw_patterns

_MARKERS = "osD^v<>pP*"


def html_report(comparison: Statistics, mixed_modes: bool) -> str:
    template = jinja2.Template(Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True)
    fields = {key: value for key, value in comparison.scenario.model_dump(mode="json").items() if value is not None}
    return template.render(
        format_version=FORMAT_VERSIONS["results"],
        caption=caption(comparison),
        summary=summary_cells(comparison),
        differences=difference_cells(comparison, mixed_modes),
        modes_note=modes_note(comparison, mixed_modes),
        gaps=_png(_gaps(comparison)),
        costs=_png(_costs(comparison)),
        patterns=_png(_patterns(comparison)),
        learning=_learning(comparison),
        scenario=fields,
    )


def _learning(comparison: Statistics) -> str:
    curves = {name: own.facts["learning"] for name, own in comparison._records.items() if "learning" in own.facts}
    if not curves:
        return ""
    table, spec = learning_table(curves)
    return base64.b64encode(as_png(spec, as_drawn(table))).decode()


def _gaps(comparison: Statistics) -> Figure:
    figure = Figure((9, 3.8), layout="constrained")
    axes, lines = figure.add_subplot(), {}
    for name, record in comparison._records.items():
        gaps = np.sort(100 * (1 - comparison._shares(record)), axis=None)
        shares = np.linspace(0, 1, len(gaps) + bool(len(gaps)))
        (lines[name],) = axes.step(np.append(gaps[:1], gaps), shares, where="post")
    axes.set_xscale("symlog", linthresh=0.1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="Gap to the optimum (%)", ylabel="Share of slots with at most this gap")
    _finish(axes, lines)
    return figure


def _costs(comparison: Statistics) -> Figure:
    figure = Figure((9, 3.8), layout="constrained")
    axes, points = figure.add_subplot(), {}
    for index, (name, row) in enumerate(comparison.table().iterrows()):
        marker = _MARKERS[index % len(_MARKERS)]
        (points[name],) = axes.plot(row["decision_ms"], 100 * row["score"], marker)
        interval = 100 * row[["score_low", "score_high"]].to_numpy(float)
        axes.plot([row["decision_ms"]] * 2, interval, color=points[name].get_color())
    axes.set(xscale="log", xlabel="Run time per decision (ms)", ylabel="Score (%)")
    _finish(axes, points)
    return figure


def _patterns(comparison: Statistics) -> Figure:
    columns = min(len(comparison._records), 3)
    rows = math.ceil(len(comparison._records) / columns)
    figure = Figure((9, 2.8 * rows), layout="constrained")
    for index, (name, record) in enumerate(comparison._records.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        patterns = {"policy": record.pattern, "optimum": comparison._optimum[record.env.offloading].pattern}
        draw_patterns(axes, patterns, comparison._angles_deg, legend=index == 0)
        axes.set_title(_short(name), parse_math=False, fontsize=10)
    return figure


def _finish(axes: Axes, lines: dict[str, Any]) -> None:
    axes.grid(alpha=0.3)
    beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    legend = axes.legend(lines.values(), map(_short, lines), fontsize=9, frameon=False, **beside)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _short(name: str) -> str:
    return name if len(name) <= 32 else f"…{name[-31:]}"


def _png(figure: Figure) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=130)
    return base64.b64encode(data.getvalue()).decode()
