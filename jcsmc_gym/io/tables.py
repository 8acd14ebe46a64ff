"""CSV that a spreadsheet cannot mistake for formulas."""

import csv
import re
from pathlib import Path
from typing import Any

import pandas as pd

from jcsmc_gym.io.safe import write_text
from jcsmc_gym.io.versions import FORMAT_VERSIONS

_LINE_BREAK = re.compile(r"[\n\r\v\f\x1c-\x1e\x85\u2028\u2029]")  # all at which `str.splitlines` splits


def write_csv(path: Path, table: pd.DataFrame, kind: str) -> None:
    """Text that starts like a formula gets an apostrophe. The last column is the format version."""
    table = table.assign(format_version=FORMAT_VERSIONS[kind])
    texts = list(table.columns)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        texts.extend(table[name])
        table[name] = table[name].map(_as_text)
    quoting = csv.QUOTE_MINIMAL
    if any(_LINE_BREAK.search(str(text)) for text in texts):  # minimal quoting knows only the line feed
        quoting = csv.QUOTE_NONNUMERIC
    write_text(path, table.rename(columns=_as_text).to_csv(index=False, lineterminator="\n", quoting=quoting))


def on_one_line(text: str) -> str:
    """For formats that cannot quote a line break, such as a comment or a cell in LaTeX."""
    return _LINE_BREAK.sub(" ", text)


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and re.match(r"[\t\r]|\s*[=+@-]", value)
    return f"'{value}" if risky else value
