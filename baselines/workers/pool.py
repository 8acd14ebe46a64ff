"""Independent jobs on all cores, or on a Dask cluster, with the results that this process would give.

The jobs go to the workers until there is a sign that a worker could give another result. From that job on, they run in
this process, and one line says why. The signs are:

- This package has been edited or patched, and a worker would not have the change (`package_changes.py`).
- The user's code cannot be sent to a worker, or changes there as it runs (`jobs.py`).
- The first job gives another result when it is repeated in this process (`_check_by_repeating`).

The last two are looked for only in part, unless the caller passes `same`.

Training runs, datasets, bounds and the tuning of schedulers pass no `same`. So give them `workers=1` after patching a
library or one of this package's tables.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from joblib import cpu_count

from baselines.workers.executors import Submit, dask_workers, local_workers
from baselines.workers.jobs import Job, NotPortable, Packer, run_in_process
from baselines.workers.package_changes import changed_modules
from baselines.workers.progress import progress_bar
from jcsmc_gym import limits
from jcsmc_gym.errors import InputError

_MOST_PENDING_JOBS = 2048  # which limits the memory for results that wait for an earlier one
_POLL_S = 0.05  # Dask's futures and Python's have no common way to wait for the first of several
Same = Callable[[Any, Any], bool]
Numbered = Iterator[tuple[int, Any]]  # results, each with the index of its job
Collect = Callable[[Sequence[Job], Packer, Submit], Numbered]


@dataclass(frozen=True, eq=False)
class Pool:
    """Where jobs run.

    Attributes:
        workers: The number of local processes. The default is one for each core, and 1 means this process.
        scheduler: The address of a Dask cluster, to be used instead of local processes.
        progress: Whether to show a progress bar.
    """

    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False
    _reasons_logged: set[str] = field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        if self.workers is not None:
            limits.check_count("workers", self.workers, limits.WORKERS)
            if self.scheduler is not None:
                raise InputError("workers: a Dask cluster has its own; expected either workers or scheduler")

    def run(self, jobs: Sequence[Job], label: str, same: Same | None = None) -> list[Any]:
        """Return the results of `stream` as a list."""
        return list(self.stream(jobs, label, same))

    def stream(self, jobs: Sequence[Job], label: str, same: Same | None = None) -> Iterator[Any]:
        """Yield the results of the jobs, in the order of the jobs.

        Args:
            jobs: Functions without arguments.
            label: What the progress bar and messages call the jobs.
            same: Tells whether two results agree. If it is given, jobs may be run twice: the first is repeated here,
                one that fails in a worker is tried again here, and the user's code is checked for a state after each.
                With None, none of this happens.
        """
        return self._with_progress(jobs, label, same, _in_order)

    def as_they_end(self, jobs: Sequence[Job], label: str) -> Iterator[Any]:
        """Yield each result at once, so that a long job does not hold back those that could be saved."""
        return self._with_progress(jobs, label, None, _as_they_end)

    def _with_progress(self, jobs: Sequence[Job], label: str, same: Same | None, collect: Collect) -> Iterator[Any]:
        if not jobs:
            return
        results = self._results(jobs, label, same, collect)
        with progress_bar(self.progress, label, len(jobs)) as bar, closing(results):
            for result in results:
                bar.update()
                yield result

    def _results(
        self, jobs: Sequence[Job], label: str, same: Same | None, collect: Collect
    ) -> Generator[Any, None, None]:
        """Yield results from the workers for as long as they can be trusted, and then from this process."""
        left = dict(enumerate(jobs))
        reason = None
        if self._uses_workers(len(jobs)):
            try:
                with closing(self._results_from_workers(jobs, same, collect)) as results:
                    for index, result in results:
                        yield result
                        del left[index]
            except NotPortable as error:
                reason = str(error)

        for job in left.values():
            result = run_in_process(job)
            if reason is not None:  # only after the job, because if that fails here too, its error says more
                self._log_once(label, reason)
            yield result

    def _results_from_workers(
        self, jobs: Sequence[Job], same: Same | None, collect: Collect
    ) -> Generator[tuple[int, Any], None, None]:
        """Yield the workers' results, and raise `NotPortable` in place of the first that cannot be trusted."""
        packer = Packer(repeatable=same is not None)
        with self._workers() as submit:
            _check_package_unchanged()
            for index, result in collect(jobs, packer, submit):
                if index == 0 and same is not None:
                    _check_by_repeating(jobs[0], result, same)
                yield index, result

    def _uses_workers(self, n_jobs: int) -> bool:
        if self.scheduler is not None:
            return True
        return n_jobs > 1 and self._n_local_workers() > 1

    def _workers(self) -> AbstractContextManager[Submit]:
        if self.scheduler is not None:
            return dask_workers(self.scheduler)
        return local_workers(self._n_local_workers(), pool=self)

    def _n_local_workers(self) -> int:
        if self.workers is None:
            return cpu_count()
        return self.workers

    def _log_once(self, label: str, reason: str) -> None:
        if reason not in self._reasons_logged:
            self._reasons_logged.add(reason)
            logging.getLogger(__name__).warning("%s runs in this process and not in workers: %s.", label, reason)


IN_PROCESS = Pool(workers=1)


def _in_order(jobs: Sequence[Job], packer: Packer, submit: Submit) -> Numbered:
    """Submit the jobs one by one, and meanwhile yield each result as soon as all earlier ones have been yielded."""
    pending: deque[Future[Any]] = deque()
    indices = count()
    for job in jobs:
        pending.append(submit(packer.pack(job)))
        if len(pending) == _MOST_PENDING_JOBS:
            yield next(indices), _wait_for(pending.popleft())
        while pending and pending[0].done():
            yield next(indices), _wait_for(pending.popleft())
    while pending:
        yield next(indices), _wait_for(pending.popleft())


def _as_they_end(jobs: Sequence[Job], packer: Packer, submit: Submit) -> Numbered:
    pending: dict[int, Future[Any]] = {}
    for index, job in enumerate(jobs):
        pending[index] = submit(packer.pack(job))
        yield from _take_ended(pending)
    while pending:
        time.sleep(_POLL_S)
        yield from _take_ended(pending)


def _take_ended(pending: dict[int, Future[Any]]) -> Numbered:
    for index, future in list(pending.items()):
        if future.done():
            del pending[index]
            yield index, _wait_for(future)


def _wait_for(future: Future[Any]) -> Any:
    result = future.result()
    if isinstance(result, NotPortable):
        raise result
    return result


def _check_package_unchanged() -> None:
    changed = changed_modules()
    if changed:
        raise NotPortable(
            f"{changed[0]} has been edited, reloaded or patched here; restart Python to use workers again"
        )


def _check_by_repeating(job: Job, workers_result: object, same: Same) -> None:
    """Run the job here too. This finds what the other checks cannot see, such as a patched library."""
    own_result = run_in_process(job)
    if same(own_result, workers_result):
        return
    is_random_anyway = not same(own_result, run_in_process(job))
    if not is_random_anyway:
        raise NotPortable("it gave another result in a worker, perhaps because a library was changed in this process")
