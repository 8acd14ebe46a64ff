"""A comparison as cells of text, for the terminal, LaTeX and the report."""

import math
from collections.abc import Mapping
from typing import Any

from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.statistics import Statistics
from jcsmc_gym.io.versions import FORMAT_VERSIONS

Cells = list[list[str]]  # the first row is the heading

# Heading: the column, its factor and its decimals.
_COLUMNS = {
    "Score (%)": ("score", 100, 2),
    "Rate (Mbit/s)": ("rate_mbps", 1, 1),
    "Violations (%)": ("miss_rate", 100, 2),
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


def summary_cells(comparison: Statistics) -> Cells:
    table = comparison.table()
    columns = _QUEUE_COLUMNS if "delay_ms" in table else _COLUMNS
    if comparison._has_own_reward:
        size = float(table["reward"].abs().max())  # five digits, whatever its unit
        decimals = max(4 - math.floor(math.log10(size)), 0) if size > 0 else 4
        columns = {"Reward": ("reward", 1, decimals)} | {key: each for key, each in columns.items() if key != "Reward"}
    if "left_to_win" in table:
        columns = columns | {"Gap to the bound (%)": ("left_to_win", 100, 2)}
    cells = [["Policy", "Mode", *columns, "Time (ms)"]]
    for name, row in table.iterrows():
        notes = [f"{row['seeds']} seeds"] * (row["seeds"] > 1) + ["imitation warm start"] * row["warm_start"]
        notes += ["trained on these slots"] * bool(comparison._records[name].facts.get("seen_slots"))
        notes += [f"{row['unconverged']} unconverged"] * (row["unconverged"] > 0)
        label = f"{name} ({', '.join(notes)})" if notes else name
        time_ms = interval_text(row["decision_ms"], math.nan, math.nan, ".3g" if row["decision_ms"] < 100 else ".0f")
        cells.append([label, row["offloading"], *(_cell(row, *column) for column in columns.values()), time_ms])
    return cells


def difference_cells(comparison: Statistics, mixed_modes: bool, firsts: list[str] | None = None) -> Cells:
    columns = {"Rate (Mbit/s)": ("rate_mbps", 1, 2), "Rate (% of second)": ("rate_share", 100, 2)}
    if "delay_ms" in comparison.table() or comparison._has_own_reward:
        columns["Reward (% of second)"] = ("reward_share", 100, 2)
    modes, rows = comparison.table()["offloading"], []
    for row in comparison._differences(mixed_modes):
        if firsts is not None and row["first"] not in firsts:
            continue
        names = [name + f" ({modes[name]})" * row["mixed_modes"] for name in (row["first"], row["second"])]
        rows.append([*names, *(_cell(row, *column, "+") for column in columns.values())])
    return [["First", "Second", *columns], *rows]


def modes_note(comparison: Statistics, mixed_modes: bool) -> str:
    if comparison.table()["offloading"].nunique() == 1:
        return ""
    fate = "Such pairs name their modes." if mixed_modes else "Such pairs are left out; --mixed-modes shows them."
    return f"A partial and a binary policy solve different problems. {fate}"


def latex_table(comparison: Statistics) -> str:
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
