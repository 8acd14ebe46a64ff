"""A comparison's figures. They show the score, the reward or the rate, whichever ranks the policies."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from baselines.evaluation.results.learning import as_drawn, learning_table
from baselines.evaluation.results.statistics import Statistics
from jcsmc_gym.io.tables import on_one_line
from jcsmc_gym.plots.curves import ON_TIME_LABEL, RATE_LABEL, ShownFigure, as_figure, reward_label
from jcsmc_gym.plots.patterns import draw_patterns
from jcsmc_gym.plots.styles import TIER_COLORS, Style, policy_styles

Styles = dict[str, Style]


def figures(comparison: Statistics) -> dict[str, Figure]:
    records = comparison._records
    styles = policy_styles({name: record.facts.get("baseline", "") for name, record in records.items()})
    drawn = {"summary": _summary, "slots": _slots, "run_time": _run_time, "beampatterns": _beampatterns}
    if comparison._has_tasks:
        drawn = {"summary": _summary, "tiers": _tiers, "latency": _latency, "run_time": _run_time}
    made = {name: draw(comparison, styles) for name, draw in drawn.items()}
    if curves := {name: record.facts["learning"] for name, record in records.items() if "learning" in record.facts}:
        table, spec = learning_table(curves, styles=styles, has_score=comparison._conditions.has_score)
        made["learning"] = as_figure(spec, as_drawn(table))
    return made


def _summary(comparison: Statistics, styles: Styles) -> Figure:
    """A point and its interval for each policy, with the best at the top."""
    label, values = _measure(comparison)
    ranked = sorted(values, key=lambda name: np.nan_to_num(values[name][0], nan=-math.inf))
    axes = _axes((7, 0.9 + 0.35 * len(ranked)))
    for row, name in enumerate(ranked):
        value, low, high = values[name]
        axes.plot([low, high], [row, row], color=styles[name].color)
        _mark(axes, value, row, styles[name])
    axes.set_yticks(range(len(ranked)), map(_short, ranked), parse_math=False)
    axes.set_ylim(-0.6, len(ranked) - 0.4)
    axes.set_xlabel(label, parse_math=False)
    return axes.figure  # type: ignore[return-value]


def _slots(comparison: Statistics, styles: Styles) -> Figure:
    key, _, label = _measure_column(comparison)
    axes, lines = _axes(), {}
    for name, record in comparison._records.items():
        gap_percent = 100 * (1 - comparison._shares(record))
        per_slot = gap_percent if key == "score" else comparison._kept(record)[key]
        xs, style = np.sort(per_slot[~np.isnan(per_slot)]), styles[name]
        shares = np.linspace(0, 1, len(xs) + bool(len(xs)))
        (lines[name],) = axes.step(np.append(xs[:1], xs), shares, where="post", c=style.color, ls=style.linestyle)
    axes.set_ylabel("Share of slots with at most this value")
    if key != "score":
        axes.set_xlabel(f"{label} in a slot; right is better", parse_math=False)
    else:
        axes.set_xscale("symlog", linthresh=0.1)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_xlabel("Gap to the optimum in a slot (%); left is better")
    return _with_legend(axes, lines)


def _run_time(comparison: Statistics, styles: Styles) -> Figure:
    axes, points, (label, values) = _axes(), {}, _measure(comparison)
    for name, time_ms in comparison.table()["decision_ms"].items():
        value, low, high = values[name]
        axes.plot([time_ms, time_ms], [low, high], color=styles[name].color)
        points[name] = _mark(axes, time_ms, value, styles[name])
    axes.set(xscale="log", xlabel="Run time per decision (ms)")
    shortest_ms, longest_ms = axes.get_xlim()
    axes.set_xlim(shortest_ms / 2, longest_ms * 2)  # wide enough for a tick
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if longest_ms < 100 * shortest_ms else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set_ylabel(label, parse_math=False)
    return _with_legend(axes, points)


def _beampatterns(comparison: Statistics, styles: Styles) -> Figure:
    columns = min(len(comparison._records), 3)
    rows = math.ceil(len(comparison._records) / columns)
    figure = ShownFigure((9, 2.8 * rows), layout="constrained")
    for index, (name, record) in enumerate(comparison._records.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        patterns = {"policy": record.pattern, "optimum": comparison._optimum[record.env.offloading].pattern}
        draw_patterns(axes, patterns, comparison._angles_deg, legend=index == 0, color=styles[name].color)
        axes.set_title(_short(name), parse_math=False, fontsize=10)
    return figure


def _tiers(comparison: Statistics, styles: Styles) -> Figure:
    """Where the offered bits end."""
    table = comparison.table().sort_values("rate_mbps")
    axes, left, bars = _axes((7, 0.9 + 0.35 * len(table))), np.zeros(len(table)), {}
    for name, label in (("local", "local"), ("bs", "base station"), ("cloud", "cloud")):
        percent = 100 * (table["on_time_share"] * table[f"{name}_share"]).fillna(0).to_numpy()
        bars[label], left = axes.barh(range(len(table)), percent, 0.7, left, color=TIER_COLORS[name]), left + percent
    bars["late"] = axes.barh(range(len(table)), 100 - left, 0.7, left, color="#DDDDDD")
    axes.set_yticks(range(len(table)), map(_short, table.index), parse_math=False)
    axes.set(xlabel="Share of the offered bits (%)", xlim=(0, 100), axisbelow=True)
    return _with_legend(axes, bars)


def _latency(comparison: Statistics, styles: Styles) -> Figure:
    """Late tasks never end, so a curve stops below 100%."""
    axes, lines = _axes(), {}
    for name, record in comparison._records.items():
        counts, style = record.values["latency_counts"].sum((0, 1)), styles[name]
        percent = 100 * counts.cumsum() / max(record.values["ended_tasks"].sum(), 1)
        (lines[name],) = axes.step(range(len(counts)), percent, where="post", c=style.color, ls=style.linestyle)
    axes.set(xlabel="Latency (slots)", ylabel="Tasks on time within it (% of all)", ylim=(0, 100))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _with_legend(axes, lines)


def _measure(comparison: Statistics) -> tuple[str, dict[str, Any]]:
    """What ranks the policies: its label, and each policy's value with the ends of its interval."""
    key, factor, label = _measure_column(comparison)
    values = factor * comparison.table()[[key, f"{key}_low", f"{key}_high"]]
    return label, dict(zip(values.index, values.to_numpy(float), strict=True))


