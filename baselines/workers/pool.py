"""Independent jobs on all cores, or on a Dask cluster, with the results that this process would give."""

import gc
import logging
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from threading import Semaphore
from typing import Any

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from baselines.workers.fingerprint import source_fingerprint
from baselines.workers.jobs import Job, NotPortable, Packer, run_in_process, run_packed
from baselines.workers.parent import end_with_parent
from baselines.workers.progress import progress_bar
from jcsmc_gym import limits
from jcsmc_gym.errors import InputError

_CONNECT_TIMEOUT_S = 5
_WORKER_TIMEOUT_S = 120
_IDLE_TIMEOUT_S = 300
_IN_FLIGHT = 2048
_DEAD_WORKER = (
    "a worker process died, perhaps for lack of memory or by a crash in a policy; "
    "try fewer workers, or workers=1 (--workers 1) to see the cause"
)
Same = Callable[[Any, Any], bool]
# Workers that wait for the next call: what they were started with, the pool whose user's code they ran, and themselves.
_idle: list[tuple[Any, "Pool | None", ProcessPoolExecutor]] = []


@dataclass(frozen=True, eq=False)
class Pool:
    """Where jobs run: `workers` local processes (default: every core), or the cluster at `scheduler`."""

    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False
    _reasons_given: set[str] = field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        if self.workers is not None:
            limits.check_count("workers", self.workers, limits.WORKERS)
            if self.scheduler is not None:
                raise InputError("workers: a Dask cluster has its own; expected either workers or scheduler")

    def stream(self, jobs: Sequence[Job], label: str, same: Same | None = None) -> Iterator[Any]:
        """The results in the order of the jobs. From the first that a worker could get wrong, jobs run here.

        `same` compares two results, for jobs that may be repeated. With it, user's code that carries a state from job
        to job, or that gives another result in a worker, is noticed too.
        """
        if jobs:
            results = self._results(jobs, label, same)
            with progress_bar(self.progress, label, len(jobs)) as bar, closing(results):
                for result in results:
                    bar.update()
                    yield result

    def run(self, jobs: Sequence[Job], label: str, same: Same | None = None) -> list[Any]:
        return list(self.stream(jobs, label, same))

    def _results(self, jobs: Sequence[Job], label: str, same: Same | None) -> Any:
        n_done, reason = 0, ""
        if self.scheduler is not None or min(len(jobs), self.workers or cpu_count()) > 1:
            packer = Packer(stateless=same is not None)
            try:
                with self._local(packer) if self.scheduler is None else _cluster(self.scheduler) as submit:
                    for result in _in_order(submit, packer, jobs):
                        if not n_done and same is not None and packer.has_user_code:
                            _check_by_repeating(jobs[0], result, same)
                        yield result
                        n_done += 1
            except NotPortable as error:
                reason = str(error)
        for result in map(run_in_process, jobs[n_done:]):
            if reason and reason not in self._reasons_given:  # only now, since an error of the job's would say more
                self._reasons_given.add(reason)
                logging.getLogger(__name__).warning("%s runs in this process and not in workers: %s.", label, reason)
            yield result

    @contextmanager
    def _local(self, packer: Packer) -> Iterator[Callable[..., Any]]:
        """Starting workers takes seconds, so those of the last call are used if new ones would be no different."""
        n_workers, executor, owner = self.workers or cpu_count(), None, None
        start = n_workers, dict(os.environ), list(sys.path), os.getpid(), source_fingerprint()
        if _idle:
            its_start, owner, executor = _idle.pop()
            if its_start != start or owner not in (None, self) or _has_lost_a_worker(executor):
                executor.shutdown(wait=False)
                executor = owner = None
        if executor is None:
            prepare = partial(_prepare_worker, os.getpid())
            executor = ProcessPoolExecutor(n_workers, timeout=_IDLE_TIMEOUT_S, initializer=prepare)
        room = Semaphore(2 * n_workers)  # loky prints a traceback if it is ended with more jobs than its queue holds

        def submit(*call: Any) -> Any:
            room.acquire()
            future = executor.submit(*call)
            future.add_done_callback(lambda _: room.release())
            return future

        try:
            yield submit
        except BaseException as error:
            executor.shutdown(kill_workers=True)
            if isinstance(error, BrokenExecutor):
                raise InputError(_DEAD_WORKER) from None
            raise
        _idle.append((start, self if packer.has_user_code else owner, executor))


IN_PROCESS = Pool(workers=1)


def _in_order(submit: Callable[..., Any], packer: Packer, jobs: Sequence[Job]) -> Iterator[Any]:
    running: deque[Any] = deque()
    for job in jobs:
        running.append(submit(run_packed, packer.pack(job)))
        while running and (len(running) == _IN_FLIGHT or running[0].done()):
            yield _result_of(running.popleft())
    while running:
        yield _result_of(running.popleft())


def _result_of(future: Any) -> Any:
    result = future.result()
    if isinstance(result, NotPortable):
        raise result
    return result


def _check_by_repeating(job: Job, result: Any, same: Same) -> None:
    """This finds what no fingerprint can, such as a changed library. A job that is random anyway may go on."""
    here = run_in_process(job)
    if not same(here, result) and same(here, run_in_process(job)):
        raise NotPortable("it gave another result in a worker, perhaps because a library was changed in this process")


def _has_lost_a_worker(executor: ProcessPoolExecutor) -> bool:
    """Ask with a job that cannot fail, so that no real job is blamed for a worker that died while idle."""
    try:
        executor.submit(os.getpid).result()
    except BrokenExecutor:
        return True
    return False


def _prepare_worker(parent_id: int) -> None:
    end_with_parent(parent_id)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal sends Ctrl-C to workers too, but the caller ends them
    gc.set_threshold(5000)  # at Python's 700, searching for garbage is a good part of the time that imports take


@contextmanager
def _cluster(address: str) -> Iterator[Callable[..., Any]]:
    """Dask runs a lost worker's jobs again elsewhere."""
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
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
        except TimeoutError:
            raise InputError(f"scheduler: the cluster at {address!r} has no worker") from None
        try:
            yield partial(client.submit, pure=False)
        except KilledWorker:
            raise InputError(_DEAD_WORKER) from None
        except CancelledError:
            raise InputError(f"scheduler: lost the cluster at {address!r}") from None
