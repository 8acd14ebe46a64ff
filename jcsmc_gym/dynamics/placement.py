"""Where users, target and clutter are in an episode."""

import math
from typing import Any

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.geometry import build_geometry, fixed_geometry, with_target_at
from jcsmc_gym.physics.propagation import echo_amplitude, echo_distance_m
from jcsmc_gym.physics.state import Geometry, row


@kernel
def bounced_deg(angle_deg: float, low: float, high: float) -> float:
    """The target circles the base station and turns back at the ends of its range."""
    width = high - low
    if not width:
        return low
    along = angle_deg - low
    return high - abs(along - 2 * width * math.floor(along / (2 * width)) - width)


class Placement:
    """One episode's geometry for each env. What is not random is stored once for all."""

    def __init__(self, scenario: Scenario, n_envs: int, rng: np.random.Generator) -> None:
        self._scenario = scenario
        self.fields = fields = fixed_geometry(scenario)

        def draw(name: str, where: slice, bounds: Any, convert: Any = np.asarray) -> None:
            if bounds is not None:
                low, high = np.transpose(bounds)
                fields[name] = np.broadcast_to(fields[name], (n_envs, fields[name].shape[-1])).copy()
                fields[name][:, where] = convert(rng.uniform(low, high, fields[name][:, where].shape))

        every, target, clutter = slice(None), slice(1), slice(1, None)
        draw("user_distance_m", every, scenario.user_distance_range_m)
        draw("weights", every, scenario.weight_range)
        draw("angles_deg", target, scenario.target_angle_range_deg)
        draw("angles_deg", clutter, scenario.clutter_angle_ranges_deg or None)
        draw("echo_gain", target, scenario.target_distance_range_m, echo_amplitude)
        draw("echo_gain", clutter, scenario.clutter_distance_range_m, echo_amplitude)
        target_distance_m = echo_distance_m(fields["echo_gain"][..., 0])
        if scenario.random_reflection_phases:
            turns = rng.random((n_envs, scenario.n_clutter + 1))
            fields["echo_gain"] = fields["echo_gain"] * np.exp(2j * np.pi * turns)
        step_m = scenario.target_speed_mps * scenario.slot_ms / 1e3
        self._step_deg = np.copysign(np.degrees(step_m / target_distance_m), rng.random(n_envs) - 0.5)
        self.geometry = build_geometry(scenario, **{name: np.array(each, ndmin=2) for name, each in fields.items()})

    def at(self, first_slot: int, n_slots: int) -> Geometry:
        """The geometry of a run of slots."""
        if not self._scenario.target_speed_mps:
            return self.geometry
        low, high = self._scenario.target_angle_range_deg or (-90.0, 90.0)
        target_deg = np.empty((n_slots, len(self._step_deg)))
        _move_each.unchecked(self.geometry.target_deg, self._step_deg, first_slot, low, high, target_deg)
        return with_target_at(self.geometry, target_deg.ravel())


@entry
def _move_each(start_deg: Real, step_deg: Real, first_slot: int, low: float, high: float, out: Real) -> None:
    for slot in range(len(out)):
        for env in range(len(step_deg)):
            moved_deg = start_deg[row(len(start_deg), env)] + (first_slot + slot) * step_deg[env]
            out[slot, env] = bounced_deg(moved_deg, low, high)
