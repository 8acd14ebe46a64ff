"""A comparison as HTML: its table for a notebook, and the report, which is one file with its figures inside."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.plain_intervals import plain_note
from baselines.evaluation.results.statistics import Statistics
from baselines.evaluation.results.text import difference_cells, modes_note, summary_cells
from jcsmc_gym.config.scenario import fields_in_use
from jcsmc_gym.io.versions import FORMAT_VERSIONS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TEMPLATES = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
_DPI = 130
_LEARNING_DPI = 200  # that figure is only one column of a paper wide


def html_table(statistics: Statistics) -> str:
    """The table and the caption."""
    template = _TEMPLATES.get_template("summary.html")
    return template.render(summary=summary_cells(statistics), caption=caption(statistics))


def html_report(statistics: Statistics, figures: dict[str, "Figure"], mixed_modes: bool) -> str:
    """The contents of report.html."""
    differences = difference_cells(statistics, mixed_modes)
    return _TEMPLATES.get_template("report.html").render(
        format_version=FORMAT_VERSIONS["results"],
        caption=caption(statistics),
        summary=summary_cells(statistics),
        differences=differences,
        plain_note=plain_note(differences),
        modes_note=modes_note(statistics, mixed_modes),
        measure=statistics.measure().name,
        own_figures=statistics.own_figures(),
        images={name: _data_url(name, figure) for name, figure in figures.items()},
        scenario=fields_in_use(statistics.scenario),
    )


def _data_url(name: str, figure: "Figure") -> str:
    """The figure as a PNG, in the form that an image's `src` takes."""
    dpi = _DPI
    if name == "learning":
        dpi = _LEARNING_DPI
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi)
    encoded = base64.b64encode(png.getvalue()).decode()
    return f"data:image/png;base64,{encoded}"
