"""A short random search over the five numbers of the structured beam and, for binary offloading, the users' tiers.

The sequence is the same in every slot. Its first tries cover the whole range, and the later ones lie near the best so
far.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baselines.solvers.objective import Objective, Rates, objective_mbps, try_beam
from jcsmc_gym.beamforming.structured import BEAM, BeamMatrices, build_beam_matrices, direction_at, weigh_interference
from jcsmc_gym.beamforming.threshold import headroom_of, least_power_w, power_at_w
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.physics.algebra import Complex, Real, copy, scale
from jcsmc_gym.physics.links import THRESHOLD_SLACK
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import BatchArrays, Scratch, Slot, SlotBatch, System, scratch_of, slot_at

PARTIAL_TRIES = 400
BINARY_TRIES = 1500

# What the search does with the offloading shares.
FREE = 0  # the CPU takes what it can
FIXED = 1  # they stay as they are
BINARY = 2  # each user's tier is searched too

_N_NUMBERS = len(BEAM)
_MOST_SCATTERED = 80  # at most this many tries, and half, are spread over the whole range; the rest are steps
_FIRST_STEP = 0.3
_SHORTEST_STEP = 0.01
_GROWTH = 1.4  # of the step, after a gain
_SHRINKAGE = 0.95  # after every try
_N_MOVES = 3  # other assignments tried with each beam
_HELD_TRIES = 60  # after a restart with other tiers, for which those stay as they are


class _RandomTries(NamedTuple):
    """The search's random numbers. They are the same for every slot, so that a slot always gets the same decision."""

    points: Real  # (scattered tries, 5), in [−1, 1]
    steps: Real  # (other tries, 5)
    movers: Real  # (tries, moves, 2): two users, as shares of their number


class _Workspace(NamedTuple):
    """The arrays that the search writes into, since kernels cannot allocate."""

    matrices: BeamMatrices
    rates: Rates
    point: Real  # (5,), the numbers that are being tried
    centre: Real  # (5,), the numbers from which steps are taken
    centre_share: Real  # (K,), the shares that go with them


class _BeamLimits(NamedTuple):
    """What a beam leaves to the tiers."""

    link_mbps: float
    power_w: float
    budget_w: float


@lru_cache(16)
def _random_tries(tries: int, stepping: bool) -> _RandomTries:
    n_points = tries
    if stepping:
        n_points = min(math.ceil(tries / 2), _MOST_SCATTERED)
    rng = np.random.default_rng(0)

    points = rng.uniform(-1, 1, (n_points, _N_NUMBERS))
    on_threshold = rng.random(n_points) < 0.5  # many optima are there
    points[on_threshold, BEAM.power] = -1

    shape = (tries - n_points, _N_NUMBERS)
    directions = rng.standard_normal(shape)
    lengths = np.where(rng.random(shape) < 0.5, 1, 0.1)
    movers = rng.random((tries, _N_MOVES, 2))
    return _RandomTries(points, directions * lengths, movers)


def improve(
    batch: SlotBatch,
    objective: Objective,
    share_mode: int,
    tries: int,
    decisions: DecisionBatch,
    weights: Real | None = None,
    stepping: bool = True,
) -> None:
    """Replace each slot's decision by a structured one, where a better one is found.

    `share_mode` is FREE, FIXED or BINARY. `weights` replace the slots' in the objective. Without `stepping`, the beams
    tried are a fixed list.
    """
    if weights is None:
        weights = np.empty(0)  # compiled code takes an array either way
    n_users = batch.scenario.n_users
    work = _Workspace(
        BeamMatrices.empty(batch.scenario),
        Rates.empty(n_users),
        np.empty(_N_NUMBERS),
        np.empty(_N_NUMBERS),
        np.empty(n_users),
    )
    _improve_each(batch.arrays, objective, weights, share_mode, _random_tries(tries, stepping), work, decisions)


@entry
def _improve_each(
    arrays: BatchArrays,
    objective: Objective,
    given_weights: Real,
    share_mode: int,
    draws: _RandomTries,
    work: _Workspace,
    out: DecisionBatch,
) -> None:
    system = arrays.block.system
    scratch = scratch_of(arrays)
    for i in range(len(arrays.indices)):
        slot = slot_at(arrays, i)
        weights = slot.weights
        if len(given_weights) > 0:
            weights = given_weights
        _improve_slot(system, slot, objective, weights, share_mode, draws, scratch, work, out.beam[i], out.bs_share[i])


