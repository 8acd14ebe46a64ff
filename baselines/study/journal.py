"""Finished work, saved as it comes, so that a killed study goes on where it stopped."""

import json
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jcsmc_gym import InputError
from jcsmc_gym.files.safe import reading, write_json
from jcsmc_gym.files.versions import FORMAT_VERSIONS, check_version
from jcsmc_gym.parallel import Pool


class Sample(NamedTuple):
    """What one draw adds to a curve. The mean at a point is Σ value / Σ weight."""

    values: list[float]  # one for each x of the task
    weight: float = 1  # 0 leaves the draw out, as where no beam meets the floor
    unconverged: int = 0
    missed: float = 0  # slots; a mean where there are several training seeds
    error: str = ""


class Task(NamedTuple):
    panel: str
    series: str
    xs: tuple[Any, ...]
    draw: int
    run: Callable[[], Sample]

    @property
    def key(self) -> str:
        return json.dumps([self.panel, self.series, self.xs[0], self.draw])


def collect(tasks: Sequence[Task], settings: dict[str, Any], path: Path, pool: Pool) -> list[Sample]:
    """Each task's sample, from the journal at `path` or by running it.

    A task that raises is recorded too, and tried again by the next call.
    """
    header = json.loads(json.dumps({"format_version": FORMAT_VERSIONS["sweep"], "settings": settings}))
    if not path.exists():
        write_json(path, header, indent=None)
    done = _read(path, header["settings"])
    waiting = [task for task in tasks if task.key not in done or done[task.key].error]
    results = pool.stream([partial(_guarded, task.run) for task in waiting], path.stem)
    with path.open("ab", buffering=0) as file:
        for index, sample in results:
            done[waiting[index].key] = sample
            line = json.dumps({"task": waiting[index].key, **sample._asdict()}).encode() + b"\n"
            try:
                while line:
                    line = line[file.write(line) :]
            except OSError as error:
                raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    return [done[task.key] for task in tasks]


def _guarded(run: Callable[[], Sample]) -> Sample:
    try:
        return run()
    except Exception as error:
        return Sample([], 0, error=f"{type(error).__name__}: {error}")


def _read(path: Path, settings: dict[str, Any]) -> dict[str, Sample]:
    with reading(path, "journal"):
        data = path.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]  # a kill can leave half a last line
        header, *rows = map(json.loads, whole.splitlines())
        check_version("sweep", header["format_version"])
        if changed := _differences(header["settings"], settings):
            raise InputError(f"it holds results of other settings ({', '.join(changed)}); choose another folder")
        done = {row.pop("task"): Sample(**row) for row in rows}
    if len(whole) < len(data):
        os.truncate(path, len(whole))
    return done


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    changed = []
    for key in sorted(stored.keys() | wanted.keys()):
        old, new = stored.get(key), wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            changed += [f"{key}.{inner}" for inner in _differences(old, new)]
        elif old != new:
            changed.append(key)
    return changed
