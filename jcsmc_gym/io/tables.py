"""CSV that a spreadsheet cannot mistake for formulas."""

import csv
import re
from pathlib import Path

import pandas as pd

from jcsmc_gym.io.safe import write_text
from jcsmc_gym.io.versions import FORMAT_VERSIONS

_LINE_BREAK = re.compile(r"[\n\r\v\f\x1c-\x1e\x85\u2028\u2029]")  # all at which `str.splitlines` splits
_FORMULA_START = re.compile(r"[\t\r]|\s*[=+@-]")


def write_csv(path: Path, table: pd.DataFrame, kind: str) -> None:
    """Write a table, with the version of this kind of file as its last column.

    Text that starts like a formula gets an apostrophe in front.
    """
    table = table.assign(format_version=FORMAT_VERSIONS[kind])
    texts = list(table.columns)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        texts.extend(table[name])
        table[name] = table[name].map(_escape_formula)
    table = table.rename(columns=_escape_formula)

    quoting = csv.QUOTE_MINIMAL
    if any(_LINE_BREAK.search(str(text)) for text in texts):  # minimal quoting knows only the line feed
        quoting = csv.QUOTE_NONNUMERIC
    write_text(path, table.to_csv(index=False, lineterminator="\n", quoting=quoting))


def on_one_line(text: str) -> str:
    """The text with a space for each line break, for places that cannot quote one, such as a legend."""
    return _LINE_BREAK.sub(" ", text)


def _escape_formula(value: object) -> object:
    if isinstance(value, str) and _FORMULA_START.match(value):
        return f"'{value}"
    return value