@kernel
def _improve_slot(
    system: System,
    slot: Slot,
    objective: Objective,
    weights: Real,
    share_mode: int,
    draws: _RandomTries,
    scratch: Scratch,
    work: _Workspace,
    best_beam: Complex,
    best_share: Real,
) -> None:
    """Try scattered points, and then steps from the best of them. The last two arguments hold the decision to beat."""
    matrices, rates, point, centre, centre_share = work
    beam = scratch.beam
    free_shares = share_mode == FREE
    build_beam_matrices(system, slot, not free_shares, scratch, matrices)
    copy(centre, draws.points[0])
    copy(centre_share, best_share)

    best_mbps = _given_value_mbps(system, slot, objective, weights, free_shares, scratch, rates, best_beam, best_share)
    centre_mbps = -math.inf
    step = _FIRST_STEP
    tiers_held_until = 0
    for attempt in range(len(draws.movers)):
        if attempt < len(draws.points):
            copy(point, draws.points[attempt])
        else:
            _take_step(centre, step, draws.steps[attempt - len(draws.points)], point)
            step *= _SHRINKAGE

        if step < _SHORTEST_STEP:
            step = _FIRST_STEP
            if share_mode == BINARY:  # other tiers may need a beam of their own before they can win
                copy(centre_share, best_share)
                _move(draws.movers[attempt, 0], centre_share)
                centre_mbps = -math.inf
                tiers_held_until = attempt + _HELD_TRIES

        if share_mode == BINARY or (share_mode == FIXED and attempt == 0):
            weigh_interference(system, slot, centre_share, matrices)
        if not _beam_at(system, slot, objective.threshold, matrices, point, scratch, beam):
            continue
        sinr, link_mbps, power_w = try_beam(system, slot, beam, scratch, rates)
        if not sinr >= objective.threshold * THRESHOLD_SLACK:
            continue

        copy(rates.bs_share, centre_share)
        value_mbps = objective_mbps(system, objective, weights, link_mbps, power_w, slot.budget_w, free_shares, rates)
        if share_mode == BINARY and attempt >= tiers_held_until:
            limits = _BeamLimits(link_mbps, power_w, slot.budget_w)
            value_mbps = _improve_tiers(system, objective, weights, limits, draws.movers[attempt], value_mbps, rates)

        if value_mbps > centre_mbps:
            centre_mbps = value_mbps
            step = min(step * _GROWTH, _FIRST_STEP)
            copy(centre, point)
            copy(centre_share, rates.bs_share)
        if value_mbps > best_mbps:
            best_mbps = value_mbps
            copy(best_beam, beam)
            copy(best_share, rates.bs_share)


@kernel
def _given_value_mbps(
    system: System,
    slot: Slot,
    objective: Objective,
    weights: Real,
    free_shares: bool,
    scratch: Scratch,
    rates: Rates,
    beam: Complex,
    bs_share: Real,
) -> float:
    """The value of the decision that the search is given, or −inf for a violation. Free shares are chosen anew."""
    sinr, link_mbps, power_w = try_beam(system, slot, beam, scratch, rates)
    if not sinr >= objective.threshold * THRESHOLD_SLACK:
        return -math.inf
    copy(rates.bs_share, bs_share)
    value_mbps = objective_mbps(system, objective, weights, link_mbps, power_w, slot.budget_w, free_shares, rates)
    if not value_mbps > -math.inf:
        return -math.inf
    copy(bs_share, rates.bs_share)
    return value_mbps


@kernel
def _take_step(centre: Real, length: float, direction: Real, out: Real) -> None:
    for j in range(_N_NUMBERS):
        moved = centre[j] + length * direction[j]
        out[j] = min(max(moved, -1.0), 1.0)


@kernel
def _beam_at(
    system: System, slot: Slot, threshold: float, matrices: BeamMatrices, point: Real, scratch: Scratch, out: Complex
) -> bool:
    """Write the beam for five numbers in [−1, 1]. Returns False if its direction cannot meet the threshold."""
    direction_at(matrices, point, headroom_of(system, slot, threshold), out)
    least_w = least_power_w(system, slot, out, threshold, scratch)
    if not least_w <= slot.budget_w:
        return False
    scale(out, math.sqrt(power_at_w(least_w, slot.budget_w, point[BEAM.power])))
    return True


@kernel
def _improve_tiers(
    system: System,
    objective: Objective,
    weights: Real,
    limits: _BeamLimits,
    movers: Real,
    value_mbps: float,
    rates: Rates,
) -> float:
    """Keep in `rates.bs_share` each move that gains with this beam, and return the value that results."""
    link_mbps, power_w, budget_w = limits
    for move in range(len(movers)):
        first, second = _move(movers[move], rates.bs_share)
        moved_mbps = objective_mbps(system, objective, weights, link_mbps, power_w, budget_w, False, rates)
        if moved_mbps > value_mbps:
            value_mbps = moved_mbps
        else:
            _change_tiers(first, second, rates.bs_share)
    return value_mbps


@kernel
def _move(movers: Real, bs_share: Real) -> tuple[int, int]:
    """Swap two users if their tiers differ, or else move the first. Returns the users that moved."""
    first = int(movers[0] * len(bs_share))
    second = int(movers[1] * len(bs_share))
    if bs_share[second] == bs_share[first]:
        second = first
    _change_tiers(first, second, bs_share)
    return first, second


@kernel
def _change_tiers(first: int, second: int, bs_share: Real) -> None:
    """Send two users to their other tier, or one if both are the same."""
    bs_share[first] = 1 - bs_share[first]
    if second != first:
        bs_share[second] = 1 - bs_share[second]
