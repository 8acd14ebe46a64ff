"""The reference of every score: SQP on the problem itself, from as many starts as the slot needs."""

import math
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from baselines.solvers.optimum.sqp import TOLERANCE, LocalOptimum, Sqp
from baselines.solvers.plane import relaxed_values
from baselines.solvers.problem import Assignment, SearchResult, SlotProblem, SolverResult, all_assignments, all_in_cloud
from baselines.solvers.starts import (
    COSTLY_LOSS,
    MOST_NEIGHBOURS,
    ROUGH_TOLERANCE,
    heuristic_starts,
    lost_share,
    neighbours,
    other_starts,
    structured_start,
)
from jcsmc_gym import limits
from jcsmc_gym.physics.algebra import Complex

STARTS = 11
_NEGLIGIBLE = 2e-5  # of the value
_USUAL_LOSS = 0.15  # the share of the value lost to echo and clutter; the more they cost, the more local optima

# The first start. With a large array the heuristic's beam is cheaper, and SLSQP ends sooner from it if it is good.
_LARGE_ARRAY = 32  # antennas
_SMALL_LOSS = 0.005

# More starts for one assignment.
_MOST_EFFORT = 3  # the factor by which their number may be above or below the usual one
_FAR_FIRST = 3  # starts far from the best beam that come early if the echo costs anything
_CLUTTER_STARTS = 6  # clutter alone makes few local optima

# The assignments that get more starts.
_ALWAYS_RESTARTED = 3
_MOST_RESTARTED = 6
_RESTART_WINDOW = 0.02  # assignments this close to the best after one start get all the starts
_WARM_STARTED = 4


def solve_optimum(problem: SlotProblem, binary: bool, starts: int) -> SolverResult:
    """The optimum of a slot. Each assignment gets from a third of `starts` to three times as many."""
    if not binary:
        return solve_optimum_for(problem, None, starts)
    return problem.solve(lambda start: _binary_optimum(problem, start, starts), all_in_cloud(problem.n_users))


def solve_optimum_for(problem: SlotProblem, assignment: Assignment | None, starts: int) -> SolverResult:
    """The optimum with each user tied to a tier or, without an assignment, for partial offloading."""
    return problem.solve(lambda start: _optimum_for(problem, start, assignment, starts), assignment)


def _optimum_for(problem: SlotProblem, feasible: Complex, assignment: Assignment | None, starts: int) -> SearchResult:
    search = _Search(problem, feasible, starts)
    first = search.solve_once(assignment)
    return search.result(search.restart(first, assignment))


def _binary_optimum(problem: SlotProblem, feasible: Complex, starts: int) -> SearchResult:
    search = _Search(problem, feasible, starts)
    if problem.n_users <= limits.EXACT_BINARY_USERS:
        search.visit(all_assignments(problem.n_users))
        return search.result(search.finish())

    # Send the users with the most cloud traffic in the partial optimum there, one more at a time.
    partial_optimum = _Search(problem, feasible, starts).solve_once(None)
    ranks = np.argsort(np.argsort(-partial_optimum.point.cloud_bits))
    n_in_cloud = np.arange(problem.n_users + 1)[:, None]
    search.visit(ranks >= n_in_cloud, MOST_NEIGHBOURS)

    previous_value = -np.inf
    while search.gained_on(previous_value):
        previous_value = search.best.point.value
        search.visit(neighbours(search.best.point.assignment), MOST_NEIGHBOURS)
    message = f"a local search over assignments, since there are more than {limits.EXACT_BINARY_USERS} users"
    return search.result(search.finish())._replace(message=message)


class _Visited(NamedTuple):
    assignment: Assignment
    bound: float  # no beam gives this assignment a higher value
    first: LocalOptimum  # from its first start


