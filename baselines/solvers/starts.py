"""Where local searches begin, over beams and over assignments."""

import math
from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from baselines.solvers.plane import relaxed_values
from baselines.solvers.problem import Assignment, Point, SlotProblem
from baselines.solvers.search.heuristic import closed_form_beams_of
from baselines.solvers.search.structured_search import FIXED, FREE, improve
from jcsmc_gym.beamforming.best_sensing import raise_sinr
from jcsmc_gym.beamforming.threshold import least_power_w
from jcsmc_gym.compiling import entry
from jcsmc_gym.physics.algebra import TINY, Complex, combine, copy, norm2, scale
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import BatchArrays, scratch_of, slot_at

ROUGH_TOLERANCE = 1e-5  # enough to tell local optima apart
MOST_NEIGHBOURS = 40  # of an assignment, that a local search tries
COSTLY_LOSS = 0.01  # a `lost_share` at which beams that deal differently with echo and clutter may do better
_STRUCTURED_TRIES = 150
_NEAR_STARTS = 3  # after these, most starts are far from the best beam
_NEAR_SPREADS = (0.3, 0.7, 1.5)  # the norm of a near start's noise over that of its centre, in turn
_N_SCREENED = (256, 16, 64, 1, 4)  # the random beams of which a far start is the best, in turn


def structured_start(problem: SlotProblem, feasible: Complex, assignment: Assignment | None) -> Complex:
    """The end of a short search over the structured beam. It is no worse than `feasible`."""
    if assignment is None:
        share_mode = FREE
        bs_share = np.zeros((1, problem.n_users))
    else:
        share_mode = FIXED
        bs_share = np.array([assignment], float)
    beam = feasible @ problem.to_beam
    decisions = DecisionBatch(beam[None], bs_share, np.empty(1))
    improve(problem.batch, problem.objective, share_mode, _STRUCTURED_TRIES, decisions, problem.objective_weights)
    return problem.coordinates(decisions.beam[0])


def heuristic_starts(problem: SlotProblem, feasible: Complex) -> Complex:
    """The heuristic's beams. The first is the weakest that meets the threshold."""
    beams = closed_form_beams_of(problem.batch, problem.threshold, feasible @ problem.to_beam)
    return problem.coordinates(beams)


def other_starts(
    problem: SlotProblem,
    feasible: Complex,
    heuristic_beams: Complex,
    best: Complex,
    assignment: Assignment | None,
    n_far_first: int = 0,
) -> Iterator[Complex]:
    """The heuristic's best beam, the weakest and the strongest that meet the threshold, and fixed random ones."""
    yield problem.evaluate_beam(heuristic_beams, assignment).z
    weakest = heuristic_beams[0]
    rng = np.random.default_rng(0)
    near = _near_starts(problem, best, weakest, rng)
    far = _far_starts(problem, assignment, rng)
    yield from islice(far, n_far_first)
    yield weakest
    yield feasible
    yield from islice(near, _NEAR_STARTS)
    for source in cycle([far, far, far, near]):
        yield next(source)


def _near_starts(problem: SlotProblem, best: Complex, weakest: Complex, rng: np.random.Generator) -> Iterator[Complex]:
    """Good beams, or their part on the target, with noise off the target."""
    centres = [best * problem.target_z, best, weakest * problem.target_z, best]
    for centre, spread in zip(cycle(centres), cycle(_NEAR_SPREADS)):
        noise = rng.standard_normal(2 * problem.size).view(complex)
        noise[0] = 0
        yield centre + noise * spread * np.linalg.norm(centre) / (np.linalg.norm(noise) + 1e-6)


def _far_starts(problem: SlotProblem, assignment: Assignment | None, rng: np.random.Generator) -> Iterator[Complex]:
    """Each is the best of a few beams that just meet the threshold, in directions uniform in the echo that they cause.

    Narrow optima lie where the echo is weak, which it is for few directions.
    """
    echo_powers, axes = np.linalg.eigh(problem.forms.echo.mean(0))
    for n_screened in cycle(_N_SCREENED):
        noise = rng.standard_normal((n_screened, 2 * problem.size)).view(complex)
        directions = (noise / np.sqrt(1 + np.maximum(echo_powers, 0))) @ axes.T
        beams = meeting_threshold(problem, directions, least_gain=0.0)
        yield problem.evaluate_beam(beams, assignment).z


def meeting_threshold(problem: SlotProblem, zs: Complex, least_gain: float) -> Complex:
    """The beams scaled to meet the threshold, within the budget and to at least `least_gain` of their power."""
    zs = zs.copy()
    _scale_each(problem.batch.arrays, problem.threshold, problem.to_beam, least_gain, zs)
    return zs


def toward_threshold(problem: SlotProblem, z: Complex) -> Complex:
    """The beam at full power, turned until it meets the threshold or can sense no better."""
    beam = z @ problem.to_beam
    _raise_sinr(problem.batch.arrays, problem.threshold * (1 + 1e-6), beam)
    return problem.coordinates(beam)


def lost_share(problem: SlotProblem, point: Point, assignment: Assignment | None) -> float:
    """About the share of the value that echo and clutter cost, and so the most that another local optimum can gain."""
    assignments = None if assignment is None else assignment[None]
    relaxed_value = relaxed_values(problem, assignments)[0]
    if relaxed_value > 0:
        return 1 - max(point.value, 0) / relaxed_value
    return 0.0


def neighbours(assignment: Assignment) -> Assignment:
    """The assignments, as rows, in which one user has moved or two of different tiers have swapped."""
    n_users = len(assignment)
    one_moves = np.eye(n_users, dtype=bool)
    from_bs = one_moves[assignment]
    from_cloud = one_moves[~assignment]
    two_swap = (from_bs[:, None] | from_cloud[None]).reshape(-1, n_users)
    return assignment ^ np.concatenate([one_moves, two_swap])


@entry
def _raise_sinr(arrays: BatchArrays, threshold: float, beam: Complex) -> None:
    scratch = scratch_of(arrays)
    copy(scratch.beam, beam)
    raise_sinr(arrays.block.system, slot_at(arrays, 0), threshold, -math.inf, scratch, beam)


@entry
def _scale_each(arrays: BatchArrays, threshold: float, to_beam: Complex, least_gain: float, zs: Complex) -> None:
    system = arrays.block.system
    slot = slot_at(arrays, 0)
    scratch = scratch_of(arrays)
    for i in range(len(zs)):
        combine(zs[i], to_beam, scratch.beam)
        needed_gain = least_power_w(system, slot, scratch.beam, threshold, scratch) * (1 + 1e-9)
        most_gain = 1 / (norm2(zs[i]) + TINY)
        gain = min(max(needed_gain, least_gain), most_gain)
        scale(zs[i], math.sqrt(gain))
