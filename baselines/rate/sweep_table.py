"""The table of a sweep or of a figure of the paper: a mean and its intervals at each point of each curve."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from baselines.evaluation.columns import within_range
from baselines.evaluation.intervals import Interval, Violations, difference_of_rare, ratio, ratio_difference
from baselines.experiments.journal import Draw, Point, Sample, XValue
from baselines.experiments.sweep_method import NO_DIFFERENCE, VIOLATIONS, SweepMethod, system_columns
from baselines.rate.terms import QUEUE_RANGES
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.plots.curves import FigureSpec

_Row = dict[str, object]


class _AtPoint(NamedTuple):
    """All draws at one point of one curve."""

    draw: Draw  # the first
    samples: list[Sample]

    @property
    def slots(self) -> Real:
        """The slots that count, in each draw that has any."""
        return np.array([sample.weight for sample in _feasible(self.samples)], float)

    @property
    def lost_slots(self) -> Real:
        """Those of them that earn nothing."""
        return np.array([_lost_slots(sample) for sample in _feasible(self.samples)], float)


_Points = dict[Point, _AtPoint]


def table_of_means(draws: Sequence[Draw], samples: Sequence[Sample], spec: FigureSpec) -> pd.DataFrame:
    """A row for each series and x. A failed draw counts as 0, so that no policy gains by failing on the hard ones."""
    lowest_value: float = 0
    if spec.own_reward:
        lowest_value = -np.inf

    points = _by_point(draws, samples)
    rows = []
    for own in points.values():
        for index in range(len(own.draw.xs)):
            row = _row_of_mean(points, own, index, lowest_value)
            if own.draw.in_system is not None:
                row |= _difference_of_means(points, own, is_reward=spec.own_reward)
            rows.append(row)
    _warn_of_failures(draws, samples)
    return pd.DataFrame(rows)


def table_of_column(draws: Sequence[Draw], samples: Sequence[Sample], key: str, method: SweepMethod) -> pd.DataFrame:
    """The same rows for one of the columns that the sweep was asked for."""
    points = _by_point(draws, samples)
    rows = []
    for own in points.values():
        interval = _column_interval(own, key, method)
        gap = _column_difference(own, _partner(points, own, own.draw.against), key, method)
        row = _row(own, own.draw.xs[0], interval, gap)
        if own.draw.in_system is not None:
            first = _partner(points, own, own.draw.in_system.first_series)
            row |= system_columns(own.draw, _column_difference(own, first, key, method))
        rows.append(row)
    return pd.DataFrame(rows)


def _by_point(draws: Sequence[Draw], samples: Sequence[Sample]) -> _Points:
    points: _Points = {}
    for draw, sample in zip(draws, samples, strict=True):
        points.setdefault(draw.point, _AtPoint(draw, [])).samples.append(sample)
    return points


def _partner(points: _Points, own: _AtPoint, series: str) -> _AtPoint | None:
    """That series' draws at the same point, if there are any and the same slots count in them."""
    other = points.get(own.draw.point._replace(series=series))
    if other is None or [sample.weight for sample in other.samples] != [sample.weight for sample in own.samples]:
        return None
    return other


def _row(own: _AtPoint, x: XValue, interval: Interval, gap: Interval, lowest_value: float = -np.inf) -> _Row:
    """`gap` is the paired difference from the reference, whose interval is moved to the mean."""
    mean, low, high = interval
    counts = _counts(own.samples)
    if own.draw.in_system is not None:  # infeasible slots are then not left out, but are among the violations
        del counts["infeasible"]
    return {
        "panel": own.draw.panel,
        "series": own.draw.series,
        "x": x,
        "mean": mean,
        "low": low,
        "high": high,
        **counts,
        "paired_low": max(mean + gap.low - gap.value, lowest_value),
        "paired_high": mean + gap.high - gap.value,
    }


# The rate or the reward.


