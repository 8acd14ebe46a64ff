"""The part of a slot's physics that does not depend on the beam. Amplitudes are relative to the noise.

With g_k = √(P_u/σ²)·h_k, and A_k the covariance of the noise and the users that interfere with user k:

    echo_free_gain[k] = 1 + g_kᴴA_k⁻¹g_k                 1 + the SINR that user k would have with no echo
    filters[k]        = g_kᴴA_k⁻¹ / √echo_free_gain[k]   its MMSE filter then, as a row
    whitener          = W, with I − WᴴW = (I + Σ g_k g_kᴴ)⁻¹
"""

import math

import numpy as np

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario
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
from jcsmc_gym.physics.state import BatchArrays, Block, Scratch, SlotArrays, SlotBatch, System, row


@kernel
def noma_filters(system: System, uplink: Complex, order: Indices, filters: Complex, tails: Complex, gain: Real) -> None:
    """A_k = I + Σ g_j g_jᴴ over the users decoded after k. These filters are also the whitener.

    Gram–Schmidt on the rows [g_kᴴ, e_k], last decoded first, factors I + GᴴG without squaring its condition number.
    Here e_k is a unit vector of length K. `head` is the first part of a row, and `tail` the second.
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


class Receivers:
    """Computes the receive filters of a scenario's slots."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._system, self._scratch = scenario, System.of(scenario), Scratch.of(scenario)
        self._unlimited = np.array([[math.inf] * scenario.n_users]), np.array([self._system.bs_power_w])

    def batches(self, slots: SlotArrays, indices: list[Indices], shape: tuple[int, ...]) -> list[SlotBatch]:
        """One batch for each array of `indices` into the slots."""
        scenario, (links, geometry, demand_mbps, budget_w) = self.scenario, slots
        whitener = np.empty((len(links), scenario.n_users, scenario.n_antennas), complex)
        filters = whitener if self._system.noma else np.empty_like(whitener)
        block = Block(self._system, links, geometry, np.empty(whitener.shape[:2]), filters, whitener, self._scratch)
        _build_each.unchecked(block)
        if demand_mbps is None and budget_w is None:
            return [SlotBatch(scenario, BatchArrays(block, at, *self._unlimited), shape) for at in indices]
        has = demand_mbps is not None, budget_w is not None
        limits = [usual if own is None else own for own, usual in zip(slots[2:], self._unlimited, strict=True)]
        arrays = [BatchArrays(block, at, *(each[at % len(each)] for each in limits)) for at in indices]
        return [SlotBatch(scenario, each, shape, *has) for each in arrays]


@entry
def _build_each(block: Block) -> None:
    orders, tails = block.geometry.order, block.scratch.tails
    for i in range(len(block.links)):
        order = orders[row(len(orders), i)]
        noma_filters(block.system, block.links[i], order, block.whitener[i], tails, block.echo_free_gain[i])
        if not block.system.noma:
            sdma_filters(order, block.whitener[i], tails, block.filters[i], block.echo_free_gain[i])
