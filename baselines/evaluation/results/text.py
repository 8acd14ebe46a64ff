"""A comparison as cells of text, for the terminal, LaTeX and the report."""

import math
import re
import textwrap
from collections.abc import Sequence

import pandas as pd

from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.parts import Column, decimals_for, fitted_column
from baselines.evaluation.results.plain_intervals import PLAIN, plain_ends
from baselines.evaluation.results.statistics import Row, Statistics
from baselines.evaluation.sensing_columns import DETECTION
from jcsmc_gym.io.marked_math import readable

Cells = list[list[str]]  # the rows of a table, of which the first has the headings

_HEADING_WITH_UNIT = re.compile(r"(?P<name>.*?) (?P<unit>\([^()]*\))")


# The cells.


def summary_cells(statistics: Statistics, brief: bool = False) -> Cells:
    """A row for each policy. A `brief` table has fewer columns, and intervals only in the first and the added ones."""
    return _readable(marked_summary_cells(statistics, brief))


def marked_summary_cells(statistics: Statistics, brief: bool = False) -> Cells:
    """The `summary_cells`, with any mathematics as the user has marked it."""
    main_columns = _main_columns(statistics)
    if brief:
        main_columns = [column for column in main_columns if column.in_brief_table]
    added_columns = _added_columns(statistics)

    headings = text_headings(statistics)
    headings += [column.heading for column in main_columns + added_columns]
    headings.append("Time (ms)")
    rows = [headings]
    for name, row in statistics.table.iterrows():
        cells = [_label(statistics, name, row)]
        if statistics.shows_mode:
            cells.append(row["offloading"])
        cells.append(_interval_cell(row, main_columns[0]))
        for column in main_columns[1:]:
            if brief:
                cells.append(_value_cell(row, column))
            else:
                cells.append(_interval_cell(row, column))
        cells += [_interval_cell(row, column) for column in added_columns]
        cells.append(_time_cell(row["decision_ms"]))
        rows.append(cells)
    return rows


def difference_cells(statistics: Statistics, mixed_modes: bool, firsts: list[str] | None = None) -> Cells:
    """A row for each pair of policies, or only for those pairs whose first policy is one of `firsts`."""
    columns = _difference_columns(statistics)
    modes = statistics.table["offloading"]
    rows = [["First", "Second", *(column.heading for column in columns)]]
    for pair in statistics.differences(mixed_modes):
        if firsts is not None and pair["first"] not in firsts:
            continue
        names = [pair["first"], pair["second"]]
        if pair["mixed_modes"]:
            names = [f"{name} ({modes[name]})" for name in names]
        rows.append(names + [_difference_cell(pair, column) for column in columns])
    return _readable(rows)


def modes_note(statistics: Statistics, mixed_modes: bool) -> str:
    """What became of the pairs of a partial and a binary policy. It is empty if there are none."""
    if statistics.table["offloading"].nunique() == 1:
        return ""
    note = "A partial and a binary policy solve different problems."
    if mixed_modes:
        return f"{note} Such pairs name their modes."
    return f"{note} Such pairs are left out; --mixed-modes shows them."


def interval_text(value: float, low: float, high: float, spec: str) -> str:
    """The text "value [low, high]" in the format `spec`. An interval that is missing or too narrow is left out."""
    if math.isnan(value):
        return "n/a"
    value_text = format(value, spec)
    low_text = format(low, spec)
    high_text = format(high, spec)
    if math.isnan(low) or low_text == high_text:
        return value_text
    return f"{value_text} [{low_text}, {high_text}]"


def text_headings(statistics: Statistics) -> list[str]:
    """The headings of the columns that come before the numbers."""
    if statistics.shows_mode:
        return ["Policy", "Mode"]
    return ["Policy"]


def _readable(rows: Cells) -> Cells:
    return [[readable(cell) for cell in row] for row in rows]


def _main_columns(statistics: Statistics) -> list[Column]:
    """The problem's columns. A user's own reward comes first."""
    columns = statistics.summary_columns()
    if not statistics.has_own_reward:
        return columns
    reward = fitted_column("Reward", "reward", statistics.table, digits=5)
    others = [column for column in columns if column.key != "reward"]
    return [reward, *others]


def _added_columns(statistics: Statistics) -> list[Column]:
    """The columns that the user asked for."""
    return [_added_column(statistics, heading, key) for heading, key in statistics.conditions.columns.items()]


