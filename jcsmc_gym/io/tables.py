"""CSV that a spreadsheet cannot mistake for formulas."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from jcsmc_gym.io.safe import write_text
from jcsmc_gym.io.versions import FORMAT_VERSIONS


def write_csv(path: Path, table: pd.DataFrame, kind: str) -> None:
    """Text that starts like a formula gets an apostrophe. The last column is the format version."""
    table = table.assign(format_version=FORMAT_VERSIONS[kind])
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text)
    write_text(path, table.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"))


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and re.match(r"[\t\r]|\s*[=+@-]", value)
    return f"'{value}" if risky else value
