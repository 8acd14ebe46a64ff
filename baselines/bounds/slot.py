"""An upper bound on every decision's rate: a semidefinite relaxation, tightened by branching.

zzᴴ becomes any positive semidefinite matrix, in which each of the problem's forms is linear. The sensing
threshold is then a cone, clutter included. A user's rate is log(1 + residual) − log(1 + echo), and only the
second term is not concave: a chord replaces it over an interval of echo powers. Splitting the intervals,
and for binary offloading the users' tiers, covers all decisions with ever tighter convex pieces.
"""

import heapq
import itertools
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from baselines.solvers.convex import compiled, optimal_value, run
from baselines.solvers.problem import SlotProblem
from jcsmc_gym.beamforming.best_sensing import feasible_beams
from jcsmc_gym.physics.algebra import Real

CLOSE_ENOUGH = 1e-4  # of the known value
_WEAK_LINK_BITS = 1e-4  # in bit/s/Hz
_SUM_PRIORITY = 3
_EXACT = 1e-6  # a piece that overstates no rate by more is not split
_CLEARLY_IN_BOTH = 1e-4  # a user with this much gain at both tiers is split by tier first
_SOLVER_MARGIN = 1 + 1e-6  # Clarabel solves to 1e-8


class _Piece(NamedTuple):
    """A part of all decisions, over which one convex problem gives a bound."""

    low: Real  # (n_users,), limits of 1 + each user's echo power
    high: Real
    tiers: Real  # (2, n_users), 1 where a user may use the base station and the cloud

    def cut(self, user: int, echo: float) -> list["_Piece"]:
        """Split one user's interval near `echo`, but not near its ends."""
        low = self.low[user]
        ratio = self.high[user] / low
        middle = np.clip(echo, low * ratio**0.2, low * ratio**0.8)
        lower_half = self._replace(high=_with(self.high, user, middle))
        upper_half = self._replace(low=_with(self.low, user, middle))
        return [lower_half, upper_half]

    def cut_widest(self) -> list["_Piece"]:
        user = int(np.argmax(self.high / self.low))
        return self.cut(user, np.inf)

    def cut_tiers(self, user: int) -> list["_Piece"]:
        """Split into the piece in which a user may not use the base station, and that without the cloud."""
        return [self._replace(tiers=_with(self.tiers, (tier, user), 0)) for tier in (0, 1)]


class _Bounded(NamedTuple):
    """A piece that has been solved. On a heap, the one with the highest bound comes first, and then the oldest."""

    negative_bound: float
    serial_number: int
    halves: list[_Piece]  # none if the bound is exact


class _Relaxation:
    """The convex problem of a piece."""

    def __init__(self, size: int, n_users: int) -> None:
        k = n_users
        lifted = cp.Variable((2 * size, 2 * size), PSD=True)  # of the beam's real and imaginary parts
        real, imaginary = (lifted[:size, :size] + lifted[size:, size:], lifted[:size, size:] - lifted[size:, :size])
        entries = cp.hstack([cp.vec(real, order="C"), cp.vec(imaginary, order="C"), np.ones(1)])
        self._forms, values = cp.Parameter((2 * k + 5, 2 * size**2 + 1)), cp.Variable(2 * k + 5)
        self._residual: Any = values[:k]
        self._echo: Any = values[k : 2 * k]
        link, clutter, target, cross = values[-5], values[-4], values[-3], values[-2:]
        self._rates: Any = cp.Variable((2, k), nonneg=True)
        self._gains, self._tiers, self._scales = cp.Parameter((2, k)), cp.Parameter((2, k)), cp.Parameter(4)
        self._limits, self._cpu_costs = cp.Parameter((4, k)), cp.Parameter(k)
        self._sets, self._slopes = cp.Parameter((k, k)), cp.Parameter((2 * k, k))
        cap, echo_free, tops, set_tops = (self._limits[row] for row in range(4))

        nats, logs, cubes = cp.Variable(k), cp.Variable(k), cp.Variable(k)
        self._nats = nats
        # Outside its interval a chord only understates the rate, so the interval need not be imposed. With
        # rates allowed to be negative, at a cost, no piece is empty, which the solver would often fail to prove.
        deficits = cp.Variable(k, nonneg=True)
        # Under NOMA the rates of the last users decoded telescope, so that their sum needs one chord only.
        chords = cp.hstack([nats - logs - tops, self._sets @ nats - logs - set_tops]) + self._slopes @ self._echo <= 0
        constraints = [
            values == self._forms @ entries,
            nats + deficits == self._scales[0] * self._rates[0] + self._scales[1] * self._rates[1],
            logs <= cp.log(self._residual),
            chords,
            nats <= echo_free + self._residual - self._echo,  # tight where little echo passes the filter
            nats <= cap,
            self._scales[1] * cp.sum(self._rates[1]) <= self._scales[2] + cp.log(link),
            cp.SOC(target + clutter, cp.hstack([2 * cross, target - clutter])),
            cp.power(self._rates[0], 3) <= cubes,
            cp.trace(lifted) + self._cpu_costs @ cubes <= 1,
            self._rates <= self._tiers,
        ]
        objective = cp.sum(cp.multiply(self._gains, self._rates)) - self._scales[3] * cp.sum(deficits)
        self._program = cp.Problem(cp.Maximize(objective), constraints)

    def solve(self, problem: SlotProblem, piece: _Piece, unit: float) -> float | None:
        """The piece's bound: -inf if it is empty, None if the solver cannot tell."""
        k, ln2 = problem.n_users, np.log(2)
        sensing = [1 + problem.clutter_form.trace().real, np.sqrt(problem.lowest_sinr * problem.best_sinr)]
        cross = [np.sqrt(np.prod(sensing))] * 2
        sizes = np.concatenate([piece.high, piece.high, [2**problem.link_bits], sensing, cross])
        constants = np.concatenate([np.ones(2 * k + 2), [-problem.lowest_sinr, 0, 0]])
        flat = problem.forms.reshape(len(sizes), -1)
        self._forms.value = np.column_stack([flat.real, -flat.imag, constants]) / sizes[:, None]
        scales = np.array([problem.bs_scale, problem.cloud_scale])
        self._gains.value, self._tiers.value = np.outer(scales / unit, problem.weights), piece.tiers
        self._cpu_costs.value = problem.cpu_cost * problem.bs_scale**3
        self._scales.value = [
            *(ln2 * scales),
            _link_top(problem),
            2 / unit,  # more than a nat can gain
        ]

        low, echo_free = piece.low / piece.high, ln2 * problem.echo_free_bits
        slopes = -np.log(low) / np.maximum(1 - low, 1e-300)  # log(u) ≥ slope·(u − 1) on [low, 1]
        sets = problem.remaining if problem.scenario.access == "noma" else np.eye(k)
        last = np.full(k, sets.sum(1).argmin()) if problem.scenario.access == "noma" else np.arange(k)
        set_tops = sets @ echo_free + np.log(piece.high / piece.high[last]) + slopes[last]
        self._limits.value = np.array([ln2 * problem.cap_bits, echo_free, echo_free + slopes, set_tops])
        uses = np.vstack([np.eye(k), np.eye(k)[last]])
        self._sets.value, self._slopes.value = sets, uses * slopes

        status = run(self._program)
        if status == cp.INFEASIBLE:
            return -np.inf
        if status != cp.OPTIMAL:
            return None
        # By how much each rate, and each telescoped sum, exceeds what the relaxed beam really allows.
        echo, reach = np.log(np.clip(self._echo.value, low, 1)), np.log(np.maximum(self._residual.value, 1e-300))
        nats = self._nats.value - echo_free
        excess = np.concatenate([nats + echo, sets @ nats + echo[last] - np.log(piece.high / piece.high[last])])
        # Single rates can often be traded among users, so a sum's excess counts for more.
        self._excess = (uses * ((excess - np.tile(reach, 2)) * np.repeat([1, _SUM_PRIORITY], k))[:, None]).max(0)
        return optimal_value(self._program) * unit * _SOLVER_MARGIN

    def split(self, piece: _Piece, binary: bool) -> list[_Piece]:
        """Two halves of the piece just solved, cut where it overstates a rate most; none if it is exact."""
        echo_is_exact = self._excess.max() < _EXACT
        if binary:
            in_both = np.min(self._gains.value * self._rates.value, 0)  # each user's gain at its lesser tier
            most_in_both = in_both.max()
            if most_in_both > _CLEARLY_IN_BOTH or (echo_is_exact and most_in_both >= _EXACT):
                return piece.cut_tiers(int(in_both.argmax()))
        if echo_is_exact:
            return []
        user = int(self._excess.argmax())
        return piece.cut(user, self._echo.value[user] * piece.high[user])


