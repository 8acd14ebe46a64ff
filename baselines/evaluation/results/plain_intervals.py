"""The plain paired interval, which is shown where the allowance for unseen violations makes most of an interval."""

from baselines.evaluation.results.statistics import Row

PLAIN = "plain"  # the word before it in a cell
_NOTE = (
    "The first interval allows for violations that are too rare to have been seen in these slots, and the plain one "
    "assumes that there are no such violations; more slots bring the two together."
)


def plain_ends(pair: Row, key: str) -> tuple[float, float] | None:
    """The ends of a difference's plain interval, if it is less than half as wide as the full one."""
    if f"{key}_plain_low" not in pair:
        return None
    low = pair[f"{key}_plain_low"]
    high = pair[f"{key}_plain_high"]
    full_width = pair[f"{key}_high"] - pair[f"{key}_low"]
    if high - low < full_width / 2:
        return low, high
    return None


def plain_note(difference_cells: list[list[str]]) -> str:
    """What the two intervals assume. It is empty if the table of differences has no plain one."""
    _, *rows = difference_cells
    numbers = [cell for row in rows for cell in row[2:]]  # after the two labels
    if any(PLAIN in cell for cell in numbers):
        return _NOTE
    return ""
