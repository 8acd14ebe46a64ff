"""95% intervals for a ratio of sums over independent units: slots, episodes or a sweep's draws.

A unit is a slot, or a whole episode if its slots depend on each other. A difference is paired: it is taken within each
unit. With fewer than three units there is no interval.

- The basic interval is Student's. It is widened on the side toward which the units are skewed.
- The share of violations has Clopper and Pearson's interval. Where they come in clusters, the slots count as fewer
  independent ones, by the method of Korn and Graubard.
- Scores, rates, rewards and differences are widened for violations that are too rare to have been seen. For a user's
  reward, one is assumed to cost a typical slot's reward plus 2, which is the largest default penalty.
- That allowance is left out for solvers and the structured action, if the CSI is perfect and nothing else can keep them
  from the threshold.
- The variation between training seeds is added as a Student interval of its own.

tests/baselines/test_intervals.py checks that they hold the true value at least 93% of the time, for violation rates
from 0 to 20%.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from jcsmc_gym.physics.algebra import Real

_FEWEST_UNITS = 3
_Z = 1.959964  # the normal distribution's 97.5% quantile


class Interval(NamedTuple):
    """An estimate and the ends of its 95% interval, which are NaN where there are too few units for one."""

    value: float
    low: float = np.nan
    high: float = np.nan

    def within(self, lowest: float, highest: float = np.inf) -> "Interval":
        """With its ends cut to the values that are possible."""
        low, high = np.clip([self.low, self.high], lowest, highest).tolist()
        return Interval(self.value, low, high)

    def with_seeds(self, *groups: Sequence[float] | Real) -> "Interval":
        """Widened by Student's interval for each group of training seeds, given the value that each seed has."""
        seeds_half2 = 0.0  # the square of half that interval's width
        for values in groups:
            n_seeds = len(values)
            if n_seeds > 1:
                seeds_half2 += _student(n_seeds) ** 2 * np.var(values, ddof=1) / n_seeds
        sides2 = np.square([self.value - self.low, self.high - self.value])
        down, up = np.sqrt(sides2 + seeds_half2).tolist()
        return Interval(self.value, self.value - down, self.value + up)


class Violations(NamedTuple):
    """Events that may be too rare for a sample to show how often they come."""

    counts: Real  # in each unit
    slots: Real  # in each unit
    clustered: bool = False  # one cause may violate every slot of a unit
    cost: float = 1.0  # what one takes from the numerator

    def share(self) -> Interval:
        """Clopper and Pearson's interval, for as many independent slots as the units are worth (Korn and Graubard)."""
        n_units = len(self.slots)
        n_slots = float(self.slots.sum())
        if n_units < _FEWEST_UNITS:
            if not n_slots:
                return Interval(np.nan)
            return Interval(float(self.counts.sum()) / n_slots)
        share, error, _ = _linearised(self.counts, self.slots)
        effective_slots = n_slots
        if error > 0 and n_slots > n_units:
            widened_error = error * _student(n_units) / _Z
            effective_slots = min(n_slots, share * (1 - share) / widened_error**2)
        low, high = _binomial(share, effective_slots)
        if self.clustered:
            _, unseen = _binomial(0, n_units)  # this share of episodes could be of a kind that was not drawn
            low = min(low, 1 - unseen)
            high = max(high, unseen)
        return Interval(share, low, high)


def ratio(numerators: Real, denominators: Real, risks: Sequence[Violations] = ()) -> Interval:
    """Σ numerators / Σ denominators, with Student's interval on the units' residuals.

    Each side is widened for the larger of two faults of that interval: the residuals' skew (by Cornish and
    Fisher's expansion), and what the binomial interval of each kind of violation has beyond the normal one.
    """
    if not denominators.sum():
        return Interval(np.nan)
    informative = (numerators != 0) | (denominators != 0)
    numerators = numerators[informative]
    denominators = denominators[informative]
    if len(denominators) < _FEWEST_UNITS:
        return Interval(float(numerators.sum() / denominators.sum()))
    value, error, skew = _linearised(numerators, denominators)
    half = _student(len(denominators)) * error

    # Each of these holds the two sides: (down, up).
    skewed = half + np.maximum([-skew, skew], 0) * (2 * _Z**2 + 1) / 6 * error
    with_risks2 = np.full(2, half**2)
    for risk in risks:
        with_risks2 += _beyond_normal2(risk, denominators.sum())
    down, up = np.maximum(skewed, np.sqrt(with_risks2)).tolist()
    return Interval(value, value - down, value + up)


