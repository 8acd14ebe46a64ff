"""The statistics of a comparison with tasks, which has values for each episode and no optimum."""

import numpy as np
import pandas as pd

from baselines.evaluation.results.parts import CaptionParts, Column, Measure, OwnFigure
from baselines.evaluation.results.statistics import Facts, PolicyRecord, Row, Statistics, interval_columns
from baselines.evaluation.score import Record
from baselines.tasks import wording
from baselines.tasks.metrics import difference_of, interval_of, metrics_in


class TaskStatistics(Statistics):
    """Every slot after an episode's warm-up counts. metrics.py defines the columns."""

    shows_mode = False  # tasks are indivisible, so all policies are binary

    @property
    def n_slots(self) -> int:
        records = list(self.records.values())
        return int(records[0].values["simulated_slots"][0].sum())

    @property
    def n_infeasible(self) -> int:
        return 0

    def row(self, record: PolicyRecord) -> Row:
        intervals = {name: interval_of(record.values, name) for name in metrics_in(record.values)}
        for key in self.further_keys:
            intervals[key] = self.within_range(key, interval_of(record.values, key))
        row: Row = {
            "offloading": record.env.offloading,
            "seeds": len(record.values["slots"]),
            **interval_columns(intervals),
        }
        if "batched" in record.facts:
            row["batched"] = record.facts["batched"]
        row["decision_ms"] = float(np.median(record.values["decision_ms"]))
        return row

    def difference(self, first: PolicyRecord, second: PolicyRecord) -> dict[str, float]:
        names = metrics_in(first.values) + list(self.conditions.columns.values())
        intervals = {name: difference_of(first.values, second.values, name) for name in names}
        intervals["rate_share"] = difference_of(first.values, second.values, "rate_mbps", relative=True)
        intervals["reward_share"] = difference_of(first.values, second.values, "reward", relative=True)
        return interval_columns(intervals)

    def slots(self) -> pd.DataFrame:
        frames = []
        for name, record in self.records.items():
            n_seeds, n_episodes = record.values["slots"].shape
            for run in range(n_seeds):
                labels = {"policy": name, **self.system_columns(record), "run": run, "episode": range(n_episodes)}
                frames.append(pd.DataFrame(labels | _episode_columns(record.values, run)))
        return pd.concat(frames, ignore_index=True)

    # How they are shown.

    def summary_columns(self) -> list[Column]:
        return wording.summary_columns(self.table)

    def paired_columns(self) -> list[Column]:
        return wording.paired_columns()

    def label_notes(self, row: pd.Series) -> list[str]:
        return wording.label_notes(row)

    def method_sentences(self) -> list[str]:
        return wording.method_sentences(self.conditions)

    def caption_parts(self) -> CaptionParts:
        return wording.CAPTION_PARTS

    def policy_phrases(self, facts: Facts) -> list[str]:
        return wording.policy_phrases(facts)

    def default_measure(self) -> Measure:
        from baselines.tasks import figures  # loads matplotlib

        return figures.ON_TIME_RATE

    def own_figures(self) -> list[OwnFigure]:
        from baselines.tasks import figures  # loads matplotlib

        return figures.own_figures(self)


def _episode_columns(values: Record, run: int) -> Record:
    """One training seed's values in each episode, with a column for each latency."""
    columns = {name: of_seeds[run] for name, of_seeds in values.items()}
    latency_counts = columns.pop("latency_counts")
    for latency_slots in range(1, latency_counts.shape[1]):  # no task takes 0 slots
        columns[f"tasks_in_{latency_slots}_slots"] = latency_counts[:, latency_slots]
    return columns
