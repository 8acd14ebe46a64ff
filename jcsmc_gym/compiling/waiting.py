"""While the user waits for the compiler: one line that says so, and a second process that compiles ahead."""

import atexit
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_SILENT_S = 1.5
_SAME_WAIT_S = 120  # a worker says nothing if another process has said it this recently
_ONCE = "This happens once for each installation, and takes up to a minute. `jcsmc compile` does it ahead."
_EVERY_TIME = "No cache folder can be written, so this happens in every process. Set NUMBA_CACHE_DIR to one."
_waited_s, _announced = 0.0, False


@contextmanager
def waiting(root: Path | None) -> Iterator[None]:
    """Around each compilation into the cache at `root`. The line is printed once they add up to a noticeable time."""
    global _waited_s
    if root is not None and os.environ.get("JCSMC_COMPILE_AHEAD") != "0" and usable_cores() > 1:
        _start_helper(root)
    start_s, timer = time.perf_counter(), threading.Timer(max(_SILENT_S - _waited_s, 0), _announce, [root])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        _waited_s += time.perf_counter() - start_s


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_compiling_ahead(*arguments: str) -> subprocess.Popen[bytes]:
    """A process that compiles whatever no other has begun. It ends with this one at the latest."""
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "jcsmc_cli.compiling", str(os.getpid()), *arguments]
    silent = subprocess.DEVNULL
    process = subprocess.Popen(command, env=variables, stdin=silent, stdout=silent, stderr=silent)
    atexit.register(process.wait)
    atexit.register(process.kill)  # the last to be registered runs first
    return process


@cache
def _start_helper(root: Path) -> None:
    """Many processes may start one. All but the first of those find the lock taken, and end at once."""
    with suppress(OSError):
        start_compiling_ahead(str(root / "helper.lock"))


def _announce(root: Path | None) -> None:
    global _announced
    if not _announced and os.environ.get("JCSMC_QUIET", "0") == "0":
        _announced = True
        said_by_another = root is not None and _said_recently(root / "announced")
        if not (said_by_another and multiprocessing.parent_process()):
            print(
                f"jcsmc-gym is compiling its simulation. {_ONCE if root else _EVERY_TIME}", file=sys.stderr, flush=True
            )


def _said_recently(mark: Path) -> bool:
    from filelock import FileLock

    with suppress(OSError), FileLock(mark.with_suffix(".lock")):
        recently = mark.exists() and time.time() - mark.stat().st_mtime < _SAME_WAIT_S
        mark.touch()
        return recently
    return False
