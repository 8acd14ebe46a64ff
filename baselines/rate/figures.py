"""The report's figures that only the paper's problem has."""

import math
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from baselines.evaluation.results.drawing import Styles, add_legend, draw_steps, figure_of, new_axes, short_label
from baselines.evaluation.results.parts import Measure, OwnFigure
from baselines.evaluation.results.statistics import Statistics
from baselines.rate.feasible_slots import PolicySlots
from baselines.rate.wording import reference_phrase
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.plots.curves import RATE_LABEL, ShownFigure
from jcsmc_gym.plots.patterns import draw_patterns

SCORE = Measure("score", "score", "Score (%)", factor=100)
RATE = Measure("rate_mbps", "rate", RATE_LABEL)
_MOST_PANELS_IN_A_ROW = 3


def own_figures(statistics: Statistics, policies: dict[str, PolicySlots]) -> list[OwnFigure]:
    return [
        OwnFigure(
            name="slots",
            heading="Slot by slot",
            description="The distribution of each policy's results over the slots",
            draw=partial(_distribution, policies, statistics.measure(), reference_phrase(statistics)),
        ),
        OwnFigure(
            name="beampatterns",
            heading="Beampatterns in the first slot",
            description="Each policy's beampattern beside the reference's",
            draw=partial(_beampatterns, statistics),
            follows_run_time=True,
        ),
    ]


def _distribution(policies: dict[str, PolicySlots], measure: Measure, reference: str, styles: Styles) -> Figure:
    """Each policy's distribution function of the measure over the slots."""
    axes = new_axes()
    lines = {}
    for name, policy in policies.items():
        values = _in_each_slot(policy, measure)
        ascending = np.sort(values[~np.isnan(values)])
        xs = np.append(ascending[:1], ascending)  # the curve rises from 0 at the lowest value
        lines[name] = draw_steps(axes, xs, np.linspace(0, 1, len(xs)), styles[name])
    axes.set_ylabel("Share of slots with at most this value")
    if measure == SCORE:
        axes.set_xscale("symlog", linthresh=0.1)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_xlabel(f"Gap to {short_label(reference)} in a slot (%); left is better", parse_math=False)
    else:
        axes.set_xlabel(f"{measure.label} in a slot; right is better", parse_math=False)
    add_legend(axes, lines)
    return figure_of(axes)


def _in_each_slot(policy: PolicySlots, measure: Measure) -> Real:
    """The measure in each slot. The score is shown by its gap to 100%."""
    if measure == SCORE:
        return 100 * (1 - policy.shares_of_optimum())
    if measure == RATE:
        return policy.counted_mbps
    return policy.recorded["reward"]


def _beampatterns(statistics: Statistics, styles: Styles) -> Figure:
    """A panel for each policy, with its beampattern and the reference's."""
    n_policies = len(statistics.records)
    n_columns = min(n_policies, _MOST_PANELS_IN_A_ROW)
    n_rows = math.ceil(n_policies / n_columns)
    figure = ShownFigure((9, 2.8 * n_rows), layout="constrained")
    for index, (name, record) in enumerate(statistics.records.items()):
        axes = figure.add_subplot(n_rows, n_columns, index + 1)
        reference = statistics.optimum_for(record)
        patterns = {"this policy": record.pattern, short_label(reference.reference_name): reference.pattern}
        angles_deg = statistics.angles_deg
        if record.system:
            angles_deg = np.array(statistics.conditions.systems[record.system]["angles_deg"])
        draw_patterns(axes, patterns, angles_deg, legend=index == 0, color=styles[name].color)
        axes.set_title(short_label(name), parse_math=False, fontsize=10)
    return figure
