"""Writing that never leaves half a file, and reading that names a damaged one."""

import json
import os
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from jcsmc_gym import limits
from jcsmc_gym.errors import InputError
from jcsmc_gym.io.versions import check_version

_RETRY_WAITS_S = (0.05, 0.2, 0.75)


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    draft = path.with_name(f".{path.name}.{_random_tag()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _random_tag() -> str:
    """Eight characters that make a file's name unique."""
    return uuid.uuid4().hex[:8]


def _replace(draft: Path, path: Path) -> None:
    """Move the draft to `path`. This is retried, since Windows refuses while a virus scanner has that file open."""
    for wait_s in _RETRY_WAITS_S:
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(wait_s)
    draft.replace(path)


def write_text(path: Path, text: str) -> None:
    """Write text as UTF-8, either whole or not at all."""
    with atomic_write(path) as file:
        file.write(text.encode())


def write_json(path: Path, data: object, indent: int | None = 1) -> None:
    """Write JSON, either whole or not at all. NaN and infinity are refused, because JSON does not have them."""
    text = json.dumps(data, indent=indent, allow_nan=False)
    write_text(path, text + "\n")


def check_writable(folder: Path) -> None:
    """Make the folder and try to write in it, so that a failure comes before long work and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial_file = folder / f".{_random_tag()}.tmp"
        trial_file.touch()
        trial_file.unlink()
    except OSError as error:
        raise OSError(error.errno, f"cannot write in {folder}: {error.strerror}") from None


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Keep other processes out of `folder`, and clear the drafts that a killed one left."""
    check_writable(folder)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder}: another process is writing there") from None
    try:
        for draft in folder.glob(".*.????????.tmp"):
            draft.unlink()
        yield
    finally:
        lock.release()


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an error that names the file."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        limits.check_bytes("size", path.stat().st_size, limits.DATA_BYTES)
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise
    except Exception as error:  # parsers of binary formats raise nearly every type
        lines = str(error).splitlines()
        cause = lines[0][:120] if lines else ""
        raise InputError(f"{path}: truncated, damaged or not a {kind} ({type(error).__name__}: {cause})") from None


@contextmanager
def read_json(path: Path, kind: str) -> Iterator[dict[str, Any]]:
    """Open one of this package's JSON files and check its version. An error in the block is reported as damage."""
    with reading(path, f"{kind} file"):
        record = json.loads(path.read_bytes())
        check_version(kind, record["format_version"])
        yield record


def check_unpacked(archive: zipfile.ZipFile, most_bytes: int, skip_prefix: str | None = None) -> None:
    """Refuse an archive that unpacks to more than `most_bytes`, not counting members whose names have this prefix."""
    members = archive.infolist()
    if skip_prefix is not None:
        members = [member for member in members if not member.filename.startswith(skip_prefix)]
    n_bytes = sum(member.file_size for member in members)
    limits.check_bytes("unpacked size", n_bytes, most_bytes)
