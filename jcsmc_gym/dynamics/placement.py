"""Where users, target and clutter are in an episode."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.geometry import build_geometry, fixed_geometry, with_target_at
from jcsmc_gym.physics.propagation import echo_amplitude, echo_distance_m
from jcsmc_gym.physics.state import Geometry, row

# Columns of a geometry field. In `angles_deg` and `echo_gain`, the target comes before the clutter.
_ALL_USERS = slice(None)
_TARGET = slice(0, 1)
_CLUTTER = slice(1, None)


@kernel
def bounced_deg(angle_deg: float, low_deg: float, high_deg: float) -> float:
    """Where a target is that turns back at the ends of its range, if it would be at `angle_deg` without turning."""
    width_deg = high_deg - low_deg
    if width_deg == 0:
        return low_deg
    travelled_deg = angle_deg - low_deg
    n_round_trips = math.floor(travelled_deg / (2 * width_deg))
    into_round_trip_deg = travelled_deg - 2 * width_deg * n_round_trips
    return high_deg - abs(into_round_trip_deg - width_deg)


class Placement:
    """One episode's geometry for each env. What is not random is stored once for all.

    `fields` holds that of the first slot as fields of `Channels`, and `geometry` holds the same for the kernels.
    """

    def __init__(self, scenario: Scenario, n_envs: int, rng: np.random.Generator) -> None:
        self._scenario = scenario
        self.fields = _draw_from_ranges(scenario, n_envs, rng)
        target_distance_m = echo_distance_m(self.fields["echo_gain"][..., 0])
        if scenario.random_reflection_phases:
            turns = rng.random((n_envs, scenario.n_clutter + 1))
            self.fields["echo_gain"] = self.fields["echo_gain"] * np.exp(2j * np.pi * turns)

        # The target circles the base station, either way with the same chance.
        step_m = scenario.target_speed_mps * scenario.slot_ms / 1e3
        direction = rng.random(n_envs) - 0.5
        self._step_deg = np.copysign(np.degrees(step_m / target_distance_m), direction)

        rows = {name: np.array(values, ndmin=2) for name, values in self.fields.items()}
        self.geometry = build_geometry(scenario, **rows)

    def at(self, first_slot: int, n_slots: int) -> Geometry:
        """The geometry of a run of slots."""
        if not self._scenario.target_speed_mps:
            return self.geometry
        low_deg, high_deg = self._scenario.target_angle_range_deg or (-90.0, 90.0)
        n_envs = len(self._step_deg)
        target_deg = np.empty((n_slots, n_envs))
        _move_each.unchecked(self.geometry.target_deg, self._step_deg, first_slot, low_deg, high_deg, target_deg)
        return with_target_at(self.geometry, target_deg.ravel())


def _draw_from_ranges(scenario: Scenario, n_envs: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
    """The geometry fields of `Channels`. Those for which the scenario gives a range have a row for each env."""
    fields = fixed_geometry(scenario)

    def draw(name: str, columns: slice, bounds: ArrayLike | None, convert: Callable[[Real], Real] = np.asarray) -> None:
        """`bounds` is one range [low, high] for all the columns, one for each, or None to leave them as they are."""
        if bounds is None:
            return
        low, high = np.transpose(bounds)
        n_columns = fields[name].shape[-1]
        values = np.broadcast_to(fields[name], (n_envs, n_columns)).copy()
        drawn = rng.uniform(low, high, values[:, columns].shape)
        values[:, columns] = convert(drawn)
        fields[name] = values

    draw("user_distance_m", _ALL_USERS, scenario.user_distance_range_m)
    draw("weights", _ALL_USERS, scenario.weight_range)
    draw("angles_deg", _TARGET, scenario.target_angle_range_deg)
    if scenario.clutter_angle_ranges_deg:  # it may also be empty
        draw("angles_deg", _CLUTTER, scenario.clutter_angle_ranges_deg)
    draw("echo_gain", _TARGET, scenario.target_distance_range_m, echo_amplitude)
    draw("echo_gain", _CLUTTER, scenario.clutter_distance_range_m, echo_amplitude)
    return fields


@entry
def _move_each(start_deg: Real, step_deg: Real, first_slot: int, low_deg: float, high_deg: float, out: Real) -> None:
    """Write the target's angle in each slot and env to `out`."""
    for slot in range(len(out)):
        for env in range(len(step_deg)):
            moved_deg = start_deg[row(len(start_deg), env)] + (first_slot + slot) * step_deg[env]
            out[slot, env] = bounced_deg(moved_deg, low_deg, high_deg)
