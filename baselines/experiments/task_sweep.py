"""A sweep with tasks. It stores each episode's totals, and reports every metric of an evaluation."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from baselines.evaluation.evaluation_set import Episode
from baselines.evaluation.resolved_policy import ResolvedPolicy
from baselines.evaluation.run import naming, run_episode
from baselines.evaluation.score import Record
from baselines.experiments.journal import Sample, Task
from baselines.tasks.metrics import METRICS, difference_of, interval_of, metrics_in
from baselines.tasks.recorder import TASK_TOTALS
from jcsmc_gym import InputError
from jcsmc_gym.plots.curves import ON_TIME_LABEL, FigureSpec, save_figure

_STORED = ("simulated_slots", "slots", "slot_ms", *TASK_TOTALS, "reward", "episode_return")
_DRAWN = {
    "rate_mbps": ON_TIME_LABEL,
    "late_share": "Late tasks (%)",
    "latency_ms": "Mean latency (ms)",
    "energy_nj_per_bit": "Users' energy (nJ/bit)",
}


def sample_of(policy: ResolvedPolicy, episode: Episode) -> Sample:
    """Its values are the number of seeds, and then a row for each seed and episode: `_STORED`, and the latencies."""
    with naming(policy.name):
        records = [
            run_episode(factory, episode, env) for factory, env in zip(policy.factories, policy.envs, strict=True)
        ]
    rows = [np.column_stack([*(record[name] for name in _STORED), record["latency_counts"]]) for record in records]
    return Sample([len(records), *np.ravel(rows).tolist()], weight=episode.shape[0])


def tabulate(tasks: Sequence[Task], samples: Sequence[Sample]) -> pd.DataFrame:
    """A row for each policy, point and metric. The paired interval is that of the difference from the first policy."""
    groups = defaultdict(list)
    for task, sample in zip(tasks, samples, strict=True):
        if sample.error:  # no value could stand in for it in all metrics
            raise InputError(f"{task.series}: it failed with {sample.error}")
        groups[task.series, task.xs[0]].append(
            np.reshape(sample.values[1:], (int(sample.values[0]), int(sample.weight), -1))
        )
    totals, rows = {point: _named(np.concatenate(batches, 1)) for point, batches in groups.items()}, []
    for (series, x), values in totals.items():
        counts = {"draws": values["slots"].shape[1], "infeasible": 0, "failed": 0, "unconverged": 0}
        counts |= {"missed": values["violations"].mean(0).sum(), "slots": int(values["slots"][0].sum())}
        for metric in metrics_in(values):
            mean, low, high = interval_of(values, metric)
            gap = difference_of(values, totals[tasks[0].series, x], metric)
            paired = {"paired_low": mean + gap.low - gap.value, "paired_high": mean + gap.high - gap.value}
            row = {"panel": "", "series": series, "x": x, "mean": mean, "low": low, "high": high}
            rows.append(row | counts | paired | {"metric": metric})
    return pd.DataFrame(rows)


def save_figures(spec: FigureSpec, table: pd.DataFrame, stem: Path) -> None:
    """The rate or the user's reward under the plain name, and some other metrics each under its own."""
    labels = {"reward": spec.y_label} | _DRAWN if spec.own_reward else _DRAWN
    for index, (metric, label) in enumerate(labels.items()):
        rows = table[table["metric"] == metric].copy()
        factor = METRICS[metric].factor if metric in METRICS else 1
        rows[["mean", "low", "high"]] *= factor
        # Each band is the policy's own interval, since a paired one would leave the first policy without any.
        own = replace(spec, y_label=label, band=("low", "high"), own_reward=False)
        save_figure(own, rows, stem.with_name(f"{stem.name}-{metric}") if index else stem)


def _named(rows: np.ndarray) -> Record:
    return {name: rows[..., at] for at, name in enumerate(_STORED)} | {"latency_counts": rows[..., len(_STORED) :]}
