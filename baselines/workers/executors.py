"""The two kinds of workers: local processes and a Dask cluster. Each yields a function that submits a packed job."""

import gc
import os
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from threading import Semaphore
from typing import Any, NamedTuple, cast

from joblib.externals.loky import ProcessPoolExecutor

from baselines.workers.jobs import PackedJob, run_packed
from baselines.workers.parent import end_with_parent
from jcsmc_gym.errors import InputError

_IDLE_TIMEOUT_S = 300  # after which a local worker without jobs ends
_CONNECT_TIMEOUT_S = 5
_FIRST_WORKER_TIMEOUT_S = 120  # for a cluster to get its first worker
_DEAD_WORKER = (
    "a worker process died, perhaps for lack of memory or by a crash in a policy; "
    "try fewer workers, or workers=1 (--workers 1) to see the cause"
)
Submit = Callable[[PackedJob], Future[Any]]


class _StartConditions(NamedTuple):
    """What local workers take over from the calling process when they start."""

    n_workers: int
    environment: dict[str, str]
    import_paths: list[str]
    parent_id: int


@dataclass
class _LocalWorkers:
    """A set of worker processes, and what decides whether a later call may use them."""

    executor: ProcessPoolExecutor
    conditions: _StartConditions
    # The user's code can leave traces in a process, so workers that have run some serve no other pool.
    reserved_for: object = None


# The workers of the last call, if it ended well. Starting new ones would take seconds.
_idle_workers: list[_LocalWorkers] = []


@contextmanager
def local_workers(n_workers: int, pool: object) -> Iterator[Submit]:
    """Yield a function that submits a job of `pool` to local processes. Any error ends them at once."""
    conditions = _StartConditions(n_workers, dict(os.environ), list(sys.path), os.getpid())
    workers = _take_idle_workers(conditions, pool)
    if workers is None:
        workers = _start_workers(conditions)
    executor = workers.executor
    free_places = Semaphore(2 * n_workers)  # loky prints a traceback if it is ended with more jobs than its queue holds

    def submit(packed: PackedJob) -> Future[Any]:
        if packed.user_code:
            workers.reserved_for = pool
        free_places.acquire()
        future = executor.submit(run_packed, packed)
        future.add_done_callback(lambda _: free_places.release())
        return future

    try:
        yield submit
    except BrokenExecutor:
        executor.shutdown(kill_workers=True)
        raise InputError(_DEAD_WORKER) from None
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise
    _idle_workers.append(workers)


def _take_idle_workers(conditions: _StartConditions, pool: object) -> _LocalWorkers | None:
    """Return the idle workers if new ones would be no different, and otherwise end them."""
    if not _idle_workers:
        return None
    workers = _idle_workers.pop()
    is_available = workers.reserved_for is None or workers.reserved_for is pool
    if workers.conditions == conditions and is_available and _are_all_alive(workers.executor):
        return workers
    workers.executor.shutdown(wait=False)
    return None


def _are_all_alive(executor: ProcessPoolExecutor) -> bool:
    """Ask with a job that cannot fail, so that no real job is blamed for a worker that died while idle."""
    try:
        executor.submit(os.getpid).result()
    except BrokenExecutor:
        return False
    return True


def _start_workers(conditions: _StartConditions) -> _LocalWorkers:
    prepare = partial(_prepare_worker, conditions.parent_id)
    executor = ProcessPoolExecutor(conditions.n_workers, timeout=_IDLE_TIMEOUT_S, initializer=prepare)
    return _LocalWorkers(executor, conditions)


def _prepare_worker(parent_id: int) -> None:
    end_with_parent(parent_id)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal sends Ctrl-C to workers too, but the caller ends them
    gc.set_threshold(5000)  # at Python's 700, searching for garbage is a good part of the time that imports take


@contextmanager
def dask_workers(address: str) -> Iterator[Submit]:
    """Yield a function that submits a job to the cluster at `address`. Dask runs a lost worker's jobs elsewhere."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("scheduler: Dask is not installed; install this package's 'dask' extra") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(f"scheduler: no Dask scheduler answers at {address!r}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_TIMEOUT_S)
        except TimeoutError:
            raise InputError(f"scheduler: the cluster at {address!r} has no worker") from None
        try:
            yield cast(Submit, partial(client.submit, run_packed, pure=False))  # its futures work like Python's
        except KilledWorker:
            raise InputError(_DEAD_WORKER) from None
        except CancelledError:
            raise InputError(f"scheduler: lost the cluster at {address!r}") from None
