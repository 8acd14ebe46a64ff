"""A sweep with tasks. It stores each episode's totals, and reports every metric of an evaluation."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd

from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.run import naming
from baselines.evaluation.score import Record
from baselines.experiments.journal import Draw, Point, Sample
from baselines.experiments.sweep_method import RATE_COLUMN, REWARD_COLUMN, PrintedColumn, SweepMethod, SweptPolicy
from baselines.schedulers.registry import tuned_for
from baselines.tasks.metrics import METRICS, difference_of, interval_of, metrics_in
from baselines.tasks.recorder import TASK_TOTALS
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.plots.curves import ON_TIME_LABEL, FigureSpec, save_figure

_STORED_TOTALS = ("simulated_slots", "slots", "slot_ms", *TASK_TOTALS, "reward", "episode_return")
_Y_LABELS = {  # of the metrics that get a figure
    "rate_mbps": ON_TIME_LABEL,
    "late_share": "Late tasks (%)",
    "latency_ms": "Mean latency (ms)",
    "energy_nj_per_bit": "Users' energy (nJ/bit)",
}
_LATE_COLUMN = PrintedColumn("Late tasks (%)", factor=100, number_format=".1f")


class TaskSweep(SweepMethod):
    """A sample holds the episodes that run side by side, and its weight is their number.

    Its first value is the number of training seeds. The others are a row for each seed and episode, which has the
    `_STORED_TOTALS` and then the counts of the latencies.
    """

    printed_columns = MappingProxyType({"rate_mbps": RATE_COLUMN, "late_share": _LATE_COLUMN, "reward": REWARD_COLUMN})
    trial_keys = ("reward", "spent_j")

    def baseline_key(self, name: str, scenario: Scenario) -> str:
        tuned = tuned_for(name, scenario)  # read from a data file, and so no part of the code
        return f":{fingerprint(tuned)[:16]}"

    def suits(self, name: str, options: Mapping[str, object], eval_set: EvaluationSet) -> bool:
        facts = evaluation_of(eval_set.system).baseline_facts(name, options, eval_set)
        tuned_elsewhere = facts["tuned_for"]
        return not tuned_elsewhere

    def sample(self, policy: SweptPolicy, episode: Episode) -> Sample:
        with naming(policy.name):
            records = policy.run_episode(episode)
        rows = [_as_rows(record) for record in records]
        (n_episodes,) = episode.shape
        return Sample([len(records), *np.ravel(rows).tolist()], weight=n_episodes)

    def tabulate(self, draws: Sequence[Draw], samples: Sequence[Sample], spec: FigureSpec) -> pd.DataFrame:
        """The paired interval is that of the difference from the first policy."""
        records = _records_by_point(draws, samples)
        first_series = draws[0].series
        rows = []
        for point, record in records.items():
            first_record = records[point._replace(series=first_series)]
            for metric in metrics_in(record):
                rows.append(_table_row(point, metric, record, first_record))
        return pd.DataFrame(rows)

    def save_figures(self, spec: FigureSpec, table: pd.DataFrame, stem: Path) -> None:
        """The main figure shows the user's reward if there is one, and else the on-time rate."""
        y_labels = _Y_LABELS
        if spec.own_reward:
            y_labels = {"reward": spec.y_label} | _Y_LABELS
        main_metric, *other_metrics = y_labels
        _save_metric(main_metric, y_labels[main_metric], spec, table, stem)
        for metric in other_metrics:
            _save_metric(metric, y_labels[metric], spec, table, stem.with_name(f"{stem.name}-{metric}"))


def _as_rows(record: Record) -> Real:
    """One training seed's record in the shape (episodes, stored values)."""
    totals = [record[name] for name in _STORED_TOTALS]
    return np.column_stack([*totals, record["latency_counts"]])


def _as_record(rows: Real) -> Record:
    """The record of stored values in the shape (training seeds, episodes, stored values)."""
    record = {name: rows[..., column] for column, name in enumerate(_STORED_TOTALS)}
    record["latency_counts"] = rows[..., len(_STORED_TOTALS) :]
    return record


def _records_by_point(draws: Sequence[Draw], samples: Sequence[Sample]) -> dict[Point, Record]:
    """For each point, one record of the episodes of all its draws."""
    batches_at = defaultdict(list)
    for draw, sample in zip(draws, samples, strict=True):
        if sample.error:  # no value could stand in for it in all metrics
            raise InputError(f"{draw.series}: it failed with {sample.error}")
        n_seeds = int(sample.values[0])
        n_episodes = int(sample.weight)
        batches_at[draw.point].append(np.reshape(sample.values[1:], (n_seeds, n_episodes, -1)))
    return {point: _as_record(np.concatenate(batches, axis=1)) for point, batches in batches_at.items()}


def _table_row(point: Point, metric: str, record: Record, first_record: Record) -> dict[str, object]:
    mean, low, high = interval_of(record, metric)
    gap = difference_of(record, first_record, metric)
    _, n_episodes = record["slots"].shape
    return {
        "panel": "",
        "series": point.series,
        "x": point.xs[0],
        "mean": mean,
        "low": low,
        "high": high,
        "draws": n_episodes,
        "infeasible": 0,
        "failed": 0,
        "unconverged": 0,
        "missed": record["violations"].mean(axis=0).sum(),
        "slots": int(record["slots"][0].sum()),
        "paired_low": mean + gap.low - gap.value,
        "paired_high": mean + gap.high - gap.value,
        "metric": metric,
    }


def _save_metric(metric: str, y_label: str, spec: FigureSpec, table: pd.DataFrame, stem: Path) -> None:
    rows = table[table["metric"] == metric].copy()
    if metric in METRICS:
        rows[["mean", "low", "high"]] *= METRICS[metric].factor
    # Each band is the policy's own interval, since a paired one would leave the first policy without any.
    save_figure(replace(spec, y_label=y_label, band=("low", "high"), own_reward=False), rows, stem)