class _Search:
    """Local searches on one problem. `best` is the best result of any of them so far."""

    def __init__(self, problem: SlotProblem, feasible: Complex, starts: int) -> None:
        """`feasible` is a beam that meets the threshold."""
        self._problem = problem
        self._feasible = feasible
        self._starts = starts
        self._sqps: dict[bytes, Sqp] = {}  # by assignment
        self._visited: dict[bytes, _Visited] = {}
        self._history: list[float] = []
        self._iterations = 0
        self.best: LocalOptimum

    @cached_property
    def _heuristic_beams(self) -> Complex:
        return heuristic_starts(self._problem, self._feasible)

    def solve_once(self, assignment: Assignment | None) -> LocalOptimum:
        """The local optimum from the most promising start."""
        if self._problem.scenario.n_antennas > _LARGE_ARRAY:
            point = self._problem.evaluate_beam(self._heuristic_beams, assignment)
            if lost_share(self._problem, point, assignment) < _SMALL_LOSS:
                return self._solve_from(point.z, assignment)
        start = structured_start(self._problem, self._feasible, assignment)
        return self._solve_from(start, assignment)

    def restart(self, best: LocalOptimum, assignment: Assignment | None) -> LocalOptimum:
        """More starts, if the echo costs a binding uplink anything or clutter costs much: these make local optima."""
        lost = lost_share(self._problem, best.point, assignment)
        echo_matters = best.echo_cost >= _NEGLIGIBLE
        effort = 1.0
        if echo_matters and best.converged:
            effort = min(max((lost / _USUAL_LOSS) ** 2, 1 / _MOST_EFFORT), _MOST_EFFORT)
        n_more_starts = math.ceil(self._starts * effort) - 1
        n_far_first = _FAR_FIRST if echo_matters else 0
        n_for_clutter = _CLUTTER_STARTS if lost > COSTLY_LOSS else 0

        beams = self._heuristic_beams
        starts = other_starts(self._problem, self._feasible, beams, best.point.z, assignment, n_far_first)
        for index, z in enumerate(islice(starts, n_more_starts)):
            seems_global = best.converged and best.echo_cost < _NEGLIGIBLE and index >= n_for_clutter
            if seems_global and index > 0:
                break
            # The first start is the heuristic's beam, which is always tried if it is better already.
            if seems_global and self._problem.evaluate_beam(z, assignment).value <= best.point.value:
                break
            best = self._try_start(z, assignment, best)
        return best

    def _try_start(self, z: Complex, assignment: Assignment | None, best: LocalOptimum) -> LocalOptimum:
        """The better of `best` and the local optimum from `z`, which is solved in full only if it may win."""
        best_value = best.point.value
        found = self._solve_from(z, assignment, ROUGH_TOLERANCE, cautious=True)
        if found.point.value > best_value + _NEGLIGIBLE * abs(best_value) or not best.converged:
            found = self._solve_from(found.point.z, assignment)

        value_to_beat = best_value
        if not best.converged:  # an equally good result may have converged
            value_to_beat -= 1e-7 * abs(best_value)
        if found.point.value > value_to_beat:
            return found
        return best

    def visit(self, assignments: Assignment, most: int | None = None) -> None:
        """Solve new assignments once each, from the highest bound down, until no bound is above the best value."""
        is_new = [row.tobytes() not in self._visited for row in assignments]
        assignments = assignments[is_new]
        if len(assignments) == 0:
            return
        bounds = relaxed_values(self._problem, assignments)
        for index in np.argsort(-bounds, kind="stable")[:most]:
            if self._visited and not self._could_win(bounds[index]):
                break
            assignment = assignments[index]
            self._visited[assignment.tobytes()] = _Visited(assignment, bounds[index], self.solve_once(assignment))

    def finish(self) -> LocalOptimum:
        """Give the best visited assignments more starts, and return the best result of all."""
        ranked = sorted(self._visited.values(), key=lambda visited: -visited.first.point.value)
        for rank, visited in enumerate(ranked[:_MOST_RESTARTED]):
            if self._deserves_restart(visited, rank):
                self.restart(visited.first, visited.assignment)

        leader = ranked[0]
        if lost_share(self._problem, leader.first.point, leader.assignment) > _USUAL_LOSS:
            # Many assignments may tie at one kind of beam and take all the restarts. The partial search has none.
            partial_optimum = _optimum_for(self._problem, self._feasible, None, self._starts)
            self._warm_start_others(partial_optimum.point.z)

        previous_value = -np.inf
        while self.best.echo_cost >= _NEGLIGIBLE and self.gained_on(previous_value):
            previous_value = self.best.point.value
            self._warm_start_others(self.best.point.z)
        return self.best

    def _deserves_restart(self, visited: _Visited, rank: int) -> bool:
        if not visited.first.converged:
            return True
        best_value = self.best.point.value
        is_close = visited.first.point.value >= best_value - _RESTART_WINDOW * abs(best_value)
        return (is_close or rank < _ALWAYS_RESTARTED) and self._could_win(visited.bound)

    def _warm_start_others(self, z: Complex) -> None:
        """Start the assignments that suit a beam from it, since their own starts may have missed its kind."""
        others = [visited.assignment for visited in self._visited.values() if self._could_win(visited.bound)]
        others.sort(key=lambda assignment: -self._problem.evaluate_beam(z, assignment).value)
        for assignment in others[:_WARM_STARTED]:
            self._solve_from(z, assignment)

    def result(self, found: LocalOptimum) -> SearchResult:
        message = ""
        if not found.converged:
            message = "SLSQP stopped early; this is the best feasible point it reached"
        return SearchResult(found.point, found.converged, self._iterations, tuple(self._history), message)

    def gained_on(self, value: float) -> bool:
        """Whether the best value is noticeably above this one."""
        return self.best.point.value > value + _NEGLIGIBLE * abs(self.best.point.value)

    def _could_win(self, bound: float) -> bool:
        """Whether a bound is noticeably above the best value."""
        return bound > self.best.point.value + _NEGLIGIBLE * abs(self.best.point.value)

    def _solve_from(
        self, z: Complex, assignment: Assignment | None, tolerance: float = TOLERANCE, cautious: bool = False
    ) -> LocalOptimum:
        """One local search, which is counted in `best`, the history and the iterations."""
        key = b"" if assignment is None else assignment.tobytes()
        if key not in self._sqps:
            self._sqps[key] = Sqp(self._problem, assignment)
        found = self._sqps[key].solve_from(z, tolerance, cautious)
        self._iterations += found.iterations
        if not self._history or found.point.value > self.best.point.value:
            self.best = found
        if self.best.point.value > -np.inf:
            self._history.append(self.best.point.value)
        return found
