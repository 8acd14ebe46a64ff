"""Names for the entries of an action or an observation."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType

import numpy as np

from jcsmc_gym.physics.algebra import Indices

# The indices of each part, in the shape (entries,) for a part of the slot and (K, entries) for one of the users.
Parts = dict[str, Indices]


class PartsInOrder:
    """Names the entries of a vector from its first to its last."""

    def __init__(self, n_users: int) -> None:
        self.parts: Parts = {}
        self._n_users = n_users
        self._n_named = 0

    def of_slot(self, sizes: Mapping[str, int]) -> None:
        for name, size in sizes.items():
            self.parts[name] = self._take(size)

    def of_users(self, sizes: Mapping[str, int]) -> None:
        """All these entries of the first user come first, then those of the second, and so on."""
        columns = self._take(self._n_users * sum(sizes.values())).reshape(self._n_users, -1)
        for name, size in sizes.items():
            self.parts[f"user_{name}"], columns = np.hsplit(columns, [size])

    def runs_of_users(self, names: Iterable[str]) -> None:
        """Each name has one entry for every user before the next name begins."""
        for name in names:
            self.of_users({name: 1})

    def _take(self, size: int) -> Indices:
        self._n_named += size
        return np.arange(self._n_named - size, self._n_named)


def one_each(names: Iterable[str]) -> dict[str, int]:
    return dict.fromkeys(names, 1)


def read_only(parts: Parts) -> Mapping[str, Indices]:
    """The parts that have entries."""
    for indices in parts.values():
        indices.flags.writeable = False
    return MappingProxyType({name: indices for name, indices in parts.items() if indices.size})
