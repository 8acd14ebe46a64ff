"""A comparison as cells of text, for the terminal, LaTeX and the report."""

import math
from collections.abc import Mapping
from typing import Any

from agents.comparison.results import Comparison
from jcsmc_gym.files.versions import FORMAT_VERSIONS

Cells = list[list[str]]  # the first row is the heading

# Heading: the column, its factor and its decimals.
_COLUMNS = {
    "Score (%)": ("score", 100, 2),
    "Rate (Mbit/s)": ("rate_mbps", 1, 1),
    "Misses (%)": ("miss_rate", 100, 1),
    "Worst 5% (%)": ("worst5_score", 100, 1),
}
_QUEUE_COLUMNS = {
    "Reward": ("reward", 1, 4),
    **{heading: column for heading, column in _COLUMNS.items() if column[0] != "worst5_score"},
    "Worst 5% (Mbit/s)": ("worst5_mbps", 1, 1),
    "Drops (%)": ("drop_rate", 100, 1),
    "Delay (ms)": ("delay_ms", 1, 2),
}
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


def summary_cells(comparison: Comparison) -> Cells:
    table = comparison.table()
    columns = _QUEUE_COLUMNS if "delay_ms" in table else _COLUMNS
    cells = [["Policy", "Mode", *columns, "Time (ms)"]]
    for name, row in table.iterrows():
        notes = [f"{row['seeds']} seeds"] * (row["seeds"] > 1) + ["imitation warm start"] * row["warm_start"]
        notes += [f"{row['unconverged']} unconverged"] * (row["unconverged"] > 0)
        label = f"{name} ({', '.join(notes)})" if notes else name
        time_ms = f"{row['decision_ms']:.3g}" if row["decision_ms"] < 100 else f"{row['decision_ms']:.0f}"
        cells.append([label, row["offloading"], *(_cell(row, *column) for column in columns.values()), time_ms])
    return cells


def difference_cells(comparison: Comparison) -> Cells:
    columns = {"Rate (Mbit/s)": ("rate_mbps", 1, 2), "Rate (% of second)": ("rate_share", 100, 2)}
    if "delay_ms" in comparison.table():
        columns["Reward (% of second)"] = ("reward_share", 100, 2)
    rows = [
        [row["first"], row["second"], *(_cell(row, *column, "+") for column in columns.values())]
        for row in comparison._differences
    ]
    return [["First", "Second", *columns], *rows]


def caption(comparison: Comparison) -> str:
    few = comparison.table()["rate_mbps_low"].isna().all()
    return (
        f"{comparison.n_slots:,} slots, seed {comparison.seed}; {comparison.n_unservable:,} that no beam can serve are "
        "left out. A missed floor counts as rate 0. Scores are shares of the optimum of the same mode on the true "
        "channels. Time is the median for one decision. "
    ) + (
        "Too few episodes for intervals; use more slots or shorter episodes."
        if few
        else "Brackets are 95% bootstrap intervals."
    )


def latex_table(comparison: Comparison) -> str:
    heading, *rows = ([cell.translate(str.maketrans(_LATEX)) for cell in row] for row in summary_cells(comparison))
    return "\n".join([
        f"% jcsmc-gym results, format_version {FORMAT_VERSIONS['results']}. Needs \\usepackage{{booktabs}}.",
        f"% {caption(comparison)}",
        f"\\begin{{tabular}}{{ll{'r' * (len(heading) - 2)}}}",
        r"\toprule",
        " & ".join(heading) + r" \\",
        r"\midrule",
        *("{}" + " & ".join(row) + r" \\" for row in rows),  # or a name starting with [ or * would join the \\
        r"\bottomrule",
        "\\end{tabular}\n",
    ])  # fmt: skip


def interval_text(value: float, low: float, high: float, spec: str) -> str:
    if math.isnan(value):
        return "n/a"
    flat = math.isnan(low) or f"{low:{spec}}" == f"{high:{spec}}"
    return f"{value:{spec}}" if flat else f"{value:{spec}} [{low:{spec}}, {high:{spec}}]"


def _cell(row: Mapping[str, Any], key: str, factor: float, decimals: int, sign: str = "") -> str:
    value, low, high = (factor * row[key + end] for end in ("", "_low", "_high"))
    return interval_text(value, low, high, f"{sign}.{decimals}f")
