"""The statistics of a comparison with tasks, which has values for each episode and no optimum."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from baselines.evaluation.results.older_formats import complete_task_values
from baselines.evaluation.results.statistics import PolicyRecord, Statistics, interval_columns
from baselines.tasks.metrics import difference_of, interval_of, metrics_in


class TaskStatistics(Statistics):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for record in self._records.values():
            complete_task_values(record.values)

    @property
    def n_slots(self) -> int:
        """The number of slots, with those of the warm-ups."""
        return int(next(iter(self._records.values())).values["simulated_slots"][0].sum())

    @property
    def _has_tasks(self) -> bool:
        return True

    @cached_property
    def _feasible(self) -> Any:
        return np.ones(self.n_slots, bool)

    def slots(self) -> pd.DataFrame:
        """List the values behind the statistics.

        Returns:
            A row for each policy, training seed and episode.
        """
        frames = []
        for name, record in self._records.items():
            for run, slots in enumerate(record.values["slots"]):
                own = {key: values[run] for key, values in record.values.items() if key != "latency_counts"}
                own |= {
                    f"tasks_in_{at}_slots": each for at, each in enumerate(record.values["latency_counts"][run].T) if at
                }
                frames.append(pd.DataFrame({"policy": name, "run": run, "episode": range(len(slots))} | own))
        return pd.concat(frames, ignore_index=True)

    def _row(self, record: PolicyRecord) -> dict[str, Any]:
        row: dict[str, Any] = {"offloading": record.env.offloading, "seeds": len(record.values["slots"])}
        for name in (*metrics_in(record.values), *self._further_keys):
            row |= interval_columns(name, interval_of(record.values, name))
        if "batched" in record.facts:
            row["batched"] = record.facts["batched"]
        return row | {"decision_ms": float(np.median(record.values["decision_ms"]))}

    def _difference(self, ours: PolicyRecord, theirs: PolicyRecord) -> dict[str, float]:
        result: dict[str, float] = {}
        for name in (*metrics_in(ours.values), *self._conditions.columns.values()):
            result |= interval_columns(name, difference_of(ours.values, theirs.values, name))
        for key, name in (("rate_share", "rate_mbps"), ("reward_share", "reward")):
            result |= interval_columns(key, difference_of(ours.values, theirs.values, name, relative=True))
        return result
