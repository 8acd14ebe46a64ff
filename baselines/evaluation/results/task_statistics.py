"""The statistics of a comparison with tasks, which has values for each episode and no optimum."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from baselines.evaluation.results.statistics import PolicyRecord, Statistics, interval_columns
from baselines.evaluation.task_metrics import METRICS, difference_of, interval_of


class TaskStatistics(Statistics):
    @property
    def n_slots(self) -> int:
        """The number of slots, without those that episodes ran on for."""
        return int(next(iter(self._records.values())).values["slots"][0].sum())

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
        for name in (*METRICS, "reward", *self._further_keys):
            row |= interval_columns(name, interval_of(record.values, name))
        return row | {"decision_ms": float(np.median(record.values["decision_ms"]))}

    def _difference(self, ours: PolicyRecord, theirs: PolicyRecord) -> dict[str, float]:
        result: dict[str, float] = {}
        for name in (*METRICS, "reward", *self._conditions.columns.values()):
            result |= interval_columns(name, difference_of(ours.values, theirs.values, name))
        for key, name in (("rate_share", "rate_mbps"), ("reward_share", "reward")):
            result |= interval_columns(key, difference_of(ours.values, theirs.values, name, relative=True))
        return result
