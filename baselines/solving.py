"""Solvers by name: their options, and the one path from a slot to a `Solution`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from baselines.problem import Assignment, Problem, Result
from baselines.solvers import closed_form
from baselines.solvers.optimum import STARTS, optimum
from baselines.solvers.sqp import first_beam
from jcsmc_gym import Channels, Decision, InputError, Outcome, Scenario, limits, simulate
from jcsmc_gym.config.fields import ANY_CASE, Count, Number
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.system.algebra import Complex, Real
from jcsmc_gym.system.channels import check_fit, limited


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's decision for one slot, and how it got there."""

    feasible: bool  # the decision meets the sensing floor
    decision: Decision
    outcome: Outcome  # from `simulate`
    converged: bool
    iterations: int
    history: Real  # the rate in Mbit/s at the start and after each iteration, or each local search
    message: str = ""  # why it stopped early, or what it does not promise
    decoding_order: tuple[int, ...] | None = None  # where it was searched or drawn, not the scenario's


class Margin(Settings):
    margin_db: Annotated[Number, Field(ge=0, le=100)] = 0


class _Seeded(Settings):
    seed: Annotated[Count, Field(ge=0)] = 0


class _Ordered(Margin, _Seeded):
    decoding_order: Annotated[Literal["scenario", "exhaustive", "random"], ANY_CASE] = "scenario"


class _Optimum(_Ordered):
    starts: Annotated[Count, Field(ge=1, le=10_000)] = STARTS


class _Iterative(_Ordered):
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 1e-7
    max_iterations: Annotated[Count, Field(ge=1, le=1_000_000)] = 20_000


class _Solver(NamedTuple):
    options: type[Settings]
    run: Callable[[Problem, Complex, bool, Any], Result]  # (problem, feasible beam, binary, options)
    modes: tuple[str, ...] = ("partial", "binary")
    assignment: Callable[[int, Any], Assignment] | None = None  # for those that fix each user's tier


# CVXPY takes a second to import, so these import it when they run.
def _wmmse(problem: Problem, start: Complex, _: bool, options: Any, assignment: Assignment | None = None) -> Result:
    from baselines.solvers.wmmse import wmmse

    return wmmse(problem, start, assignment, options.tolerance, options.max_iterations)


def _exhaustive(problem: Problem, start: Complex, _: bool, options: Any) -> Result:
    from baselines.solvers.wmmse import exhaustive

    return exhaustive(problem, start, options.tolerance, options.max_iterations)


def _admm(problem: Problem, start: Complex, _: bool, options: Any) -> Result:
    from baselines.solvers.admm import admm

    return admm(problem, start, options.tolerance, options.max_iterations)


def _tied(kind: type[Settings], assign: Callable[[int, Any], Assignment]) -> _Solver:
    def run(problem: Problem, start: Complex, binary: bool, options: Any) -> Result:
        return _wmmse(problem, start, binary, options, assign(problem.n_users, options))

    return _Solver(kind, run, assignment=assign)


_SOLVERS = {
    "wmmse": _Solver(_Iterative, _wmmse, ("partial",)),
    "admm": _Solver(_Iterative, _admm, ("binary", "partial")),
    "optimum": _Solver(_Optimum, lambda problem, start, binary, own: optimum(problem, start, binary, own.starts)),
    "exhaustive": _Solver(_Iterative, _exhaustive, ("binary", "partial")),
    "bs-only": _tied(_Iterative, lambda n_users, _: np.ones(n_users, bool)),
    "cs-only": _tied(_Iterative, lambda n_users, _: np.zeros(n_users, bool)),
    "random-offloading": _tied(_Iterative, lambda n_users, own: np.random.default_rng(own.seed).random(n_users) < 0.5),
    "heuristic": _Solver(Margin, lambda problem, start, binary, _: closed_form.heuristic(problem, start, binary)),
    "random": _Solver(
        _Seeded,
        lambda problem, _, binary, own: closed_form.random(problem, binary, np.random.default_rng(own.seed)),
    ),
}
SOLVERS = tuple(_SOLVERS)


def solve(name: str, scenario: Scenario, channels: Channels, offloading: str | None = None, **options: Any) -> Solution:
    """Decide one slot. `offloading` is "partial" or "binary"; by default, the solver's own mode.

    A slot that no beam can serve is a result: `feasible` is false and the beam is the best for sensing.
    """
    scenario = Scenario.load(scenario)
    offloading, settings = check_solver(name, scenario, offloading, options)
    check_slot(scenario, channels)
    if getattr(settings, "decoding_order", "scenario") == "scenario":
        return _solve(name, scenario, channels, offloading == "binary", settings)
    orders: Iterable[tuple[int, ...]] = permutations(range(scenario.n_users))
    if settings.decoding_order == "random":
        orders = [tuple(np.random.default_rng(settings.seed).permutation(scenario.n_users).tolist())]
    solutions = (
        replace(
            _solve(name, scenario.replace(decoding_order=order), channels, offloading == "binary", settings),
            decoding_order=order,
        )
        for order in orders
    )
    return max(solutions, key=lambda solution: (solution.feasible, solution.outcome.rate_mbps))


