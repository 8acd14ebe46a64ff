"""Finished work, saved as it comes, so that a killed study goes on where it stopped."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from baselines.workers.fingerprint import package_fingerprint
from baselines.workers.pool import Pool
from jcsmc_gym.errors import InputError, warn
from jcsmc_gym.io.safe import reading, write_text
from jcsmc_gym.io.versions import FORMAT_VERSIONS, check_version

# Their defaults have changed since format 1.
_SINCE_ACCELERATED = ("wmmse:", "admm:", "exhaustive:", "bs-only:", "cs-only:", "random-offloading:")


class Sample(NamedTuple):
    """What one draw adds to a curve. The mean at a point is Σ value / Σ weight."""

    values: list[float]  # one for each x of the task
    weight: float = 1  # 0 leaves the draw out, as where no beam meets the threshold
    unconverged: int = 0
    missed: float = 0  # slots with a violation; a mean where there are several training seeds
    error: str = ""
    broken: int = 0  # of the reference: the slots in which a user's extension makes it violate


class Task(NamedTuple):
    panel: str
    series: str
    xs: tuple[Any, ...]
    draw: int
    run: Callable[[], Sample]
    by: str = ""  # identifies the policy; a stored draw by another is never used
    against: str = ""  # the series that its paired interval is taken against
    may_violate: bool = False  # even if no draw does
    clustered: bool = False  # one cause may violate every slot of a draw
    in_process: bool = False  # a network, which is too fast to gain from being sent to a worker

    @property
    def key(self) -> str:
        return json.dumps([self.panel, self.series, self.xs[0], self.draw, *self.xs[1:]])


def failure(error: Exception, weight: float) -> Sample:
    return Sample([], weight, error=f"{type(error).__name__}: {error}")


def collect(tasks: Sequence[Task], settings: dict[str, Any], path: Path, pool: Pool) -> list[Sample]:
    """Each task's sample, from the journal at `path` or by running it.

    A task that raises is recorded too, and tried again by the next call.
    """
    header = json.loads(json.dumps({"format_version": FORMAT_VERSIONS["sweep"], "settings": settings}))
    header |= {"version": version("jcsmc-gym"), "code": package_fingerprint()}
    stored, rows = _read(path, header["settings"]) if path.exists() else ({}, [])
    if stored and stored.get("code") != header["code"]:
        edited = stored.get("version") == header["version"]
        outdated = {row["task"] for row in rows} if edited else _not_repeated(tasks, _samples_in(rows), path, pool)
        rows = [row | {"by": f"{row['by']}:outdated"} if row["task"] in outdated else row for row in rows]
    done = _samples_in(rows)
    waiting = [task for task in tasks if (task.key, task.by) not in done or done[task.key, task.by].error]
    _say_changed(waiting, done, path)
    if waiting and stored != header:
        write_text(path, "".join(json.dumps(row) + "\n" for row in [header, *rows]))
    with path.open("ab", buffering=0) as file:
        for task, sample in _run(waiting, path.stem, pool):
            done[task.key, task.by] = sample
            _append(file, {"task": task.key, "by": task.by, **sample._asdict()}, path)
    return [done[task.key, task.by] for task in tasks]


def check_settings(path: Path, settings: dict[str, Any]) -> None:
    """Refuse a journal of other settings, as `collect` would."""
    if path.exists():
        _read(path, json.loads(json.dumps(settings)))


def _samples_in(rows: list[dict[str, Any]]) -> dict[tuple[str, str], Sample]:
    return {(row["task"], row["by"]): Sample(*(row[name] for name in Sample._fields)) for row in rows}


def _run(tasks: Sequence[Task], label: str, pool: Pool) -> Iterator[tuple[Task, Sample]]:
    """Series by series, so that a policy which must run in this process holds no other back."""
    for series, in_process in dict.fromkeys((task.series, task.in_process) for task in tasks):
        own = [task for task in tasks if (task.series, task.in_process) == (series, in_process)]
        jobs = [partial(_guarded, task.run) for task in own]
        where = Pool(workers=1, progress=pool.progress) if in_process else pool
        yield from zip(own, where.stream(jobs, f"{label}: {series}", _same), strict=True)


def _same(first: Sample, second: Sample) -> bool:
    """Up to the solvers' tolerance."""
    alike = first.weight == second.weight and len(first.values) == len(second.values)
    return alike and np.allclose(first.values, second.values, rtol=1e-4)


