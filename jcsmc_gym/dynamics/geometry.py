"""Where users, target and clutter are in an episode."""

from typing import Any

import numpy as np

from jcsmc_gym.system.channels import fixed_geometry
from jcsmc_gym.system.propagation import echo_amplitude, echo_distance_m
from jcsmc_gym.system.scenario import Scenario


class Geometry:
    """One episode's geometry for each env of a batch. What is not random is stored once for all."""

    def __init__(self, scenario: Scenario, batch: tuple[int, ...], rng: np.random.Generator) -> None:
        self._scenario = scenario
        self.fields = fields = fixed_geometry(scenario)

        def draw(name: str, where: slice, bounds: Any, convert: Any = np.asarray) -> None:
            if bounds is not None:
                low, high = np.transpose(bounds)
                fields[name] = np.broadcast_to(fields[name], (*batch, fields[name].shape[-1])).copy("F")
                fields[name][..., where] = convert(rng.uniform(low, high, fields[name][..., where].shape))

        every, target, clutter = slice(None), slice(1), slice(1, None)
        draw("user_distance_m", every, scenario.user_distance_range_m)
        draw("weights", every, scenario.weight_range)
        draw("angles_deg", target, scenario.target_angle_range_deg)
        draw("angles_deg", clutter, scenario.clutter_angle_ranges_deg or None)
        draw("echo_gain", target, scenario.target_distance_range_m, echo_amplitude)
        draw("echo_gain", clutter, scenario.clutter_distance_range_m, echo_amplitude)
        target_distance_m = echo_distance_m(fields["echo_gain"][..., 0])
        if scenario.random_reflection_phases:
            turns = rng.random((*batch, scenario.n_clutter + 1))
            fields["echo_gain"] = np.asfortranarray(fields["echo_gain"] * np.exp(2j * np.pi * turns))
        step_m = scenario.target_speed_mps * scenario.slot_ms / 1e3
        self._step_deg = np.copysign(1, rng.random(batch) - 0.5) * np.degrees(step_m / target_distance_m)
        self._batch = batch

    def at(self, first_slot: int, n_slots: int) -> dict[str, Any]:
        """The geometry fields of `Channels` for a run of slots."""
        shape = (n_slots, *self._batch)
        fields = {
            name: values if values.ndim == 1 else np.broadcast_to(values, (*shape, values.shape[-1]))
            for name, values in self.fields.items()
        }
        if self._scenario.target_speed_mps:
            angles_deg = np.broadcast_to(fields["angles_deg"], (*shape, self._scenario.n_clutter + 1)).copy("F")
            moved_deg = np.multiply.outer(np.arange(first_slot, first_slot + n_slots), self._step_deg)
            # The target circles the base station and turns back at the ends of its range.
            low, high = self._scenario.target_angle_range_deg or (-90.0, 90.0)
            if high > low:
                folded_deg = (angles_deg[..., 0] + moved_deg - low) % (2 * (high - low))
                angles_deg[..., 0] = high - abs(folded_deg - (high - low))
            fields["angles_deg"] = angles_deg
        return fields