def _measure_column(comparison: Statistics) -> tuple[str, float, str]:
    """Its key in the table, the factor by which it is shown, and its label."""
    if comparison._by_reward:
        return "reward", 1, reward_label(comparison._conditions.reward)
    if comparison._has_tasks:
        return "rate_mbps", 1, ON_TIME_LABEL
    if comparison._conditions.has_score:
        return "score", 100, "Score (%)"
    return "rate_mbps", 1, RATE_LABEL


def _axes(inches: tuple[float, float] = (7, 3.6)) -> Axes:
    axes = ShownFigure(inches, layout="constrained").add_subplot()
    axes.grid(alpha=0.3)
    return axes


def _mark(axes: Axes, x: float, y: float, style: Style) -> Any:
    return axes.plot(x, y, ls="", color=style.color, marker=style.marker or "o", markersize=7, markeredgewidth=1.5)[0]


def _with_legend(axes: Axes, lines: dict[str, Any]) -> Figure:
    beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    for text in axes.legend(lines.values(), map(_short, lines), fontsize=9, frameon=False, **beside).get_texts():
        text.set_parse_math(False)
    return axes.figure  # type: ignore[return-value]


def _short(name: str) -> str:
    name = on_one_line(name)
    return name if len(name) <= 32 else f"…{name[-31:]}"
