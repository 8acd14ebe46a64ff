"""Where local searches begin, over beams and over assignments."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from baselines.problem import Assignment, Point, Problem
from baselines.solvers.heuristic import likely_beams_of
from baselines.solvers.plane import relaxed_values
from baselines.solvers.structured_search import FIXED, FREE, improve
from jcsmc_gym.compiling import entry
from jcsmc_gym.system.algebra import TINY, Complex, combine, copy, norm2, scale
from jcsmc_gym.system.sensing import raise_sinr
from jcsmc_gym.system.slot import Choices
from jcsmc_gym.system.state import Batch, slot_at
from jcsmc_gym.system.structured import least_power_w

_TRIES = 150
_NEAR_STARTS = 7  # after these, most starts are far from the best beam
_COSTLY = 0.01  # of the value


def structured_start(problem: Problem, feasible: Complex, assignment: Assignment | None) -> Complex:
    """The end of a short search over the structured beam. It is no worse than `feasible`."""
    share = np.zeros(problem.n_users) if assignment is None else assignment
    choices = Choices((feasible @ problem.to_beam)[None], np.array([share], float), np.empty(1))
    improve(problem.view, problem.goal, FREE if assignment is None else FIXED, _TRIES, choices, problem.goal_weights)
    return problem.coordinates(choices.beam[0])


def other_starts(
    problem: Problem, feasible: Complex, best: Complex, assignment: Assignment | None
) -> Iterator[Complex]:
    """The heuristic's best beam, the weakest and the strongest that meet the floor, then fixed random ones."""
    likely = problem.coordinates(likely_beams_of(problem.view, problem.floor, feasible @ problem.to_beam))
    weakest = likely[0]
    yield problem.settle(likely, assignment).z
    yield weakest
    yield feasible
    rng = np.random.default_rng(0)
    for index in count():
        if index >= _NEAR_STARTS and index % 3:
            yield meeting_floor(problem, _quiet_direction(problem, rng)[None], 0.0)[0]
            continue
        near = weakest if index % 4 == 2 else best
        other = rng.standard_normal(2 * len(best)).view(complex)
        other[0] = 0
        spread = (
            (0.3, 0.7, 1.5)[index % 3 if index < _NEAR_STARTS else index // 3 % 3]
            * np.linalg.norm(near)
            / (np.linalg.norm(other) + 1e-6)
        )
        yield near * (index % 2 or problem.aimed) + spread * other


def _quiet_direction(problem: Problem, rng: np.random.Generator) -> Complex:
    """Uniform in the echo that it causes. Narrow optima lie where the echo is weak, which few beams are."""
    powers, axes = np.linalg.eigh(problem.echo_forms.mean(0))
    return axes @ (rng.standard_normal(2 * problem.size).view(complex) / np.sqrt(1 + np.maximum(powers, 0)))


def meeting_floor(problem: Problem, zs: Complex, least_gain: float) -> Complex:
    """The beams with the power that meets the floor, within the budget and no less than `least_gain` of their own."""
    zs = zs.copy()
    _scale_each.unchecked(problem.view.batch, problem.floor, problem.to_beam, least_gain, zs)
    return zs


def toward_floor(problem: Problem, z: Complex) -> Complex:
    """The beam at full power, turned until it meets the floor or can sense no better."""
    beam = z @ problem.to_beam
    _raise(problem.view.batch, problem.floor * (1 + 1e-6), beam)
    return problem.coordinates(beam)


def loses_much(problem: Problem, point: Point, assignment: Assignment | None) -> bool:
    """Whether echo and clutter cost so much that beams which deal with them differently may do better."""
    return point.value < (1 - _COSTLY) * relaxed_values(problem, None if assignment is None else assignment[None])[0]


def neighbours(assignment: Assignment) -> Assignment:
    """One user moved, or two of different tiers swapped."""
    flips = np.eye(len(assignment), dtype=bool)
    swaps = flips[assignment][:, None] | flips[~assignment][None]
    return assignment ^ np.concatenate([flips, swaps.reshape(-1, len(assignment))])


@entry
def _raise(batch: Batch, floor: float, beam: Complex) -> None:
    copy(batch.block.work.beam, beam)
    raise_sinr(batch.block.system, slot_at(batch, 0), floor, -math.inf, batch.block.work, beam)


@entry
def _scale_each(batch: Batch, floor: float, to_beam: Complex, least_gain: float, zs: Complex) -> None:
    system, slot, work = batch.block.system, slot_at(batch, 0), batch.block.work
    for i in range(len(zs)):
        combine(zs[i], to_beam, work.beam)
        gain = max(least_power_w(system, slot, work.beam, floor, work) * (1 + 1e-9), least_gain)
        scale(zs[i], math.sqrt(min(gain, 1 / (norm2(zs[i]) + TINY))))
