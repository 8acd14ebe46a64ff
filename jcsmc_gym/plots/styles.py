"""Colours and markers. A policy keeps its own in every figure, and all stay apart in greyscale."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Style(NamedTuple):
    color: str
    marker: str = ""
    linestyle: Any = "-"
    markersize: float = 4.5


# Okabe and Ito's colours. Hollow markers of different shapes and sizes keep curves apart where they coincide.
STYLES = [
    Style("#0072B2", "o"),
    Style("#D55E00", "s", markersize=3.5),
    Style("#009E73", "^", markersize=5.5),
    Style("#CC79A7", "v", markersize=5.5),
    Style("#E69F00", "D", markersize=5.5),
    Style("#56B4E9", "+", markersize=7),
    Style("#777777", "*", markersize=7),
    Style("#663300", "p", markersize=7),
    Style("#332288", "P", markersize=5.5),
    Style("#44AA99", "h", markersize=5.5),
    Style("#882255", "d", markersize=5.5),
    Style("#AA8877", "x"),
]
OPTIMUM = {"partial": Style("black", linestyle=(0, (4, 2))), "binary": Style("black", linestyle=(0, (1, 1.3)))}
_OF_BASELINE = {"wmmse": 0, "admm": 1, "heuristic": 4, "structured-search": 5, "random": 6, "max-weight": 7}
_OF_BASELINE |= {"bs-only": 8, "cs-only": 9, "exhaustive": 10, "random-offloading": 11}
# Those for tasks share the styles of solvers that are rarely run with tasks.
_OF_BASELINE |= {"priced": 0, "edf": 5, "all-bs": 8, "all-cloud": 9, "all-local": 10}
TIER_COLORS = {"bs": "tab:blue", "cloud": "tab:orange", "local": "tab:green"}
_OF_OTHERS = [*STYLES[2:4], Style("#7B3294", "X", markersize=5.5), Style("#999933", "<"), Style("#A50026", ">")]


def policy_styles(baselines: Mapping[str, str]) -> dict[str, Style]:
    """For labels, each with its solver's name or "". A solver has a fixed style, and other policies take turns."""
    fixed = {name: STYLES[index] for name, index in _OF_BASELINE.items()} | {"optimum": OPTIMUM["partial"]}
    styles: dict[str, Style] = {}
    n_others = 0
    for label, baseline in baselines.items():
        if baseline in fixed and fixed[baseline] not in styles.values():  # with other options, it must look different
            styles[label] = fixed[baseline]
        else:
            rounds, at = divmod(n_others, len(_OF_OTHERS))
            styles[label] = _OF_OTHERS[at]._replace(linestyle=(0, (3, 1, *(1, 1) * rounds)) if rounds else "-")
            n_others += 1
    return styles
