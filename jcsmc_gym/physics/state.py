"""What kernels work on. A kernel is given a `System`, one `Slot` and `Scratch` arrays.

    SlotArrays    slots as they are drawn, or copied from the public `Channels`; a `Geometry` is part of them
    Block         those slots together with their receive filters
    BatchArrays   a block, and which of its slots are decided now, one for each env; `slot_at` gives each `Slot`
    SlotBatch     `BatchArrays`, and what Python needs to know about them

There are K users, N antennas and M clutter sources. In a block, each array has slots on its first axis. An array
with fewer rows than there are slots repeats, so that what all slots share is stored once.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.config.scenario import Scenario, cpu_w_per_mbps3
from jcsmc_gym.physics.algebra import FAINT_GAIN, Complex, Indices, Real, abs2, norm2


class System(NamedTuple):
    noma: bool
    noise_w: float  # σ²
    bs_power_w: float  # P_b
    bandwidth_mhz: float  # B
    threshold_db: float
    cpu_w_per_mbps3: float  # κφ³ for the φ with which equal users would get the same sum of rates from the CPU
    cpu_load: Real  # (K,): (φ_k/φ)³

    @classmethod
    @lru_cache(64)  # a solver asks for it in every slot
    def of(cls, scenario: Scenario) -> "System":
        costs = cpu_w_per_mbps3(scenario)
        typical_cost = float(costs[0] / np.sqrt(costs[0] / costs).mean() ** 2)
        return cls(
            scenario.access == "noma",
            scenario.noise_w,
            scenario.bs_power_w,
            scenario.bandwidth_mhz,
            scenario.min_sensing_sinr_db,
            typical_cost,
            costs / typical_cost,
        )


class Slot(NamedTuple):
    uplink: Complex  # (K, N): h_k
    user_power_w: Real  # (K,): P_k
    cloud: Complex  # (N,): h_d
    target: Complex  # (N,): a(θ₀)
    clutter: Complex  # (M, N): a(θ_m)
    echo_gain: Complex  # (1 + M,): β, the target's first
    weights: Real  # (K,): ω
    order: Indices  # (K,): the users, from the first decoded to the last
    echo_free_gain: Real  # (K,); receiver.py explains these three
    filters: Complex  # (K, N)
    inverse_factor: Complex  # (K, N)
    demand_mbps: Real  # (K,): the most that each user has to send
    budget_w: float  # P_b, or less with a low battery


class Scratch(NamedTuple):
    """Preallocated arrays for one slot's intermediate results."""

    target_echo: Complex  # (N,)
    clutter_echo: Complex  # (N,)
    echo: Complex  # (N,)
    beam: Complex  # (N,)
    vector: Complex  # (N,), for a direction or a gradient
    last_gradient: Complex  # (N,), the gradient of the step before
    mvdr: Complex  # (N,), the radar's receive filter
    cleaned: Complex  # (N,), the target's steering vector less the clutter that this filter cancels
    basis: Complex  # (2 + M, N)
    amplitudes: Complex  # (M,)
    bits: Real  # (K,), the uplink rates in bit/s/Hz
    sent_mbps: Real  # (K,)
    offered_mbps: Real  # (K,), to one tier
    bs_mbps: Real  # (K,)
    bs_share: Real  # (K,)


class ScratchMemory(NamedTuple):
    """What `scratch_of` cuts a `Scratch` from. Each array that is passed from Python to an entry costs time."""

    vectors: Complex  # (8 + 2 + M + 1, N); the last row is no scratch, but the constant `_faint_channel`
    amplitudes: Complex  # (M,)
    tails: Complex  # (K, K), for the receive filters
    users: Real  # (5, K)

    @classmethod
    def of(cls, scenario: Scenario) -> "ScratchMemory":
        antennas, users, clutter = scenario.n_antennas, scenario.n_users, scenario.n_clutter
        vectors = np.empty((11 + clutter, antennas), complex)
        vectors[-1] = _faint_channel(antennas)
        tails = np.empty((users, users), complex)
        return cls(vectors, np.empty(clutter, complex), tails, np.empty((5, users)))


