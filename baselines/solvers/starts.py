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
from jcsmc_gym.system.algebra import Complex, copy
from jcsmc_gym.system.sensing import raise_sinr
from jcsmc_gym.system.slot import Choices
from jcsmc_gym.system.state import Batch, slot_at

_TRIES = 150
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
    """The heuristic's best beam, the weakest and the strongest that meet the floor, then fixed random turns."""
    likely = problem.coordinates(likely_beams_of(problem.view, problem.floor, feasible @ problem.to_beam))
    weakest = likely[0]
    yield problem.settle(likely, assignment).z
    yield weakest
    yield feasible
    rng = np.random.default_rng(0)
    for index in count():
        near = weakest if index % 4 == 2 else best
        other = rng.standard_normal(2 * len(best)).view(complex)
        other[0] = 0
        spread = (0.3, 0.7, 1.5)[index % 3] * np.linalg.norm(near) / (np.linalg.norm(other) + 1e-6)
        yield near * (index % 2 or problem.aimed) + spread * other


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
