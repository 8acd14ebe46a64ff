"""A user's own channels, played in order."""

import math

import numpy as np

from jcsmc_gym.system.channels import Channels


class Replay:
    """Slots from `first_slot` on, going round at the end. The envs of a batch start evenly spaced."""

    def __init__(self, channels: Channels, batch: tuple[int, ...], first_slot: int) -> None:
        n_envs = math.prod(batch)
        self._channels = channels
        self._next = first_slot + (np.arange(n_envs) * len(channels) // n_envs).reshape(batch)

    def take(self, n_slots: int) -> Channels:
        index = np.add.outer(np.arange(n_slots), self._next)
        self._next = self._next + n_slots
        return self._channels[index % len(self._channels)]
