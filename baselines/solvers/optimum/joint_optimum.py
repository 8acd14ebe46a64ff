"""`optimum` with power control. Its local optima differ mostly in which users are silent, so it searches such sets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.solvers.optimum.joint_sqp import JointSqp
from baselines.solvers.optimum.multistart import solve_optimum
from baselines.solvers.problem import Point, Problem, SearchResult, SolverResult
from baselines.solvers.search.heuristic import heuristic
from baselines.solvers.search.power_search import at_shares, search_powers
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.state import SlotBatch

_SILENT = 1e-4  # of a user's highest power
_GAIN = 2e-5  # of the value; less is not worth another step
_ROUGH, _FINE = 1e-5, 1e-9  # tolerances of a local search
_N_BINARY = 4  # the best partial optima from whose powers a binary one is sought


class _Found(NamedTuple):
    point: Point
    power_shares: Real  # of each user's highest power


def joint_optimum(
    make_problem: Callable[[SlotBatch], Problem], batch: SlotBatch, binary: bool, starts: int
) -> SolverResult:
    """It is never worse than `optimum` at full power, nor than `optimum` at the powers of the outer search."""
    search, objective = _JointSearch(make_problem, batch, starts), make_problem(batch).objective
    at_full_power = search.at_fixed_powers(np.ones(batch.scenario.n_users), binary)
    searched = search.at_fixed_powers(search_powers(batch, objective, binary), binary)
    found = search.partial_optima([at_full_power, searched])
    if binary:
        own = [search.at_fixed_powers(each.power_shares, binary) for each in found[:_N_BINARY]]
        found = [search.refined(each, binary) for each in [at_full_power, searched, *own]]
    best = max(found, key=_value)
    # The search over beamformers and tiers has more starts than the joint one, and may still gain at these powers.
    best = search.refined(max(best, search.at_fixed_powers(best.power_shares, binary), key=_value), binary)
    return search.result(best if _gains(best, at_full_power) else at_full_power, binary)


class _JointSearch:
    def __init__(self, make_problem: Callable[[SlotBatch], Problem], batch: SlotBatch, starts: int) -> None:
        self._make_problem, self._batch, self._starts = make_problem, batch, starts
        self._sqp, self._n_users = JointSqp(make_problem(batch)), batch.scenario.n_users
        self._iterations = 0

    def at_fixed_powers(self, shares: Real, binary: bool) -> _Found:
        problem = self._problem(shares)
        decisions = solve_optimum(problem, binary, self._starts).decisions
        return _Found(problem.evaluate_beam(problem.coordinates(decisions.beam[0]), decisions.bs_share[0]), shares)

    def partial_optima(self, starts: list[_Found]) -> list[_Found]:
        """A local optimum for each set of silent users that was reached, with the best first."""
        found = [self.refined(start, False, _ROUGH) for start in starts]
        tried = {_silent(each.power_shares) for each in found}
        while True:
            best = max(found, key=_value)
            for shares in _neighbours(best.power_shares):
                if _silent(shares) not in tried:
                    tried.add(_silent(shares))
                    found.append(self._from_powers(shares))
            if not _gains(max(found, key=_value), best):
                best_of_each = {_silent(each.power_shares): each for each in sorted(found, key=_value)}
                return sorted(best_of_each.values(), key=_value, reverse=True)

    def refined(self, start: _Found, binary: bool, tolerance: float = _FINE) -> _Found:
        """The local optimum in all variables. Its value is computed by the kernels."""
        assignment = start.point.bs_share > 0.5 if binary else None
        found, iterations = self._sqp.solve_from(start.point, start.power_shares, assignment, tolerance)
        self._iterations += iterations
        point = self._problem(found.power_shares).evaluate_rates(found.z, found.bs_bits, found.cloud_bits, assignment)
        return max(_Found(point, found.power_shares), start, key=_value)

    def result(self, best: _Found, binary: bool) -> SolverResult:
        if best.point.value > -np.inf:
            problem = self._problem(best.power_shares)
            found = problem.to_result(SearchResult(best.point, iterations=self._iterations))
        else:  # under SDMA, silent users give the highest sensing SINR
            problem = self._problem(np.full(self._n_users, float(self._batch.scenario.access == "noma")))
            found = solve_optimum(problem, binary, self._starts)
        return found._replace(controls={USER_POWER: problem.batch.details[USER_POWER]})

    def _from_powers(self, shares: Real) -> _Found:
        problem = self._problem(shares)
        beam = heuristic(problem.batch, problem.objective, binary=False)[0].beam[0]
        return self.refined(_Found(problem.evaluate_beam(problem.coordinates(beam)), shares), False, _ROUGH)

    def _problem(self, shares: Real) -> Problem:
        return self._make_problem(at_shares(self._batch, shares))


def _neighbours(shares: Real) -> Real:
    """One user falls silent or starts to send. Or all send at a common power, except one."""
    sending, each = shares >= _SILENT, np.eye(len(shares), dtype=bool)
    usual = float(np.median(shares[sending])) if sending.any() else 1.0
    return np.vstack([np.where(each, usual * ~sending, shares), usual * ~each])


def _silent(shares: Real) -> bytes:
    return (shares < _SILENT).tobytes()


def _value(found: _Found) -> float:
    return found.point.value


def _gains(found: _Found, other: _Found) -> bool:
    before = other.point.value
    return found.point.value > before + (_GAIN * abs(before) if before > -np.inf else 0)
