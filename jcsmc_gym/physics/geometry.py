"""What follows from a slot's geometry and weights alone, whatever the fading."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.propagation import echo_amplitude, steering, steering_vectors
from jcsmc_gym.physics.state import Geometry, row

GEOMETRY = ("angles_deg", "echo_gain", "weights", "user_distance_m")  # as fields of `Channels`


@kernel
def _is_decoded_before(weights: Real, distance_m: Real, j: int, k: int) -> bool:
    """Whether SIC decodes user j before user k: lower weights first, then more distant users, then lower indices."""
    # With & and | there is no branch, which the processor would often guess wrong.
    before_by_index = (distance_m[j] == distance_m[k]) & (j < k)
    before_by_distance = (distance_m[j] > distance_m[k]) | before_by_index
    return (weights[j] < weights[k]) | ((weights[j] == weights[k]) & before_by_distance)


@kernel
def decoding_order(weights: Real, distance_m: Real, out: Indices) -> None:
    """List the users in `out`, from the first decoded to the last."""
    for k in range(len(out)):
        n_before = 0
        for j in range(len(out)):
            if _is_decoded_before(weights, distance_m, j, k):
                n_before += 1
        out[n_before] = k


def fixed_geometry(scenario: Scenario) -> dict[str, NDArray[Any]]:
    """The geometry fields of `Channels` as the scenario fixes them."""
    distances_m = np.empty(1 + scenario.n_clutter)
    distances_m[0] = scenario.target_distance_m
    distances_m[1:] = scenario.clutter_distance_m
    return {
        "angles_deg": np.array([scenario.target_angle_deg, *scenario.clutter_angles_deg]),
        "echo_gain": echo_amplitude(distances_m).astype(complex),
        "weights": np.full(scenario.n_users, scenario.weights),
        "user_distance_m": np.full(scenario.n_users, scenario.user_distance_m),
    }


def build_geometry(
    scenario: Scenario, angles_deg: Real, echo_gain: Complex, weights: Real, user_distance_m: Real
) -> Geometry:
    """Add the steering vectors and the decoding order to the geometry fields of `Channels`.

    The fields must be contiguous copies, each with one row for all slots or one for each.
    """
    n_angle_rows = len(angles_deg)
    n_order_rows = max(len(weights), len(user_distance_m))
    geometry = Geometry(
        target_deg=angles_deg[:, 0].copy(),
        clutter_deg=angles_deg[:, 1:].copy(),
        user_distance_m=user_distance_m,
        target=np.empty((n_angle_rows, scenario.n_antennas), complex),
        clutter=np.empty((n_angle_rows, scenario.n_clutter, scenario.n_antennas), complex),
        echo_gain=echo_gain,
        weights=weights,
        order=np.empty((n_order_rows, scenario.n_users), np.intp),
    )
    _steer_and_order.unchecked(geometry)
    if scenario.decoding_order is not None:
        geometry.order[:] = scenario.decoding_order
    return geometry


def with_target_at(geometry: Geometry, target_deg: Real) -> Geometry:
    """The same geometry with the target at other angles, one for each row."""
    n_antennas = geometry.target.shape[1]
    return geometry._replace(target_deg=target_deg, target=steering_vectors(target_deg, n_antennas))


@entry
def _steer_and_order(geometry: Geometry) -> None:
    """Fill in the geometry's steering vectors and decoding orders."""
    for i in range(len(geometry.target)):
        steering(geometry.target_deg[i], geometry.target[i])
        for m in range(geometry.clutter.shape[1]):
            steering(geometry.clutter_deg[i, m], geometry.clutter[i, m])
    for i in range(len(geometry.order)):
        weights = geometry.weights[row(len(geometry.weights), i)]
        distance_m = geometry.user_distance_m[row(len(geometry.user_distance_m), i)]
        decoding_order(weights, distance_m, geometry.order[i])
