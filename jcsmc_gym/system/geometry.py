"""What follows from a slot's geometry and weights alone, whatever the fading."""

from typing import Any

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.system.algebra import Complex, Indices, Real
from jcsmc_gym.system.propagation import echo_amplitude, steering_vectors
from jcsmc_gym.system.scenario import Scenario
from jcsmc_gym.system.state import Geometry, row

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


def lay_out(scenario: Scenario, angles_deg: Real, echo_gain: Complex, weights: Real, user_distance_m: Real) -> Geometry:
    """From the fields of `Channels`, each for one slot or with slots on one axis."""
    angles_deg, weights, distance_m = _rows(angles_deg, float), _rows(weights, float), _rows(user_distance_m, float)
    if scenario.decoding_order is None:
        order = np.empty((max(len(weights), len(distance_m)), scenario.n_users), np.intp)
        _order_each.unchecked(weights, distance_m, order)
    else:
        order = np.array([scenario.decoding_order], np.intp)
    target_deg, clutter_deg = angles_deg[:, 0].copy(), angles_deg[:, 1:].copy()
    target, clutter = (steering_vectors(each, scenario.n_antennas) for each in (target_deg, clutter_deg))
    return Geometry(target_deg, clutter_deg, distance_m, target, clutter, _rows(echo_gain, complex), weights, order)


def with_target_at(geometry: Geometry, target_deg: Real) -> Geometry:
    return geometry._replace(target_deg=target_deg, target=steering_vectors(target_deg, geometry.target.shape[1]))


def _rows(values: Any, kind: type) -> Any:
    return np.array(values, kind, order="C", ndmin=2, copy=None)


@entry
def _order_each(weights: Real, distance_m: Real, out: Indices) -> None:
    for i in range(len(out)):
        decoding_order(weights[row(len(weights), i)], distance_m[row(len(distance_m), i)], out[i])
