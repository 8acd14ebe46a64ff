"""Where local searches begin, over beams and over assignments."""

import math
from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from baselines.solvers.plane import relaxed_values
from baselines.solvers.problem import Assignment, Point, Problem
from baselines.solvers.search.heuristic import closed_form_beams_of
from baselines.solvers.search.structured_search import FIXED, FREE, improve
from jcsmc_gym.beamforming.best_sensing import raise_sinr
from jcsmc_gym.beamforming.threshold import least_power_w
from jcsmc_gym.compiling import entry
from jcsmc_gym.physics.algebra import TINY, Complex, combine, copy, norm2, scale
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import BatchArrays, scratch_of, slot_at

ROUGH = 1e-5  # a tolerance that is enough to tell local optima apart
MOST_NEIGHBOURS = 40  # of an assignment, that a local search tries
_TRIES = 150
_NEAR_STARTS = 3  # after these, most starts are far from the best beam
_SCREENED = (256, 16, 64, 1, 4)
COSTLY = 0.01  # a lost share at which beams that deal differently with echo and clutter may do better


def structured_start(problem: Problem, feasible: Complex, assignment: Assignment | None) -> Complex:
    """The end of a short search over the structured beam. It is no worse than `feasible`."""
    share = np.zeros(problem.n_users) if assignment is None else assignment
    decisions = DecisionBatch((feasible @ problem.to_beam)[None], np.array([share], float), np.empty(1))
    shares = FREE if assignment is None else FIXED
    improve(problem.batch, problem.objective, shares, _TRIES, decisions, problem.objective_weights)
    return problem.coordinates(decisions.beam[0])


def heuristic_starts(problem: Problem, feasible: Complex) -> Complex:
    """The heuristic's beams. The first is the weakest that meets the threshold."""
    return problem.coordinates(closed_form_beams_of(problem.batch, problem.threshold, feasible @ problem.to_beam))


def other_starts(
    problem: Problem,
    feasible: Complex,
    heuristic_beams: Complex,
    best: Complex,
    assignment: Assignment | None,
    n_far_first: int = 0,
) -> Iterator[Complex]:
    """The heuristic's best beam, the weakest and the strongest that meet the threshold, and fixed random ones."""
    yield problem.evaluate_beam(heuristic_beams, assignment).z
    rng = np.random.default_rng(0)
    near, far = _near_starts(problem, best, heuristic_beams[0], rng), _far_starts(problem, assignment, rng)
    yield from islice(far, n_far_first)
    yield from (heuristic_beams[0], feasible, *islice(near, _NEAR_STARTS))
    for source in cycle([far, far, far, near]):
        yield next(source)


def _near_starts(problem: Problem, best: Complex, weakest: Complex, rng: np.random.Generator) -> Iterator[Complex]:
    """Good beams, or their part on the target, with noise off the target."""
    centres = [best * problem.target_z, best, weakest * problem.target_z, best]
    for centre, spread in zip(cycle(centres), cycle([0.3, 0.7, 1.5])):
        noise = rng.standard_normal(2 * problem.size).view(complex)
        noise[0] = 0
        yield centre + noise * spread * np.linalg.norm(centre) / (np.linalg.norm(noise) + 1e-6)


def _far_starts(problem: Problem, assignment: Assignment | None, rng: np.random.Generator) -> Iterator[Complex]:
    """Each is the best of a few beams that just meet the threshold, in directions uniform in the echo that they cause.

    Narrow optima lie where the echo is weak, which it is for few directions.
    """
    powers, axes = np.linalg.eigh(problem.echo_forms.mean(0))
    for n_screened in cycle(_SCREENED):
        noise = rng.standard_normal((n_screened, 2 * problem.size)).view(complex)
        directions = (noise / np.sqrt(1 + np.maximum(powers, 0))) @ axes.T
        yield problem.evaluate_beam(meeting_threshold(problem, directions, 0.0), assignment).z


def meeting_threshold(problem: Problem, zs: Complex, least_gain: float) -> Complex:
    """The beams scaled to meet the threshold, within the budget and to at least `least_gain` of their power."""
    zs = zs.copy()
    _scale_each(problem.batch.arrays, problem.threshold, problem.to_beam, least_gain, zs)
    return zs


def toward_threshold(problem: Problem, z: Complex) -> Complex:
    """The beam at full power, turned until it meets the threshold or can sense no better."""
    beam = z @ problem.to_beam
    _raise(problem.batch.arrays, problem.threshold * (1 + 1e-6), beam)
    return problem.coordinates(beam)


def lost_share(problem: Problem, point: Point, assignment: Assignment | None) -> float:
    """About what echo and clutter cost, and so the most that another local optimum can gain."""
    relaxed = relaxed_values(problem, None if assignment is None else assignment[None])[0]
    return 1 - max(point.value, 0) / relaxed if relaxed > 0 else 0.0


def neighbours(assignment: Assignment) -> Assignment:
    """One user moved, or two of different tiers swapped."""
    flips = np.eye(len(assignment), dtype=bool)
    swaps = flips[assignment][:, None] | flips[~assignment][None]
    return assignment ^ np.concatenate([flips, swaps.reshape(-1, len(assignment))])


@entry
def _raise(arrays: BatchArrays, threshold: float, beam: Complex) -> None:
    copy(scratch_of(arrays).beam, beam)
    raise_sinr(arrays.block.system, slot_at(arrays, 0), threshold, -math.inf, scratch_of(arrays), beam)


@entry
def _scale_each(arrays: BatchArrays, threshold: float, to_beam: Complex, least_gain: float, zs: Complex) -> None:
    system, slot, scratch = arrays.block.system, slot_at(arrays, 0), scratch_of(arrays)
    for i in range(len(zs)):
        combine(zs[i], to_beam, scratch.beam)
        gain = max(least_power_w(system, slot, scratch.beam, threshold, scratch) * (1 + 1e-9), least_gain)
        scale(zs[i], math.sqrt(min(gain, 1 / (norm2(zs[i]) + TINY))))
