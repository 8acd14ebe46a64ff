"""95% percentile intervals that resample whole episodes and whole training runs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.system.algebra import Real

_RESAMPLES = 2000
_FEWEST_UNITS = 3
_CHUNK_VALUES = 2_000_000


def estimate(
    statistic: Callable[..., Real], units: NDArray[Any], n_seeds: Sequence[int] = ()
) -> tuple[float, float, float]:
    """A statistic with the ends of its interval, which are NaN with fewer than three units.

    `units` labels each slot with what is resampled as one. The statistic gets how often each slot is drawn,
    (resamples, slots), then each policy's share of every training seed, (resamples, seeds), and returns one
    value a resample. Slots are drawn once for all policies, which is what pairs a difference.
    """
    labels, unit_of = np.unique(units, return_inverse=True)
    rng = np.random.default_rng(0)

    def counts(size: int, n_rows: int) -> Real:
        drawn = rng.integers(size, size=(n_rows, size)) + size * np.arange(n_rows)[:, None]
        return np.bincount(drawn.ravel(), minlength=size * n_rows).reshape(n_rows, size).astype(float)

    with np.errstate(invalid="ignore", divide="ignore"):
        value = float(statistic(np.ones((1, len(units))), *(np.full((1, n), 1 / n) for n in n_seeds))[0])
        if not np.isfinite(value):  # a share of nothing
            return np.nan, np.nan, np.nan
        if len(labels) < _FEWEST_UNITS:
            return value, np.nan, np.nan
        chunk = max(_CHUNK_VALUES // (len(units) * max(n_seeds, default=1)), 1)
        sizes = [min(chunk, _RESAMPLES - done) for done in range(0, _RESAMPLES, chunk)]
        draws = [
            statistic(counts(len(labels), size)[:, unit_of], *(counts(n, size) / n for n in n_seeds)) for size in sizes
        ]
        low, high = np.nanpercentile(np.concatenate(draws), [2.5, 97.5])
    return (value, float(low), float(high)) if np.isfinite([low, high]).all() else (value, np.nan, np.nan)


def total_of(values: Real, slots: Real, seeds: Real) -> Real:
    """Each resample's sum over slots, and mean over seeds, of (seeds, slots) values."""
    return np.vecdot(slots @ values.T, seeds)


def lowest_mean(values: Real, share: float, slots: Real, seeds: Real) -> Real:
    """Each resample's mean of the lowest `share` of (seeds, slots) values."""
    order = np.argsort(values, axis=None)
    weights = (seeds[:, :, None] * slots[:, None, :]).reshape(len(slots), -1)[:, order]
    wanted = share * weights.sum(1, keepdims=True)
    taken = np.diff(np.minimum(weights.cumsum(1), wanted), axis=1, prepend=0)
    return taken @ values.ravel()[order] / wanted[:, 0]
