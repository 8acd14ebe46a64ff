"""The convex problem that bounds the rate over a part of all decisions.

zzᴴ becomes any positive semidefinite matrix, in which each of the problem's forms is linear. The sensing threshold is
then a cone, clutter included. In its own part of the band, a user's rate is its echo-free rate + log(1 + leftover) −
log(1 + echo). Only the last term is not concave, and a chord replaces it over an interval of echo powers.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from baselines.solvers.convex import optimal_value, run
from baselines.solvers.forms import Forms, n_forms, named_forms
from baselines.solvers.problem import SlotProblem
from jcsmc_gym.physics.access import PERFECT_SIC
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.links import leftover_rows
from jcsmc_gym.physics.state import slot_at

_BS = 0  # the rows of arrays over the tiers
_CLOUD = 1
_NATS_PER_BIT = np.log(2)
_WEAK_LINK_BITS = 1e-4  # in bit/s/Hz
_SUM_PRIORITY = 3  # single rates can often be traded among users, so a sum's excess counts for more
_EXACT = 1e-6  # a piece that overstates no rate by more is not split
_CLEARLY_IN_BOTH = 1e-4  # a user with this much gain at both tiers is split by tier first
_SOLVER_MARGIN = 1 + 1e-6  # Clarabel solves to 1e-8


class Piece(NamedTuple):
    """A part of all decisions, over which one convex problem gives a bound."""

    low: Real  # (n_users,), limits of 1 + each user's echo power
    high: Real
    tiers: Real  # (2, n_users), 1 where a user may use the base station and the cloud

    def cut(self, user: int, echo: float) -> list["Piece"]:
        """Split one user's interval near `echo`, but not near its ends."""
        low = self.low[user]
        ratio = self.high[user] / low
        middle = np.clip(echo, low * ratio**0.2, low * ratio**0.8)
        lower_half = self._replace(high=_with(self.high, user, middle))
        upper_half = self._replace(low=_with(self.low, user, middle))
        return [lower_half, upper_half]

    def cut_widest(self) -> list["Piece"]:
        user = int(np.argmax(self.high / self.low))
        return self.cut(user, np.inf)

    def cut_tiers(self, user: int) -> list["Piece"]:
        """Split into the piece in which a user may not use the base station, and that without the cloud."""
        return [self._replace(tiers=_with(self.tiers, (tier, user), 0)) for tier in (_BS, _CLOUD)]


class _Sums(NamedTuple):
    """For each user k, a set of users whose sum rate depends only on k's leftover and on one user's echo."""

    members: Real  # (K, K), 1 for the users in each set
    last: Indices  # (K,), the user whose echo counts

    @classmethod
    def of(cls, problem: SlotProblem) -> "_Sums":
        """Under perfect SIC, the rates of user k and of all after it telescope. Otherwise each user stands alone."""
        system = problem.batch.arrays.block.system
        if system.access.pattern != PERFECT_SIC:
            return cls(np.eye(problem.n_users), np.arange(problem.n_users))
        slot = slot_at(problem.batch.arrays, 0)
        _, not_yet_cancelled = leftover_rows(system, slot)
        return cls(not_yet_cancelled, np.full(problem.n_users, slot.order[-1]))


