"""The part of a slot's physics that does not depend on the beam. Amplitudes are relative to the noise.

With g_k = √(P_u/σ²)·h_k, and A_k the covariance of the noise and the users that interfere with user k:

    clear_gain[k] = 1 + g_kᴴA_k⁻¹g_k            1 + the SINR that user k would have with no echo
    filters[k]    = g_kᴴA_k⁻¹ / √clear_gain[k]   its MMSE filter then, as a row
    whitener      = W, with I − WᴴW = (I + Σ g_k g_kᴴ)⁻¹
"""

import math

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.system.algebra import (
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
from jcsmc_gym.system.scenario import Scenario
from jcsmc_gym.system.state import Batch, Block, Slots, System, View, Work, row


@kernel
def noma_filters(system: System, uplink: Complex, order: Indices, filters: Complex, tails: Complex, gain: Real) -> None:
    """A_k = I + Σ g_j g_jᴴ over the users decoded after k. These filters are also the whitener.

    Gram–Schmidt on the rows [g_kᴴ, e_k], last decoded first, factors I + GᴴG without squaring its condition.
    """
    for i in range(len(order)):
        k = order[-1 - i]
        head, tail = filters[k], tails[i]
        set_conjugate(head, math.sqrt(system.user_power_w / system.noise_w), uplink[k])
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
def sdma_filters(order: Indices, whitener: Complex, tails: Complex, filters: Complex, gain: Real) -> None:
    """A_k = I + Σ g_j g_jᴴ over all other users. With T the tails, TᴴT = (I + GᴴG)⁻¹ has 1/gain on its diagonal."""
    for i in range(len(order)):
        k, diagonal = order[-1 - i], TINY
        fill(filters[k], 0j)
        for j in range(i, len(order)):
            add_scaled(filters[k], tails[j, i].conjugate(), whitener[order[-1 - j]])
            diagonal += abs2(tails[j, i])
        gain[k] = 1 / diagonal
        scale(filters[k], math.sqrt(gain[k]))


def views_of(scenario: Scenario, slots: Slots, places: list[Indices], shape: tuple[int, ...]) -> list[View]:
    """Work out every slot's receiver, and give a view of the slots at each of `places`."""
    system, sizes = System.of(scenario), (len(slots.links), scenario.n_users, scenario.n_antennas)
    whitener = np.empty(sizes, complex)
    filters = whitener if system.noma else np.empty(sizes, complex)
    block = Block(system, slots.links, slots.geometry, np.empty(sizes[:2]), filters, whitener, Work.of(scenario))
    _build_each.unchecked(block)
    has_demand, has_budget = slots.demand_mbps is not None, slots.budget_w is not None
    demand_mbps = np.array([[math.inf] * scenario.n_users]) if slots.demand_mbps is None else slots.demand_mbps
    budget_w = np.array([system.bs_power_w]) if slots.budget_w is None else slots.budget_w
    batches = [
        Batch(
            block,
            at,
            demand_mbps[at] if len(demand_mbps) > 1 else demand_mbps,
            budget_w[at] if len(budget_w) > 1 else budget_w,
        )
        for at in places
    ]
    return [View(scenario, batch, shape, has_demand, has_budget) for batch in batches]


@entry
def _build_each(block: Block) -> None:
    orders, tails = block.geometry.order, block.work.tails
    for i in range(len(block.links)):
        order = orders[row(len(orders), i)]
        noma_filters(block.system, block.links[i], order, block.whitener[i], tails, block.clear_gain[i])
        if not block.system.noma:
            sdma_filters(order, block.whitener[i], tails, block.filters[i], block.clear_gain[i])
