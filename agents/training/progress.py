"""One progress bar for the steps of all runs. They may be in other processes, so each leaves its count in a file."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tqdm import tqdm

from agents.storage.run_folder import RunFolder
from baselines.workers.progress import progress_bar

_INTERVAL_S = 0.5
_FILE = ".steps"
_MOST_LISTED = 5  # runs whose steps fit into 80 columns


class StepCounter:
    """Writes a run's count of steps to its file, at most once in each interval."""

    def __init__(self, run: RunFolder) -> None:
        self._path = run.path / _FILE
        self._due_s = 0.0

    def show(self, n_steps: int, now: bool = False) -> None:
        if now or time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + _INTERVAL_S
            with suppress(OSError):
                self._path.write_text(f"{n_steps}\n")


@contextmanager
def showing_steps(shown: bool, done: dict[RunFolder, int], totals: dict[RunFolder, int]) -> Iterator[None]:
    """Show the steps that the runs count in their files. `done` has the steps that each run starts from."""
    steps = dict(done)
    finished = threading.Event()

    def update() -> None:
        for run in steps:
            counted = min(_read_count(run), totals[run])
            steps[run] = max(steps[run], counted)
        bar.set_postfix_str(_describe_runs(steps, totals), refresh=False)
        bar.update(sum(steps.values()) - bar.n)

    def keep_updating() -> None:
        while not finished.wait(_INTERVAL_S):
            update()

    _remove_counts(steps)  # a killed run leaves its own
    bar_options: dict[str, Any] = {
        "initial": sum(done.values()),
        "unit": " steps",
        "unit_scale": True,
        "postfix": _describe_runs(steps, totals),
    }
    if len(steps) > 1:
        bar_options["bar_format"] = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"  # short enough for 80 columns
        bar_options["smoothing"] = 0  # the mean speed includes the pauses between runs
    with progress_bar(shown, "Training", sum(totals.values()), **bar_options) as bar:
        thread = threading.Thread(target=keep_updating, daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
            update()
            _remove_counts(steps)


def _read_count(run: RunFolder) -> int:
    """The steps in a run's file, or 0 if the run has not begun or is just writing the file."""
    try:
        return int((run.path / _FILE).read_text())
    except (OSError, ValueError):
        return 0


def _remove_counts(runs: Iterable[RunFolder]) -> None:
    for run in runs:
        with suppress(OSError):
            (run.path / _FILE).unlink()


def _describe_runs(steps: dict[RunFolder, int], totals: dict[RunFolder, int]) -> str:
    """The text beside the bar that says how far each of several runs has come."""
    if len(steps) <= 1:
        return ""
    if len(steps) <= _MOST_LISTED:
        return f"steps of each: {_listed(steps.values())}"
    done = [run for run in steps if steps[run] == totals[run]]
    text = f"{len(done)} of {len(steps)} runs done"
    running_steps = [steps[run] for run in steps if 0 < steps[run] < totals[run]]
    if running_steps:
        text += f", others at {_listed(running_steps)}"
    return text


def _listed(counts: Iterable[int]) -> str:
    return " ".join(_short(count) for count in counts)


def _short(count: int) -> str:
    if count < 1000:
        return str(count)
    return tqdm.format_sizeof(count)
