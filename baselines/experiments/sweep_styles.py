"""The styles of a sweep's curves, and its legend."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle, product

from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.systems import row_label
from jcsmc_gym.plots.curves import FigureSpec
from jcsmc_gym.plots.styles import OPTIMUM, Style, policy_line, policy_styles, system_style

_OF_ANY_SYSTEM = Style("#333333", "o")  # in the legend of the policies
_MARKER_SCALES = (1, 1.8, 0.45)  # by policy, so that curves which coincide can all be seen


def styled_by_policy(spec: FigureSpec, groups: Sequence[PolicyGroup], references: Mapping[str, str]) -> FigureSpec:
    """Each policy has the style that it has in all other figures. `references` are those curves' names, by mode."""
    baselines = {}
    for group in groups:
        baselines[group.name] = group.baseline
        if group.baseline == "optimum" and references:  # that style is left to the reference
            baselines[group.name] = ""
    reference_styles = {series: OPTIMUM[mode] for mode, series in references.items()}
    return replace(spec, styles=policy_styles(baselines) | reference_styles)


def styled_by_system(
    spec: FigureSpec, systems: Sequence[str], policies: Sequence[str], references: Sequence[str]
) -> FigureSpec:
    """The colour and the marker's shape tell the system. The line and the marker's size tell the policy."""
    of_systems = {system: system_style(number) for number, system in enumerate(systems)}
    in_order_of_lines = [*policies[:1], *references, *policies[1:]]  # so the reference is dashed, as in other figures
    lines = {policy: policy_line(number) for number, policy in enumerate(in_order_of_lines)}
    marker_scales = dict(zip(policies or references, cycle(_MARKER_SCALES)))  # a reference beside policies has none

    def for_policy(style: Style, policy: str) -> Style:
        if policy not in marker_scales:
            return Style(style.color, linestyle=lines[policy])
        return style._replace(linestyle=lines[policy], markersize=style.markersize * marker_scales[policy])

    styles = {}
    for (system, of_system), policy in product(of_systems.items(), lines):
        styles[row_label(policy, system)] = for_policy(of_system, policy)
    legend = [of_systems]
    if len(lines) > 1:
        legend.append({policy: for_policy(_OF_ANY_SYSTEM, policy) for policy in [*policies, *references]})
    # The bands of one system have one colour, and often lie on each other.
    return replace(spec, styles=styles, legend=legend, band_opacity=spec.band_opacity / len(lines))
