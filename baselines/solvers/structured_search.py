"""A short random search over the five numbers of the structured beam and, for binary offloading, the users' tiers."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baselines.solvers.candidates import Goal, Rates, try_beam, worth_mbps
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.system.algebra import Complex, Real, copy, scale
from jcsmc_gym.system.floor import headroom_of, least_power_w, power_at_w
from jcsmc_gym.system.links import ENOUGH
from jcsmc_gym.system.slot import Choices
from jcsmc_gym.system.state import Batch, Slot, System, View, Work, slot_at
from jcsmc_gym.system.structured import Structure, direction_at, weigh_leak, work_out

TRIES = {False: 400, True: 1500}  # for partial and for binary offloading
FREE, FIXED, BINARY = 0, 1, 2  # the CPU takes what it can; the shares stay; the tiers are searched too
_SCATTERED = 80  # at most this many tries, and half, are spread over the whole range; the rest step from a good one
_FIRST_STEP, _SHORTEST_STEP, _GROWTH, _SHRINKAGE = 0.3, 0.01, 1.4, 0.95
_MOVES = 3  # other assignments tried with each beam
_HELD_TRIES = 60


class _Luck(NamedTuple):
    """The same for every slot, so that a slot always gets the same decision."""

    points: Real  # (scattered tries, 5), in [−1, 1]
    steps: Real  # (other tries, 5)
    movers: Real  # (tries, moves, 2): two users, as shares of their number


@lru_cache(16)
def _luck(tries: int, stepping: bool) -> _Luck:
    rng = np.random.default_rng(0)
    n_points = min(math.ceil(tries / 2), _SCATTERED) if stepping else tries
    points = rng.uniform(-1, 1, (n_points, 5))
    points[:, 4] = np.where(rng.random(n_points) < 0.5, -1, points[:, 4])  # many optima sit on the floor
    size = (tries - n_points, 5)
    steps = rng.standard_normal(size) * np.where(rng.random(size) < 0.5, 1, 0.1)
    return _Luck(points, steps, rng.random((tries, _MOVES, 2)))


def improve(
    view: View,
    goal: Goal,
    shares: int,
    tries: int,
    choices: Choices,
    weights: Real | None = None,
    stepping: bool = True,
) -> None:
    """Replace each slot's decision by a structured one, where a better one is found.

    `shares` is FREE, FIXED or BINARY. `weights` replace the slots' in the objective. Without `stepping`, the beams
    tried are a fixed list.
    """
    scenario = view.scenario
    room = Structure.empty(scenario), Rates.empty(scenario.n_users), np.empty((2, 5)), np.empty(scenario.n_users)
    weights = np.empty(0) if weights is None else weights
    _improve_each(view.batch, goal, weights, shares, _luck(tries, stepping), *room, choices)


@kernel
def _beam_at(system: System, slot: Slot, floor: float, parts: Structure, point: Real, work: Work, out: Complex) -> bool:
    """The beam for five numbers in [−1, 1]; False if its direction cannot meet the floor."""
    direction_at(parts, point, headroom_of(system, slot, floor), out)
    least_w = least_power_w(system, slot, out, floor, work)
    if not least_w <= slot.budget_w:
        return False
    scale(out, math.sqrt(power_at_w(least_w, slot.budget_w, point[4])))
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
    goal: Goal,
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
        moved_mbps = worth_mbps(system, goal, weights, link_mbps, power_w, budget_w, False, rates)
        if moved_mbps > value_mbps:
            value_mbps = moved_mbps
        else:
            share[first], share[second] = 1 - share[first], 1 - share[second]
    return value_mbps


@entry
def _improve_each(
    batch: Batch,
    goal: Goal,
    given_weights: Real,
    shares: int,
    luck: _Luck,
    parts: Structure,
    rates: Rates,
    points: Real,
    kept_share: Real,
    out: Choices,
) -> None:
    system, work, kept, point = batch.block.system, batch.block.work, points[0], points[1]
    for i in range(len(batch.slots)):
        slot, beam = slot_at(batch, i), work.beam
        weights = given_weights if len(given_weights) else slot.weights
        work_out(system, slot, shares != FREE, work, parts)
        copy(kept, luck.points[0])
        copy(kept_share, out.bs_share[i])
        best_mbps, kept_mbps, step, held = -math.inf, -math.inf, _FIRST_STEP, 0
        for attempt in range(-1, len(luck.movers)):
            n_steps = attempt - len(luck.points)
            if attempt < 0:  # the decision to beat
                copy(beam, out.beam[i])
            else:
                for j in range(5):
                    moved = luck.points[attempt, j] if n_steps < 0 else kept[j] + step * luck.steps[n_steps, j]
                    point[j] = min(max(moved, -1.0), 1.0)
                step *= _SHRINKAGE if n_steps >= 0 else 1.0
                if step < _SHORTEST_STEP:
                    step = _FIRST_STEP
                    if shares == BINARY:  # other tiers may need a beam of their own before they can win
                        copy(kept_share, out.bs_share[i])
                        _move(luck.movers[attempt, 0], kept_share)
                        kept_mbps, held = -math.inf, attempt + _HELD_TRIES
                if shares == BINARY or (shares == FIXED and attempt == 0):
                    weigh_leak(system, slot, kept_share, parts)
                if not _beam_at(system, slot, goal.floor, parts, point, work, beam):
                    continue
            sinr, link_mbps, power_w = try_beam(system, slot, beam, work, rates)
            if not sinr >= goal.floor * ENOUGH:
                continue
            copy(rates.bs_share, kept_share)
            value_mbps = worth_mbps(system, goal, weights, link_mbps, power_w, slot.budget_w, shares == FREE, rates)
            if shares == BINARY and attempt >= held:
                links = link_mbps, power_w, slot.budget_w
                value_mbps = _best_tiers(system, goal, weights, links, luck.movers[attempt], value_mbps, rates)
            if attempt >= 0 and value_mbps > kept_mbps:
                kept_mbps, step = value_mbps, min(step * _GROWTH, _FIRST_STEP)
                copy(kept, point)
                copy(kept_share, rates.bs_share)
            if value_mbps > best_mbps:
                best_mbps = value_mbps
                copy(out.beam[i], beam)
                copy(out.bs_share[i], rates.bs_share)