def _beyond_normal2(risk: Violations, denominator: float) -> Real:
    """What the violations add to the squares of a ratio's two sides, (down, up)."""
    share = risk.share()
    normal_half = _Z * _linearised(risk.counts, risk.slots).error
    more_and_fewer = np.array([share.high - share.value, share.value - share.low])
    beyond2 = np.maximum(more_and_fewer**2 - normal_half**2, 0)
    effect = risk.cost * risk.slots.sum() / denominator  # of a violation in every slot
    if effect > 0:  # more violations lower the ratio
        return effect**2 * beyond2
    return effect**2 * beyond2[::-1]


def ratio_difference(first: tuple[Real, Real], second: tuple[Real, Real], relative: bool = False) -> Interval:
    """The first ratio minus the second, paired by units. If `relative`, it is a fraction of the second.

    Each ratio is given as its numerator and its denominator in each unit.
    """
    n_units = min(np.count_nonzero(denominators) for _, denominators in (first, second))
    if n_units == 0:
        return Interval(np.nan)
    ours = _pseudo_values(*first)
    theirs = _pseudo_values(*second)
    scale = np.ones(len(theirs))
    if relative:
        scale = theirs * np.sign(theirs.mean())
    interval = ratio(ours - theirs, scale)
    if n_units < _FEWEST_UNITS:
        return Interval(interval.value)
    return interval


def mean_of_seeds(values: Sequence[float] | Real) -> Interval:
    """The mean of a value for each training seed, with Student's interval. One seed gives no interval."""
    mean = float(np.mean(values))
    if len(values) == 1:
        return Interval(mean)
    return Interval(mean, mean, mean).with_seeds(values)


def difference_of_rare(first: Interval, second: Interval) -> Interval:
    """One share of violations minus another. They may be too rare for a sample to show, so nothing is paired."""
    return Interval(first.value - second.value, first.low - second.high, first.high - second.low)


def _pseudo_values(numerators: Real, denominators: Real) -> Real:
    """A value for each unit. Their mean is the ratio, and to first order they vary as it does."""
    value = numerators.sum() / denominators.sum()
    return value + (numerators - value * denominators) / denominators.mean()


class _Estimate(NamedTuple):
    value: float
    error: float  # the standard error
    skew: float


def _linearised(numerators: Real, denominators: Real) -> _Estimate:
    """A ratio of sums, with the spread that follows from the units' residuals."""
    n_units = len(denominators)
    value = float(numerators.sum() / denominators.sum())
    residuals = (numerators - value * denominators) / denominators.sum()
    variance = float(np.sum(residuals**2))
    skew = 0.0
    if variance:
        skew = float(np.sum((residuals / np.sqrt(variance)) ** 3))
    return _Estimate(value, np.sqrt(variance * n_units / (n_units - 1)), skew)


def _binomial(share: float, n_slots: float) -> tuple[float, float]:
    """The ends of Clopper and Pearson's interval."""
    n_violated = share * n_slots
    n_met = (1 - share) * n_slots
    low = 0.0
    if n_violated > 0:
        low = float(betaincinv(n_violated, n_met + 1, 0.025))
    high = 1.0
    if n_met > 0:
        high = float(betaincinv(n_violated + 1, n_met, 0.975))
    return low, high


def _student(n_units: int) -> float:
    """The 97.5% quantile of Student's distribution, for a mean over this many units."""
    return float(stdtrit(n_units - 1, 0.975))
