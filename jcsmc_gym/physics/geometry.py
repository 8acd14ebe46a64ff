"""What follows from a slot's geometry and weights alone, whatever the fading."""

from typing import Any

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.propagation import echo_amplitude, steering, steering_vectors
from jcsmc_gym.physics.state import Geometry, row

GEOMETRY = ("angles_deg", "echo_gain", "weights", "user_distance_m")  # as fields of `Channels`


@kernel
def decoding_order(weights: Real, distance_m: Real, out: Indices) -> None:
    """Lower weights first, then more distant users, then lower indices."""
    for k in range(len(out)):
        n_before = 0
        for j in range(len(out)):
            if weights[j] != weights[k]:
                n_before += weights[j] < weights[k]
            elif distance_m[j] != distance_m[k]:
                n_before += distance_m[j] > distance_m[k]
            else:
                n_before += j < k
        out[n_before] = k


def fixed_geometry(scenario: Scenario) -> dict[str, Any]:
    """The geometry fields of `Channels` as the scenario fixes them."""
    distances_m = np.empty(1 + scenario.n_clutter)
    distances_m[0], distances_m[1:] = scenario.target_distance_m, scenario.clutter_distance_m
    return {
        "angles_deg": np.array([scenario.target_angle_deg, *scenario.clutter_angles_deg]),
        "echo_gain": echo_amplitude(distances_m).astype(complex),
        "weights": np.full(scenario.n_users, scenario.weights),
        "user_distance_m": np.full(scenario.n_users, scenario.user_distance_m),
    }


def build_geometry(
    scenario: Scenario, angles_deg: Real, echo_gain: Complex, weights: Real, user_distance_m: Real
) -> Geometry:
    """From contiguous copies of the fields of `Channels`, each with one row for all slots or one for each."""
    n_rows, n_antennas = len(angles_deg), scenario.n_antennas
    target = np.empty((n_rows, n_antennas), complex)
    clutter = np.empty((n_rows, scenario.n_clutter, n_antennas), complex)
    order = np.empty((max(len(weights), len(user_distance_m)), scenario.n_users), np.intp)
    angles = angles_deg[:, 0].copy(), angles_deg[:, 1:].copy()
    geometry = Geometry(*angles, user_distance_m, target, clutter, echo_gain, weights, order)
    _steer_and_order.unchecked(geometry)
    if scenario.decoding_order is not None:
        order[:] = scenario.decoding_order
    return geometry


def with_target_at(geometry: Geometry, target_deg: Real) -> Geometry:
    return geometry._replace(target_deg=target_deg, target=steering_vectors(target_deg, geometry.target.shape[1]))


@entry
def _steer_and_order(geometry: Geometry) -> None:
    for i in range(len(geometry.target)):
        steering(geometry.target_deg[i], geometry.target[i])
        for m in range(geometry.clutter.shape[1]):
            steering(geometry.clutter_deg[i, m], geometry.clutter[i, m])
    weights, distance_m = geometry.weights, geometry.user_distance_m
    for i in range(len(geometry.order)):
        decoding_order(weights[row(len(weights), i)], distance_m[row(len(distance_m), i)], geometry.order[i])
