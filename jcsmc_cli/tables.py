"""Tables in the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def show(cells: list[list[str]], text_columns: int = 1) -> None:
    """The first row is the heading. Cells are never read as markup, and never cut short."""
    console = Console()
    table = _table(cells, text_columns)
    wide = Console(width=10_000)
    if console.is_terminal and wide.measure(table).maximum > console.width:
        wrapped = [[cell.replace(" [", "\n[").replace(" (", "\n(") for cell in row] for row in cells]
        table = _table(wrapped, text_columns)
    wide.print(table)


def _table(cells: list[list[str]], text_columns: int) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(cells[0]):
        table.add_column(Text(heading), justify="left" if index < text_columns else "right")
    for row in cells[1:]:
        table.add_row(*map(Text, row))
    return table
