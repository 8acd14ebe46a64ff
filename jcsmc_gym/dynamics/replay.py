"""A user's own channels, replayed in order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.physics.algebra import Indices
from jcsmc_gym.physics.state import Geometry, SlotArrays


class Replay:
    """Each env's slots from its first one on, wrapping around at the end."""

    def __init__(self, recorded: SlotArrays, first_slots: int | Indices) -> None:
        self._recorded = recorded
        self._next_slots = first_slots

    def take(self, n_slots: int) -> SlotArrays:
        """The next slots: every env's first, then every env's second, and so on."""
        links, geometry, demand_mbps, budget_w = self._recorded
        slot_numbers = np.add.outer(np.arange(n_slots), self._next_slots)  # (slots, envs)
        indices = slot_numbers.ravel() % len(links)
        self._next_slots = self._next_slots + n_slots

        geometry = Geometry._make(_rows_at(values, indices) for values in geometry)
        if demand_mbps is not None:
            demand_mbps = _rows_at(demand_mbps, indices)
        if budget_w is not None:
            budget_w = _rows_at(budget_w, indices)
        return SlotArrays(links[indices], geometry, demand_mbps, budget_w)


def _rows_at(values: NDArray[Any], indices: Indices) -> NDArray[Any]:
    """The rows of these slots, or the one row that all slots share."""
    if len(values) == 1:
        return values
    return values[indices]
