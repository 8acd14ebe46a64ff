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

from jcsmc_gym.compiling import kernel, layout_of
from jcsmc_gym.config.scenario import Scenario, cpu_w_per_mbps3
from jcsmc_gym.physics.access import Access, Band, band_at
from jcsmc_gym.physics.algebra import FAINT_GAIN, Complex, Indices, Real, abs2, norm2


class System(NamedTuple):
    """The constants of a scenario that kernels need."""

    access: Access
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
        relative_speeds = np.sqrt(costs[0] / costs)
        typical_cost = float(costs[0] / relative_speeds.mean() ** 2)
        return cls(
            access=Access.of(scenario),
            noise_w=scenario.noise_w,
            bs_power_w=scenario.bs_power_w,
            bandwidth_mhz=scenario.bandwidth_mhz,
            threshold_db=scenario.min_sensing_sinr_db,
            cpu_w_per_mbps3=typical_cost,
            cpu_load=costs / typical_cost,
        )


class Slot(NamedTuple):
    """One slot's channels, receive filters and limits."""

    uplink: Complex  # (K, N): h_k
    user_power_w: Real  # (K,): P_k
    cloud: Complex  # (N,): h_d
    target: Complex  # (N,): a(θ₀)
    clutter: Complex  # (M, N): a(θ_m)
    echo_gain: Complex  # (1 + M,): β, the target's first
    weights: Real  # (K,): ω
    order: Indices  # (K,): the users, from the first decoded to the last
    band: Band  # each user's part of the uplink
    echo_free_gain: Real  # (K,); filters.py explains this, the filters and the factors
    filters: Complex  # (K, N)
    full_factor: Complex  # (K, N), of the noise and all users in full
    user_factors: Complex  # (K, K, N), of all that each user's filter receives; only for the GENERAL pattern
    radar_factor: Complex  # (K, N), of A_s; only if the radar hears users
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
    leftover_echo: Real  # (K,), as `uplink_bits` defines it
    bits: Real  # (K,), the uplink rates in bit/s for each Hz of the whole band
    sent_mbps: Real  # (K,)
    offered_mbps: Real  # (K,), to one tier
    bs_mbps: Real  # (K,)
    bs_share: Real  # (K,)


# The rows of `ScratchMemory.vectors` and `ScratchMemory.users`. The basis begins at its row and takes all that follow.
_VECTOR_ROW = layout_of(
    "faint_cloud",  # a constant: the `faint_channel`, which takes the place of a cloud channel of 0
    "target_echo", "clutter_echo", "echo", "beam", "vector", "last_gradient", "mvdr", "cleaned", "basis",
)  # fmt: skip
_USER_ROW = layout_of("leftover_echo", "bits", "sent_mbps", "offered_mbps", "bs_mbps", "bs_share")


class ScratchMemory(NamedTuple):
    """The arrays of a `Scratch`, stacked, because each array that is passed from Python to an entry costs time."""

    vectors: Complex  # (rows, N)
    amplitudes: Complex  # (M,)
    users: Real  # (rows, K)

    @classmethod
    def of(cls, scenario: Scenario) -> "ScratchMemory":
        basis_size = 2 + scenario.n_clutter
        vectors = np.empty((_VECTOR_ROW.basis + basis_size, scenario.n_antennas), complex)
        vectors[_VECTOR_ROW.faint_cloud] = faint_channel(scenario.n_antennas)
        return cls(
            vectors=vectors,
            amplitudes=np.empty(scenario.n_clutter, complex),
            users=np.empty((len(_USER_ROW), scenario.n_users)),
        )


@lru_cache(64)
def faint_channel(n_antennas: int) -> Complex:
    """A channel that has a direction but is too weak to carry anything.

    Its phases are a chirp, which favours no angle, much as a fading channel does not.
    """
    phases = np.pi * np.arange(n_antennas) ** 2 / n_antennas
    return np.sqrt(FAINT_GAIN) * np.exp(1j * phases)


class Geometry(NamedTuple):
    """What a block's slots have besides their fading. Each array has a number of rows of its own."""

    target_deg: Real  # (rows,)
    clutter_deg: Real  # (rows, M)
    user_distance_m: Real  # (rows, K)
    target: Complex  # (rows, N); this and the rest are as in `Slot`
    clutter: Complex  # (rows, M, N)
    echo_gain: Complex  # (rows, 1 + M)
    weights: Real  # (rows, K)
    order: Indices  # (rows, K)


class SlotArrays(NamedTuple):
    """Slots as they are drawn or replayed, before their receive filters are computed."""

    links: Complex  # (slots, K + 1, N): the users' channels, then the cloud's
    geometry: Geometry
    demand_mbps: Real | None = None  # (slots, K); these two only where replayed channels bring their own
    budget_w: Real | None = None  # (slots,)


