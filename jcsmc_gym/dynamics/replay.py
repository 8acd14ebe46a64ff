"""A user's own channels, played in order."""

from typing import Any

import numpy as np

from jcsmc_gym.system.channels import Channels


class Replay:
    """Each env's slots from its first one on, going round at the end."""

    def __init__(self, channels: Channels, first_slots: Any) -> None:
        self._channels, self._next = channels, first_slots

    def take(self, n_slots: int) -> Channels:
        index = np.add.outer(np.arange(n_slots), self._next)
        self._next = self._next + n_slots
        return self._channels[index % len(self._channels)]
