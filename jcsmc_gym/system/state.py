"""What kernels work on: the scenario's numbers, a block of slots, and one slot of it.

There are K users, N antennas and M clutter sources. In a block, each array has slots on its first axis. An array
with fewer rows than there are slots repeats, so that what all slots share is stored once.
"""

from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.system.algebra import Complex, Indices, Real
from jcsmc_gym.system.scenario import Scenario, cpu_w_per_mbps3


class System(NamedTuple):
    noma: bool
    noise_w: float  # σ²
    user_power_w: float  # P_u
    bs_power_w: float  # P_b
    bandwidth_mhz: float  # B
    floor_db: float
    cpu_w_per_mbps3: float  # κφ³

    @classmethod
    def of(cls, scenario: Scenario) -> "System":
        return cls(
            scenario.access == "noma",
            scenario.noise_w,
            scenario.user_power_w,
            scenario.bs_power_w,
            scenario.bandwidth_mhz,
            scenario.min_sensing_sinr_db,
            cpu_w_per_mbps3(scenario),
        )


class Slot(NamedTuple):
    uplink: Complex  # (K, N): h_k
    cloud: Complex  # (N,): h_d
    target: Complex  # (N,): a(θ₀)
    clutter: Complex  # (M, N): a(θ_m)
    echo_gain: Complex  # (1 + M,): β, the target's first
    weights: Real  # (K,): ω
    order: Indices  # (K,): the users, from the first decoded to the last
    clear_gain: Real  # (K,); receiver.py explains these three
    filters: Complex  # (K, N)
    whitener: Complex  # (K, N)
    demand_mbps: Real  # (K,): the most that each user has to send
    budget_w: float


class Work(NamedTuple):
    """Room for one slot's intermediate results."""

    target_echo: Complex  # (N,)
    clutter_echo: Complex  # (N,)
    echo: Complex  # (N,)
    beam: Complex  # (N,)
    vector: Complex  # (N,)
    basis: Complex  # (2 + M, N)
    amplitudes: Complex  # (M,)
    tails: Complex  # (K, K)
    bits: Real  # (K,)
    demand_mbps: Real  # (K,)

    @classmethod
    def of(cls, scenario: Scenario) -> "Work":
        users, rows = scenario.n_users, np.empty((scenario.n_clutter + 7, scenario.n_antennas), complex)
        amplitudes, tails = np.empty(scenario.n_clutter, complex), np.empty((users, users), complex)
        return cls(
            rows[0], rows[1], rows[2], rows[3], rows[4], rows[5:], amplitudes, tails, np.empty(users), np.empty(users)
        )


class Geometry(NamedTuple):
    target_deg: Real
    clutter_deg: Real
    user_distance_m: Real
    target: Complex
    clutter: Complex
    echo_gain: Complex
    weights: Real
    order: Indices


class Slots(NamedTuple):
    links: Complex  # (slots, K + 1, N): the users' channels, then the cloud's
    geometry: Geometry
    demand_mbps: Real | None = None  # (slots, K); these two only where replayed channels bring their own
    budget_w: Real | None = None  # (slots,)


class Block(NamedTuple):
    """Slots with their receivers, which is all that does not depend on the decision."""

    system: System
    links: Complex
    geometry: Geometry
    clear_gain: Real
    filters: Complex
    whitener: Complex
    work: Work


class Batch(NamedTuple):
    """The slots of a block that are to be decided now."""

    block: Block
    slots: Indices  # their places in the block
    demand_mbps: Real  # for each of them; infinite without queues
    budget_w: Real


class View(NamedTuple):
    """A batch, with what Python needs to know about it."""

    scenario: Scenario
    batch: Batch
    shape: tuple[int, ...]  # () for a single slot
    has_demand: bool = False
    has_budget: bool = False


def repeated(view: View, picks: Indices) -> View:
    """A view of the slots at these places of another, which may come many times."""
    batch = view.batch
    limits = (each if len(each) == 1 else each[picks] for each in (batch.demand_mbps, batch.budget_w))
    return view._replace(batch=Batch(batch.block, batch.slots[picks], *limits), shape=picks.shape)


@kernel
def row(n_rows: int, index: int) -> int:
    """Which row of a block's array belongs to a slot."""
    return index if index < n_rows else 0 if n_rows == 1 else index % n_rows


@kernel
def slot_at(batch: Batch, i: int) -> Slot:
    block, place, at = batch.block, batch.block.geometry, batch.slots[i]
    return Slot(
        block.links[at, :-1],
        block.links[at, -1],
        place.target[row(len(place.target), at)],
        place.clutter[row(len(place.clutter), at)],
        place.echo_gain[row(len(place.echo_gain), at)],
        place.weights[row(len(place.weights), at)],
        place.order[row(len(place.order), at)],
        block.clear_gain[at],
        block.filters[at],
        block.whitener[at],
        batch.demand_mbps[row(len(batch.demand_mbps), i)],
        batch.budget_w[row(len(batch.budget_w), i)],
    )