def bound(problem: SlotProblem, binary: bool, known_value: float, max_pieces: int) -> float:
    """Branch until the bound is within 0.01% of a value known to be reachable, or the pieces run out."""
    if known_value == 0 and _highest_sinr(problem) < problem.lowest_sinr:
        return 0.0
    relaxation = compiled(_Relaxation, problem.size, problem.n_users)
    unit = max(known_value, problem.bs_scale, problem.cloud_scale)
    heap: list[_Bounded] = []
    serial_numbers = itertools.count()

    def add(piece: _Piece, parents_bound: float) -> None:
        value = relaxation.solve(problem, piece, unit)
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


def _all_decisions(problem: SlotProblem) -> _Piece:
    """The first piece, with every echo power that a beam can cause and both tiers for each user."""
    strongest_echoes = np.maximum(np.linalg.eigvalsh(problem.echo_forms)[:, -1], 0)
    k = problem.n_users
    return _Piece(low=np.ones(k), high=1 + 1e-9 + strongest_echoes, tiers=np.ones((2, k)))


def _ceiling(problem: SlotProblem) -> float:
    """A bound that needs no solver: each user has an uplink without echo, and both tiers to itself."""
    most_bits = np.minimum(problem.cap_bits, problem.bs_scale + problem.cloud_scale)
    return problem.weights @ most_bits * (1 + 1e-12)


def _link_top(problem: SlotProblem) -> float:
    """The cloud link's best rate in nats. The solver cannot resolve a weak link, so that one's constraint is lifted.

    Each user's rate is still at most the link's, so the bound rises by no more than K times that tiny rate.
    """
    if problem.link_bits < _WEAK_LINK_BITS:
        return 1.0
    return np.log(2) * problem.link_bits


def _highest_sinr(problem: SlotProblem) -> float:
    """A limit on the sensing SINR, which is min over μ of ‖(H_s − μH_c)z‖² + |μ|². Any one μ gives a limit."""
    best_sensing_beams, _ = feasible_beams(problem.batch, np.inf)
    z = problem.coordinates(best_sensing_beams[0])
    mu = np.conj(z.conj() @ problem.cross_form @ z) / (1 + abs(z.conj() @ problem.clutter_form @ z))
    cross = mu * problem.cross_form
    form = problem.target_form - cross - cross.conj().T + abs(mu) ** 2 * problem.clutter_form
    return float(np.linalg.eigvalsh(form)[-1] + abs(mu) ** 2)


def _with(values: Real, index: int | tuple[int, int], value: float) -> Real:
    """A copy with one entry changed."""
    changed = values.copy()
    changed[index] = value
    return changed
