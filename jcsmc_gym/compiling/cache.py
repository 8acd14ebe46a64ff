"""Machine code on disk. Numba's own cache would miss an edit to a kernel in another file, or a damaged file."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any


class InUse(Exception):
    """Another process is compiling into the folder."""


def cache_folder(name: str, digest: str, users_folder: str) -> Path | None:
    """In the first place that can be written: `NUMBA_CACHE_DIR`, the package, or the user's cache."""
    for place in _places(users_folder):
        folder = place / name / digest
        if _can_write(folder):
            with suppress(OSError):
                for outdated in set(folder.parent.iterdir()) - {folder}:
                    shutil.rmtree(outdated, ignore_errors=True)
            return folder
    return None


def passes_once(check: Callable[[], bool], name: str, users_folder: str) -> bool:
    """Whether a slow check passes. If it does, a file of this name saves later processes from running it."""
    place = next(filter(_can_write, _places(users_folder)), None)
    if place is None:
        return check()
    if (place / name).exists():
        return True
    if not check():
        return False
    with suppress(OSError):
        (place / name).touch()
    return True


def _places(users_folder: str) -> list[Path]:
    package = Path(__file__).parents[1]
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    install = f"jcsmc-gym-{hashlib.sha256(bytes(package)).hexdigest()[:8]}"
    places = [package / "__pycache__/kernels", Path(home, install)]
    if users_folder:
        places.insert(0, Path(users_folder, install))
    return places


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def is_filled(folder: Path | None) -> bool:
    """A quick guess, without the lock."""
    return folder is not None and (folder / "checksum").exists()


@contextmanager
def sole_use_of(folder: Path | None, wait: bool) -> Iterator[bool]:
    """Wait for other processes, and clear out damaged machine code. Yields whether the folder holds whole code."""
    from filelock import FileLock, Timeout

    if folder is None:
        yield False
        return

    def files() -> list[Path]:
        return sorted(folder.rglob("*.nb[ic]"))

    def checksum() -> bytes:
        return hashlib.sha256(b"".join(path.read_bytes() for path in files())).digest()

    with ExitStack() as stack:
        record, whole = folder / "checksum", False
        with suppress(OSError):
            try:
                stack.enter_context(FileLock(folder / "lock", timeout=-1 if wait else 0))
            except Timeout:
                raise InUse from None
            whole = bool(files()) and record.read_bytes() == checksum()
        for path in [] if whole else files():
            path.unlink(missing_ok=True)
        yield whole
        with suppress(OSError):
            if not whole or record.read_bytes() != checksum():
                record.write_bytes(checksum())


def describe(value: Any, kernels: Mapping[Any, Any], seen: set[Any]) -> Iterator[Any]:
    """The code of a function and of all that it calls, with the constants that they use."""
    if isinstance(value, FunctionType):
        if value not in seen and (not seen or value in kernels):
            seen.add(value)
            yield kernels.get(value), value.__defaults__
            names = [name for code in _codes(value.__code__) for name in code.co_names]
            for code in _codes(value.__code__):
                yield code.co_code, code.co_names, [each for each in code.co_consts if not isinstance(each, CodeType)]
            for found in (value.__globals__[name] for name in names if name in value.__globals__):
                own = isinstance(found, ModuleType) and found.__name__.startswith(("jcsmc_gym", "baselines"))
                for each in [vars(found).get(name) for name in names] if own else [found]:
                    yield from describe(each, kernels, seen)
        yield value.__name__
    elif isinstance(value, type | ModuleType):
        yield value.__name__, getattr(value, "_fields", None)
    else:
        yield value.tolist() if hasattr(value, "tolist") else getattr(value, "__name__", value)


def _codes(code: CodeType) -> list[CodeType]:
    return [code, *(inner for each in code.co_consts if isinstance(each, CodeType) for inner in _codes(each))]


def field_names(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, tuple):
            yield getattr(value, "_fields", None)
            yield from field_names(value)
