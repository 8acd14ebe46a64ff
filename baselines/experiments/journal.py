"""Finished draws, saved as they come, so that a study that was killed goes on where it stopped.

A journal has one JSON object on each line. The first is a header with the study's settings, the release, and a digest
of the package's code. Each further one is a row with a `Draw`'s `key` under the name "task", its `by`, and the fields
of its `Sample`.
"""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from baselines.experiments import older_journals
from baselines.workers.package_changes import package_fingerprint
from baselines.workers.pool import Pool
from jcsmc_gym.errors import InputError, warn
from jcsmc_gym.io.safe import reading, write_text
from jcsmc_gym.io.versions import FORMAT_VERSIONS, check_version

JsonObject = dict[str, Any]
XValue = float | str  # a position on a figure's x axis


class Sample(NamedTuple):
    """What one draw adds to a curve. The mean at a point is Σ value / Σ weight."""

    values: list[float]  # one for each x of the draw
    weight: float = 1  # 0 leaves the draw out, as where no beam meets the threshold
    unconverged: int = 0
    missed: float = 0  # slots with a violation; a mean where there are several training seeds
    error: str = ""
    broken: int = 0  # of the reference: the slots in which a user's extension makes it violate


class Point(NamedTuple):
    """What the draws that are averaged together have in common."""

    panel: str
    series: str
    xs: tuple[XValue, ...]


class InSystem(NamedTuple):
    """What a draw's series stands for in a sweep of several systems."""

    policy: str
    system: str
    first_series: str  # that of the same policy in the first system, from which its difference is taken
    has_same_reward_scale: bool  # as the first system


class Draw(NamedTuple):
    """One draw of one series of a figure, and the function that computes it."""

    panel: str
    series: str
    xs: tuple[XValue, ...]  # the values on the x axis that the draw is for; usually one
    number: int  # among the draws of its point
    run: Callable[[], Sample]
    by: str = ""  # identifies the policy; a stored draw by another is never used
    against: str = ""  # the series that its paired interval is taken against
    may_violate: bool = False  # even if no draw does
    clustered: bool = False  # one cause may violate every slot of a draw
    in_process: bool = False  # a network, which is too fast to gain from being sent to a worker
    in_system: InSystem | None = None

    @property
    def key(self) -> str:
        """The name of the draw in a journal."""
        return json.dumps([self.panel, self.series, self.xs[0], self.number, *self.xs[1:]])

    @property
    def point(self) -> Point:
        return Point(self.panel, self.series, self.xs)

    @property
    def sample_id(self) -> tuple[str, str]:
        """What a stored sample must match to be used for this draw."""
        return self.key, self.by


SamplesById = dict[tuple[str, str], Sample]


def failure(error: Exception, weight: float) -> Sample:
    """Return the sample that records a draw which raised an error."""
    return Sample([], weight, error=f"{type(error).__name__}: {error}")


def collect(draws: Sequence[Draw], settings: JsonObject, path: Path, pool: Pool) -> list[Sample]:
    """Return each draw's sample, from the journal or by running the draw.

    A draw that raises an error is recorded too, and tried again by the next call.

    Args:
        draws: The draws that are wanted.
        settings: What all draws depend on. A journal with other settings is refused.
        path: The journal, which need not exist yet.
        pool: Where draws run.
    """
    header = {
        "format_version": FORMAT_VERSIONS["sweep"],
        "settings": _as_stored(settings),
        "version": version("jcsmc-gym"),
        "code": package_fingerprint(),
    }
    stored_header = None
    rows: list[JsonObject] = []
    if path.exists():
        stored_header, rows = _read(path, settings)
        if stored_header.get("code") != header["code"]:
            kept_keys: set[str] = set()  # none, if this release has been edited or patched
            if stored_header.get("version") != header["version"]:
                kept_keys = _confirmed_keys(draws, _samples_in(rows), path, pool)
            _mark_outdated(rows, kept_keys)

    samples = _samples_in(rows)
    missing = [draw for draw in draws if not _has_succeeded(draw, samples)]
    _warn_of_changed_series(missing, samples, path)
    if missing and stored_header != header:
        lines = [json.dumps(each) + "\n" for each in [header, *rows]]
        write_text(path, "".join(lines))
    with path.open("ab", buffering=0) as file:
        for draw, sample in _run(missing, path.stem, pool):
            samples[draw.sample_id] = sample
            _append(file, {"task": draw.key, "by": draw.by, **sample._asdict()}, path)
    return [samples[draw.sample_id] for draw in draws]


def check_settings(path: Path, settings: JsonObject) -> None:
    """Refuse a journal of other settings, as `collect` would."""
    if path.exists():
        _read(path, settings)


def _samples_in(rows: list[JsonObject]) -> SamplesById:
    samples = {}
    for row in rows:
        fields = {name: row[name] for name in Sample._fields}
        samples[row["task"], row["by"]] = Sample(**fields)
    return samples


