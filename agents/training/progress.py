"""One progress bar for the steps of all runs. They may be in other processes, so each leaves its count in a file."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from tqdm import tqdm

from agents.storage.run_folder import RunFolder
from baselines.workers.progress import progress_bar

_INTERVAL_S = 0.5
_FILE = ".steps"
_MOST_LISTED = 5  # runs whose steps fit into 80 columns


class StepCounter:
    """A run's side."""

    def __init__(self, run: RunFolder) -> None:
        self._path, self._due_s = run.path / _FILE, 0.0

    def show(self, n_steps: int, now: bool = False) -> None:
        if now or time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + _INTERVAL_S
            with suppress(OSError):
                self._path.write_text(f"{n_steps}\n")


@contextmanager
def showing_steps(shown: bool, done: dict[RunFolder, int], totals: dict[RunFolder, int]) -> Iterator[None]:
    """The caller's side. `done` has the steps that each run starts from."""
    steps, finished = dict(done), threading.Event()

    def of_each_run() -> str:
        if len(steps) <= 1:
            return ""
        if len(steps) <= _MOST_LISTED:
            return f"steps of each: {_listed(steps.values())}"
        n_done = sum(steps[run] == totals[run] for run in steps)
        running = _listed(steps[run] for run in steps if 0 < steps[run] < totals[run])
        return f"{n_done} of {len(steps)} runs done{', others at ' * bool(running)}{running}"

    def update() -> None:
        for run in steps:
            with suppress(OSError, ValueError):  # it has not begun, or is just writing the file
                steps[run] = max(steps[run], min(int((run.path / _FILE).read_text()), totals[run]))
        bar.set_postfix_str(of_each_run(), refresh=False)
        bar.update(sum(steps.values()) - bar.n)

    def keep_updating() -> None:
        while not finished.wait(_INTERVAL_S):
            update()

    def remove_files() -> None:
        for run in steps:
            with suppress(OSError):
                (run.path / _FILE).unlink()

    remove_files()  # a killed run leaves its own
    more = {"initial": sum(done.values()), "unit": " steps", "unit_scale": True, "postfix": of_each_run()}
    if len(steps) > 1:  # short enough for 80 columns, and with the mean speed, which includes the pauses between runs
        more |= {"bar_format": "{l_bar}{bar}| {elapsed}<{remaining}{postfix}", "smoothing": 0}
    with progress_bar(shown, "Training", sum(totals.values()), **more) as bar:
        thread = threading.Thread(target=keep_updating, daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
            update()
            remove_files()


def _listed(counts: Iterable[int]) -> str:
    return " ".join(tqdm.format_sizeof(count) if count >= 1000 else str(count) for count in counts)
