"""Render modes: frames as arrays, or a window. matplotlib is imported at the first frame."""

import logging
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.state import repeated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZE_INCHES = (10, 6.4)


class Viewer:
    """It keeps one figure, and draws each frame into it."""

    def __init__(self, mode: str | None, metadata: dict[str, Any], options: EnvOptions) -> None:
        if mode is not None and mode not in metadata["render_modes"]:
            raise unknown("render_mode", mode, metadata["render_modes"])
        self._mode = mode
        self._pause_s = 1 / metadata["render_fps"]
        self._problem = problem_of(options)
        self._figure: Figure | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens a figure of its own."""
        return vars(self) | {"_figure": None}

    def render(self, engine: Engine, index: int = 0) -> NDArray[np.uint8] | None:
        """Draw one env's slot of the last step. Before the first step, draw the zero action on the current slot."""
        if self._mode is None:
            return None
        step = engine.last_step
        if step is None:
            zero_action = np.zeros(engine.now.truth.shape + engine.actions.shape)
            step = engine.decide(zero_action)
        slot = repeated(step.truth, np.array([index]))._replace(shape=())

        if self._figure is None:
            self._figure = self._open()
        figure = self._figure
        figure.clear()
        self._problem.draw(figure, slot, step.decisions.pick(index))
        if self._mode == "rgb_array":
            figure.canvas.draw()
            rgba = np.array(figure.canvas.buffer_rgba())  # type: ignore[attr-defined]
            return rgba[..., :3].copy()
        if figure.canvas.required_interactive_framework:
            figure.canvas.draw_idle()
            figure.canvas.start_event_loop(self._pause_s)
        return None

    def close(self) -> None:
        if self._mode == "human" and self._figure is not None:
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def _open(self) -> "Figure":
        if self._mode == "rgb_array":
            from matplotlib.backends.backend_agg import FigureCanvasAgg
            from matplotlib.figure import Figure

            return FigureCanvasAgg(Figure(_SIZE_INCHES)).figure
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=_SIZE_INCHES)
        if figure.canvas.required_interactive_framework:
            figure.show()
        else:
            logging.getLogger(__name__).warning("matplotlib has no window to draw in; try render_mode='rgb_array'")
        return figure
