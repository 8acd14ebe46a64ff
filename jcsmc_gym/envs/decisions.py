"""What the decisions of all problems have in common."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.physics.algebra import Complex


class Decisions(Protocol):
    """A named tuple of arrays, each with one row a slot. `DecisionBatch` is that of the paper's problem."""

    @property
    def beam(self) -> Complex:
        """The beamformers in √W, shape (slots, N)."""

    def pick(self, index: int) -> Self:
        """The decision for one slot, as a batch of one."""

    def __iter__(self) -> Iterator[NDArray[Any]]: ...


DecisionsT = TypeVar("DecisionsT", bound=Decisions)


def joined(batches: Sequence[DecisionsT]) -> DecisionsT:
    """The rows of all batches as one batch."""
    fields = [np.concatenate(arrays) for arrays in zip(*batches, strict=True)]
    kind = type(batches[0])
    return kind(*fields)
