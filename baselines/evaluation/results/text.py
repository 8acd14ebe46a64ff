"""A comparison as cells of text, for the terminal, LaTeX and the report."""

import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any

from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.statistics import Statistics
from baselines.tasks.metrics import METRICS
from jcsmc_gym.io.tables import on_one_line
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
_TASK_COLUMNS = {metric.heading: (name, metric.factor, metric.decimals) for name, metric in METRICS.items()}
_PAIRED_WITH_TASKS = ("Late tasks (%)", "Latency (ms)", "Energy (nJ/bit)")
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def summary_cells(comparison: Statistics, brief: bool = False) -> Cells:
    """If `brief`, the worst slots are left out, and only the first and the added columns have intervals."""
    table = comparison.table()
    columns = _TASK_COLUMNS if comparison._has_tasks else _QUEUE_COLUMNS if "delay_ms" in table else _COLUMNS
    if comparison._has_own_reward:
        reward = {"Reward": ("reward", 1, _decimals(table["reward"], digits=5))}
        columns = reward | {key: each for key, each in columns.items() if key != "Reward"}
    if not comparison._conditions.has_score:
        columns = {heading: column for heading, column in columns.items() if "score" not in column[0]}
        columns.setdefault("Worst 5% (Mbit/s)", _QUEUE_COLUMNS["Worst 5% (Mbit/s)"])
    if "episode_return" in table:
        columns = columns | {"Return": ("episode_return", 1, _decimals(table["episode_return"]))}
    if "left_to_win" in table:
        columns = columns | {"Gap to the bound (%)": ("left_to_win", 100, 2)}
    shown = [(heading, each) for heading, each in columns.items() if not (brief and each[0].startswith("worst5"))]
    added = [(heading, (key, 1, _decimals(table[key]))) for heading, key in comparison._conditions.columns.items()]
    cells = [["Policy", "Mode", *(heading for heading, _ in shown + added), "Time (ms)"]]
    for name, row in table.iterrows():
        notes = [f"{row['seeds']} seeds"] * (row["seeds"] > 1) + ["imitation warm start"] * row.get("warm_start", 0)
        notes += ["trained on these slots"] * bool(comparison._records[name].facts.get("seen_slots"))
        notes += [f"{row.get('unconverged')} unconverged"] * (row.get("unconverged", 0) > 0)
        if not row.get("batched", True):
            notes.append("not batched")
        label = f"{name} ({', '.join(notes)})" if notes else name
        values = [_cell(row, *column) for _, column in shown]
        values[1:] = [text.partition(" [")[0] if brief else text for text in values[1:]]
        values += [_cell(row, *column) for _, column in added]
        time_ms = interval_text(row["decision_ms"], math.nan, math.nan, ".3g" if row["decision_ms"] < 100 else ".0f")
        cells.append([label, row["offloading"], *values, time_ms])
    return [[label, *rest] for label, _, *rest in cells] if comparison._has_tasks else cells  # tasks have one mode


def plain_text(comparison: Statistics, width: int) -> str:
    """The brief table and the caption. Columns that do not fit the width go on in another table below."""
    heading, *rows = summary_cells(comparison, brief=True)
    split = [re.fullmatch(r"(.*?) ?(\([^()]*\))?", " ".join(name.split())).groups("") for name in heading]  # type: ignore[union-attr]
    labels, *columns = ([*lines, *values] for lines, *values in zip(split, *rows, strict=True))
    labels = [" ".join(label.split()) for label in labels]
    labels = [label if len(label) <= width // 2 else f"…{label[1 - width // 2 :]}" for label in labels]
    first = [label.ljust(max(map(len, labels))) for label in labels]
    tables: list[list[str]] = []
    for column in columns:
        texts = [f"  {text:>{max(map(len, column))}}" for text in column]
        if not tables or len(tables[-1][0] + texts[0]) > width:
            tables.append(first)
        tables[-1] = [line + text for line, text in zip(tables[-1], texts, strict=True)]
    blocks = ["\n".join(line.rstrip() for line in table if line.strip()) for table in tables]
    return "\n\n".join([*blocks, textwrap.fill(caption(comparison), width)])


def difference_cells(comparison: Statistics, mixed_modes: bool, firsts: list[str] | None = None) -> Cells:
    columns: dict[str, tuple[str, float, int]] = {"Rate (Mbit/s)": ("rate_mbps", 1, 2)}
    columns["Rate (% of second)"] = "rate_share", 100, 2
    if comparison._by_reward:
        columns["Reward (% of second)"] = ("reward_share", 100, 2)
    if comparison._has_tasks:
        columns |= {heading: _TASK_COLUMNS[heading] for heading in _PAIRED_WITH_TASKS}
    for heading, key in comparison._conditions.columns.items():
        columns[heading] = key, 1, _decimals(comparison.table()[key])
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
    heading, *rows = ([_as_latex(cell) for cell in row] for row in summary_cells(comparison))
    n_text = 1 if comparison._has_tasks else 2
    return "\n".join([
        f"% jcsmc-gym results, format_version {FORMAT_VERSIONS['results']}. Needs \\usepackage{{booktabs}}.",
        f"% {caption(comparison)}",
        f"\\begin{{tabular}}{{{'l' * n_text}{'r' * (len(heading) - n_text)}}}",
        r"\toprule",
        " & ".join(heading) + r" \\",
        r"\midrule",
        *("{}" + " & ".join(row) + r" \\" for row in rows),  # or a name starting with [ or * would join the \\
        r"\bottomrule",
        "\\end{tabular}\n",
    ])  # fmt: skip


def _as_latex(text: str) -> str:
    return on_one_line(text).translate(str.maketrans(_LATEX))


def interval_text(value: float, low: float, high: float, spec: str) -> str:
    if math.isnan(value):
        return "n/a"
    flat = math.isnan(low) or f"{low:{spec}}" == f"{high:{spec}}"
    return f"{value:{spec}}" if flat else f"{value:{spec}} [{low:{spec}}, {high:{spec}}]"


def _decimals(values: Any, digits: int = 4) -> int:
    """As many as show this many digits, whatever the unit."""
    size = float(values.abs().max())
    return max(digits - 1 - math.floor(math.log10(size)), 0) if size > 0 else digits - 1


def _cell(row: Mapping[str, Any], key: str, factor: float, decimals: int, sign: str = "") -> str:
    value, low, high = (factor * row[key + end] for end in ("", "_low", "_high"))
    return interval_text(value, low, high, f"{sign}.{decimals}f")
