"""An upper bound on every decision's rate in a slot: a semidefinite relaxation, tightened by branching.

Splitting the intervals of the users' echo powers, and for binary offloading the users' tiers, covers all decisions with
ever tighter convex pieces. relaxation.py bounds each piece.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from baselines.bounds.relaxation import Piece, Relaxation
from baselines.solvers.convex import compiled
from baselines.solvers.problem import SlotProblem
from jcsmc_gym.beamforming.best_sensing import feasible_beams

CLOSE_ENOUGH = 1e-4  # of the known value


class _Bounded(NamedTuple):
    """A piece that has been solved. On a heap, the one with the highest bound comes first, and then the oldest."""

    negative_bound: float
    serial_number: int
    halves: list[Piece]  # none if the bound is exact


def bound(problem: SlotProblem, binary: bool, known_value: float, max_pieces: int) -> float:
    """Branch until the bound is within 0.01% of a value known to be reachable, or the pieces run out."""
    if known_value == 0 and _highest_sinr(problem) < problem.lowest_sinr:
        return 0.0
    relaxation = compiled(Relaxation, problem.size, problem.n_users)
    relaxation.set_slot(problem, unit=max(known_value, problem.bs_scale, problem.cloud_scale))
    heap: list[_Bounded] = []
    serial_numbers = itertools.count()

    def add(piece: Piece, parents_bound: float) -> None:
        value = relaxation.solve(piece)
        if value is None:  # there is no solution to cut at
            heapq.heappush(heap, _Bounded(-parents_bound, next(serial_numbers), piece.cut_widest()))
        elif value > -np.inf:
            own_bound = min(value, parents_bound)
            heapq.heappush(heap, _Bounded(-own_bound, next(serial_numbers), relaxation.split(piece, binary)))

    add(_all_decisions(problem), _ceiling(problem))
    for _ in range((max_pieces - 1) // 2):
        if not heap:
            break
        highest = heap[0]
        highest_bound = -highest.negative_bound
        if not highest.halves or highest_bound <= known_value * (1 + CLOSE_ENOUGH):
            break
        heapq.heappop(heap)
        for half in highest.halves:
            add(half, highest_bound)

    if not heap:  # every piece was empty
        return 0.0
    return max(float(-heap[0].negative_bound), 0.0)


def _all_decisions(problem: SlotProblem) -> Piece:
    """The first piece, with every echo power that a beam can cause and both tiers for each user."""
    strongest_echoes = np.maximum(np.linalg.eigvalsh(problem.forms.echo)[:, -1], 0)
    k = problem.n_users
    return Piece(low=np.ones(k), high=1 + 1e-9 + strongest_echoes, tiers=np.ones((2, k)))


def _ceiling(problem: SlotProblem) -> float:
    """A bound that needs no solver: each user has an uplink without echo, and both tiers to itself."""
    most_bits = np.minimum(problem.cap_bits, problem.bs_scale + problem.cloud_scale)
    return problem.weights @ most_bits * (1 + 1e-12)


def _highest_sinr(problem: SlotProblem) -> float:
    """A limit on the sensing SINR, which is min over μ of ‖(H_s − μH_c)z‖² + |μ|². Any one μ gives a limit."""
    best_sensing_beams, _ = feasible_beams(problem.batch, np.inf)
    z = problem.coordinates(best_sensing_beams[0])
    cross_at_z = z.conj() @ problem.cross_form @ z
    clutter_at_z = abs(z.conj() @ problem.forms.clutter @ z)
    mu = np.conj(cross_at_z) / (1 + clutter_at_z)
    cross = mu * problem.cross_form
    form = problem.forms.target - cross - cross.conj().T + abs(mu) ** 2 * problem.forms.clutter
    return float(np.linalg.eigvalsh(form)[-1] + abs(mu) ** 2)
