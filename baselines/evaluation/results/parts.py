"""The parts that a problem supplies to the printed tables, the caption and the report."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jcsmc_gym.plots.styles import Style


class Column(NamedTuple):
    """How a column of the table is printed."""

    heading: str
    key: str
    decimals: int
    factor: float = 1  # 100 prints a share as a percentage
    in_brief_table: bool = True  # the one that printing a `Comparison` gives


class CaptionParts(NamedTuple):
    """A problem's words in the caption, in the order in which they appear."""

    left_out: str  # a clause on the slots that do not count, or nothing
    intervals: str  # a sentence on what the brackets are
    column_notes: Sequence[str]  # sentences that explain the problem's columns
    fairness: str  # shown if that column was asked for
    advice: Sequence[str]  # sentences on how to get narrower intervals
    essentials: str  # for the short caption of table.tex: how the numbers are to be read


class Measure(NamedTuple):
    """The column of the table by which the figures rank the policies."""

    key: str
    name: str  # within a sentence
    label: str  # on an axis
    factor: float = 1


class OwnFigure(NamedTuple):
    """A problem's figure, and its section of the report."""

    name: str  # its key in `Comparison.figures`
    heading: str
    description: str  # the image's alternative text, as HTML
    draw: Callable[[dict[str, "Style"]], "Figure"]  # it is given each policy's style
    follows_run_time: bool = False  # otherwise it comes before the figure of the run times


def fitted_column(heading: str, key: str, table: pd.DataFrame, digits: int = 4) -> Column:
    """A column of any unit, with as many decimals as show its largest value with this many digits."""
    largest = float(table[key].abs().max())
    return Column(heading, key, decimals_for(largest, digits))


def decimals_for(value: float, digits: int) -> int:
    """The number of decimals that show a value with this many digits."""
    decimals = digits - 1
    if value > 0:
        decimals -= math.floor(math.log10(value))
    return max(decimals, 0)
