"""95% intervals for a ratio of sums over independent units: slots, episodes or a sweep's draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from jcsmc_gym.physics.algebra import Real

_FEWEST_UNITS = 3
_Z = 1.959964


class Interval(NamedTuple):
    value: float
    low: float = np.nan
    high: float = np.nan

    def within(self, lowest: float, highest: float = np.inf) -> "Interval":
        return Interval(self.value, *np.clip([self.low, self.high], lowest, highest).tolist())

    def with_seeds(self, *groups: Sequence[float]) -> "Interval":
        """Widened by Student's interval for each group of training seeds, given the value that each seed has."""
        spread2 = sum(_student(len(each)) ** 2 * np.var(each, ddof=1) / len(each) for each in groups if len(each) > 1)
        down, up = np.sqrt(np.square([self.value - self.low, self.high - self.value]) + spread2).tolist()
        return Interval(self.value, self.value - down, self.value + up)


class Violations(NamedTuple):
    """Events that may be too rare for a sample to show how often they come."""

    counts: Real  # in each unit
    slots: Real  # in each unit
    clustered: bool = False  # one cause may violate every slot of a unit
    cost: float = 1.0  # what one takes from the numerator

    def share(self) -> Interval:
        """Clopper and Pearson's interval, for as many independent slots as the units are worth (Korn and Graubard)."""
        n_units, n_slots = len(self.slots), float(self.slots.sum())
        if n_units < _FEWEST_UNITS:
            return Interval(float(self.counts.sum()) / n_slots if n_slots else np.nan)
        share, error, _ = _linearised(self.counts, self.slots)
        if error > 0 and n_slots > n_units:
            n_slots = min(n_slots, share * (1 - share) / (error * _student(n_units) / _Z) ** 2)
        low, high = _binomial(share, n_slots)
        if self.clustered:  # this share of episodes could be of a kind that was not drawn
            unseen = _binomial(0, n_units)[1]
            low, high = min(low, 1 - unseen), max(high, unseen)
        return Interval(share, low, high)


def ratio(above: Real, below: Real, risks: Sequence[Violations] = ()) -> Interval:
    """Σ above / Σ below, with Student's interval on the units' residuals.

    Each side is widened for the larger of two faults of that interval: the residuals' skew (by Cornish and
    Fisher's expansion), and what the binomial interval of each kind of violation has beyond the normal one.
    """
    if not below.sum():
        return Interval(np.nan)
    informative = (above != 0) | (below != 0)
    above, below = above[informative], below[informative]
    if len(below) < _FEWEST_UNITS:
        return Interval(float(above.sum() / below.sum()))
    value, error, skew = _linearised(above, below)
    half = _student(len(below)) * error
    skewed = half + np.maximum([-skew, skew], 0) * (2 * _Z**2 + 1) / 6 * error  # (down, up)
    widened2 = np.full(2, half**2)
    for risk in risks:
        share, normal = risk.share(), _Z * _linearised(risk.counts, risk.slots)[1]
        effect = risk.cost * risk.slots.sum() / below.sum()  # of a violation in every slot
        beyond2 = np.maximum(np.square([share.high - share.value, share.value - share.low]) - normal**2, 0)
        widened2 += effect**2 * (beyond2 if effect > 0 else beyond2[::-1])
    down, up = np.maximum(skewed, np.sqrt(widened2)).tolist()
    return Interval(value, value - down, value + up)


def ratio_difference(first: tuple[Real, Real], second: tuple[Real, Real], relative: bool = False) -> Interval:
    """The first ratio minus the second, paired by units. If `relative`, it is a fraction of the second.

    Each ratio is given as its numerator and its denominator in each unit.
    """
    if not (first[1].any() and second[1].any()):
        return Interval(np.nan)
    ours, theirs = _pseudo_values(*first), _pseudo_values(*second)
    interval = ratio(ours - theirs, theirs * np.sign(theirs.mean()) if relative else np.ones(len(theirs)))
    n_units = min(np.count_nonzero(below) for _, below in (first, second))
    return interval if n_units >= _FEWEST_UNITS else Interval(interval.value)


def _pseudo_values(above: Real, below: Real) -> Real:
    """One for each unit. Their mean is the ratio, and to first order they vary as it does."""
    value = above.sum() / below.sum()
    return value + (above - value * below) / below.mean()


def _linearised(above: Real, below: Real) -> tuple[float, float, float]:
    """The ratio, its standard error and its skewness."""
    value = float(above.sum() / below.sum())
    residuals = (above - value * below) / below.sum()
    variance = float(np.sum(residuals**2))
    skew = float(np.sum((residuals / np.sqrt(variance)) ** 3)) if variance else 0.0
    return value, np.sqrt(variance * len(below) / (len(below) - 1)), skew


def _binomial(share: float, n_slots: float) -> tuple[float, float]:
    n_violated, n_met = share * n_slots, (1 - share) * n_slots
    low = betaincinv(n_violated, n_met + 1, 0.025) if n_violated > 0 else 0.0
    high = betaincinv(n_violated + 1, n_met, 0.975) if n_met > 0 else 1.0
    return float(low), float(high)


def _student(n_units: int) -> float:
    return float(stdtrit(n_units - 1, 0.975))
