"""A sweep with tasks. It stores each episode's totals, and reports every metric of an evaluation."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd

from baselines.evaluation.columns import within_range
from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.intervals import Interval
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.run import naming
from baselines.evaluation.score import Record
from baselines.evaluation.systems import row_label
from baselines.experiments.journal import Draw, Point, Sample
from baselines.experiments.sweep_method import (
    NO_DIFFERENCE,
    RATE_COLUMN,
    REWARD_COLUMN,
    PrintedColumn,
    SweepMethod,
    SweptPolicy,
    save_metric,
    stem_of,
    system_columns,
)
from baselines.schedulers.registry import tuned_for
from baselines.tasks.metrics import METRICS, difference_of, interval_of, metrics_in
from baselines.tasks.recorder import TASK_TOTALS
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.plots.curves import ON_TIME_LABEL, FigureSpec

_STORED_TOTALS = ("simulated_slots", "slots", "slot_ms", *TASK_TOTALS, "reward", "episode_return")
_Y_LABELS = {  # of the metrics that get a figure
    "rate_mbps": ON_TIME_LABEL,
    "late_share": "Late tasks (%)",
    "latency_ms": "Mean latency (ms)",
    "energy_nj_per_bit": "Users' energy (nJ/bit)",
}
_COLUMNS = {
    name: PrintedColumn(metric.heading, int(metric.factor), f".{metric.decimals}f") for name, metric in METRICS.items()
}


class TaskSweep(SweepMethod):
    """A sample holds the episodes that run side by side, and its weight is their number.

    Its first value is the number of training seeds. The others are a row for each seed and episode, which has the
    `_STORED_TOTALS`, the `stored_keys`, and then the counts of the latencies.
    """

    printed_columns = MappingProxyType(
        {"rate_mbps": RATE_COLUMN, "late_share": _COLUMNS["late_share"], "reward": REWARD_COLUMN}
    )
    always_stored = frozenset(METRICS)
    trial_keys = ("reward", "spent_j")

    def own_columns(self, has_queues: bool) -> Mapping[str, PrintedColumn]:
        return _COLUMNS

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
        rows = [_as_rows(record, self._stored_names) for record in records]
        (n_episodes,) = episode.shape
        return Sample([len(records), *np.ravel(rows).tolist()], weight=n_episodes)

    def tabulate(self, draws: Sequence[Draw], samples: Sequence[Sample], spec: FigureSpec) -> pd.DataFrame:
        """The paired interval is that of the difference from the first policy in the same system."""
        records = _records_by_point(draws, samples, self._stored_names)
        first_policy = draws[0].series
        if draws[0].in_system is not None:
            first_policy = draws[0].in_system.policy
        rows = []
        for point, draw in {draw.point: draw for draw in draws}.items():
            record = records[point]
            first_series = first_policy
            if draw.in_system is not None:
                first_series = row_label(first_policy, draw.in_system.system)
            for metric in metrics_in(record) + self.stored_keys:
                interval = within_range(metric, interval_of(record, metric), self.columns.sensing)
                gap = difference_of(record, records[point._replace(series=first_series)], metric)
                row = _table_row(point, metric, record, interval, gap)
                if draw.in_system is not None:
                    row |= system_columns(draw, _difference_from_first_system(draw, metric, records))
                rows.append(row)
        return pd.DataFrame(rows)

    def save_figures(self, spec: FigureSpec, table: pd.DataFrame, stem: Path) -> None:
        """The main figure shows the user's reward if there is one, and else the on-time rate.

        No band is paired, since that would leave the first policy without any.
        """
        columns = {metric: _COLUMNS[metric]._replace(heading=y_label) for metric, y_label in _Y_LABELS.items()}
        if spec.own_reward:
            columns = {"reward": REWARD_COLUMN._replace(heading=spec.y_label)} | columns
        main_metric = next(iter(columns))
        save_metric(main_metric, columns.pop(main_metric), spec, table, stem)
        for metric, column in {**columns, **self.asked_columns}.items():
            save_metric(metric, column, spec, table, stem_of(metric, stem))

    @property
    def _stored_names(self) -> list[str]:
        return [*_STORED_TOTALS, *self.stored_keys]


def _as_rows(record: Record, names: list[str]) -> Real:
    """One training seed's record in the shape (episodes, stored values)."""
    totals = [record[name] for name in names]
    return np.column_stack([*totals, record["latency_counts"]])


def _as_record(rows: Real, names: list[str]) -> Record:
    """The record of stored values in the shape (training seeds, episodes, stored values)."""
    record = {name: rows[..., column] for column, name in enumerate(names)}
    record["latency_counts"] = rows[..., len(names) :]
    return record


def _records_by_point(draws: Sequence[Draw], samples: Sequence[Sample], names: list[str]) -> dict[Point, Record]:
    """For each point, one record of the episodes of all its draws."""
    batches_at = defaultdict(list)
    for draw, sample in zip(draws, samples, strict=True):
        if sample.error:  # no value could stand in for it in all metrics
            raise InputError(f"{draw.series}: it failed with {sample.error}")
        n_seeds = int(sample.values[0])
        n_episodes = int(sample.weight)
        batches_at[draw.point].append(np.reshape(sample.values[1:], (n_seeds, n_episodes, -1)))
    return {point: _as_record(np.concatenate(batches, axis=1), names) for point, batches in batches_at.items()}


def _difference_from_first_system(draw: Draw, metric: str, records: dict[Point, Record]) -> Interval:
    place = draw.in_system
    assert place is not None
    if draw.series == place.first_series:
        return NO_DIFFERENCE
    if metric in ("reward", "episode_return") and not place.has_same_reward_scale:
        return Interval(np.nan)
    return difference_of(records[draw.point], records[draw.point._replace(series=place.first_series)], metric)


def _table_row(point: Point, metric: str, record: Record, interval: Interval, gap: Interval) -> dict[str, object]:
    mean, low, high = interval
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
