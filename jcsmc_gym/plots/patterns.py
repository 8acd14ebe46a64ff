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
    """Patterns over `PATTERN_ANGLES_DEG`, with the target (the first angle) and the clutter marked.

    The first has the `color`, and the optimum, which may follow it, is black.
    """
    lines = []
    for index, gain in enumerate(patterns.values()):
        gain_db = 10 * np.log10(np.maximum(gain, 1e-12))
        lines += axes.plot(
            PATTERN_ANGLES_DEG,
            gain_db,
            "--" if index else "-",
            color="black" if index else color,
            linewidth=0.9 if index else 1.5,
        )
    target_deg, *clutter_deg = np.asarray(angles_deg)
    lines.append(axes.axvline(target_deg, color="0.45", linewidth=1))
    lines += [axes.axvline(angle, color="tab:red", linewidth=1, linestyle=":") for angle in clutter_deg][:1]
    axes.set(xlim=(-90, 90), ylim=(_LOWEST_DB, 3), xticks=range(-90, 91, 30), xlabel="Angle (°)", ylabel="Gain (dB)")
    if legend:
        names = [*patterns, "target", "clutter"][: len(lines)]
        for text in axes.legend(lines, names, fontsize=8, loc="upper right").get_texts():
            text.set_parse_math(False)
