"""The interface of every kind of observation."""

from abc import ABC, abstractmethod

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.envs.parts import Parts
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.state import SlotBatch


class ObservationBuilder(ABC):
    """Turns slots into vectors of `size` entries. Nothing is clipped, so that a solver can read any slot back."""

    def __init__(self, size: int) -> None:
        largest = float(np.finfo(np.float32).max)
        self.size = size
        self.space = Box(-largest, largest, (size,), np.float32)

    def observe(self, batch: SlotBatch) -> NDArray[np.float32]:
        """The observation of each slot, in the shape (*batch.shape, size)."""
        rows = self.observe_rows(batch)
        if batch.shape:
            return rows
        return rows[0]

    @abstractmethod
    def observe_rows(self, batch: SlotBatch) -> NDArray[np.float32]:
        """The observation of each slot, in the shape (slots, size)."""

    @abstractmethod
    def could_show(self, observation: ArrayLike) -> bool:
        """Whether `observe` could have given this. It is false for most observations that a wrapper has rescaled."""

    @abstractmethod
    def parts(self) -> Parts:
        """The entries by their names."""

    def read(self, observation: ArrayLike) -> SlotBatch:
        """The slots that these observations show, to float32 precision. Only full observations hold them."""
        raise NotImplementedError

    def _checked(self, observation: ArrayLike) -> Real:
        values = np.array(observation, float)
        if values.shape[-1:] != self.space.shape:
            raise InputError(f"observation: expected {self.size} values, got shape {values.shape}")
        return values
