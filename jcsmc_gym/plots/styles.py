"""Colours and markers. A policy keeps its own in every figure, and all stay apart in greyscale."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Style(NamedTuple):
    color: str
    marker: str = ""
    linestyle: Any = "-"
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
    "bs-only": Style("#332288", "P", markersize=5.5),
    "cs-only": Style("#999933", "h", markersize=5.5),
    "exhaustive": Style("#882255", "d", markersize=5.5),
    "random-offloading": Style("#AA8877", "x"),
}
# The baselines for tasks share the styles of solvers that are rarely run with tasks.
_SHARED = {"priced": "wmmse", "edf": "structured-search"}
_SHARED |= {"all-bs": "bs-only", "all-cloud": "cs-only", "all-local": "exhaustive"}
_OF_OTHERS = [
    Style("#009E73", "^", markersize=5.5),
    Style("#CC79A7", "v", markersize=5.5),
    Style("#7B3294", "X", markersize=5.5),
    Style("#225555", "<"),
    Style("#A50026", ">"),
]


def policy_styles(baselines: Mapping[str, str]) -> dict[str, Style]:
    """For labels, each with its solver's name or "". A solver has a fixed style, and other policies take turns."""
    styles: dict[str, Style] = {}
    n_others = 0
    for label, baseline in baselines.items():
        fixed = _OF_BASELINE.get(_SHARED.get(baseline, baseline))
        if fixed and fixed not in styles.values():  # with other options, it must look different
            styles[label] = fixed
        else:
            rounds, at = divmod(n_others, len(_OF_OTHERS))
            styles[label] = _OF_OTHERS[at]._replace(linestyle=(0, (3, 1, *(1, 1) * rounds)) if rounds else "-")
            n_others += 1
    return styles
