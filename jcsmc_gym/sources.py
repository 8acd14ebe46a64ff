"""The text of the project's source files, by which an edit since the import is noticed."""

from contextlib import suppress
from pathlib import Path

from jcsmc_gym.user_code import PACKAGES

_ROOT = Path(__file__).parents[1]


def _module_files() -> dict[str, Path]:
    files = {}
    for package in PACKAGES:
        for path in sorted((_ROOT / package).rglob("*.py")):
            parts = path.relative_to(_ROOT).with_suffix("").parts
            if all(part.isidentifier() for part in parts):  # which leaves out an editor's backups
                name = ".".join(parts).removesuffix(".__init__")
                files[name] = path
    return files


_FILES_AT_IMPORT = _module_files()


def read_sources() -> dict[str, str]:
    """Return the text of every module of the four packages as it is on disk now, by the module's name."""
    sources = {}
    for name, path in _FILES_AT_IMPORT.items():
        with suppress(FileNotFoundError):
            sources[name] = path.read_text("utf-8", errors="replace")
    return sources


SOURCES_AT_IMPORT = read_sources()
