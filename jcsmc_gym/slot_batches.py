"""The conversion between the public `Channels` and the `SlotBatch` that kernels work on."""

import math
from typing import Any

import numpy as np

from jcsmc_gym.channels import N_SLOT_AXES, Channels, check_channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.geometry import GEOMETRY, build_geometry, fixed_geometry
from jcsmc_gym.physics.receiver import Receivers
from jcsmc_gym.physics.state import SlotArrays, SlotBatch


def to_slot_arrays(scenario: Scenario, channels: Channels) -> SlotArrays:
    """Copies of the arrays, with all leading axes as one. They must have passed `check_channels`."""
    shape, n_users, n_antennas = channels.batch_shape, scenario.n_users, scenario.n_antennas
    links = np.empty((*shape, n_users + 1, n_antennas), complex)
    links[..., :-1, :], links[..., -1, :] = channels.uplink, channels.cloud

    def rows(name: str, one: tuple[int, ...], kind: type = float) -> Any:
        values = getattr(channels, name)
        if values is None:
            return None
        values = np.array(values, kind, order="C")
        if values.shape == one:
            return values[None]
        return np.broadcast_to(values, shape + one).reshape(math.prod(shape), *one).copy()

    echoes = scenario.n_clutter + 1
    angles_deg, echo_gain = rows("angles_deg", (echoes,)), rows("echo_gain", (echoes,), complex)
    weights, distance_m = rows("weights", (n_users,)), rows("user_distance_m", (n_users,))
    demand_mbps, budget_w = rows("demand_mbps", (n_users,)), rows("budget_w", ())
    geometry = build_geometry(scenario, angles_deg, echo_gain, weights, distance_m)
    return SlotArrays(links.reshape(-1, n_users + 1, n_antennas), geometry, demand_mbps, budget_w)


def to_slot_batch(scenario: Scenario, channels: Channels, trusted: bool = False, details: Any = None) -> SlotBatch:
    """The slots with their receive filters, ready for any kernel. `trusted` channels are not checked again."""
    if not trusted:
        check_channels(scenario, channels)
    slots = to_slot_arrays(scenario, channels)
    (batch,) = Receivers(scenario).batches(slots, [np.arange(len(slots.links))], channels.batch_shape)
    return batch._replace(details=details) if details else batch


def to_channels(batch: SlotBatch) -> Channels:
    """Copies of a batch's slots, with those of its details that are fields of `Channels`."""
    arrays, geometry, shape = batch.arrays, batch.arrays.block.geometry, batch.shape

    def picked(values: Any, index: Any = arrays.indices) -> Any:
        return values[index % len(values)].reshape((*shape, *values.shape[1:]))

    links, in_order = picked(arrays.block.links), np.arange(len(arrays.indices))
    fields = {name: picked(getattr(geometry, name)) for name in GEOMETRY[1:]}
    fields["angles_deg"] = np.concatenate([picked(geometry.target_deg)[..., None], picked(geometry.clutter_deg)], -1)
    if shape:  # what the scenario fixes is given once for the batch
        fixed = fixed_geometry(batch.scenario)
        fields |= {name: values for name, values in fixed.items() if (fields[name] == values).all()}
    fields["demand_mbps"] = picked(arrays.demand_mbps, in_order) if batch.has_demand else None
    fields["budget_w"] = picked(arrays.budget_w, in_order)[()] if batch.has_budget else None
    fields |= {name: picked(values, in_order)[()] for name, values in batch.details.items() if name in N_SLOT_AXES}
    return Channels(links[..., :-1, :], links[..., -1, :], **fields)
