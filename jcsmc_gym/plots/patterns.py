"""Beampatterns, drawn the same way everywhere."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jcsmc_gym.physics.sensing import PATTERN_ANGLES_DEG

_LOWEST_DB = -80


def draw_patterns(
    axes: Axes, patterns: Mapping[str, ArrayLike], angles_deg: ArrayLike, legend: bool = True, color: str = "C0"
) -> None:
    """Draw beampatterns, and mark the target and the clutter.

    Args:
        axes: Where to draw.
        patterns: The gains at `PATTERN_ANGLES_DEG`, with a peak of 1, by their names in the legend.
        angles_deg: The angle of the target, and then those of the clutter.
        legend: Whether to add a legend.
        color: The colour of the first pattern. The reference's, which may follow it, is black.
    """
    lines = []
    for index, gain in enumerate(patterns.values()):
        gain_db = 10 * np.log10(np.maximum(gain, 1e-12))
        if index == 0:
            lines += axes.plot(PATTERN_ANGLES_DEG, gain_db, "-", color=color, linewidth=1.5)
        else:
            lines += axes.plot(PATTERN_ANGLES_DEG, gain_db, "--", color="black", linewidth=0.9)

    target_deg, *clutter_deg = np.asarray(angles_deg)
    lines.append(axes.axvline(target_deg, color="0.45", linewidth=1))
    names = [*patterns, "target"]
    clutter_lines = [axes.axvline(angle_deg, color="tab:red", linewidth=1, linestyle=":") for angle_deg in clutter_deg]
    if clutter_lines:
        lines.append(clutter_lines[0])
        names.append("clutter")

    axes.set(xlim=(-90, 90), ylim=(_LOWEST_DB, 3), xticks=range(-90, 91, 30), xlabel="Angle (°)", ylabel="Gain (dB)")
    if legend:
        for text in axes.legend(lines, names, fontsize=8, loc="upper right").get_texts():
            text.set_parse_math(False)  # the names are users' text
