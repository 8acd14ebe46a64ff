"""Learning curves over seeds, with the baselines as lines."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jcsmc_gym.plots.curves import RATE_LABEL, FigureSpec, reward_label
from jcsmc_gym.plots.styles import OPTIMUM, Style, policy_styles

# Of one run on its validation slots: `steps`, `score`, `reward` and `rate_mbps` at each, the `baselines`' values, the
# score's `reference`, and `judged_by`, which is "score" or else the reward's name. A value that it lacks is None.
Curve = dict[str, Any]
Curves = Mapping[str, list[Curve]]  # by label, with a curve for each training seed

_SOLVER_BY_LABEL = {"WMMSE-AO": "wmmse", "ADMM-AO": "admm"}
_DASHES = [(0, (1, 1.3)), (0, (5, 1.5, 1, 1.5)), (0, (2.5, 2.5)), (0, (5, 1.5, 1, 1.5, 1, 1.5))]


def learning_table(
    curves: Curves, metric: str | None = None, styles: Mapping[str, Style] | None = None, has_score: bool = True
) -> tuple[pd.DataFrame, FigureSpec]:
    """For each label, the mean and the range of its seeds at the steps that all of them reached.

    Args:
        curves: The runs' curves.
        metric: "score", "reward" or "rate_mbps". The default is the one that the runs were judged by.
        styles: Those that the labels have in other figures.
        has_score: Whether the score may be the default metric.

    Returns:
        The rows of the curves and of the baselines' lines, and how to draw them.
    """
    if metric is None:
        metric = _default_metric(curves, has_score)
    factor = 1
    if metric == "score":
        factor = 100
    levels = _baseline_levels(curves, metric)
    label_styles = _label_styles(curves, levels)
    if styles is not None:
        label_styles.update(styles)

    frames = []
    series_styles = {}
    for label, of_seeds in curves.items():
        series = label
        if len(of_seeds) > 1:
            series = f"{label} ({len(of_seeds)} seeds, range)"
        frames.append(_curve_rows(series, of_seeds, metric, factor))
        series_styles[series] = label_styles[label]

    last_step = max(frame["steps"].max() for frame in frames)
    for index, (name, level) in enumerate(levels.items()):
        frames.append(_line_rows(name, factor * level, last_step))
        if name == "optimum":
            series_styles[name] = OPTIMUM["partial"]
        else:
            series_styles[name] = Style(label_styles[name].color, linestyle=_DASHES[index % len(_DASHES)])

    table = pd.concat(frames, ignore_index=True).assign(metric=metric)
    return table, _figure_spec(curves, metric, series_styles)


def all_have_scores(curves: Curves) -> bool:
    """Whether every run has a score in at least one of its validations, and all have one reference."""
    return len(_references(curves)) == 1 and all(_has_a_score(curve) for curve in _all_runs(curves))


def as_drawn(table: pd.DataFrame) -> pd.DataFrame:
    """The table with the further columns that a `FigureSpec` expects."""
    return table.assign(panel="", x=table["steps"] / 1e6, missed=0, failed=0)


def _all_runs(curves: Curves) -> list[Curve]:
    runs = []
    for of_seeds in curves.values():
        runs += of_seeds
    return runs


def _has_a_score(curve: Curve) -> bool:
    return any(score is not None for score in curve["score"])


def _references(curves: Curves) -> set[str]:
    return {curve.get("reference", "optimum") for curve in _all_runs(curves)}  # earlier releases had no other


def _judged_by(curves: Curves) -> set[str]:
    return {curve["judged_by"] for curve in _all_runs(curves)}


def _default_metric(curves: Curves, has_score: bool) -> str:
    judged_by = _judged_by(curves)
    if len(judged_by) == 1 and "score" not in judged_by:
        return "reward"
    if has_score and all_have_scores(curves):
        return "score"
    return "rate_mbps"


def _baseline_levels(curves: Curves, metric: str) -> dict[str, float]:
    """The height of each baseline's line. Where the runs' validation slots differ, it has a line for each label."""
    by_baseline: dict[str, dict[str, float | None]] = {}
    for label, of_seeds in curves.items():
        for name, values in of_seeds[0]["baselines"].items():
            by_baseline.setdefault(name, {})[label] = values.get(metric)

    levels = {}
    for name, by_label in by_baseline.items():
        of_labels = list(by_label.values())
        if _are_all_close(of_labels):
            levels[name] = of_labels[0]
        else:
            for label, level in by_label.items():
                levels[f"{name}, for {label}"] = level
    return {name: level for name, level in levels.items() if level is not None}


def _are_all_close(levels: list[float | None]) -> bool:
    numbers = np.array(levels, float)  # None becomes NaN, which is close to nothing
    return np.allclose(numbers, numbers[0], rtol=1e-4)


def _label_styles(labels: Iterable[str], baseline_labels: Iterable[str]) -> dict[str, Style]:
    """A style for each curve and each line. A baseline's line has the colour of its solver."""
    solvers = dict.fromkeys(labels, "")
    for label in baseline_labels:
        without_options = re.split("[:,]", label)[0]
        solvers[label] = _SOLVER_BY_LABEL.get(label, without_options)
    return policy_styles(solvers)


def _curve_rows(series: str, of_seeds: list[Curve], metric: str, factor: float) -> pd.DataFrame:
    columns = [pd.Series(curve.get(metric), curve["steps"], float) for curve in of_seeds]
    values = factor * pd.concat(columns, axis=1, join="inner")  # (steps, seeds)
    rows = {
        "series": series,
        "steps": values.index,
        "mean": values.mean(axis=1),
        "low": values.min(axis=1),
        "high": values.max(axis=1),
        "seeds": len(of_seeds),
    }
    return pd.DataFrame(rows)


def _line_rows(series: str, level: float, last_step: int) -> pd.DataFrame:
    """The two ends of a baseline's line."""
    rows = {"series": series, "steps": [0, last_step], "mean": level, "low": level, "high": level, "seeds": 0}
    return pd.DataFrame(rows)


def _figure_spec(curves: Curves, metric: str, styles: dict[str, Style]) -> FigureSpec:
    own_rewards = _judged_by(curves) - {"score", "default"}
    own_reward = next(iter(own_rewards), None)
    reference = min(_references(curves))
    if reference == "optimum":
        reference = "the optimum"
    y_labels = {"score": f"Share of {reference} (%)", "rate_mbps": RATE_LABEL, "reward": reward_label(own_reward)}
    return FigureSpec(
        x_labels={"": "Training steps (millions)"},
        y_label=y_labels[metric],
        styles=styles,
        band=("low", "high"),
        mark_xs=False,
        own_reward=metric == "reward" and bool(own_reward),
    )
