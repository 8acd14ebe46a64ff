"""What is reported of tasks with deadlines, from the totals that `TaskRecorder` keeps of each episode.

Every array has training seeds on its first axis and episodes on its second. Episodes are the units of all intervals.
"""

from typing import NamedTuple, cast

import numpy as np

from baselines.evaluation.intervals import Interval, Violations, difference_of_rare, ratio, ratio_difference
from baselines.evaluation.score import Record
from jcsmc_gym.physics.algebra import Real

_LATENCY_QUANTILE = 0.95
_N_RESAMPLES = 400
_FEWEST_EPISODES = 3  # for an interval


class Metric(NamedTuple):
    """How a metric is printed."""

    heading: str
    factor: float
    decimals: int


METRICS = {
    "rate_mbps": Metric("On time (Mbit/s)", factor=1, decimals=1),
    "on_time_share": Metric("Of the load (%)", factor=100, decimals=1),
    "late_share": Metric("Late tasks (%)", factor=100, decimals=1),
    "latency_ms": Metric("Latency (ms)", factor=1, decimals=2),
    "latency_p95_ms": Metric("Latency 95% (ms)", factor=1, decimals=1),
    "energy_nj_per_bit": Metric("Energy (nJ/bit)", factor=1, decimals=3),
    "local_share": Metric("Local (%)", factor=100, decimals=1),
    "bs_share": Metric("BS (%)", factor=100, decimals=1),
    "cloud_share": Metric("Cloud (%)", factor=100, decimals=1),
    "miss_rate": Metric("Violations (%)", factor=100, decimals=2),
}


def metrics_in(values: Record) -> list[str]:
    """The names of all that is reported: the `METRICS`, and the reward and the return if they are among the values."""
    names = list(METRICS)
    for name in ("reward", "episode_return"):
        if name in values:
            names.append(name)
    return names


def terms_of(values: Record, name: str) -> tuple[Real, Real]:
    """The numerator and the denominator in each episode. The metric is the ratio of their sums."""
    if name not in METRICS:
        weights = _episode_weights(values, name)
        return values[name] * weights, weights
    on_time_mbit = values["local_mbit"] + values["bs_mbit"] + values["cloud_mbit"]
    latency_counts = values["latency_counts"]
    on_time_tasks = latency_counts.sum(-1)
    summed_latency_slots = latency_counts @ np.arange(latency_counts.shape[-1])
    counted_s = values["slots"] * values["slot_ms"] / 1e3
    terms = {
        "rate_mbps": (on_time_mbit, counted_s),
        "on_time_share": (on_time_mbit, values["ended_mbit"]),
        "late_share": (values["ended_tasks"] - on_time_tasks, values["ended_tasks"]),
        "latency_ms": (summed_latency_slots * values["slot_ms"], on_time_tasks),
        "energy_nj_per_bit": (1e3 * values["spent_j"], on_time_mbit),
        "local_share": (values["local_mbit"], on_time_mbit),
        "bs_share": (values["bs_mbit"], on_time_mbit),
        "cloud_share": (values["cloud_mbit"], on_time_mbit),
        "miss_rate": (values["violations"], values["slots"]),
    }
    return terms[name]


def value_of(values: Record, name: str) -> float:
    """A metric over all training seeds and episodes. It is NaN if nothing counts, as for the latency of late tasks."""
    if name == "latency_p95_ms":
        n_episodes = values["slots"].shape[1]
        (quantile_ms,) = _latency_quantiles_ms(values, np.ones((1, n_episodes)))
        return float(quantile_ms)
    numerators, denominators = terms_of(values, name)
    if not denominators.any():
        return np.nan
    return float(numerators.sum() / denominators.sum())


def interval_of(values: Record, name: str) -> Interval:
    """A metric with its 95% interval, which allows for the episodes and the training seeds."""
    interval = _interval_over_episodes(values, name).with_seeds(_of_each_seed(values, name))
    if name not in METRICS:
        return interval
    if name.endswith(("_share", "_rate")):
        return interval.within(0, 1)
    return interval.within(0)