def _row_of_mean(points: _Points, own: _AtPoint, x_index: int, lowest_value: float) -> _Row:
    draw = own.draw
    values = _values(own.samples, x_index)
    reference = _partner(points, own, draw.against)
    reference_values: Real = np.zeros(0)
    if reference is not None:
        reference_values = _values(reference.samples, x_index)
    violations = _violations(own, values, reference_values)
    interval = ratio(values, own.slots, violations).within(lowest_value)

    gap = Interval(np.nan)
    if reference is not None:
        if draw.in_system is not None and not draw.may_violate and (own.lost_slots <= reference.lost_slots).all():
            violations = []  # it loses only the infeasible slots, which cost the reference as much
        gap = ratio(values - reference_values, own.slots, violations)
    return _row(own, draw.xs[x_index], interval, gap, lowest_value)


def _difference_of_means(points: _Points, own: _AtPoint, is_reward: bool) -> _Row:
    """The columns of the paired difference from the same policy in the first system."""
    place = own.draw.in_system
    assert place is not None
    first = _partner(points, own, place.first_series)
    if first is own:
        return system_columns(own.draw, NO_DIFFERENCE)
    if first is None or (is_reward and not place.has_same_reward_scale):
        return system_columns(own.draw, Interval(np.nan))
    ours = _values(own.samples, 0)
    theirs = _values(first.samples, 0)
    risks = _violations(own, ours, theirs)
    risks += [risk._replace(cost=-risk.cost) for risk in _violations(first, theirs, ours)]
    return system_columns(own.draw, ratio(ours - theirs, own.slots, risks), plain=ratio(ours - theirs, own.slots))


def _violations(own: _AtPoint, values: Real, reference_values: Real) -> list[Violations]:
    """The slots that earn nothing, for the interval to allow for. The list is empty if there can be none."""
    slots = own.slots
    lost_slots = own.lost_slots
    counts_infeasible_slots = own.draw.in_system is not None
    if not (own.draw.may_violate or counts_infeasible_slots or lost_slots.any()):
        return []
    # A lost slot costs what the others earn or, if all are lost, what the reference earns.
    n_earning_slots = slots.sum() - lost_slots.sum()
    if n_earning_slots > 0:
        cost = values.sum() / n_earning_slots
    else:
        cost = reference_values.sum() / max(slots.sum(), 1)
    return [Violations(lost_slots, slots, own.draw.clustered, cost)]


# The other columns.


def _column_interval(own: _AtPoint, key: str, method: SweepMethod) -> Interval:
    if key == VIOLATIONS:
        return Violations(own.lost_slots, own.slots, own.draw.clustered).share()
    interval = ratio(*_column_terms(own, key, method))
    if key in QUEUE_RANGES:
        return interval.within(*QUEUE_RANGES[key])
    return within_range(key, interval, method.columns.sensing)


def _column_difference(own: _AtPoint, other: _AtPoint | None, key: str, method: SweepMethod) -> Interval:
    if other is None:
        return Interval(np.nan)
    if other is own:
        return NO_DIFFERENCE
    if key == VIOLATIONS:
        return difference_of_rare(_column_interval(own, key, method), _column_interval(other, key, method))
    return ratio_difference(_column_terms(own, key, method), _column_terms(other, key, method))


def _column_terms(own: _AtPoint, key: str, method: SweepMethod) -> tuple[Real, Real]:
    """The numerator and the denominator in each draw, which a sample holds after its first value."""
    index = 1 + 2 * method.stored_keys.index(key)
    return _values(own.samples, index), _values(own.samples, index + 1)


# The samples.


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


def _values(samples: list[Sample], index: int) -> Real:
    """One of the values of each feasible draw, which is 0 if the draw failed."""
    values = []
    for sample in _feasible(samples):
        if sample.error:
            values.append(0.0)
        else:
            values.append(sample.values[index])
    return np.array(values)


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
