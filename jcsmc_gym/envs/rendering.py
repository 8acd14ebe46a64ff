"""Render modes: frames as arrays, or a window. matplotlib is imported at the first frame."""

import logging
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.slot import simulate_batch
from jcsmc_gym.physics.state import SlotBatch, repeated
from jcsmc_gym.simulation import Decision, Outcome, decision_of
from jcsmc_gym.slot_batches import to_channels
from jcsmc_gym.tasks.slot import ScheduleBatch, simulate_schedule

_SIZE_INCHES = (10, 6.4)


class Viewer:
    def __init__(self, mode: str | None, metadata: dict[str, Any]) -> None:
        if mode is not None and mode not in metadata["render_modes"]:
            raise unknown("render_mode", mode, metadata["render_modes"])
        self._mode, self._pause_s = mode, 1 / metadata["render_fps"]
        self._figure: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens a figure of its own."""
        return vars(self) | {"_figure": None}

    def render(self, engine: Engine, index: int | None = None) -> NDArray[np.uint8] | None:
        """Draw the slot of the last step; before the first step, the zero action on the current slot."""
        if self._mode is None:
            return None
        from jcsmc_gym.plots.slot import draw_slot

        truth, scenario = engine.now.truth, engine.now.truth.scenario
        zero_action = np.zeros(truth.shape + engine.actions.space.shape)
        batch, decisions = engine.last_step or engine.decide(zero_action)
        slot, picked = repeated(batch, np.array([index or 0]))._replace(shape=()), decisions.pick(index or 0)
        figure = self._figure = self._figure or self._open()
        figure.clear()
        draw_slot(figure, scenario, to_channels(slot), *_shown(slot, picked))
        if self._mode == "rgb_array":
            figure.canvas.draw()
            return np.array(figure.canvas.buffer_rgba())[..., :3].copy()
        if figure.canvas.required_interactive_framework:
            figure.canvas.draw_idle()
            figure.canvas.start_event_loop(self._pause_s)
        return None

    def close(self) -> None:
        if self._mode == "human" and self._figure is not None:
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def _open(self) -> Any:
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


def _shown(slot: SlotBatch, decisions: Any) -> tuple[Decision, Outcome, Any]:
    """The decision, its outcome and, with tasks, the users' choices."""
    if not isinstance(decisions, ScheduleBatch):
        return decision_of(decisions, (), slot.details), Outcome(**simulate_batch(slot, decisions)), None
    info: dict[str, Any] = simulate_schedule(slot, decisions) | {"rate_mbps": np.nan}  # the rate is not shown
    decision = Decision(decisions.beam[0], np.zeros(slot.scenario.n_users), user_power_w=decisions.user_power_w[0])
    return decision, Outcome(**{each.name: info[each.name] for each in fields(Outcome)}), info["choice"]