class Relaxation:
    """The convex problem of a piece. A user's rate is in nats for each Hz of its own part of the band."""

    def __init__(self, size: int, n_users: int) -> None:
        lifted = cp.Variable((2 * size, 2 * size), PSD=True)  # of the beam's real and imaginary parts
        values = cp.Variable(n_forms(n_users))
        self._rates = cp.Variable((2, n_users), nonneg=True)  # at each tier, in units of the most that it can give
        self._nats = cp.Variable(n_users)
        logs = cp.Variable(n_users)
        cubes = cp.Variable(n_users)
        # Outside its interval a chord only understates the rate, so the interval need not be imposed. With
        # rates allowed to be negative, at a cost, no piece is empty, which the solver would often fail to prove.
        deficits = cp.Variable(n_users, nonneg=True)

        # These depend only on the slot.
        self._gains = cp.Parameter((2, n_users))
        self._uplink_nats = cp.Parameter(2)  # in one unit of each tier's rate
        self._link_nats = cp.Parameter()  # in one unit of the cloud's rate
        self._link_top = cp.Parameter()
        self._deficit_cost = cp.Parameter()
        self._cpu_costs = cp.Parameter(n_users)
        self._cap_nats = cp.Parameter(n_users)
        self._echo_free_nats = cp.Parameter(n_users)
        self._members = cp.Parameter((n_users, n_users))
        # These depend on the piece.
        self._forms = cp.Parameter((n_forms(n_users), 2 * size**2 + 1))
        self._tiers = cp.Parameter((2, n_users))
        self._slopes = cp.Parameter(n_users)
        self._tops = cp.Parameter(n_users)
        self._sum_slopes = cp.Parameter((n_users, n_users))
        self._sum_tops = cp.Parameter(n_users)

        real = lifted[:size, :size] + lifted[size:, size:]
        imaginary = lifted[:size, size:] - lifted[size:, :size]
        entries = cp.hstack([cp.vec(real, order="C"), cp.vec(imaginary, order="C"), np.ones(1)])
        form = named_forms(values, n_users)  # with the noise or the threshold, and scaled, as `_set_forms` says
        self._leftover = form.leftover
        self._echo = form.echo
        sent_nats = self._uplink_nats[_BS] * self._rates[_BS] + self._uplink_nats[_CLOUD] * self._rates[_CLOUD]
        sensing_cone = cp.hstack([2 * form.cross_real, 2 * form.cross_imaginary, form.target - form.clutter])
        constraints = [
            values == self._forms @ entries,
            self._nats + deficits == sent_nats,
            logs <= cp.log(form.leftover),
            self._nats <= self._tops + logs - cp.multiply(self._slopes, form.echo),
            self._members @ self._nats <= self._sum_tops + logs - self._sum_slopes @ form.echo,
            self._nats <= self._echo_free_nats + form.leftover - form.echo,  # tight if little echo passes the filter
            self._nats <= self._cap_nats,
            self._link_nats * cp.sum(self._rates[_CLOUD]) <= self._link_top + cp.log(form.cloud),
            cp.SOC(form.target + form.clutter, sensing_cone),  # |cross|² ≤ target·clutter
            cp.power(self._rates[_BS], 3) <= cubes,
            cp.trace(lifted) + self._cpu_costs @ cubes <= 1,
            self._rates <= self._tiers,
        ]
        objective = cp.sum(cp.multiply(self._gains, self._rates)) - self._deficit_cost * cp.sum(deficits)
        self._program = cp.Problem(cp.Maximize(objective), constraints)

    def set_slot(self, problem: SlotProblem, unit: float) -> None:
        """Start on a slot, whose values are of the order of `unit`."""
        self._problem = problem
        self._unit = unit
        self._sums = _Sums.of(problem)
        own_nats_per_bit = _NATS_PER_BIT / problem.band_share
        scales = np.array([problem.bs_scale, problem.cloud_scale])
        self._gains.value = np.outer(scales / unit, problem.weights)
        self._uplink_nats.value = own_nats_per_bit * scales
        self._link_nats.value = _NATS_PER_BIT * problem.cloud_scale
        self._link_top.value = _link_top(problem)
        self._deficit_cost.value = 2 / unit  # more than a nat can gain
        self._cpu_costs.value = problem.cpu_cost * problem.bs_scale**3
        self._cap_nats.value = own_nats_per_bit * problem.cap_bits
        self._echo_free_nats.value = own_nats_per_bit * problem.echo_free_bits
        self._members.value = self._sums.members

    def solve(self, piece: Piece) -> float | None:
        """The piece's bound: -inf if it is empty, None if the solver cannot tell."""
        self._tiers.value = piece.tiers
        self._set_forms(piece)
        self._set_chords(piece)
        status = run(self._program)
        if status == cp.INFEASIBLE:
            return -np.inf
        if status != cp.OPTIMAL:
            return None
        return optimal_value(self._program) * self._unit * _SOLVER_MARGIN

    def split(self, piece: Piece, binary: bool) -> list[Piece]:
        """Two halves of the piece just solved, cut where it overstates a rate most; none if it is exact."""
        excess = self._excess_nats(piece)
        echo_is_exact = excess.max() < _EXACT
        if binary:
            in_both = np.min(_value(self._gains) * _value(self._rates), 0)  # each user's gain at its lesser tier
            most_in_both = in_both.max()
            if most_in_both > _CLEARLY_IN_BOTH or (echo_is_exact and most_in_both >= _EXACT):
                return piece.cut_tiers(int(in_both.argmax()))
        if echo_is_exact:
            return []
        user = int(excess.argmax())
        return piece.cut(user, self._echo.value[user] * piece.high[user])

    def _set_forms(self, piece: Piece) -> None:
        """Each form gets its constant, which is the noise or less the threshold, and is scaled to the order of 1."""
        problem = self._problem
        noise = np.ones(problem.n_users)
        constants = Forms(
            leftover=noise, echo=noise, cloud=1, clutter=1, target=-problem.lowest_sinr, cross_real=0, cross_imaginary=0
        )
        clutter_size = 1 + problem.forms.clutter.trace().real
        target_size = np.sqrt(problem.lowest_sinr * problem.best_sinr)
        cross_size = np.sqrt(clutter_size * target_size)
        sizes = Forms(
            leftover=piece.high,
            echo=piece.high,
            cloud=2**problem.link_bits,
            clutter=clutter_size,
            target=target_size,
            cross_real=cross_size,
            cross_imaginary=cross_size,
        )
        flat = problem.stacked_forms.reshape(len(problem.stacked_forms), -1)
        self._forms.value = np.column_stack([flat.real, -flat.imag, constants.stacked()]) / sizes.stacked()[:, None]

    def _set_chords(self, piece: Piece) -> None:
        """log(u) ≥ slope·(u − 1), where u is a user's scaled echo, from the lowest in the piece to 1."""
        members, last = self._sums
        lowest = piece.low / piece.high
        slopes = -np.log(lowest) / np.maximum(1 - lowest, 1e-300)
        echo_free_nats = _value(self._echo_free_nats)
        self._slopes.value = slopes
        self._tops.value = echo_free_nats + slopes
        self._sum_slopes.value = np.diag(slopes)[last]
        self._sum_tops.value = members @ echo_free_nats + np.log(piece.high / piece.high[last]) + slopes[last]

    def _excess_nats(self, piece: Piece) -> Real:
        """For each user's chord, by how much a rate or a sum that uses it exceeds what the relaxed beam allows."""
        members, last = self._sums
        log_echo = np.log(np.clip(self._echo.value, piece.low / piece.high, 1))
        log_leftover = np.log(np.maximum(self._leftover.value, 1e-300))
        over_echo_free = _value(self._nats) - _value(self._echo_free_nats)
        own_excess = over_echo_free + log_echo - log_leftover
        sum_excess = members @ over_echo_free + log_echo[last] - np.log(piece.high / piece.high[last]) - log_leftover

        excess = np.maximum(own_excess, 0)
        np.maximum.at(excess, last, _SUM_PRIORITY * sum_excess)
        return excess


def _link_top(problem: SlotProblem) -> float:
    """The cloud link's best rate in nats. The solver cannot resolve a weak link, so that one's constraint is lifted.

    Each user's rate is still at most the link's, so the bound rises by no more than K times that tiny rate.
    """
    if problem.link_bits < _WEAK_LINK_BITS:
        return 1.0
    return _NATS_PER_BIT * problem.link_bits


def _value(leaf: cp.Parameter | cp.Variable) -> Real:
    return np.asarray(leaf.value)


def _with(values: Real, index: int | tuple[int, int], value: float) -> Real:
    """A copy with one entry changed."""
    changed = values.copy()
    changed[index] = value
    return changed
