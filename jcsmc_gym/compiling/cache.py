"""Machine code on disk. Numba's own cache would miss an edit to a kernel in another file, or a damaged file.

The code of each entry is in the folder ROOT/NAME/KEY, where the key is a hash of all that the code depends on.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_CHECKSUM_FILE = "checksum"


class InUse(Exception):
    """Another process is compiling into the folder."""


def entry_folder(name: str, key: str, numba_cache_dir: str) -> Path | None:
    """Return an entry's folder under the first root that can be written, and delete those of its other keys."""
    for root in _possible_roots(numba_cache_dir):
        folder = root / name / key
        if _can_write(folder):
            _delete_siblings(folder)
            return folder
    return None


def root_of(folder: Path | None) -> Path | None:
    """Return the root of the cache that holds an entry's folder."""
    if folder is None:
        return None
    return folder.parents[1]


def is_filled(folder: Path | None) -> bool:
    """Return whether an entry has been compiled into the folder, without taking the lock or looking for damage."""
    return folder is not None and (folder / _CHECKSUM_FILE).exists()


@contextmanager
def locked(folder: Path | None, wait: bool) -> Iterator[bool]:
    """Keep other processes out of an entry's folder, and yield whether it holds undamaged machine code.

    Damaged code is deleted first, and the checksum of new code is saved afterwards. If another process holds the
    lock, this waits for it, or raises `InUse` if it must not `wait`.
    """
    from filelock import FileLock, Timeout

    if folder is None:
        yield False
        return

    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / "lock", blocking=wait))
        except Timeout:
            raise InUse from None
        except OSError:  # without a lock, the files may be half written
            is_intact = False
        else:
            is_intact = _matches_checksum(folder)

        if not is_intact:
            for path in _code_files(folder):
                path.unlink(missing_ok=True)
        yield is_intact
        if not _matches_checksum(folder):
            with suppress(OSError):
                (folder / _CHECKSUM_FILE).write_bytes(_checksum(folder))


def passes_once(check: Callable[[], bool], name: str, numba_cache_dir: str) -> bool:
    """Return whether a slow check passes. If it does, a file of this name saves later processes from running it."""
    writable_roots = filter(_can_write, _possible_roots(numba_cache_dir))
    root = next(writable_roots, None)
    if root is None:
        return check()
    if (root / name).exists():
        return True
    if not check():
        return False
    with suppress(OSError):
        (root / name).touch()
    return True


def _possible_roots(numba_cache_dir: str) -> list[Path]:
    """Return the places for the cache in order of preference: `NUMBA_CACHE_DIR`, the package, and the user's cache."""
    package = Path(__file__).parents[1]
    package_hash = hashlib.sha256(bytes(package)).hexdigest()[:8]
    installation = f"jcsmc-gym-{package_hash}"  # several installations may share a folder

    roots = []
    if numba_cache_dir:
        roots.append(Path(numba_cache_dir, installation))
    roots.append(package / "__pycache__/kernels")
    roots.append(Path(_user_cache_dir(), installation))
    return roots


def _user_cache_dir() -> str:
    for variable in ("LOCALAPPDATA", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            return os.environ[variable]
    return os.path.expanduser("~/.cache")  # noqa: PTH111  (pathlib raises an error if there is no home folder)


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _delete_siblings(folder: Path) -> None:
    with suppress(OSError):
        for sibling in folder.parent.iterdir():
            if sibling != folder:
                shutil.rmtree(sibling, ignore_errors=True)


def _code_files(folder: Path) -> list[Path]:
    """Return Numba's index (.nbi) and code (.nbc) files."""
    return sorted(folder.rglob("*.nb[ic]"))


def _checksum(folder: Path) -> bytes:
    contents = [path.read_bytes() for path in _code_files(folder)]
    return hashlib.sha256(b"".join(contents)).digest()


def _matches_checksum(folder: Path) -> bool:
    try:
        saved = (folder / _CHECKSUM_FILE).read_bytes()
        return bool(_code_files(folder)) and saved == _checksum(folder)
    except OSError:
        return False
