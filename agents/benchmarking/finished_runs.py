"""The runs of a benchmark that are finished, kept in a folder so that it can be continued."""

from dataclasses import replace
from pathlib import Path

from baselines.benchmark.result import files_of_result
from baselines.benchmark.runs import Method, Run, read_method, write_method
from jcsmc_gym import InputError

_SUBFOLDER = "finished"


def discard_results(out: Path | None) -> None:
    """Delete the folder's finished runs and its result, so that no later call takes either for its own."""
    if out is not None:
        for path in [*(out / _SUBFOLDER).glob("*.json"), *files_of_result(out)]:
            path.unlink(missing_ok=True)


class FinishedRuns:
    """Each run has a file of its own. Without a folder, nothing is kept."""

    def __init__(self, out: Path | None, name: str, identity: str) -> None:
        self._folder = out and out / _SUBFOLDER
        self._name = name
        self._identity = identity

    def read(self, keep_runs: bool) -> dict[tuple[str, int], Run]:
        """The stored runs by their env and seed. Those of another function or other steps need `keep_runs`."""
        if self._folder is None:
            return {}
        runs: dict[tuple[str, int], Run] = {}
        for path in sorted(self._folder.glob("*.json")):
            stored = read_method(path)
            has_changed = stored.identity != self._identity
            if has_changed and not keep_runs:
                raise InputError(
                    f"{self._folder.parent}: its runs have another number of steps or another function, or your code "
                    "has changed since; choose another folder, start anew with overwrite=True (--overwrite), or go on "
                    "with keep_runs=True (--keep-runs) if the change does not affect them"
                )
            for run in stored.runs:
                runs[run.env_id, run.seed] = replace(run, kept=has_changed)
        return runs

    def add(self, run: Run) -> None:
        if self._folder is not None:
            path = self._folder / f"{run.env_id}-seed-{run.seed}.json"
            write_method(path, Method(self._name, [run], identity=self._identity))