class Block(NamedTuple):
    """Slots with their receivers, which is all that does not depend on the decision."""

    system: System
    links: Complex  # (slots, K + 1, N)
    user_power_w: Real  # (rows, K)
    geometry: Geometry
    echo_free_gain: Real  # (slots, K)
    filters: Complex  # (slots, K, N)
    factors: Complex  # (slots, factors, K, N), which `factors_of` names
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
    block, indices, demand_mbps, budget_w = batch.arrays
    if len(demand_mbps) != 1:
        demand_mbps = demand_mbps[picks]
    if len(budget_w) != 1:
        budget_w = budget_w[picks]
    arrays = BatchArrays(block, indices[picks], demand_mbps, budget_w)
    details = {name: values[picks] for name, values in batch.details.items()}
    return batch._replace(arrays=arrays, shape=picks.shape, details=details)


@kernel
def row(n_rows: int, index: int) -> int:
    """Which row of a block's array belongs to a slot: `index % n_rows`, without the slow division where possible."""
    if index < n_rows:
        return index
    if n_rows == 1:
        return 0
    return index % n_rows


@kernel
def scratch_of(arrays: BatchArrays) -> Scratch:
    """The rows of the block's `ScratchMemory`, by name."""
    memory = arrays.block.memory
    return Scratch(
        target_echo=memory.vectors[_VECTOR_ROW.target_echo],
        clutter_echo=memory.vectors[_VECTOR_ROW.clutter_echo],
        echo=memory.vectors[_VECTOR_ROW.echo],
        beam=memory.vectors[_VECTOR_ROW.beam],
        vector=memory.vectors[_VECTOR_ROW.vector],
        last_gradient=memory.vectors[_VECTOR_ROW.last_gradient],
        mvdr=memory.vectors[_VECTOR_ROW.mvdr],
        cleaned=memory.vectors[_VECTOR_ROW.cleaned],
        basis=memory.vectors[_VECTOR_ROW.basis :],
        amplitudes=memory.amplitudes,
        leftover_echo=memory.users[_USER_ROW.leftover_echo],
        bits=memory.users[_USER_ROW.bits],
        sent_mbps=memory.users[_USER_ROW.sent_mbps],
        offered_mbps=memory.users[_USER_ROW.offered_mbps],
        bs_mbps=memory.users[_USER_ROW.bs_mbps],
        bs_share=memory.users[_USER_ROW.bs_share],
    )


@kernel
def factors_of(block: Block, index: int) -> tuple[Complex, Complex, Complex]:
    """A slot's full factor, its users' factors and its radar's factor.

    The two fast patterns store only the first, which under NO_SIC is also the radar's.
    """
    factors = block.factors[index]
    return factors[0], factors[1:-1], factors[-1]


@kernel
def _is_faint(channel: Complex) -> bool:
    """Whether a channel counts as 0. For an ordinary channel the first entry settles that, which saves time."""
    return abs2(channel[0]) < FAINT_GAIN and norm2(channel) < FAINT_GAIN


@kernel
def slot_at(arrays: BatchArrays, i: int) -> Slot:
    """Slot number `i` of a batch."""
    block = arrays.block
    geometry = block.geometry
    in_block = arrays.indices[i]
    cloud = block.links[in_block, -1]
    if _is_faint(cloud):  # beams and observations use its direction, which a channel of 0 lacks
        cloud = block.memory.vectors[_VECTOR_ROW.faint_cloud]
    user_power_w = block.user_power_w[row(len(block.user_power_w), in_block)]
    full_factor, user_factors, radar_factor = factors_of(block, in_block)
    return Slot(
        uplink=block.links[in_block, :-1],
        user_power_w=user_power_w,
        cloud=cloud,
        target=geometry.target[row(len(geometry.target), in_block)],
        clutter=geometry.clutter[row(len(geometry.clutter), in_block)],
        echo_gain=geometry.echo_gain[row(len(geometry.echo_gain), in_block)],
        weights=geometry.weights[row(len(geometry.weights), in_block)],
        order=geometry.order[row(len(geometry.order), in_block)],
        band=band_at(block.system.access, user_power_w),
        echo_free_gain=block.echo_free_gain[in_block],
        filters=block.filters[in_block],
        full_factor=full_factor,
        user_factors=user_factors,
        radar_factor=radar_factor,
        demand_mbps=arrays.demand_mbps[row(len(arrays.demand_mbps), i)],
        budget_w=arrays.budget_w[row(len(arrays.budget_w), i)],
    )
