"""The format version of everything that the package writes."""

from jcsmc_gym.errors import InputError

FORMAT_VERSIONS = {"config": 1, "run": 2, "results": 4, "sweep": 3, "dataset": 2, "curves": 1}


def check_version(kind: str, found: object) -> None:
    """Refuse a file that this release cannot be sure to read whole."""
    newest = FORMAT_VERSIONS[kind]
    text = str(found).removesuffix(".0")  # a file may hold the number as a float
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"format_version: expected a whole number from 1, got {found!r}")
    if int(text) > newest:
        raise InputError(f"format_version {text} is newer than this release reads ({newest}); upgrade jcsmc-gym")