@lru_cache(64)
def _faint_channel(n_antennas: int) -> Complex:
    """It carries nothing. Its phases are a chirp, which favours no angle, much as a fading channel does not."""
    phases = np.pi * np.arange(n_antennas) ** 2 / n_antennas
    return np.sqrt(FAINT_GAIN) * np.exp(1j * phases)


class Geometry(NamedTuple):
    target_deg: Real
    clutter_deg: Real
    user_distance_m: Real
    target: Complex
    clutter: Complex
    echo_gain: Complex
    weights: Real
    order: Indices


class SlotArrays(NamedTuple):
    links: Complex  # (slots, K + 1, N): the users' channels, then the cloud's
    geometry: Geometry
    demand_mbps: Real | None = None  # (slots, K); these two only where replayed channels bring their own
    budget_w: Real | None = None  # (slots,)


class Block(NamedTuple):
    """Slots with their receivers, which is all that does not depend on the decision."""

    system: System
    links: Complex
    user_power_w: Real
    geometry: Geometry
    echo_free_gain: Real
    filters: Complex
    inverse_factor: Complex
    memory: ScratchMemory


class BatchArrays(NamedTuple):
    """The slots of a block that are to be decided now."""

    block: Block
    indices: Indices  # into the block
    demand_mbps: Real  # for each of them; infinite without queues
    budget_w: Real


class SlotBatch(NamedTuple):
    """A batch, with what Python needs to know about it."""

    scenario: Scenario
    arrays: BatchArrays
    shape: tuple[int, ...]  # () for a single slot
    has_demand: bool = False
    has_budget: bool = False
    details: Mapping[str, Real] = {}  # what extensions have attached, each with one row a slot


def repeated(batch: SlotBatch, picks: Indices) -> SlotBatch:
    """The batch's slots at the indices `picks`, in which an index may occur many times."""
    arrays = batch.arrays
    limits = (each if len(each) == 1 else each[picks] for each in (arrays.demand_mbps, arrays.budget_w))
    picked = BatchArrays(arrays.block, arrays.indices[picks], *limits)
    details = {name: values[picks] for name, values in batch.details.items()}
    return batch._replace(arrays=picked, shape=picks.shape, details=details)


@kernel
def row(n_rows: int, index: int) -> int:
    """Which row of a block's array belongs to a slot."""
    return index if index < n_rows else 0 if n_rows == 1 else index % n_rows


@kernel
def scratch_of(arrays: BatchArrays) -> Scratch:
    v, amplitudes, _, u = arrays.block.memory
    return Scratch(v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8:-1], amplitudes, u[0], u[1], u[2], u[3], u[4])


@kernel
def _is_faint(channel: Complex) -> bool:
    """The first entry settles it for an ordinary channel, which saves time."""
    return abs2(channel[0]) < FAINT_GAIN and norm2(channel) < FAINT_GAIN


@kernel
def slot_at(arrays: BatchArrays, i: int) -> Slot:
    block, geometry, at = arrays.block, arrays.block.geometry, arrays.indices[i]
    cloud = block.links[at, -1]
    if _is_faint(cloud):  # beams and observations use its direction, which a channel of 0 lacks
        cloud = block.memory.vectors[-1]
    return Slot(
        block.links[at, :-1],
        block.user_power_w[row(len(block.user_power_w), at)],
        cloud,
        geometry.target[row(len(geometry.target), at)],
        geometry.clutter[row(len(geometry.clutter), at)],
        geometry.echo_gain[row(len(geometry.echo_gain), at)],
        geometry.weights[row(len(geometry.weights), at)],
        geometry.order[row(len(geometry.order), at)],
        block.echo_free_gain[at],
        block.filters[at],
        block.inverse_factor[at],
        arrays.demand_mbps[row(len(arrays.demand_mbps), i)],
        arrays.budget_w[row(len(arrays.budget_w), i)],
    )
