"""Independent jobs on all cores, or on a Dask cluster, with one BLAS thread each."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any

from joblib import Parallel, cpu_count, delayed
from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress
from threadpoolctl import ThreadpoolController

from jcsmc_gym import limits
from jcsmc_gym.errors import InputError

_CONNECT_TIMEOUT_S = 5
_WORKER_TIMEOUT_S = 120
_IN_FLIGHT = 4096
_DEAD_WORKER = (
    "a worker process died, perhaps for lack of memory or by a crash in a policy; "
    "try fewer workers, or workers=1 (--workers 1) to see the cause"
)

Job = Callable[[], Any]


@dataclass(frozen=True)
class Pool:
    """Where jobs run: `workers` local processes (default: every core), or the cluster at `scheduler`."""

    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None:
            limits.check_count("workers", self.workers, limits.WORKERS)
            if self.scheduler is not None:
                raise InputError("workers: a Dask cluster has its own; expected either workers or scheduler")

    def stream(self, jobs: Sequence[Job], label: str) -> Iterator[tuple[int, Any]]:
        """Each job's index and result, as it finishes."""
        if not jobs:
            return
        if self.scheduler is None:
            n_jobs = 1 if len(jobs) == 1 else self.workers or cpu_count()
            # Jobs differ a thousandfold in cost, so joblib's automatic batches would balance badly.
            parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1, pre_dispatch="4*n_jobs")
            results = parallel(delayed(_run)(*job) for job in enumerate(jobs))
        else:
            results = _on_cluster(self.scheduler, jobs)
        with progress_bar(self.progress) as bar:
            try:
                yield from bar.track(results, len(jobs), description=escape(label))
            except BrokenExecutor:
                raise InputError(_DEAD_WORKER) from None

    def run(self, jobs: Sequence[Job], label: str) -> list[Any]:
        """The results in the order of the jobs."""
        results = dict(self.stream(jobs, label))
        return [results[index] for index in range(len(jobs))]


HERE = Pool(workers=1)


def progress_bar(shown: bool) -> Progress:
    return Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True), disable=not shown
    )


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be limited)

    return ThreadpoolController()


def _run(index: int, job: Job) -> tuple[int, Any]:
    with _thread_pools().limit(limits=1):
        return index, job()


def _on_cluster(address: str, jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
    """Dask runs a lost worker's jobs again elsewhere."""
    try:
        from distributed import Client, KilledWorker, as_completed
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
        waiting = (client.submit(_run, *job, pure=False) for job in enumerate(jobs))
        running = as_completed(
            list(islice(waiting, _IN_FLIGHT)), loop=client.loop, with_results=True, raise_errors=False
        )
        for future, result in running:
            if isinstance(result, BaseException):
                raise InputError(f"scheduler: lost the cluster at {address!r}")
            if future.status == "error":
                raise InputError(_DEAD_WORKER) if isinstance(result[1], KilledWorker) else result[1]
            yield result
            running.update(list(islice(waiting, 1)))