def _has_succeeded(draw: Draw, samples: SamplesById) -> bool:
    return draw.sample_id in samples and not samples[draw.sample_id].error


def _mark_outdated(rows: list[JsonObject], kept_keys: set[str]) -> None:
    """Change the `by` of all other rows, so that they stay in the journal but match no draw."""
    for row in rows:
        if row["task"] not in kept_keys:
            row["by"] = f"{row['by']}:outdated"


def _confirmed_keys(draws: Sequence[Draw], stored: SamplesById, path: Path, pool: Pool) -> set[str]:
    """Repeat one of an earlier release's draws at each point, and return the keys at the points where it agrees."""
    usable = [draw for draw in draws if _has_succeeded(draw, stored)]
    # Each point keeps its last draw in this order, which is a feasible draw if there is one.
    feasible_last = sorted(usable, key=lambda draw: stored[draw.sample_id].weight != 0)
    draw_by_point = {draw.point: draw for draw in feasible_last}

    confirmed_points = set()
    for draw, sample in _run(list(draw_by_point.values()), path.stem, pool):
        if _same(sample, stored[draw.sample_id]):
            confirmed_points.add(draw.point)

    keys = {draw.key for draw in usable if draw.point in confirmed_points}
    if keys:
        warn(
            f"{path}: {len(keys):,} draws of an earlier release are kept, since one at each point came out the same "
            "again; to draw them all anew, choose another folder (--out)"
        )
    return keys


def _warn_of_changed_series(missing: list[Draw], samples: SamplesById, path: Path) -> None:
    """Name the series whose draws are stored, but by another policy or by other code."""
    stored_keys = {key for key, _ in samples}
    changed = [draw.series for draw in missing if draw.key in stored_keys and draw.sample_id not in samples]
    if changed:
        names = ", ".join(dict.fromkeys(changed))
        warn(f"{names}: not as when {path} was written, so drawn again")


def _run(draws: Sequence[Draw], label: str, pool: Pool) -> Iterator[tuple[Draw, Sample]]:
    """Run the draws series by series, so that a policy which must run in this process holds no other back."""
    groups: dict[tuple[str, bool], list[Draw]] = {}
    for draw in draws:
        groups.setdefault((draw.series, draw.in_process), []).append(draw)

    for (series, in_process), group in groups.items():
        group_pool = pool
        if in_process:
            group_pool = Pool(workers=1, progress=pool.progress)
        jobs = [partial(_sample_or_failure, draw.run) for draw in group]
        samples = group_pool.stream(jobs, f"{label}: {series}", _same)
        yield from zip(group, samples, strict=True)


def _sample_or_failure(run: Callable[[], Sample]) -> Sample:
    try:
        return run()
    except InputError:  # a fault of the set-up, which every draw would meet
        raise
    except Exception as error:
        return failure(error, weight=1)


def _same(first: Sample, second: Sample) -> bool:
    """Return whether two samples agree up to the solvers' tolerance."""
    if first.weight != second.weight or len(first.values) != len(second.values):
        return False
    return np.allclose(first.values, second.values, rtol=1e-4)


def _append(file: BinaryIO, row: JsonObject, path: Path) -> None:
    unwritten = json.dumps(row).encode() + b"\n"
    try:
        while unwritten:  # an unbuffered file may take only a part
            n_written = file.write(unwritten)
            unwritten = unwritten[n_written:]
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None


def _read(path: Path, settings: JsonObject) -> tuple[JsonObject, list[JsonObject]]:
    """Return the header of a journal of these settings, and its rows in today's format."""
    wanted_settings = _as_stored(settings)
    with reading(path, "journal"):
        data = path.read_bytes()
        whole_lines = data[: data.rfind(b"\n") + 1]  # a kill can leave half a last line
        header, *rows = (json.loads(line) for line in whole_lines.splitlines())
        check_version("sweep", header["format_version"])
        older_journals.upgrade(header, rows)
        changed = _differences(header["settings"], wanted_settings)
        if changed:
            raise InputError(
                f"it holds results of other settings ({', '.join(changed)}); choose another folder (--out)"
            )
        rows = [_known_fields(row) for row in rows]
    if len(whole_lines) < len(data):
        os.truncate(path, len(whole_lines))
    return header, rows


def _known_fields(row: JsonObject) -> JsonObject:
    """Return the row's fields in their usual order. A missing one raises an error, and so counts as damage."""
    return {name: row[name] for name in ("task", "by", *Sample._fields)}


def _as_stored(settings: JsonObject) -> JsonObject:
    """Return the settings as they would be read back, with lists in place of tuples."""
    return json.loads(json.dumps(settings))


def _differences(stored: JsonObject, wanted: JsonObject) -> list[str]:
    """Return the names of the settings that differ, with dots for nested ones."""
    changed = []
    for key in sorted(stored.keys() | wanted.keys()):
        old = stored.get(key)
        new = wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            changed += [f"{key}.{inner}" for inner in _differences(old, new)]
        elif old != new:
            changed.append(key)
    return changed
