"""Colours and markers. A policy keeps its own in every figure, and all stay apart in greyscale."""

from collections.abc import Mapping
from typing import NamedTuple

# As Matplotlib takes it: a name such as "-", or an offset and the lengths of the dashes and gaps.
LineStyle = str | tuple[float, tuple[float, ...]]


class Style(NamedTuple):
    """How a curve is drawn. The fields are keywords of Matplotlib's `plot`."""

    color: str
    marker: str = ""
    linestyle: LineStyle = "-"
    markersize: float = 4.5


OPTIMUM = {"partial": Style("black", linestyle=(0, (4, 2))), "binary": Style("black", linestyle=(0, (1, 1.3)))}
TIER_COLORS = {"bs": "tab:blue", "cloud": "tab:orange", "local": "tab:green"}
# Mostly Okabe and Ito's and Tol's colours. Hollow markers of different shapes and sizes keep coinciding curves apart.
_OF_BASELINE = {
    "optimum": OPTIMUM["partial"],
    "wmmse": Style("#0072B2", "o"),
    "admm": Style("#D55E00", "s", markersize=3.5),
    "heuristic": Style("#E69F00", "D", markersize=5.5),
    "structured-search": Style("#56B4E9", "+", markersize=7),
    "random": Style("#777777", "*", markersize=7),
    "max-weight": Style("#663300", "p", markersize=7),
    "greedy": Style("#CC3311", "8", markersize=7),
    "bs-only": Style("#332288", "P", markersize=5.5),
    "cs-only": Style("#999933", "h", markersize=5.5),
    "exhaustive": Style("#882255", "d", markersize=5.5),
    "random-offloading": Style("#AA8877", "x"),
}
# The baselines for tasks share the styles of solvers that are rarely run with tasks.
_OF_BASELINE |= {
    "priced": _OF_BASELINE["wmmse"],
    "edf": _OF_BASELINE["structured-search"],
    "all-bs": _OF_BASELINE["bs-only"],
    "all-cloud": _OF_BASELINE["cs-only"],
    "all-local": _OF_BASELINE["exhaustive"],
}
_OF_OTHERS = [
    Style("#009E73", "^", markersize=5.5),
    Style("#CC79A7", "v", markersize=5.5),
    Style("#7B3294", "X", markersize=5.5),
    Style("#225555", "<"),
    Style("#A50026", ">"),
]
_OF_SYSTEMS = [
    Style("#0072B2", "o"),
    Style("#D55E00", "s", markersize=3.5),
    Style("#009E73", "^"),
    Style("#CC79A7", "v"),
    Style("#E69F00", "D", markersize=3.5),
    Style("#332288", "x"),
    Style("#56B4E9", "+", markersize=6),
    Style("#882255", "*", markersize=6),
    Style("#999933", "h"),
]
_DASH = (3, 1)
_DOT = (1, 1)


def policy_styles(baselines: Mapping[str, str]) -> dict[str, Style]:
    """A style for each policy. A baseline has a fixed one, and the other policies take the next free one.

    `baselines` maps each policy's label to the name of its baseline, or to "" if it is no baseline.
    """
    styles: dict[str, Style] = {}
    n_others = 0
    for label, baseline in baselines.items():
        fixed = _OF_BASELINE.get(baseline)
        if fixed is not None and fixed not in styles.values():  # a second use, with other options, must look different
            styles[label] = fixed
        else:
            styles[label] = _other_style(n_others)
            n_others += 1
    return styles


def _other_style(number: int) -> Style:
    """The styles for other policies in turn. Each time that they are used up, their line gets one more dot."""
    n_dots, position = divmod(number, len(_OF_OTHERS))
    style = _OF_OTHERS[position]
    if n_dots == 0:
        return style
    return style._replace(linestyle=(0, _DASH + _DOT * n_dots))


def system_style(number: int) -> Style:
    """The colour and the marker of a system, by its place among the systems of a figure."""
    n_rounds, position = divmod(number, len(_OF_SYSTEMS))
    marker_position = (position + n_rounds) % len(_OF_SYSTEMS)  # so that a colour comes back with another marker
    return _OF_SYSTEMS[marker_position]._replace(color=_OF_SYSTEMS[position].color)


def policy_line(number: int) -> LineStyle:
    """The line that tells the policy in a figure of several systems: solid, dashed, dotted, then dashes and dots."""
    plain_lines: list[LineStyle] = ["-", (0, (4, 2)), (0, (1, 1.3))]
    if number < len(plain_lines):
        return plain_lines[number]
    n_dots = number - len(plain_lines) + 1
    return (0, _DASH + _DOT * n_dots)
