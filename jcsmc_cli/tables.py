"""Tables in the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def show(cells: list[list[str]], text_columns: int = 1) -> None:
    """The first row is the heading. Cells are never read as markup, and never cut short."""
    console, wide = Console(), Console(width=10_000)

    def fits(part: list[list[str]]) -> bool:
        return not console.is_terminal or wide.measure(_table(part, text_columns)).maximum <= console.width

    if not fits(cells):
        cells = [[cell.replace(" [", "\n[").replace(" (", "\n(") for cell in row] for row in cells]
    while True:  # columns that still do not fit go into a further table
        n_shown = len(cells[0])
        while n_shown > text_columns + 1 and not fits([row[:n_shown] for row in cells]):
            n_shown -= 1
        wide.print(_table([row[:n_shown] for row in cells], text_columns))
        if n_shown == len(cells[0]):
            return
        cells = [row[:text_columns] + row[n_shown:] for row in cells]


def _table(cells: list[list[str]], text_columns: int) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(cells[0]):
        table.add_column(Text(heading), justify="left" if index < text_columns else "right")
    for row in cells[1:]:
        table.add_row(*map(Text, row))
    return table