def upper_bound(scenario: Scenario, channels: Channels, offloading: str = "partial", max_pieces: int = 100) -> float:
    """A rate in Mbit/s that no decision meeting the floor can exceed; 0 where none meets it.

    `max_pieces` caps the convex problems solved. The bound holds for any number; more can only tighten it.
    """
    from baselines.bound import bound

    limits.check_count("max_pieces", max_pieces, 1_000_000)
    scenario = Scenario.load(scenario)
    check_slot(scenario, channels)
    problem = Problem(scenario, channels)
    if problem.size > limits.BOUND_DIRECTIONS:
        raise InputError(f"clutter_angles_deg: upper_bound takes at most {limits.BOUND_DIRECTIONS - 2} angles")
    offloading = check_solver("optimum", scenario, offloading, {})[0]
    best = solve("optimum", scenario, channels, offloading)
    known_value = best.feasible * float(best.outcome.rate_mbps) / problem.unit_mbps
    return bound(problem, offloading == "binary", known_value, max_pieces) * problem.unit_mbps


def can_serve(scenario: Scenario, channels: Channels) -> bool:
    """Whether some beam meets the sensing floor, given the full power whatever an energy store holds."""
    problem = Problem(scenario, limited(channels, None, None))
    return problem.settle(first_beam(problem)).value > -np.inf


def check_solver(name: str, scenario: Scenario, offloading: str | None, options: dict[str, Any]) -> tuple[str, Any]:
    """The mode and the checked options, or an error before any work is done."""
    if name not in _SOLVERS:
        raise unknown("solver", name, _SOLVERS)
    solver = _SOLVERS[name]
    offloading = solver.modes[0] if offloading is None else EnvOptions(offloading=offloading).offloading  # type: ignore[arg-type]
    if offloading not in solver.modes:
        raise InputError(f"offloading: {name} splits tasks, so it needs 'partial'; for 'binary' use admm")
    try:
        settings = solver.options(**options)
    except InputError as error:
        raise InputError(f"options of {name}: {error}") from None
    if name == "exhaustive" and scenario.n_users > limits.EXACT_BINARY_USERS:
        raise InputError(f"n_users: exhaustive search is limited to {limits.EXACT_BINARY_USERS} users")
    order = getattr(settings, "decoding_order", "scenario")
    if order != "scenario" and scenario.access != "noma":
        raise InputError("decoding_order: SDMA has no decoding order")
    if order == "exhaustive" and scenario.n_users > limits.ORDER_SEARCH_USERS:
        raise InputError(f"decoding_order: exhaustive search is limited to {limits.ORDER_SEARCH_USERS} users")
    if order == "exhaustive" and name == "exhaustive" and scenario.n_users > limits.DOUBLE_SEARCH_USERS:
        raise InputError(f"searching both assignments and orders is limited to {limits.DOUBLE_SEARCH_USERS} users")
    return offloading, settings


def check_slot(scenario: Scenario, channels: Channels) -> None:
    check_fit(scenario, channels)
    if channels.batch_shape:
        raise InputError(f"channels: expected one slot, got a batch of {channels.batch_shape}; pass channels[i]")


def _solve(name: str, scenario: Scenario, channels: Channels, binary: bool, options: Any) -> Solution:
    solver = _SOLVERS[name]
    # With an energy store, a token price makes the solver spend no more than its rate needs.
    price = (
        0.0 if channels.budget_w is None or name != "optimum" else 1e-3 * scenario.bandwidth_mhz / scenario.bs_power_w
    )
    problem = Problem(scenario, channels, getattr(options, "margin_db", 0.0), price_mbps_per_w=price)
    if name == "random":
        return solution_of(problem, solver.run(problem, problem.aimed, binary, options))
    tiers = solver.assignment(scenario.n_users, options) if solver.assignment else None
    if tiers is None and (binary or solver.modes[0] == "binary"):
        tiers = np.zeros(scenario.n_users, bool)
    return solve_problem(problem, lambda start: solver.run(problem, start, binary, options), tiers)


def solve_problem(problem: Problem, run: Callable[[Complex], Result], tiers: Assignment | None) -> Solution:
    """Run a solver from a feasible beam. With none, sense as well as possible and send users to `tiers`."""
    start = first_beam(problem)
    if problem.links(start)[2] >= problem.floor:
        return solution_of(problem, run(start))
    point = problem.settle(start, tiers)
    aim = "the sensing floor plus the margin" if problem.margin_db else "the sensing floor"
    message = "" if point.value > -np.inf else f"no beam meets {aim}; this one comes nearest"
    return solution_of(problem, Result(point, message=message))


def solution_of(problem: Problem, result: Result) -> Solution:
    decision = problem.decision(result.point)
    outcome = simulate(problem.scenario, problem.channels, decision)
    history = np.array(result.history) * problem.unit_mbps if result.history else np.array([outcome.rate_mbps])
    return Solution(
        bool(outcome.sensing_ok),
        decision,
        outcome,
        result.converged,
        result.iterations,
        history,
        result.message,
    )
