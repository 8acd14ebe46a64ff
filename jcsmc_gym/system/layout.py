"""What follows from a slot's geometry and weights alone, whatever the fading."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.system.algebra import TINY, Complex, Real
from jcsmc_gym.system.propagation import steering
from jcsmc_gym.system.scenario import Scenario


class Array(NamedTuple):
    """The array's response to the target (first) and the clutter."""

    steering: Complex  # (..., 1 + n_clutter, n_antennas)
    target: Complex  # (..., n_antennas)
    clutter: Complex  # (..., n_antennas, n_clutter)

    def take(self, index: Any) -> "Array":
        return self if self.target.ndim == 1 else Array(*[part[index] for part in self])


class Priorities(NamedTuple):
    """Who comes before whom, at the decoder and at the two computing tiers."""

    last_first: NDArray[np.intp]  # (..., n_users): the users, from the last decoded to the first
    place: NDArray[np.intp]  # (..., n_users): each user's index in that list
    remaining: Real  # (..., n_users, n_users): 1 where user j is not yet cancelled when user k is decoded
    ahead: Real | None  # (..., n_users, n_users): 1 where user j outweighs user k; None for equal weights
    level: Real  # (..., n_users, n_users): 1 where users j and k have the same weight
    cpu_weights: Real  # (..., n_users): ω^1.5

    def take(self, index: Any) -> "Priorities":
        if self.place.ndim == 1:
            return self
        parts: list[Any] = [None if part is None else part[index] for part in self]
        return Priorities(*parts)


def array_response(angles_deg: Real, n_antennas: int) -> Array:
    if angles_deg.ndim == 1:
        return _shared_array(tuple(angles_deg.tolist()), n_antennas)
    return _array(steering(angles_deg, n_antennas))


def priorities(scenario: Scenario, weights: Real, user_distance_m: Real) -> Priorities:
    """Users are decoded in the scenario's order, or by lower weight, then greater distance, then index."""
    noma, order = scenario.access == "noma", scenario.decoding_order
    if weights.ndim == user_distance_m.ndim == 1:
        return _shared_priorities(noma, order, tuple(weights.tolist()), tuple(user_distance_m.tolist()))
    return _priorities(noma, order, *np.broadcast_arrays(weights, user_distance_m))


@lru_cache(32)
def _shared_array(angles_deg: tuple[float, ...], n_antennas: int) -> Array:
    return _array(steering(angles_deg, n_antennas))


def _array(vectors: Complex) -> Array:
    clutter = vectors[..., 1:, :].mT
    return Array(vectors, vectors[..., 0, :], clutter.copy() if clutter.ndim == 2 else clutter)


@lru_cache(32)
def _shared_priorities(noma: bool, order: Any, weights: tuple, user_distance_m: tuple) -> Priorities:
    return _priorities(noma, order, np.array(weights), np.array(user_distance_m))


def _priorities(noma: bool, order: Any, weights: Real, user_distance_m: Real) -> Priorities:
    first_last = np.lexsort((-user_distance_m, weights)) if order is None else np.broadcast_to(order, weights.shape)
    last_first, weights = first_last[..., ::-1], np.asfortranarray(weights)
    place = np.asfortranarray(np.argsort(last_first))
    ahead = weights[..., None, :] > weights[..., :, None]
    return Priorities(
        last_first=last_first,
        place=place,
        remaining=((place[..., None, :] <= place[..., :, None]) | (not noma)).astype(float),
        ahead=ahead.astype(float) if ahead.any() else None,
        level=(weights[..., None, :] == weights[..., :, None]).astype(float),
        cpu_weights=weights * np.sqrt(weights) + TINY,
    )
