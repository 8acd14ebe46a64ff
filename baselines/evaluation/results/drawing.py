"""What the figures of all problems are drawn with."""

from collections.abc import Iterable, Mapping
from typing import cast

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jcsmc_gym.io.marked_math import readable
from jcsmc_gym.io.tables import on_one_line
from jcsmc_gym.plots.curves import ShownFigure
from jcsmc_gym.plots.styles import Style

Styles = dict[str, Style]  # by the policy's label

_WIDTH_INCHES = 7
_MOST_LABEL_CHARACTERS = 32


def new_axes(height_inches: float = 3.6) -> Axes:
    """The axes of a new figure, with a grid."""
    figure = ShownFigure((_WIDTH_INCHES, height_inches), layout="constrained")
    axes = figure.add_subplot()
    axes.grid(alpha=0.3)
    return axes


def new_axes_with_rows(n_rows: int) -> Axes:
    """The axes of a new figure that is high enough for a row for each policy."""
    return new_axes(height_inches=0.9 + 0.35 * n_rows)


def figure_of(axes: Axes) -> Figure:
    return cast(Figure, axes.figure)


def label_rows(axes: Axes, names: Iterable[str]) -> None:
    """Name the rows 0, 1, 2 ... on the y axis."""
    labels = [short_label(name) for name in names]
    axes.set_yticks(range(len(labels)), labels, parse_math=False)


def draw_steps(axes: Axes, xs: ArrayLike, ys: ArrayLike, style: Style) -> Line2D:
    """Draw a distribution function."""
    (line,) = axes.step(xs, ys, where="post", color=style.color, linestyle=style.linestyle)
    return line


def add_legend(axes: Axes, handles: Mapping[str, Artist | BarContainer]) -> None:
    """Put a legend to the right of the axes."""
    labels = [short_label(name) for name in handles]
    legend = axes.legend(handles.values(), labels, fontsize=9, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set_parse_math(False)


def short_label(name: str) -> str:
    """The name on one line. A long one keeps its end, in which paths differ."""
    label = on_one_line(readable(name))
    if len(label) <= _MOST_LABEL_CHARACTERS:
        return label
    return "…" + label[-(_MOST_LABEL_CHARACTERS - 1) :]
