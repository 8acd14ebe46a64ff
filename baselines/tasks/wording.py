"""The printed columns and the caption's sentences for tasks with deadlines."""

import pandas as pd

from baselines.evaluation.results.parts import CaptionParts, Column, fitted_column
from baselines.evaluation.results.statistics import Conditions, Facts
from baselines.tasks.metrics import METRICS

CAPTION_PARTS = CaptionParts(
    left_out="",
    intervals="Brackets are 95% intervals over the episodes.",
    column_notes=(),
    fairness=(
        "Fairness is the mean of Jain's index of the users' on-time bits in each episode. "
        "It leaves out episodes with no task on time."
    ),
    advice=(),
    essentials=(
        "Dropped tasks count as late. Latency, energy and the tiers' shares are per on-time task or bit. "
        "Sensing violations do not lower the rate."
    ),
)


def summary_columns(table: pd.DataFrame) -> list[Column]:
    columns = [_column(name) for name in METRICS]
    if "episode_return" in table:
        columns.append(fitted_column("Return", "episode_return", table))
    return columns


def paired_columns() -> list[Column]:
    return [_column(name) for name in ("late_share", "latency_ms", "energy_nj_per_bit")]


def _column(name: str) -> Column:
    metric = METRICS[name]
    return Column(metric.heading, name, metric.decimals, metric.factor)


def label_notes(row: pd.Series) -> list[str]:
    if row.get("batched", True):
        return []
    return ["not batched"]


def method_sentences(conditions: Conditions) -> list[str]:
    return [
        "The return is that of a whole episode.",
        f"All else is counted after a warm-up of {conditions.warm_up_slots:,} slots in each episode.",
        "A task counts when it ends, and dropped tasks count as late.",
        "Latencies and the tiers' shares are those of on-time tasks, and energy is the users' for each on-time bit.",
        "Violations of the sensing threshold do not lower the rate.",
        "Time is the median run time per decision, with many episodes side by side where the policy allows it.",
    ]


def policy_phrases(facts: Facts) -> list[str]:
    phrases = []
    if facts.get("slot_by_slot"):
        phrases.append("solving each slot alone, with weights for urgency")
    if facts.get("batched") is False:
        phrases.append("timed one slot at a time, which is slower than in a batch")
    if facts.get("tuned_for"):
        phrases.append(f"NOT TUNED HERE, with options that were tuned for {facts['tuned_for']}")
    return phrases
