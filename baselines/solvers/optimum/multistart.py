"""The reference of every score: SQP on the problem itself, from as many starts as the slot needs."""

import math
from functools import cached_property
from itertools import islice

import numpy as np

from baselines.solvers.optimum.sqp import TOLERANCE, LocalOptimum, Sqp
from baselines.solvers.plane import relaxed_values
from baselines.solvers.problem import Assignment, Problem, SearchResult, SolverResult, all_assignments
from baselines.solvers.starts import (
    COSTLY,
    MOST_NEIGHBOURS,
    ROUGH,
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
_RESTART_WINDOW = 0.02  # assignments this close to the best after one start get all the starts
_ALWAYS_RESTARTED, _MOST_RESTARTED = 3, 6
_WARM_STARTED = 4
_USUAL_LOSS = 0.15  # to echo and clutter; the more they cost, the more local optima there are
_LARGE_ARRAY, _NEARLY_THERE = 32, 0.005  # the heuristic's beam is then the cheaper start, and SLSQP ends sooner from it
_FAR_FIRST = 3
_CLUTTER_STARTS = 6


def solve_optimum(problem: Problem, binary: bool, starts: int) -> SolverResult:
    tiers = np.zeros(problem.n_users, bool) if binary else None
    return problem.solve(lambda start: optimum(problem, start, binary, starts), tiers)


def optimum(problem: Problem, start: Complex, binary: bool, starts: int = STARTS) -> SearchResult:
    """`start` is a beam that meets the threshold. An assignment gets from a third of `starts` to three times."""
    if not binary:
        return optimum_for(problem, start, None, starts)
    search = _Search(problem, start, starts)
    if problem.n_users <= limits.EXACT_BINARY_USERS:
        search.visit(all_assignments(problem.n_users))
        return search.result(search.finish())

    # Send the users with the most cloud traffic in the partial optimum there, one more at a time.
    ranks = np.argsort(np.argsort(-_Search(problem, start, starts).first(None).point.cloud_bits))
    search.visit(ranks >= np.arange(problem.n_users + 1)[:, None], MOST_NEIGHBOURS)
    value = -np.inf
    while search.gained_on(value):
        value = search.best.point.value
        search.visit(neighbours(search.best.point.bs_share > 0.5), MOST_NEIGHBOURS)
    message = f"a local search over assignments, since there are more than {limits.EXACT_BINARY_USERS} users"
    return search.result(search.finish())._replace(message=message)


def optimum_for(problem: Problem, start: Complex, assignment: Assignment | None, starts: int = STARTS) -> SearchResult:
    """With each user tied to a tier, or with none."""
    search = _Search(problem, start, starts)
    return search.result(search.restart(search.first(assignment), assignment))


class _Search:
    def __init__(self, problem: Problem, start: Complex, starts: int) -> None:
        self._problem, self._start, self._starts = problem, start, starts
        self._sqps: dict[bytes, Sqp] = {}
        self._visited: dict[bytes, tuple[LocalOptimum, Assignment, float]] = {}
        self._history: list[float] = []
        self._iterations = 0
        self.best: LocalOptimum

    @cached_property
    def _heuristic_beams(self) -> Complex:
        return heuristic_starts(self._problem, self._start)

    def first(self, assignment: Assignment | None) -> LocalOptimum:
        if self._problem.scenario.n_antennas > _LARGE_ARRAY:
            point = self._problem.evaluate_beam(self._heuristic_beams, assignment)
            if lost_share(self._problem, point, assignment) < _NEARLY_THERE:
                return self._solve_from(point.z, assignment)
        return self._solve_from(structured_start(self._problem, self._start, assignment), assignment)

    def restart(self, best: LocalOptimum, assignment: Assignment | None) -> LocalOptimum:
        """More starts, if the echo costs a binding uplink anything or clutter costs much: these make local optima."""
        lost, echoes = lost_share(self._problem, best.point, assignment), best.echo_cost >= _NEGLIGIBLE
        effort = min(max((lost / _USUAL_LOSS) ** 2, 1 / 3), 3) if echoes and best.converged else 1
        beams, n_far_first = self._heuristic_beams, _FAR_FIRST * echoes
        starts = other_starts(self._problem, self._start, beams, best.point.z, assignment, n_far_first)
        # The first of them is the heuristic's beam. Clutter alone makes few local optima, so it gets few more.
        n_for_clutter = _CLUTTER_STARTS if lost > COSTLY else 0
        for index, z in enumerate(islice(starts, math.ceil(self._starts * effort) - 1)):
            easy = best.converged and best.echo_cost < _NEGLIGIBLE and index >= n_for_clutter
            if easy and (index or self._problem.evaluate_beam(z, assignment).value <= best.point.value):
                break
            found = self._solve_from(z, assignment, ROUGH, cautious=True)
            if found.point.value > best.point.value + _NEGLIGIBLE * abs(best.point.value) or not best.converged:
                found = self._solve_from(found.point.z, assignment)
            if found.point.value > best.point.value - (0 if best.converged else 1e-7 * abs(best.point.value)):
                best = found
        return best

    def visit(self, assignments: Assignment, most: int | None = None) -> None:
        """Solve assignments from the highest bound down, until no bound is above the best value."""
        assignments = assignments[[row.tobytes() not in self._visited for row in assignments]]
        if not len(assignments):
            return
        bounds = relaxed_values(self._problem, assignments)
        for index in np.argsort(-bounds, kind="stable")[:most]:
            if self._visited and not self._could_win(bounds[index]):
                break
            found = self.first(assignments[index])
            self._visited[assignments[index].tobytes()] = found, assignments[index], bounds[index]

    def finish(self) -> LocalOptimum:
        ranked = sorted(self._visited.values(), key=lambda entry: -entry[0].point.value)
        for rank, (found, assignment, bound) in enumerate(ranked[:_MOST_RESTARTED]):
            close = found.point.value >= self.best.point.value - _RESTART_WINDOW * abs(self.best.point.value)
            if not found.converged or ((close or rank < _ALWAYS_RESTARTED) and self._could_win(bound)):
                self.restart(found, assignment)
        if lost_share(self._problem, ranked[0][0].point, ranked[0][1]) > _USUAL_LOSS:
            # Many assignments may tie at one kind of beam and take all the restarts. The partial search has none.
            self._warm_start_others(optimum_for(self._problem, self._start, None, self._starts).point.z)
        value = -np.inf
        while self.best.echo_cost >= _NEGLIGIBLE and self.gained_on(value):
            value = self.best.point.value
            self._warm_start_others(self.best.point.z)
        return self.best

    def _warm_start_others(self, z: Complex) -> None:
        """Start the assignments that suit a beam from it, since their own starts may have missed its kind."""
        others = [each for _, each, bound in self._visited.values() if self._could_win(bound)]
        others.sort(key=lambda assignment: -self._problem.evaluate_beam(z, assignment).value)
        for assignment in others[:_WARM_STARTED]:
            self._solve_from(z, assignment)

    def result(self, found: LocalOptimum) -> SearchResult:
        message = "" if found.converged else "SLSQP stopped early; this is the best feasible point it reached"
        return SearchResult(found.point, found.converged, self._iterations, tuple(self._history), message)

    def gained_on(self, value: float) -> bool:
        return self.best.point.value > value + _NEGLIGIBLE * abs(self.best.point.value)

    def _could_win(self, bound: float) -> bool:
        return bound > self.best.point.value + _NEGLIGIBLE * abs(self.best.point.value)

    def _solve_from(
        self, z: Complex, assignment: Assignment | None, tolerance: float = TOLERANCE, cautious: bool = False
    ) -> LocalOptimum:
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