def difference_of(first: Record, second: Record, name: str, relative: bool = False) -> Interval:
    """The first policy's metric minus the second's, paired by episodes. If `relative`, as a fraction of the second."""
    second_value = value_of(second, name)
    difference = value_of(first, name) - second_value
    scale = 1.0
    if relative:
        scale = abs(second_value)
    if scale == 0 or not np.isfinite(difference):
        return Interval(np.nan)

    if name == "miss_rate":
        return difference_of_rare(interval_of(first, name), interval_of(second, name))._replace(value=difference)
    if name == "latency_p95_ms":
        resampled = _resampled_quantiles_ms(first) - _resampled_quantiles_ms(second)
        interval = _bootstrap_interval(difference, resampled)
    else:
        interval = ratio_difference(_mean_terms(first, name), _mean_terms(second, name), relative)
    return interval.with_seeds(_of_each_seed(first, name) / scale, _of_each_seed(second, name) / scale)


def _episode_weights(values: Record, name: str) -> Real:
    """How much each episode counts in the mean of a recorded value, such as the reward or a user's column."""
    if name == "episode_return":  # without a last episode that was cut short
        is_whole = values["simulated_slots"] == values["simulated_slots"].max()
        return is_whole.astype(float)
    if name == "fairness":  # which is recorded as 0 if no task is on time
        return np.where(values["fairness"] > 0, values["slots"], 0)
    return values["slots"]


def _interval_over_episodes(values: Record, name: str) -> Interval:
    if name == "latency_p95_ms":
        return _bootstrap_interval(value_of(values, name), _resampled_quantiles_ms(values))
    numerators, denominators = _mean_terms(values, name)
    if name == "miss_rate":
        return Violations(numerators, denominators, clustered=True).share()
    return ratio(numerators, denominators)


def _mean_terms(values: Record, name: str) -> tuple[Real, Real]:
    """The terms of each episode, averaged over the training seeds."""
    numerators, denominators = terms_of(values, name)
    return numerators.mean(0), denominators.mean(0)


def _of_each_seed(values: Record, name: str) -> Real:
    """The metric of each training seed."""
    metrics = []
    for seed in range(len(values["slots"])):
        of_one_seed = {key: of_seeds[[seed]] for key, of_seeds in values.items()}
        metrics.append(value_of(of_one_seed, name))
    return np.array(metrics)


def _latency_quantiles_ms(values: Record, episode_weights: Real) -> Real:
    """For each row of weights, the least latency that 95% of the on-time tasks keep."""
    counts = values["latency_counts"].sum(0)  # (episodes, latencies in slots)
    episodes, latency_slots = counts.nonzero()
    if not len(episodes):
        return np.full(len(episode_weights), np.nan)
    slot_ms = values["slot_ms"][0, episodes]  # in a family, it differs between episodes
    latencies_ms, latency_index = np.unique(latency_slots * slot_ms, return_inverse=True)
    quantiles_ms = []
    for weights in episode_weights:
        weighted_counts = counts[episodes, latency_slots] * weights[episodes]
        tasks_within = np.bincount(latency_index, weighted_counts).cumsum()
        needed_tasks = _LATENCY_QUANTILE * tasks_within[-1] * (1 - 1e-12)  # exactly 95% is enough, despite rounding
        quantiles_ms.append(latencies_ms[np.searchsorted(tasks_within, needed_tasks)])
    return np.array(quantiles_ms)


def _resampled_quantiles_ms(values: Record) -> Real:
    """A bootstrap over the episodes. Its seed is fixed, so that all policies get the same resamples."""
    n_episodes = values["slots"].shape[1]
    if n_episodes < _FEWEST_EPISODES:
        return np.full(1, np.nan)
    probabilities = np.full(n_episodes, 1 / n_episodes)
    times_drawn = np.random.default_rng(0).multinomial(n_episodes, probabilities, _N_RESAMPLES)
    return _latency_quantiles_ms(values, cast(Real, times_drawn))


def _bootstrap_interval(value: float, resampled: Real) -> Interval:
    """The middle 95% of the resampled values, widened to hold the value itself."""
    low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
    return Interval(value, min(low, value), max(high, value))