def _not_repeated(tasks: Sequence[Task], stored: dict[tuple[str, str], Sample], path: Path, pool: Pool) -> set[str]:
    """Of another release's draws, one is repeated at each point. Returns the keys at points where it differs."""
    usable = [task for task in tasks if (task.key, task.by) in stored and not stored[task.key, task.by].error]
    # The last one that counts wins, so that a feasible draw is repeated if there is one.
    repeated = {task[:3]: task for task in sorted(usable, key=lambda task: bool(stored[task.key, task.by].weight))}
    samples = _run(list(repeated.values()), path.stem, pool)
    confirmed = {task[:3] for task, sample in samples if _same(sample, stored[task.key, task.by])}
    kept = {task.key for task in usable if task[:3] in confirmed}
    if kept:
        warn(
            f"{path}: {len(kept):,} draws of an earlier release are kept, since one at each point came out the same "
            "again; to draw them all anew, choose another folder (--out)"
        )
    return {key for key, _ in stored} - kept


def _guarded(run: Callable[[], Sample]) -> Sample:
    try:
        return run()
    except InputError:  # of the set-up, and so of every draw
        raise
    except Exception as error:
        return failure(error, 1)


def _append(file: BinaryIO, row: dict[str, Any], path: Path) -> None:
    line = json.dumps(row).encode() + b"\n"
    try:
        while line:
            line = line[file.write(line) :]
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None


def _say_changed(waiting: list[Task], done: dict[tuple[str, str], Sample], path: Path) -> None:
    stored = {key for key, _ in done}
    if changed := {task.series: None for task in waiting if task.key in stored and (task.key, task.by) not in done}:
        warn(f"{', '.join(changed)}: not as when {path} was written, so drawn again")


def _read(path: Path, settings: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The file's header, and its rows in today's format."""
    with reading(path, "journal"):
        data = path.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]  # a kill can leave half a last line
        header, *rows = map(json.loads, whole.splitlines())
        check_version("sweep", header["format_version"])
        if header["format_version"] == 1:
            _from_format_1(header["settings"], rows)
        if header["format_version"] < 3:
            rows = [row | {"broken": 0} for row in rows]
        for extent in ("values", "draws"):  # earlier releases fixed these too
            header["settings"].pop(extent, None)
        if changed := _differences(header["settings"], settings):
            raise InputError(
                f"it holds results of other settings ({', '.join(changed)}); choose another folder (--out)"
            )
        rows = [{name: row[name] for name in ("task", "by", *Sample._fields)} for row in rows]
    if len(whole) < len(data):
        os.truncate(path, len(whole))
    return header, rows


def _from_format_1(settings: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    """It identified policies once, among the settings."""
    policies, mode = settings.pop("policies", {}), settings.pop("offloading", None)
    identities = {name: f"{source}:{env.get('offloading', mode)}" for name, (source, env) in policies.items()}
    for row in rows:
        row["by"] = identities.get(json.loads(row["task"])[1], "")
        if row["by"].startswith(_SINCE_ACCELERATED) and "tolerance=" not in row["by"]:
            row["by"] += ":plain"


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    changed = []
    for key in sorted(stored.keys() | wanted.keys()):
        old, new = stored.get(key), wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            changed += [f"{key}.{inner}" for inner in _differences(old, new)]
        elif old != new:
            changed.append(key)
    return changed
