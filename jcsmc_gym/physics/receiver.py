"""The receive filters, which do not depend on the beamformer. Amplitudes are relative to the noise amplitude σ.

Let g_k = √(P_k/σ²)·h_k and G = [g_1 ... g_K], and let A_k be the covariance of the noise and the users that interfere
with user k. Then

    echo_free_gain[k] = 1 + g_kᴴA_k⁻¹g_k                 1 + the SINR that user k would have with no echo
    filters[k]        = g_kᴴA_k⁻¹ / √echo_free_gain[k]   its MMSE filter f_k then, as a row
    inverse_factor    = W, shape (K, N), with (I + GGᴴ)⁻¹ = I − WᴴW
"""

import math

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario, full_powers_w
from jcsmc_gym.physics.algebra import (
    TINY,
    Complex,
    Indices,
    Real,
    abs2,
    add_scaled,
    fill,
    inner,
    norm2,
    scale,
    set_conjugate,
)
from jcsmc_gym.physics.state import (
    BatchArrays,
    Block,
    Geometry,
    ScratchMemory,
    SlotArrays,
    SlotBatch,
    System,
    faint_channel,
    row,
)

USER_POWER = "user_power_w"  # the key of the users' powers in a batch's details, and in the info


@kernel
def noma_filters(
    amplitudes: Real, uplink: Complex, order: Indices, filters: Complex, tails: Complex, gain: Real
) -> None:
    """The filters for A_k = I + Σ g_j g_jᴴ over the users decoded after k. Their rows also form W.

    This is Gram–Schmidt on the rows of [Gᴴ, I], from the user decoded last to the one decoded first, which never forms
    GᴴG and so keeps the precision. A row's first N entries are its `head`, and the other K its `tail`. Once the later
    users' rows are projected out, user k's row has the squared length 1 + g_kᴴA_k⁻¹g_k, and its normalised head is f_k.
    """
    for i in range(len(order)):
        k = order[-1 - i]
        head, tail = filters[k], tails[i]
        set_conjugate(head, amplitudes[k], uplink[k])
        fill(tail, 0j)
        tail[i] = 1
        for j in range(i):
            later = filters[order[-1 - j]]
            overlap = inner(later, head) + inner(tails[j, : j + 1], tail)
            add_scaled(head, -overlap, later)
            add_scaled(tail[: j + 1], -overlap, tails[j])
        gain[k] = norm2(head) + norm2(tail)
        scale(head, 1 / math.sqrt(gain[k]))
        scale(tail, 1 / math.sqrt(gain[k]))


@kernel
def sdma_filters(order: Indices, inverse_factor: Complex, tails: Complex, filters: Complex, gain: Real) -> None:
    """The filters for A_k = I + Σ g_j g_jᴴ over all other users, from the W and the tails T that `noma_filters` leaves.

    TᴴT = (I + GᴴG)⁻¹ has 1/echo_free_gain on its diagonal, and f_k is user k's row of TᴴW, times √echo_free_gain.
    """
    for i in range(len(order)):
        k, diagonal = order[-1 - i], TINY
        fill(filters[k], 0j)
        for j in range(i, len(order)):
            add_scaled(filters[k], tails[j, i].conjugate(), inverse_factor[order[-1 - j]])
            diagonal += abs2(tails[j, i])
        gain[k] = 1 / diagonal
        scale(filters[k], math.sqrt(gain[k]))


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
        block = _block(self._system, slots.links, slots.geometry, self._memory, self._full_powers_w)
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
    fields = []
    for values in old_block.geometry:
        if len(values) == 1:  # all slots share it
            fields.append(values)
        else:
            fields.append(values[indices % len(values)])
    geometry = Geometry._make(fields)
    if order is not None:
        geometry = geometry._replace(order=order)

    block = _block(old_block.system, old_block.links[indices], geometry, old_block.memory, user_power_w)
    arrays = batch.arrays._replace(block=block, indices=np.arange(len(indices)))
    return batch._replace(arrays=arrays, details={**batch.details, USER_POWER: user_power_w})


def silenced(batch: SlotBatch) -> SlotBatch:
    """The same slots with no user sending, which gives the highest sensing SINR that power control can."""
    n_slots = len(batch.arrays.indices)
    return at_powers(batch, np.zeros((n_slots, batch.scenario.n_users)))


def _block(system: System, links: Complex, geometry: Geometry, memory: ScratchMemory, user_power_w: Real) -> Block:
    """The slots together with their receive filters at these powers."""
    n_slots, n_links, n_antennas = links.shape
    n_users = n_links - 1
    user_power_w = np.array(user_power_w, float, order="C")
    echo_free_gain = np.empty((n_slots, n_users))
    inverse_factor = np.empty((n_slots, n_users, n_antennas), complex)
    filters = inverse_factor  # under NOMA, the two are the same
    if not system.noma:
        filters = np.empty_like(inverse_factor)
    faint_cloud = faint_channel(n_antennas)
    block = Block(system, links, user_power_w, geometry, echo_free_gain, filters, inverse_factor, faint_cloud, memory)
    _build_each.unchecked(block, np.sqrt(user_power_w / system.noise_w))
    return block


@entry
def _build_each(block: Block, amplitudes: Real) -> None:
    """Fill in the block's filters. `amplitudes` are √(P_k/σ²). SDMA needs `noma_filters` too, for W and T."""
    orders = block.geometry.order
    tails = block.memory.tails
    for i in range(len(block.links)):
        order = orders[row(len(orders), i)]
        slot_amplitudes = amplitudes[row(len(amplitudes), i)]
        noma_filters(slot_amplitudes, block.links[i], order, block.inverse_factor[i], tails, block.echo_free_gain[i])
        if not block.system.noma:
            sdma_filters(order, block.inverse_factor[i], tails, block.filters[i], block.echo_free_gain[i])
