"""Tables in the terminal."""

import re

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

Rows = list[list[str]]
_UNLIMITED_WIDTH = 10_000
_BEFORE_INTERVAL_OR_UNIT = re.compile(r"(?<!\(plain) (?=[\[(])")


def show(rows: Rows, text_columns: int = 1) -> None:
    """Print a table. Its cells are never read as markup, and never cut short.

    Args:
        rows: The heading, and then the other rows.
        text_columns: How many columns at the left hold text and not numbers. A table that is too wide for the
            terminal is split into several, and each of those repeats these columns.
    """
    if not _fits(rows, text_columns):
        rows = [_with_line_breaks(row) for row in rows]
    while True:
        n_shown = _n_columns_that_fit(rows, text_columns)
        table = _table(_first_columns(rows, n_shown), text_columns)
        Console(width=_UNLIMITED_WIDTH).print(table)
        if n_shown == len(rows[0]):
            return
        rows = [row[:text_columns] + row[n_shown:] for row in rows]


def _with_line_breaks(row: list[str]) -> list[str]:
    """Return the row with its intervals and units on lines of their own."""
    return [_BEFORE_INTERVAL_OR_UNIT.sub("\n", cell) for cell in row]


def _n_columns_that_fit(rows: Rows, text_columns: int) -> int:
    """Return how many columns fit the terminal, but at least one more than the text columns."""
    n_columns = len(rows[0])
    while n_columns > text_columns + 1 and not _fits(_first_columns(rows, n_columns), text_columns):
        n_columns -= 1
    return n_columns


def _first_columns(rows: Rows, n_columns: int) -> Rows:
    return [row[:n_columns] for row in rows]


def _fits(rows: Rows, text_columns: int) -> bool:
    terminal = Console()
    if not terminal.is_terminal:  # a file takes any width
        return True
    size = Console(width=_UNLIMITED_WIDTH).measure(_table(rows, text_columns))
    return size.maximum <= terminal.width


def _table(rows: Rows, text_columns: int) -> Table:
    headings, *body = rows
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in headings[:text_columns]:
        table.add_column(Text(heading), justify="left")
    for heading in headings[text_columns:]:
        table.add_column(Text(heading), justify="right")
    for row in body:
        table.add_row(*map(Text, row))
    return table
