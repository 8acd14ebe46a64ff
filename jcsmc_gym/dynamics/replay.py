"""A user's own channels, replayed in order."""

from typing import Any

import numpy as np

from jcsmc_gym.physics.state import Geometry, SlotArrays


class Replay:
    """Each env's slots from its first one on, wrapping around at the end."""

    def __init__(self, recorded: SlotArrays, first_slots: Any) -> None:
        self._recorded, self._next = recorded, first_slots

    def take(self, n_slots: int) -> SlotArrays:
        links, geometry, *limits = self._recorded
        index = np.add.outer(np.arange(n_slots), self._next).ravel() % len(links)
        self._next = self._next + n_slots

        def picked(values: Any) -> Any:
            return values if values is None or len(values) == 1 else values[index]

        return SlotArrays(links[index], Geometry._make(map(picked, geometry)), *map(picked, limits))
