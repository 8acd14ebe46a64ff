"""The checks of the shapes and values in the fields of `Channels`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import InputError, as_numbers
from jcsmc_gym.physics.algebra import Complex, Real

Shape = tuple[int, ...]

_LARGEST = 1e9  # of any amplitude or distance, so that no product of a few overflows


def checked_uplink(scenario: Scenario, given: ArrayLike) -> Complex:
    """A read-only copy of a user's uplink channels, whose shape must be (..., K, N)."""
    uplink = as_numbers("uplink", given, complex)
    if uplink.shape[-2:] != (scenario.n_users, scenario.n_antennas):
        expected = f"(..., {scenario.n_users} users, {scenario.n_antennas} antennas)"
        raise InputError(f"uplink: expected shape {expected}, got {uplink.shape}")
    return _finite_copy("uplink", uplink)


def checked_cloud(scenario: Scenario, given: ArrayLike, batch_shape: Shape) -> Complex:
    """A read-only copy of a user's cloud channels, which must hold one vector for each slot."""
    cloud = as_numbers("cloud", given, complex)
    expected = (*batch_shape, scenario.n_antennas)
    if cloud.shape != expected:
        raise InputError(f"cloud: expected shape {expected}, got {cloud.shape}")
    return _finite_copy("cloud", cloud)


def checked_gains(name: str, given: ArrayLike, shape: Shape) -> Complex:
    """A read-only copy of complex vectors. They have this shape, or are one vector that all slots share."""
    return _checked_vectors(name, as_numbers(name, given, complex), shape)


def checked_reals(name: str, given: ArrayLike, shape: Shape, low: float, high: float) -> Real:
    """A read-only copy of real vectors within a range. They have this shape, or are one vector that all slots share."""
    values = _checked_vectors(name, as_numbers(name, given, float), shape)
    in_range = (low <= values) & (values <= high)
    if not in_range.all():
        raise InputError(f"{name}: expected values from {low:g} to {high:g}")
    return values


def _checked_vectors(name: str, values: NDArray[Any], shape: Shape) -> NDArray[Any]:
    if values.shape not in (shape, shape[-1:]):
        raise InputError(f"{name}: expected shape {shape}, got {values.shape}")
    return _finite_copy(name, values)


def _finite_copy(name: str, values: NDArray[Any]) -> NDArray[Any]:
    if not (np.abs(values) <= _LARGEST).all():
        raise InputError(f"{name}: expected finite values of at most 1e9, got NaN, infinity or more")
    copy = values.copy()
    copy.flags.writeable = False
    return copy


def check_fields(scenario: Scenario, fields: Mapping[str, Any]) -> None:
    """Refuse fields of `Channels` that the kernels cannot take. The state of queues and tasks is checked elsewhere."""
    uplink_shape = np.shape(fields["uplink"])
    _check_sizes(scenario, uplink_shape, np.shape(fields["angles_deg"]))

    batch_shape = uplink_shape[:-2]
    per_antenna = (*batch_shape, scenario.n_antennas)
    per_echo = (*batch_shape, 1 + scenario.n_clutter)
    per_user = (*batch_shape, scenario.n_users)

    nearest_m = 0.0
    if scenario.csi_error_variance:  # the errors are relative to the path gain, which is infinite at a distance of 0
        nearest_m = 0.099

    _check_gains("uplink", fields["uplink"], uplink_shape)
    _check_gains("cloud", fields["cloud"], per_antenna)
    _check_gains("echo_gain", fields["echo_gain"], per_echo, may_be_shared=True)
    _check_reals("angles_deg", fields["angles_deg"], per_echo, low=-360, high=360)
    _check_reals("weights", fields["weights"], per_user, low=0, high=_LARGEST)
    _check_reals("user_distance_m", fields["user_distance_m"], per_user, low=nearest_m, high=2 * _LARGEST)
    if fields.get("demand_mbps") is not None:
        _check_reals("demand_mbps", fields["demand_mbps"], per_user, low=0, high=math.inf)
    if fields.get("budget_w") is not None:
        _check_reals("budget_w", fields["budget_w"], batch_shape, low=0, high=2 * _LARGEST**2)


def _check_sizes(scenario: Scenario, uplink_shape: Shape, angles_shape: Shape) -> None:
    """Refuse channels that belong to a system with other numbers of users, antennas or clutter sources."""
    expected = (scenario.n_users, scenario.n_antennas, scenario.n_clutter)
    found = uplink_shape[-2:]
    if angles_shape:
        n_clutter = angles_shape[-1] - 1
        found += (n_clutter,)
    if found != expected:
        raise InputError(f"channels: (users, antennas, clutter) is {found}, but the scenario has {expected}")


def _check_gains(name: str, given: ArrayLike, shape: Shape, may_be_shared: bool = False) -> None:
    gains = as_numbers(name, given, complex)
    fits = gains.shape == shape or (may_be_shared and _broadcasts_to(gains.shape, shape))
    if not fits:
        raise InputError(f"{name}: expected shape {shape}, got {gains.shape}")
    if not (abs(gains) <= _LARGEST).all():
        raise InputError(f"{name}: expected finite values of at most {_LARGEST:g}, got NaN, infinity or more")


def _check_reals(name: str, given: ArrayLike, shape: Shape, low: float, high: float) -> None:
    values = as_numbers(name, given, float)
    if values.shape != shape and not _broadcasts_to(values.shape, shape):
        raise InputError(f"{name}: expected shape {shape}, got {values.shape}")
    in_range = (low <= values) & (values <= high)
    if not in_range.all():
        first_outside = values[~in_range].flat[0]
        raise InputError(f"{name}: expected values from {low:g} to {high:g}, got {first_outside:g}")


def _broadcasts_to(shape: Shape, full_shape: Shape) -> bool:
    if len(shape) > len(full_shape):
        return False
    last_axes = zip(reversed(shape), reversed(full_shape), strict=False)
    return all(size in (1, full_size) for size, full_size in last_axes)
