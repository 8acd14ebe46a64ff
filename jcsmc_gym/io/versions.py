"""The format version of everything that the package writes.

To change a format, raise its version, convert older files where they are read, and add samples beside
tests/data/format-1. Never regenerate the existing samples.

For results, older_formats.py converts both files and pickles. If policies come to be measured differently, put the
caption's old sentences there too. A pickled class that is moved or renamed keeps its old name in moved.py.
"""

from jcsmc_gym.errors import InputError

FORMAT_VERSIONS = {"config": 1, "run": 2, "results": 4, "sweep": 3, "dataset": 2, "curves": 1, "benchmark": 1}


def check_version(kind: str, found: object) -> None:
    """Refuse a file that this release cannot be sure to read whole."""
    newest = FORMAT_VERSIONS[kind]
    text = str(found).removesuffix(".0")  # a file may hold the number as a float
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"format_version: expected a whole number from 1, got {found!r}")
    if int(text) > newest:
        raise InputError(f"format_version {text} is newer than this release reads ({newest}); upgrade jcsmc-gym")
