"""The table of a sweep or of a figure of the paper: a mean and its intervals at each point of each curve."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from baselines.evaluation.intervals import Interval, Violations, ratio
from baselines.experiments.journal import Draw, Point, Sample
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.plots.curves import FigureSpec


def table_of_means(draws: Sequence[Draw], samples: Sequence[Sample], spec: FigureSpec) -> pd.DataFrame:
    """A row for each series and x. A failed draw counts as 0, so that no policy gains by failing on the hard ones."""
    lowest_value: float = 0
    if spec.own_reward:
        lowest_value = -np.inf

    first_draws: dict[Point, Draw] = {}
    samples_at: dict[Point, list[Sample]] = defaultdict(list)
    for draw, sample in zip(draws, samples, strict=True):
        first_draws.setdefault(draw.point, draw)
        samples_at[draw.point].append(sample)

    rows = []
    for point, draw in first_draws.items():
        reference = samples_at.get(point._replace(series=draw.against), [])
        rows += _rows(draw, samples_at[point], reference, lowest_value)
    _warn_of_failures(draws, samples)
    return pd.DataFrame(rows)


def _rows(draw: Draw, samples: list[Sample], reference: list[Sample], lowest_value: float) -> list[dict[str, object]]:
    """A row for each of the draw's xs. `samples` are those of all draws at its point."""
    feasible = _feasible(samples)
    slots = np.array([sample.weight for sample in feasible], float)
    counts = _counts(samples)
    can_be_paired = [sample.weight for sample in reference] == [sample.weight for sample in samples]

    rows: list[dict[str, object]] = []
    for index, x in enumerate(draw.xs):
        values = _values(samples, index)
        reference_values = _values(reference, index)
        violations = _violations(draw, feasible, slots, values, reference_values)
        mean, low, high = ratio(values, slots, violations).within(lowest_value)
        paired = Interval(mean)
        if can_be_paired:
            gap = ratio(values - reference_values, slots, violations)
            paired = Interval(mean, mean + gap.low - gap.value, mean + gap.high - gap.value)
        rows.append(
            {
                "panel": draw.panel,
                "series": draw.series,
                "x": x,
                "mean": mean,
                "low": low,
                "high": high,
                **counts,
                "paired_low": max(paired.low, lowest_value),
                "paired_high": paired.high,
            }
        )
    return rows


def _feasible(samples: list[Sample]) -> list[Sample]:
    """The samples of the draws that have a feasible slot. Only these count."""
    return [sample for sample in samples if sample.weight]


def _counts(samples: list[Sample]) -> dict[str, float]:
    feasible = _feasible(samples)
    n_failed = sum(1 for sample in feasible if sample.error)
    return {
        "draws": len(feasible) - n_failed,
        "infeasible": len(samples) - len(feasible),
        "failed": n_failed,
        "unconverged": sum(sample.unconverged for sample in samples),
        "missed": sum(sample.missed for sample in samples),
        "slots": sum(int(sample.weight) for sample in feasible),
    }


def _values(samples: list[Sample], x_index: int) -> Real:
    """The value of each feasible draw at one x, which is 0 if the draw failed."""
    values = []
    for sample in _feasible(samples):
        if sample.error:
            values.append(0.0)
        else:
            values.append(sample.values[x_index])
    return np.array(values)


def _violations(
    draw: Draw, feasible: list[Sample], slots: Real, values: Real, reference_values: Real
) -> list[Violations]:
    """The slots that earn nothing, for the interval to allow for. The list is empty if there can be none."""
    lost_slots = np.array([_lost_slots(sample) for sample in feasible], float)
    if not (draw.may_violate or lost_slots.any()):
        return []
    # A lost slot costs what the others earn or, if all are lost, what the reference earns.
    n_earning_slots = slots.sum() - lost_slots.sum()
    if n_earning_slots > 0:
        cost = values.sum() / n_earning_slots
    else:
        cost = reference_values.sum() / max(slots.sum(), 1)
    return [Violations(lost_slots, slots, draw.clustered, cost)]


def _lost_slots(sample: Sample) -> float:
    if sample.error:
        return sample.weight
    return sample.missed


def _warn_of_failures(draws: Sequence[Draw], samples: Sequence[Sample]) -> None:
    errors_by_series = defaultdict(list)
    for draw, sample in zip(draws, samples, strict=True):
        if sample.error and sample.weight:
            errors_by_series[draw.series].append(sample.error)
    for series, errors in errors_by_series.items():
        warn(f"{series}: {len(errors):,} draws failed and count as 0; the first with {errors[0]}")
