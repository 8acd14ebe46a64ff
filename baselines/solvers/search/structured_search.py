"""A short random search over the five numbers of the structured beam and, for binary offloading, the users' tiers."""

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

TRIES = {False: 400, True: 1500}  # for partial and for binary offloading
FREE, FIXED, BINARY = 0, 1, 2  # the CPU takes what it can; the shares stay; the tiers are searched too
_SCATTERED = 80  # at most this many tries, and half, are spread over the whole range; the rest step from a good one
_FIRST_STEP, _SHORTEST_STEP, _GROWTH, _SHRINKAGE = 0.3, 0.01, 1.4, 0.95
_MOVES = 3  # other assignments tried with each beam
_HELD_TRIES = 60


class _RandomTries(NamedTuple):
    """The same for every slot, so that a slot always gets the same decision."""

    points: Real  # (scattered tries, 5), in [−1, 1]
    steps: Real  # (other tries, 5)
    movers: Real  # (tries, moves, 2): two users, as shares of their number


@lru_cache(16)
def _random_tries(tries: int, stepping: bool) -> _RandomTries:
    rng = np.random.default_rng(0)
    n_points = min(math.ceil(tries / 2), _SCATTERED) if stepping else tries
    points = rng.uniform(-1, 1, (n_points, 5))
    points[rng.random(n_points) < 0.5, BEAM.power] = -1  # many optima sit on the threshold
    size = (tries - n_points, 5)
    steps = rng.standard_normal(size) * np.where(rng.random(size) < 0.5, 1, 0.1)
    return _RandomTries(points, steps, rng.random((tries, _MOVES, 2)))


def improve(
    batch: SlotBatch,
    objective: Objective,
    shares: int,
    tries: int,
    decisions: DecisionBatch,
    weights: Real | None = None,
    stepping: bool = True,
) -> None:
    """Replace each slot's decision by a structured one, where a better one is found.

    `shares` is FREE, FIXED or BINARY. `weights` replace the slots' in the objective. Without `stepping`, the beams
    tried are a fixed list.
    """
    scenario = batch.scenario
    scratch = BeamMatrices.empty(scenario), Rates.empty(scenario.n_users), np.empty((2, 5)), np.empty(scenario.n_users)
    weights = np.empty(0) if weights is None else weights
    _improve_each(batch.arrays, objective, weights, shares, _random_tries(tries, stepping), *scratch, decisions)


@kernel
def _beam_at(
    system: System, slot: Slot, threshold: float, matrices: BeamMatrices, point: Real, scratch: Scratch, out: Complex
) -> bool:
    """The beam for five numbers in [−1, 1]; False if its direction cannot meet the threshold."""
    direction_at(matrices, point, headroom_of(system, slot, threshold), out)
    least_w = least_power_w(system, slot, out, threshold, scratch)
    if not least_w <= slot.budget_w:
        return False
    scale(out, math.sqrt(power_at_w(least_w, slot.budget_w, point[BEAM.power])))
    return True


@kernel
def _move(movers: Real, share: Real) -> tuple[int, int]:
    """Swap two users of different tiers, or else move the first. Returns who moved."""
    first, second = int(movers[0] * len(share)), int(movers[1] * len(share))
    second = first if share[second] == share[first] else second
    share[first], share[second] = 1 - share[first], 1 - share[second]
    return first, second


@kernel
def _best_tiers(
    system: System,
    objective: Objective,
    weights: Real,
    links: tuple[float, float, float],
    movers: Real,
    value_mbps: float,
    rates: Rates,
) -> float:
    """Keep each move that gains with this beam."""
    share, (link_mbps, power_w, budget_w) = rates.bs_share, links
    for move in range(len(movers)):
        first, second = _move(movers[move], share)
        moved_mbps = objective_mbps(system, objective, weights, link_mbps, power_w, budget_w, False, rates)
        if moved_mbps > value_mbps:
            value_mbps = moved_mbps
        else:
            share[first], share[second] = 1 - share[first], 1 - share[second]
    return value_mbps


@entry
def _improve_each(
    arrays: BatchArrays,
    objective: Objective,
    given_weights: Real,
    shares: int,
    draws: _RandomTries,
    matrices: BeamMatrices,
    rates: Rates,
    points: Real,
    kept_share: Real,
    out: DecisionBatch,
) -> None:
    system, scratch, kept, point = arrays.block.system, scratch_of(arrays), points[0], points[1]
    for i in range(len(arrays.indices)):
        slot, beam = slot_at(arrays, i), scratch.beam
        weights = given_weights if len(given_weights) else slot.weights
        build_beam_matrices(system, slot, shares != FREE, scratch, matrices)
        copy(kept, draws.points[0])
        copy(kept_share, out.bs_share[i])
        best_mbps, kept_mbps, step, held = -math.inf, -math.inf, _FIRST_STEP, 0
        for attempt in range(-1, len(draws.movers)):
            n_steps = attempt - len(draws.points)
            if attempt < 0:  # the decision to beat
                copy(beam, out.beam[i])
            else:
                for j in range(5):
                    moved = draws.points[attempt, j] if n_steps < 0 else kept[j] + step * draws.steps[n_steps, j]
                    point[j] = min(max(moved, -1.0), 1.0)
                step *= _SHRINKAGE if n_steps >= 0 else 1.0
                if step < _SHORTEST_STEP:
                    step = _FIRST_STEP
                    if shares == BINARY:  # other tiers may need a beam of their own before they can win
                        copy(kept_share, out.bs_share[i])
                        _move(draws.movers[attempt, 0], kept_share)
                        kept_mbps, held = -math.inf, attempt + _HELD_TRIES
                if shares == BINARY or (shares == FIXED and attempt == 0):
                    weigh_interference(system, slot, kept_share, matrices)
                if not _beam_at(system, slot, objective.threshold, matrices, point, scratch, beam):
                    continue
            sinr, link_mbps, power_w = try_beam(system, slot, beam, scratch, rates)
            if not sinr >= objective.threshold * THRESHOLD_SLACK:
                continue
            copy(rates.bs_share, kept_share)
            value_mbps = objective_mbps(
                system, objective, weights, link_mbps, power_w, slot.budget_w, shares == FREE, rates
            )
            if shares == BINARY and attempt >= held:
                links = link_mbps, power_w, slot.budget_w
                value_mbps = _best_tiers(system, objective, weights, links, draws.movers[attempt], value_mbps, rates)
            if attempt >= 0 and value_mbps > kept_mbps:
                kept_mbps, step = value_mbps, min(step * _GROWTH, _FIRST_STEP)
                copy(kept, point)
                copy(kept_share, rates.bs_share)
            if value_mbps > best_mbps:
                best_mbps = value_mbps
                copy(out.beam[i], beam)
                copy(out.bs_share[i], rates.bs_share)