def _added_column(statistics: Statistics, heading: str, key: str) -> Column:
    if key not in statistics.conditions.sensing_columns:
        return fitted_column(heading, key, statistics.table)
    if key == DETECTION:
        return Column(heading, key, decimals=4)
    # The best bound sets the digits, since a policy that senses nothing may have one that is 1,000 times as high.
    lowest_deg = float(statistics.table[key].min())
    return Column(heading, key, decimals_for(lowest_deg, digits=4))


def _difference_columns(statistics: Statistics) -> list[Column]:
    columns = [
        Column("Rate (Mbit/s)", "rate_mbps", decimals=2),
        Column("Rate (% of second)", "rate_share", decimals=2, factor=100),
    ]
    if statistics.ranks_by_reward:
        columns.append(Column("Reward (% of second)", "reward_share", decimals=2, factor=100))
    columns += statistics.paired_columns()
    columns += _added_columns(statistics)
    by_heading = {column.heading: column for column in columns}  # a user's column replaces one of the same heading
    return list(by_heading.values())


def _label(statistics: Statistics, name: str, row: pd.Series) -> str:
    """The policy's name, with what a reader of its row should know."""
    notes = []
    if row["seeds"] > 1:
        notes.append(f"{row['seeds']} seeds")
    if row.get("warm_start"):
        notes.append("imitation warm start")
    if statistics.records[name].facts.get("seen_slots"):
        notes.append("trained on these slots")
    notes += statistics.label_notes(row)
    if not notes:
        return name
    return f"{name} ({', '.join(notes)})"


def _interval_cell(row: Row | pd.Series, column: Column, sign: str = "") -> str:
    value = column.factor * row[column.key]
    low = column.factor * row[f"{column.key}_low"]
    high = column.factor * row[f"{column.key}_high"]
    return interval_text(value, low, high, f"{sign}.{column.decimals}f")


def _difference_cell(pair: Row, column: Column) -> str:
    cell = _interval_cell(pair, column, sign="+")
    if ends := plain_ends(pair, column.key):
        low, high = (format(column.factor * end, f"+.{column.decimals}f") for end in ends)
        cell += f" ({PLAIN} [{low}, {high}])"
    return cell


def _value_cell(row: pd.Series, column: Column) -> str:
    return _number_text(column.factor * row[column.key], f".{column.decimals}f")


def _time_cell(time_ms: float) -> str:
    if time_ms < 100:
        return _number_text(time_ms, ".3g")
    return _number_text(time_ms, ".0f")


def _number_text(value: float, spec: str) -> str:
    return interval_text(value, math.nan, math.nan, spec)


# Plain text.


def plain_text(statistics: Statistics, width: int) -> str:
    """The brief table and the caption. Columns that do not fit the width go on in another table below."""
    headings, *rows = summary_cells(statistics, brief=True)
    columns = []
    for index, heading in enumerate(headings):
        cells = [row[index] for row in rows]
        columns.append([*name_and_unit(heading), *cells])

    label_lines = _aligned_labels(columns[0], most_width=width // 2)
    tables: list[list[str]] = []  # each as its lines
    for column in columns[1:]:
        column_lines = _aligned_right(column)
        if not tables or len(tables[-1][0]) + len(column_lines[0]) > width:
            tables.append(label_lines)
        tables[-1] = [left + right for left, right in zip(tables[-1], column_lines, strict=True)]

    blocks = [_joined(lines) for lines in tables]
    blocks.append(textwrap.fill(caption(statistics), width))
    return "\n\n".join(blocks)


def name_and_unit(heading: str) -> tuple[str, str]:
    """A heading's name, and its unit in brackets or nothing."""
    heading = _single_spaced(heading)
    match = _HEADING_WITH_UNIT.fullmatch(heading)
    if match is None:
        return heading, ""
    return match["name"], match["unit"]


def _aligned_labels(labels: Sequence[str], most_width: int) -> list[str]:
    """The labels, padded to one width. A long one keeps its end, in which paths differ."""
    lines = []
    for label in labels:
        line = _single_spaced(label)
        if len(line) > most_width:
            line = "…" + line[-(most_width - 1) :]
        lines.append(line)
    width = max(map(len, lines))
    return [line.ljust(width) for line in lines]


def _aligned_right(cells: Sequence[str]) -> list[str]:
    width = max(map(len, cells))
    return ["  " + cell.rjust(width) for cell in cells]


def _joined(lines: Sequence[str]) -> str:
    """The lines that are not blank, as one text."""
    return "\n".join(line.rstrip() for line in lines if line.strip())


def _single_spaced(text: str) -> str:
    return " ".join(text.split())
