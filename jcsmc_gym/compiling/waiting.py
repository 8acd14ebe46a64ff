"""The one line that tells the user of a wait for the compiler."""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SILENT_S = 1.5
_SAME_WAIT_S = 120  # a worker says nothing if another process has said it this recently
_ONCE = "This happens once for each installation, and takes up to two minutes. `jcsmc compile` does it ahead."
_EVERY_TIME = "No cache folder can be written, so this happens in every process. Set NUMBA_CACHE_DIR to one."

# These are called whenever an entry has to be compiled into the cache. The `jcsmc` command adds one to compile ahead.
cache_miss_callbacks: list[Callable[[], None]] = []
_waited_s = 0.0
_announced = False


@contextmanager
def waiting(cache_root: Path | None) -> Iterator[None]:
    """Time one compilation, and print the line as soon as all of them add up to a noticeable wait."""
    global _waited_s
    if cache_root is not None:
        for callback in cache_miss_callbacks:
            callback()

    silence_left_s = max(_SILENT_S - _waited_s, 0)
    timer = threading.Timer(silence_left_s, _announce, [cache_root])
    start_s = time.perf_counter()
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        _waited_s += time.perf_counter() - start_s


def _announce(cache_root: Path | None) -> None:
    global _announced
    is_quiet = os.environ.get("JCSMC_QUIET", "0") != "0"
    if _announced or is_quiet:
        return
    _announced = True

    if cache_root is None:
        advice = _EVERY_TIME
    else:
        advice = _ONCE
        age_s = _renew_mark(cache_root / "announced")
        is_worker = multiprocessing.parent_process() is not None
        if is_worker and age_s < _SAME_WAIT_S:
            return
    print(f"jcsmc-gym is compiling its simulation. {advice}", file=sys.stderr, flush=True)


def _renew_mark(mark: Path) -> float:
    """Touch the file that marks the last announcement of any process, and return how old it was, in seconds."""
    from filelock import FileLock

    age_s = float("inf")
    with suppress(OSError), FileLock(mark.with_suffix(".lock")):
        if mark.exists():
            age_s = time.time() - mark.stat().st_mtime
        mark.touch()
    return age_s
