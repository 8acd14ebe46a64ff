"""`optimum` with power control. Its local optima differ mostly in which users are silent, so it searches such sets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.solvers.optimum.joint_sqp import JointSqp
from baselines.solvers.optimum.multistart import solve_optimum
from baselines.solvers.problem import Point, SearchResult, SlotProblem, SolverResult
from baselines.solvers.search.heuristic import heuristic
from baselines.solvers.search.power_search import at_shares, search_powers
from jcsmc_gym.physics.access import Access
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.state import SlotBatch

_SILENT = 1e-4  # of a user's highest power
_GAIN = 2e-5  # of the value; less is not worth another step
_ROUGH_TOLERANCE = 1e-5  # of a local search
_FINE_TOLERANCE = 1e-9
_N_BINARY = 4  # the best partial optima from whose powers a binary one is sought


class _Found(NamedTuple):
    point: Point
    power_shares: Real  # of each user's highest power


def joint_optimum(
    make_problem: Callable[[SlotBatch], SlotProblem], batch: SlotBatch, binary: bool, starts: int
) -> SolverResult:
    """The best powers and decision. They are no worse than `optimum` at full power or at those of `search_powers`."""
    search = _JointSearch(make_problem, batch, starts)
    at_full_power = search.at_fixed_powers(np.ones(batch.scenario.n_users), binary)
    searched_shares = search_powers(batch, make_problem(batch).objective, binary)
    at_searched_powers = search.at_fixed_powers(searched_shares, binary)
    partial_optima = search.partial_optima([at_full_power, at_searched_powers])

    if binary:
        binary_starts = [at_full_power, at_searched_powers]
        for optimum in partial_optima[:_N_BINARY]:
            binary_starts.append(search.at_fixed_powers(optimum.power_shares, binary))
        best = max((search.refined(start, binary) for start in binary_starts), key=_value)
    else:
        best = max(partial_optima, key=_value)

    # The search over beamformers and tiers has more starts than the joint one, and may still gain at these powers.
    at_best_powers = search.at_fixed_powers(best.power_shares, binary)
    best = search.refined(max(best, at_best_powers, key=_value), binary)
    if _gains(best, at_full_power):
        return search.result(best, binary)
    return search.result(at_full_power, binary)


class _JointSearch:
    """Local searches on one slot. Powers are given as shares of each user's highest one."""

    def __init__(self, make_problem: Callable[[SlotBatch], SlotProblem], batch: SlotBatch, starts: int) -> None:
        self._make_problem = make_problem
        self._batch = batch
        self._starts = starts
        self._sqp = JointSqp(make_problem(batch))
        self._iterations = 0

    def at_fixed_powers(self, shares: Real, binary: bool) -> _Found:
        """The result of `optimum` without power control, at these powers."""
        problem = self._problem_at(shares)
        decisions = solve_optimum(problem, binary, self._starts).decisions
        z = problem.coordinates(decisions.beam[0])
        return _Found(problem.evaluate_beam(z, decisions.bs_share[0]), shares)

    def partial_optima(self, starts: list[_Found]) -> list[_Found]:
        """A local optimum for each set of silent users that was reached, with the best first."""
        found = [self.refined(start, binary=False, tolerance=_ROUGH_TOLERANCE) for start in starts]
        tried = {_silent_set(each.power_shares) for each in found}
        while True:
            centre = max(found, key=_value)
            for shares in _neighbours(centre.power_shares):
                if _silent_set(shares) not in tried:
                    tried.add(_silent_set(shares))
                    found.append(self._from_powers(shares))
            if not _gains(max(found, key=_value), centre):
                break

        worst_first = sorted(found, key=_value)  # so that the best of each set replaces the others
        best_of_each_set = {_silent_set(each.power_shares): each for each in worst_first}
        return sorted(best_of_each_set.values(), key=_value, reverse=True)

    def refined(self, start: _Found, binary: bool, tolerance: float = _FINE_TOLERANCE) -> _Found:
        """The local optimum in all variables. Its value is computed by the kernels."""
        assignment = start.point.assignment if binary else None
        found, iterations = self._sqp.solve_from(start.point, start.power_shares, assignment, tolerance)
        self._iterations += iterations
        problem = self._problem_at(found.power_shares)
        point = problem.evaluate_rates(found.z, found.bs_bits, found.cloud_bits, assignment)
        return max(_Found(point, found.power_shares), start, key=_value)

    def result(self, best: _Found, binary: bool) -> SolverResult:
        if best.point.value > -np.inf:
            problem = self._problem_at(best.power_shares)
            found = problem.to_result(SearchResult(best.point, iterations=self._iterations))
        else:
            problem = self._problem_at(self._shares_for_sensing())
            found = solve_optimum(problem, binary, self._starts)
        return found._replace(controls={USER_POWER: problem.batch.details[USER_POWER]})

    def _shares_for_sensing(self) -> Real:
        """The powers with the highest sensing SINR."""
        scenario = self._batch.scenario
        if Access.of(scenario).radar_hears_users:
            return np.zeros(scenario.n_users)
        return np.ones(scenario.n_users)

    def _from_powers(self, shares: Real) -> _Found:
        """A rough partial optimum, from the heuristic's beam at these powers."""
        problem = self._problem_at(shares)
        decisions, _ = heuristic(problem.batch, problem.objective, binary=False)
        point = problem.evaluate_beam(problem.coordinates(decisions.beam[0]))
        return self.refined(_Found(point, shares), binary=False, tolerance=_ROUGH_TOLERANCE)

    def _problem_at(self, shares: Real) -> SlotProblem:
        return self._make_problem(at_shares(self._batch, shares))


def _neighbours(shares: Real) -> Real:
    """Rows of powers in which one user falls silent or starts to send, or all but one send at a common power."""
    sends = shares >= _SILENT
    usual_share = 1.0
    if sends.any():
        usual_share = float(np.median(shares[sends]))
    is_changed = np.eye(len(shares), dtype=bool)
    switched_shares = np.where(sends, 0.0, usual_share)
    one_switches = np.where(is_changed, switched_shares, shares)
    all_but_one_send = np.where(is_changed, 0.0, usual_share)
    return np.vstack([one_switches, all_but_one_send])


def _silent_set(shares: Real) -> bytes:
    """Which users are silent, as a key."""
    return (shares < _SILENT).tobytes()


def _value(found: _Found) -> float:
    return found.point.value


def _gains(found: _Found, other: _Found) -> bool:
    """Whether the first is noticeably better."""
    before = _value(other)
    if before == -np.inf:
        return _value(found) > before
    return _value(found) > before + _GAIN * abs(before)
