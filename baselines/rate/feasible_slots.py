"""Means and ratios over the feasible slots, with their intervals. Values have the shape (training seeds, slots)."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from baselines.evaluation.intervals import Interval, Violations, ratio, ratio_difference
from baselines.evaluation.results.statistics import Conditions, PolicyRecord
from baselines.evaluation.score import Record, counted_mbps
from jcsmc_gym.physics.algebra import Real

_WORST_SHARE = 0.05
_FEWEST_WORST_SLOTS = 3  # for an interval


class PolicySlots(NamedTuple):
    """One policy's values in the slots that count."""

    recorded: Record
    counted_mbps: Real  # its rate, with 0 for a violation
    optimum_mbps: Real  # (1, slots)
    violated: Real  # 1 where it violates the sensing threshold, and 0 elsewhere
    may_violate: bool  # False if it is certain to meet the threshold, also in slots that were not drawn

    def shares_of_optimum(self) -> Real:
        """Each slot's counted rate over the optimum's, or NaN where that is 0."""
        return self.counted_mbps / np.where(self.optimum_mbps > 0, self.optimum_mbps, np.nan)


class Terms(NamedTuple):
    """What each slot adds to the numerator and to the denominator of a ratio."""

    above: Real
    below: Real

    def of_each_seed(self) -> Real:
        """The ratio that each training seed has."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.above.sum(1) / self.below.sum(1)


class FeasibleSlots:
    """The slots that count, grouped into *units*: the slots or episodes that are independent draws."""

    def __init__(self, is_feasible: NDArray[np.bool_], conditions: Conditions) -> None:
        self.is_feasible = is_feasible  # for each simulated slot
        self._violations_are_clustered = conditions.lasting_episodes
        unit_slots = conditions.episode_slots
        if conditions.independent_slots:
            unit_slots = 1
        # The unit of each feasible slot. They are numbered without gaps.
        _, self._unit_of_slot = np.unique(np.flatnonzero(self.is_feasible) // unit_slots, return_inverse=True)

    def select(self, record: PolicyRecord, optimum: PolicyRecord) -> PolicySlots:
        """The policy's values in these slots. `optimum` is that of its offloading mode and its system."""
        recorded = {name: values[:, self.is_feasible] for name, values in record.values.items()}
        optimum_mbps = counted_mbps(optimum.values)[:, self.is_feasible]
        violated = 1.0 - recorded["sensing_ok"]
        may_violate = bool(violated.any()) or not record.facts.get("keeps_floor")
        return PolicySlots(recorded, counted_mbps(recorded), optimum_mbps, violated, may_violate)

    def ratio(self, above: Real, below: Real, risks: Sequence[Violations] = ()) -> Interval:
        """Σ above / Σ below. Its interval allows for the units, the training seeds and the `risks`."""
        interval = ratio(self._unit_totals(above), self._unit_totals(below), risks)
        with np.errstate(invalid="ignore", divide="ignore"):
            return interval.with_seeds(Terms(above, below).of_each_seed())

    def mean(self, values: Real, risks: Sequence[Violations] = ()) -> Interval:
        return self.ratio(values, np.ones(values.shape), risks)

    def mean_of_worst(self, values: Real, policy: PolicySlots) -> Interval:
        """The mean of the lowest 5% of the policy's values, without those that are NaN.

        That is the mean over all slots of q - max(q - value, 0) / 5%, where q is the 5% quantile.
        """
        has_value = ~np.isnan(values)
        if not has_value.any():
            return Interval(np.nan)
        quantile = float(np.quantile(values[has_value], _WORST_SHARE, method="inverted_cdf"))
        shortfall = np.maximum(quantile - values, 0)
        terms = np.where(has_value, quantile - shortfall / _WORST_SHARE, 0)
        risks = self.risks(policy, cost=quantile / _WORST_SHARE)
        interval = self.ratio(terms, has_value.astype(float), risks).within(0)
        n_worst_slots = has_value[0].sum() * _WORST_SHARE
        if n_worst_slots < _FEWEST_WORST_SLOTS or quantile == 0:
            return Interval(interval.value)
        return interval

    def violation_rate(self, policy: PolicySlots) -> Interval:
        n_slots = len(self._unit_of_slot)
        of_each_seed = policy.violated.sum(1) / max(n_slots, 1)
        interval = self._violations(policy.violated).share()
        return interval.with_seeds(of_each_seed).within(0, 1)

    def mean_difference(self, first: Real, second: Real, risks: Sequence[Violations], relative: bool) -> Interval:
        """The first mean minus the second, paired by units. If `relative`, it is a fraction of the second."""
        below = np.ones(second.shape)
        if relative:
            below = second * np.sign(second.sum())
        above_totals = self._unit_totals(first) - self._unit_totals(second)
        interval = ratio(above_totals, self._unit_totals(below), risks)

        first_sums = first.sum(1)
        second_sums = second.sum(1)
        below_sums = below.sum(1)
        with np.errstate(invalid="ignore", divide="ignore"):
            over_first_seeds = (first_sums - second_sums.mean()) / below_sums.mean()
            over_second_seeds = (first_sums.mean() - second_sums) / below_sums
            return interval.with_seeds(over_first_seeds, over_second_seeds)

    def ratio_difference(self, first: Terms, second: Terms) -> Interval:
        """The first ratio minus the second, paired by units."""
        first_totals = (self._unit_totals(first.above), self._unit_totals(first.below))
        second_totals = (self._unit_totals(second.above), self._unit_totals(second.below))
        with np.errstate(invalid="ignore", divide="ignore"):
            interval = ratio_difference(first_totals, second_totals)
            return interval.with_seeds(first.of_each_seed(), second.of_each_seed())

    def risks(self, policy: PolicySlots, cost: float, weights: Real | float = 1.0) -> list[Violations]:
        """Violations that the sample may not show. They widen an interval, and never change a value.

        Each takes `cost` from a sum. `weights` says how much a violation counts in each slot.
        """
        if not policy.may_violate:
            return []
        return [self._violations(policy.violated * weights, cost)]

    def _violations(self, violated: Real, cost: float = 1.0) -> Violations:
        slots = self._unit_totals(np.ones(violated.shape))
        return Violations(self._unit_totals(violated), slots, self._violations_are_clustered, cost)

    def _unit_totals(self, values: Real) -> Real:
        """Each unit's sum, averaged over the training seeds."""
        return cast(Real, np.bincount(self._unit_of_slot, values.mean(0)))
