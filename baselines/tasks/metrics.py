"""What is reported of tasks with deadlines, from the totals that `TaskRecorder` keeps of each episode.

Every array has training seeds on its first axis and episodes on its second. Episodes are the units of all intervals.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.evaluation.columns import RANGES
from baselines.evaluation.intervals import Interval, Violations, ratio, ratio_difference
from baselines.evaluation.score import Record
from jcsmc_gym.physics.algebra import Real

_QUANTILE, _RESAMPLES, _FEWEST_EPISODES = 0.95, 400, 3


class Metric(NamedTuple):
    """How it is shown."""

    heading: str
    factor: float
    decimals: int


METRICS = {
    "rate_mbps": Metric("On time (Mbit/s)", 1, 1),
    "on_time_share": Metric("Of the load (%)", 100, 1),
    "late_share": Metric("Late tasks (%)", 100, 1),
    "latency_ms": Metric("Latency (ms)", 1, 2),
    "latency_p95_ms": Metric("Latency 95% (ms)", 1, 1),
    "energy_nj_per_bit": Metric("Energy (nJ/bit)", 1, 3),
    "local_share": Metric("Local (%)", 100, 1),
    "bs_share": Metric("BS (%)", 100, 1),
    "cloud_share": Metric("Cloud (%)", 100, 1),
    "miss_rate": Metric("Violations (%)", 100, 2),
}


def metrics_in(values: Record) -> list[str]:
    """The names of all that is reported. Stored results may lack the return."""
    return [*METRICS, *(name for name in ("reward", "episode_return") if name in values)]


def terms_of(values: Record, name: str) -> tuple[Real, Real]:
    """A metric is the ratio of these two sums. Any other recorded name is averaged over the slots."""
    on_time_mbit, counts = values["local_mbit"] + values["bs_mbit"] + values["cloud_mbit"], values["latency_counts"]
    on_time_tasks = counts.sum(-1)
    ratios = {
        "rate_mbps": (on_time_mbit, values["slots"] * values["slot_ms"] / 1e3),
        "on_time_share": (on_time_mbit, values["ended_mbit"]),
        "late_share": (values["ended_tasks"] - on_time_tasks, values["ended_tasks"]),
        "latency_ms": (counts @ np.arange(counts.shape[-1]) * values["slot_ms"], on_time_tasks),
        "energy_nj_per_bit": (1e3 * values["spent_j"], on_time_mbit),
        "local_share": (values["local_mbit"], on_time_mbit),
        "bs_share": (values["bs_mbit"], on_time_mbit),
        "cloud_share": (values["cloud_mbit"], on_time_mbit),
        "miss_rate": (values["violations"], values["slots"]),
    }
    if name in ratios:
        return ratios[name]
    weights = values["slots"]
    if name == "fairness":
        weights = np.where(values[name] > 0, weights, 0)
    if name == "episode_return":  # without a last episode that was cut short
        is_whole = values["simulated_slots"] == values["simulated_slots"].max()
        weights = is_whole.astype(float)
    return values[name] * weights, weights


def value_of(values: Record, name: str) -> float:
    """NaN if there is nothing to take it of, as for the latency when no task is on time."""
    if name == "latency_p95_ms":
        return float(_latency_quantiles(values, np.ones((1, values["slots"].shape[1])))[0])
    above, below = terms_of(values, name)
    return float(above.sum() / below.sum()) if below.any() else np.nan


def interval_of(values: Record, name: str) -> Interval:
    if name == "latency_p95_ms":
        interval = _from_resamples(value_of(values, name), _resampled_quantiles(values))
    else:
        above, below = _mean_terms(values, name)
        interval = Violations(above, below, clustered=True).share() if name == "miss_rate" else ratio(above, below)
    interval = interval.with_seeds(_of_each_seed(values, name))
    if name in METRICS:
        return interval.within(0, 1 if name.endswith(("_share", "_rate")) else np.inf)
    return interval.within(*RANGES[name]) if name in RANGES else interval


def difference_of(first: Record, second: Record, name: str, relative: bool = False) -> Interval:
    """Paired by episodes. If `relative`, as a fraction of the second's value."""
    ours, theirs = value_of(first, name), value_of(second, name)
    scale = abs(theirs) if relative else 1.0
    if not (scale and np.isfinite(ours - theirs)):
        return Interval(np.nan)
    if name == "latency_p95_ms":
        interval = _from_resamples(ours - theirs, _resampled_quantiles(first) - _resampled_quantiles(second))
    elif name == "miss_rate":  # violations may be too rare for a sample to show
        ours_range, theirs_range = interval_of(first, name), interval_of(second, name)
        return Interval(ours - theirs, ours_range.low - theirs_range.high, ours_range.high - theirs_range.low)
    else:
        interval = ratio_difference(_mean_terms(first, name), _mean_terms(second, name), relative)
    return interval.with_seeds(_of_each_seed(first, name) / scale, _of_each_seed(second, name) / scale)


def _mean_terms(values: Record, name: str) -> tuple[Real, Real]:
    """Averaged over the training seeds."""
    above, below = terms_of(values, name)
    return above.mean(0), below.mean(0)


def _of_each_seed(values: Record, name: str) -> Any:
    seeds = range(len(values["slots"]))
    return np.array([value_of({key: each[[seed]] for key, each in values.items()}, name) for seed in seeds])


def _latency_quantiles(values: Record, episode_weights: Real) -> Real:
    """For each row of weights, the least latency that 95% of the on-time tasks keep."""
    counts = values["latency_counts"].sum(0)
    episodes, slots = counts.nonzero()
    if not len(episodes):
        return np.full(len(episode_weights), np.nan)
    latencies_ms, place = np.unique(slots * values["slot_ms"][0, episodes], return_inverse=True)
    quantiles = []
    for weights in episode_weights:
        within = np.bincount(place, counts[episodes, slots] * weights[episodes]).cumsum()
        quantiles.append(latencies_ms[np.searchsorted(within, _QUANTILE * within[-1] * (1 - 1e-12))])
    return np.array(quantiles)


def _resampled_quantiles(values: Record) -> Real:
    """A bootstrap over the episodes. Its seed is fixed, so that all policies get the same resamples."""
    n_episodes = values["slots"].shape[1]
    if n_episodes < _FEWEST_EPISODES:
        return np.full(1, np.nan)
    weights = np.random.default_rng(0).multinomial(n_episodes, np.full(n_episodes, 1 / n_episodes), _RESAMPLES)
    return _latency_quantiles(values, weights)  # type: ignore[arg-type]


def _from_resamples(value: float, resampled: Real) -> Interval:
    low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
    return Interval(value, min(low, value), max(high, value))
