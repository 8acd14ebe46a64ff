"""Learning curves over seeds, with the baselines as lines."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jcsmc_gym.plots.curves import RATE_LABEL, FigureSpec, reward_label
from jcsmc_gym.plots.styles import OPTIMUM, Style, policy_styles

# Of one run on its validation slots: `steps`, `score`, `reward` and `rate_mbps` at each, the `baselines`' values, and
# `judged_by`, which is "score" or else the reward's name. A value that the run does not have is None.
Curve = dict[str, Any]
_SOLVERS = {"WMMSE-AO": "wmmse", "ADMM-AO": "admm"}
_DASHES = [(0, (1, 1.3)), (0, (5, 1.5, 1, 1.5)), (0, (2.5, 2.5)), (0, (5, 1.5, 1, 1.5, 1, 1.5))]


def learning_table(
    curves: Mapping[str, list[Curve]],
    metric: str | None = None,
    styles: Mapping[str, Style] | None = None,
    has_score: bool = True,
) -> tuple[pd.DataFrame, FigureSpec]:
    """For each label, the mean and the range of its seeds at the steps that all of them reached.

    `styles` are those that the labels have in other figures. Unless `has_score`, no score is drawn by default.
    """
    judged_by = {curve["judged_by"] for own in curves.values() for curve in own}
    if metric is None:
        metric = "score" if has_score and all_have_scores(curves) else "rate_mbps"
        if len(judged_by) == 1 and judged_by != {"score"}:
            metric = "reward"
    factor, rows = 100 if metric == "score" else 1, []
    levels = _baselines(curves, metric)
    solvers = {name: _SOLVERS.get(name, re.split("[:,]", name)[0]) for name in levels}
    by_label = policy_styles(dict.fromkeys(curves, "") | solvers) | dict(styles or {})
    styles = {}
    for label, own in curves.items():
        seeds = pd.concat([pd.Series(curve.get(metric), curve["steps"], float) for curve in own], axis=1, join="inner")
        values = factor * seeds
        series = f"{label} ({len(own)} seeds, range)" if len(own) > 1 else label
        styles[series] = by_label[label]
        frame = {"series": series, "steps": seeds.index, "mean": values.mean(axis=1), "low": values.min(axis=1)}
        rows.append(pd.DataFrame(frame | {"high": values.max(axis=1), "seeds": len(own)}))
    last_step = max(frame["steps"].max() for frame in rows)
    for index, (name, value) in enumerate(levels.items()):
        level = dict.fromkeys(("mean", "low", "high"), factor * value)
        rows.append(pd.DataFrame({"series": name, "steps": [0, last_step], **level, "seeds": 0}))
        dashed = Style(by_label[name].color, linestyle=_DASHES[index % len(_DASHES)])
        styles[name] = OPTIMUM["partial"] if name == "optimum" else dashed
    reward = next(iter(judged_by - {"score", "default"}), None)
    y_label = {"score": "Share of the optimum (%)", "rate_mbps": RATE_LABEL, "reward": reward_label(reward)}[metric]
    table = pd.concat(rows, ignore_index=True).assign(metric=metric)
    own_reward = metric == "reward" and bool(reward)
    x_labels = {"": "Training steps (millions)"}
    return table, FigureSpec(x_labels, y_label, styles, band=("low", "high"), mark_xs=False, own_reward=own_reward)


def all_have_scores(curves: Mapping[str, list[Curve]]) -> bool:
    return all(any(score is not None for score in curve["score"]) for own in curves.values() for curve in own)


def as_drawn(table: pd.DataFrame) -> pd.DataFrame:
    """With the columns of a study's table."""
    return table.assign(panel="", x=table["steps"] / 1e6, missed=0, failed=0)


def _baselines(curves: Mapping[str, list[Curve]], metric: str) -> dict[str, float]:
    """One line for each baseline, or one for each label where the runs' validation slots differ."""
    lines: dict[str, Any] = {}
    for name in dict.fromkeys(name for own in curves.values() for name in own[0]["baselines"]):
        of_runs = {label: own[0]["baselines"] for label, own in curves.items()}
        values = {label: own[name].get(metric) for label, own in of_runs.items() if name in own}
        first = next(iter(values.values()))
        same = np.allclose(np.array(list(values.values()), float), first or 0, rtol=1e-4)
        lines |= {name: first} if same else {f"{name}, for {label}": value for label, value in values.items()}
    return {name: value for name, value in lines.items() if value is not None}
