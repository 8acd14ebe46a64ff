"""A comparison as HTML: its table for a notebook, and the report, which is one file with its figures inside."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2

from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.statistics import Statistics
from baselines.evaluation.results.text import difference_cells, modes_note, summary_cells
from jcsmc_gym.config.scenario import fields_in_use
from jcsmc_gym.io.versions import FORMAT_VERSIONS

_TEMPLATES = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)


def html_table(comparison: Statistics) -> str:
    return _TEMPLATES.get_template("summary.html").render(
        summary=summary_cells(comparison), caption=caption(comparison)
    )


def html_report(comparison: Statistics, figures: dict[str, Any], mixed_modes: bool) -> str:
    return _TEMPLATES.get_template("report.html").render(
        format_version=FORMAT_VERSIONS["results"],
        caption=caption(comparison),
        summary=summary_cells(comparison),
        differences=difference_cells(comparison, mixed_modes),
        modes_note=modes_note(comparison, mixed_modes),
        measure=_measure(comparison),
        figures={name: _png(figure, 200 if name == "learning" else 130) for name, figure in figures.items()},
        scenario=fields_in_use(comparison.scenario),
    )


def _measure(comparison: Statistics) -> str:
    if comparison._by_reward:
        return "reward"
    if comparison._has_tasks:
        return "on-time rate"
    return "score" if comparison._conditions.has_score else "rate"


def _png(figure: Any, dpi: int) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=dpi)
    return f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"
