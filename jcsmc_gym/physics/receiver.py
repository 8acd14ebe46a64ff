"""Adds the receive filters, which do not depend on the beamformer, to batches of slots."""

import math
from typing import Any

import numpy as np

from jcsmc_gym.compiling import entry
from jcsmc_gym.config.scenario import Scenario, full_powers_w
from jcsmc_gym.physics.access import GENERAL, NO_SIC, PERFECT_SIC, Heard, band_at, heard_shares
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.filters import (
    Workspace,
    general_filters,
    general_radar_factor,
    no_sic_filters,
    perfect_sic_filters,
)
from jcsmc_gym.physics.state import (
    BatchArrays,
    Block,
    Geometry,
    ScratchMemory,
    SlotArrays,
    SlotBatch,
    System,
    factors_of,
    row,
)

USER_POWER = "user_power_w"  # the key of the users' powers in a batch's details, and in the info


class Receivers:
    """Computes the receive filters of a scenario's slots."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._system = System.of(scenario)
        self._memory = ScratchMemory.of(scenario)
        self._unlimited_demand_mbps = np.full((1, scenario.n_users), math.inf)
        self._full_budget_w = np.array([self._system.bs_power_w])
        self._full_powers_w = full_powers_w(scenario)[None]

    def batches(self, slots: SlotArrays, indices: list[Indices], shape: tuple[int, ...]) -> list[SlotBatch]:
        """One batch of this `shape` for each array of `indices` into the slots."""
        scenario = self.scenario
        block = _block(scenario, self._system, slots.links, slots.geometry, self._memory, self._full_powers_w)
        demand_mbps = self._unlimited_demand_mbps
        budget_w = self._full_budget_w
        has_demand = slots.demand_mbps is not None
        has_budget = slots.budget_w is not None
        if not (has_demand or has_budget):
            return [SlotBatch(scenario, BatchArrays(block, at, demand_mbps, budget_w), shape) for at in indices]

        if slots.demand_mbps is not None:
            demand_mbps = slots.demand_mbps
        if slots.budget_w is not None:
            budget_w = slots.budget_w
        batches = []
        for at in indices:
            arrays = BatchArrays(block, at, demand_mbps[at % len(demand_mbps)], budget_w[at % len(budget_w)])
            batches.append(SlotBatch(scenario, arrays, shape, has_demand, has_budget))
        return batches


def at_powers(batch: SlotBatch, user_power_w: Real, order: Indices | None = None) -> SlotBatch:
    """The same slots with the filters for other (slots, K) powers, which its details record, and another `order`."""
    old_block = batch.arrays.block
    indices = batch.arrays.indices
    fields: dict[str, Any] = {}
    for name, values in zip(Geometry._fields, old_block.geometry, strict=True):
        if len(values) == 1:  # all slots share it
            fields[name] = values
        else:
            fields[name] = values[indices % len(values)]
    if order is not None:
        fields["order"] = order
    geometry = Geometry(**fields)

    block = _block(batch.scenario, old_block.system, old_block.links[indices], geometry, old_block.memory, user_power_w)
    arrays = BatchArrays(block, np.arange(len(indices)), batch.arrays.demand_mbps, batch.arrays.budget_w)
    details = {**batch.details, USER_POWER: user_power_w}
    return SlotBatch(batch.scenario, arrays, batch.shape, batch.has_demand, batch.has_budget, details)


def silenced(batch: SlotBatch) -> SlotBatch:
    """The same slots with no user sending, which gives the highest sensing SINR that power control can."""
    n_slots = len(batch.arrays.indices)
    return at_powers(batch, np.zeros((n_slots, batch.scenario.n_users)))


def _block(
    scenario: Scenario, system: System, links: Complex, geometry: Geometry, memory: ScratchMemory, user_power_w: Real
) -> Block:
    """The slots together with their receive filters at these powers."""
    n_slots, n_links, n_antennas = links.shape
    n_users = n_links - 1
    pattern = system.access.pattern
    n_factors = 1
    if pattern == GENERAL:
        n_factors += n_users + 1  # each user's, and the radar's
    factors = np.empty((n_slots, n_factors, n_users, n_antennas), complex)
    if pattern == PERFECT_SIC:  # the filters are the rows of the full factor
        filters = factors[:, 0]
    else:
        filters = np.empty((n_slots, n_users, n_antennas), complex)

    user_power_w = np.array(user_power_w, float, order="C")
    echo_free_gain = np.empty((n_slots, n_users))
    block = Block(system, links, user_power_w, geometry, echo_free_gain, filters, factors, memory)
    amplitudes = np.sqrt(user_power_w / system.noise_w)
    _build_each.unchecked(block, amplitudes, np.empty((n_users, n_users), complex))
    if pattern == GENERAL:
        _build_each_general.unchecked(block, amplitudes, heard_shares(scenario), Workspace.empty(n_users))
    return block


@entry
def _build_each(block: Block, amplitudes: Real, tails: Complex) -> None:
    """Fill in the full factors, and the filters of the two fast patterns. `amplitudes` are √(P_k/σ²)."""
    orders = block.geometry.order
    for i in range(len(block.links)):
        order = orders[row(len(orders), i)]
        slot_amplitudes = amplitudes[row(len(amplitudes), i)]
        full_factor, _, _ = factors_of(block, i)
        gain = block.echo_free_gain[i]
        perfect_sic_filters(slot_amplitudes, block.links[i], order, full_factor, tails, gain)
        if block.system.access.pattern == NO_SIC:
            no_sic_filters(order, full_factor, tails, block.filters[i], gain)


@entry
def _build_each_general(block: Block, amplitudes: Real, heard: Heard, work: Workspace) -> None:
    """Fill in the filters and the other factors for any shares."""
    orders = block.geometry.order
    for i in range(len(block.links)):
        order = orders[row(len(orders), i)]
        slot_amplitudes = amplitudes[row(len(amplitudes), i)]
        band = band_at(block.system.access, slot_amplitudes)  # it only asks who sends
        _, user_factors, radar_factor = factors_of(block, i)
        uplink = block.links[i]
        gain = block.echo_free_gain[i]
        general_filters(heard, band.gain, slot_amplitudes, uplink, order, work, user_factors, block.filters[i], gain)
        general_radar_factor(heard, slot_amplitudes, uplink, order, work, radar_factor)
