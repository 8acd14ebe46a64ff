"""The conversion between the public `Channels` and the `SlotBatch` that kernels work on."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.channels import N_SLOT_AXES, Channels, check_channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.geometry import build_geometry, fixed_geometry
from jcsmc_gym.physics.receiver import Receivers
from jcsmc_gym.physics.state import SlotArrays, SlotBatch

_Array = NDArray[Any]  # named once, because an inner function's annotations are evaluated at each call of the outer


def to_slot_arrays(scenario: Scenario, channels: Channels) -> SlotArrays:
    """Copies of the channels' arrays, with all batch axes merged into one. They must have passed `check_channels`."""
    batch_shape = channels.batch_shape
    n_links = scenario.n_users + 1
    per_echo = (1 + scenario.n_clutter,)
    per_user = (scenario.n_users,)

    links = np.empty((*batch_shape, n_links, scenario.n_antennas), complex)
    links[..., :-1, :] = channels.uplink
    links[..., -1, :] = channels.cloud

    angles_deg = _as_rows(channels.angles_deg, batch_shape, per_echo)
    echo_gain = _as_rows(channels.echo_gain, batch_shape, per_echo, complex)
    weights = _as_rows(channels.weights, batch_shape, per_user)
    user_distance_m = _as_rows(channels.user_distance_m, batch_shape, per_user)
    geometry = build_geometry(scenario, angles_deg, echo_gain, weights, user_distance_m)

    demand_mbps = None
    if channels.demand_mbps is not None:
        demand_mbps = _as_rows(channels.demand_mbps, batch_shape, per_user)
    budget_w = None
    if channels.budget_w is not None:
        budget_w = _as_rows(channels.budget_w, batch_shape, ())

    return SlotArrays(links.reshape(-1, n_links, scenario.n_antennas), geometry, demand_mbps, budget_w)


def _as_rows(field: ArrayLike, batch_shape: tuple[int, ...], slot_shape: tuple[int, ...], kind: type = float) -> _Array:
    """A contiguous copy of a field with one row for each slot, or with a single row if all slots share it."""
    values: _Array = np.array(field, kind, order="C")
    if values.shape == slot_shape:
        return values[None]
    for_each_slot = np.broadcast_to(values, batch_shape + slot_shape)
    return for_each_slot.reshape(math.prod(batch_shape), *slot_shape).copy()


def to_slot_batch(
    scenario: Scenario, channels: Channels, trusted: bool = False, details: Mapping[str, Real] | None = None
) -> SlotBatch:
    """The slots with their receive filters, ready for any kernel. `trusted` channels are not checked again."""
    if not trusted:
        check_channels(scenario, channels)
    slots = to_slot_arrays(scenario, channels)
    all_slots = np.arange(len(slots.links))
    (batch,) = Receivers(scenario).batches(slots, [all_slots], channels.batch_shape)
    if details:
        return batch._replace(details=details)
    return batch


def to_channels(batch: SlotBatch) -> Channels:
    """Copies of a batch's slots, with those of its details that are fields of `Channels`."""
    arrays = batch.arrays
    geometry = arrays.block.geometry
    rows_in_block = arrays.indices
    rows_in_batch = np.arange(len(rows_in_block))

    def pick(values: _Array, rows: Indices) -> _Array:
        picked = values.take(rows % len(values), axis=0)  # an array with fewer rows than there are slots repeats
        return picked.reshape(batch.shape + values.shape[1:])

    links = pick(arrays.block.links, rows_in_block)
    target_deg = pick(geometry.target_deg, rows_in_block)
    clutter_deg = pick(geometry.clutter_deg, rows_in_block)
    fields = {
        "angles_deg": np.concatenate([target_deg[..., None], clutter_deg], -1),
        "echo_gain": pick(geometry.echo_gain, rows_in_block),
        "weights": pick(geometry.weights, rows_in_block),
        "user_distance_m": pick(geometry.user_distance_m, rows_in_block),
    }
    if batch.shape:  # what the scenario fixes is given once for the batch
        for name, fixed_values in fixed_geometry(batch.scenario).items():
            if (fields[name] == fixed_values).all():
                fields[name] = fixed_values

    # Indexing with () turns an array without axes into a number, and leaves any other as it is.
    if batch.has_demand:
        fields["demand_mbps"] = pick(arrays.demand_mbps, rows_in_batch)
    if batch.has_budget:
        fields["budget_w"] = pick(arrays.budget_w, rows_in_batch)[()]
    for name, values in batch.details.items():
        if name in N_SLOT_AXES:
            fields[name] = pick(values, rows_in_batch)[()]

    return Channels(uplink=links[..., :-1, :], cloud=links[..., -1, :], **fields)
