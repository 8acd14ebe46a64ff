"""From tasks to a table of means with their intervals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from baselines.evaluation.intervals import Interval, Violations, ratio
from baselines.evaluation.score import warn_of_broken_reference
from baselines.experiments import task_sweep
from baselines.experiments.journal import Sample, Task, collect
from baselines.workers.pool import Pool
from jcsmc_gym.errors import warn
from jcsmc_gym.io.safe import owning
from jcsmc_gym.io.tables import write_csv
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.plots.curves import FigureSpec, save_figure


class Study(NamedTuple):
    """One figure's work, and how it is drawn."""

    tasks: Sequence[Task]
    spec: FigureSpec
    metric: str = ""  # what the means are of, where it may be more than one thing
    has_tasks: bool = False  # with deadlines, whose draws have many metrics


def run_study(name: str, study: Study, settings: dict[str, Any], folder: Path, pool: Pool) -> pd.DataFrame:
    """Write `name`.csv, .png and .pdf, with the draws behind them in `name`.jsonl. Returns the table."""
    with owning(folder):
        samples = collect(study.tasks, settings, folder / f"{name}.jsonl", pool)
        if n_broken := sum(sample.broken for sample in samples):
            warn_of_broken_reference(n_broken, "Each band is the policy's own interval, and none is paired")
            unpaired = [task._replace(against="") for task in study.tasks]
            study = study._replace(tasks=unpaired, spec=replace(study.spec, band=("low", "high")))
        if study.has_tasks:
            table = task_sweep.tabulate(study.tasks, samples)
        else:
            table = _tabulate(study.tasks, samples, -np.inf if study.spec.own_reward else 0)
            table = table.assign(metric=study.metric) if study.metric else table
            _say_failures(study.tasks, samples)
        write_csv(folder / f"{name}.csv", table, "sweep")
        (task_sweep.save_figures if study.has_tasks else save_figure)(study.spec, table, folder / name)
    return table


def _tabulate(tasks: Sequence[Task], samples: Sequence[Sample], lowest: float) -> pd.DataFrame:
    """A failed draw counts as 0, so that no policy gains by failing on the hard ones."""
    groups = defaultdict(list)
    for task, sample in zip(tasks, samples, strict=True):
        groups[task.panel, task.series, task.xs].append((task, sample))
    rows = []
    for (panel, series, xs), group in groups.items():
        task, drawn = group[0][0], [sample for _, sample in group]
        used = [sample for sample in drawn if sample.weight]
        counts = {
            "draws": sum(not sample.error for sample in used),
            "infeasible": len(drawn) - len(used),
            "failed": sum(bool(sample.error) for sample in used),
            "unconverged": sum(sample.unconverged for sample in drawn),
            "missed": sum(sample.missed for sample in drawn),
            "slots": sum(int(sample.weight) for sample in used),
        }
        reference = [sample for _, sample in groups.get((panel, task.against, xs), [])]
        for index, x in enumerate(xs):
            own, best = _values(drawn, index), _values(reference, index)
            slots, risks = _risks(task, used, own, best)
            mean, low, high = ratio(own, slots, risks).within(lowest)
            row = {"panel": panel, "series": series, "x": x, "mean": mean, "low": low, "high": high} | counts
            paired = Interval(mean)
            if [sample.weight for sample in reference] == [sample.weight for sample in drawn]:
                gap = ratio(own - best, slots, risks)
                paired = Interval(mean, mean + gap.low - gap.value, mean + gap.high - gap.value)
            rows.append(row | {"paired_low": max(paired.low, lowest), "paired_high": paired.high})
    return pd.DataFrame(rows)


def _values(drawn: list[Sample], index: int) -> Real:
    return np.array([0.0 if sample.error else sample.values[index] for sample in drawn if sample.weight])


def _risks(task: Task, used: list[Sample], own: Real, best: Real) -> tuple[Real, list[Violations]]:
    """Each draw's slots, and the slots lost. One costs what the others earn or, if all are lost, what the best does."""
    slots = np.array([sample.weight for sample in used], float)
    lost = np.array([sample.weight if sample.error else sample.missed for sample in used], float)
    n_earning = slots.sum() - lost.sum()
    cost = own.sum() / n_earning if n_earning > 0 else best.sum() / max(slots.sum(), 1)
    return slots, [Violations(lost, slots, task.clustered, cost)] if task.may_violate or lost.any() else []


def _say_failures(tasks: Sequence[Task], samples: Sequence[Sample]) -> None:
    errors = defaultdict(list)
    for task, sample in zip(tasks, samples, strict=True):
        if sample.error and sample.weight:
            errors[task.series].append(sample.error)
    for series, own in errors.items():
        warn(f"{series}: {len(own):,} draws failed and count as 0; the first with {own[0]}")
