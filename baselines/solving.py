"""The one path from a slot to a `Solution`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np

from baselines.problem import Assignment, Problem, Result
from baselines.registry import BY_NAME, check_solver
from baselines.solvers.sqp import first_beam
from jcsmc_gym import Channels, Decision, InputError, Outcome, Scenario, limits, simulate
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

    `max_pieces` caps the convex problems of a search. The bound holds for any number; more can only tighten it.
    """
    from baselines.bound import CLOSE_ENOUGH, bound

    limits.check_count("max_pieces", max_pieces, 1_000_000)
    scenario = Scenario.load(scenario)
    check_slot(scenario, channels)
    problem = Problem(scenario, channels)
    if problem.size > limits.BOUND_DIRECTIONS:
        raise InputError(f"clutter_angles_deg: upper_bound takes at most {limits.BOUND_DIRECTIONS - 2} angles")
    offloading = check_solver("optimum", scenario, offloading, {})[0]
    best = solve("optimum", scenario, channels, offloading)
    known_value = best.feasible * float(best.outcome.rate_mbps) / problem.unit_mbps
    value = bound(problem, offloading == "binary", known_value, max_pieces)
    if offloading == "binary" and value > known_value * (1 + CLOSE_ENOUGH):
        value = min(value, bound(problem, False, known_value, max_pieces))  # it spends no pieces on tiers
    return value * problem.unit_mbps


def can_serve(scenario: Scenario, channels: Channels) -> bool:
    """Whether some beam meets the sensing floor, given the full power whatever an energy store holds."""
    problem = Problem(scenario, limited(channels, None, None))
    return problem.settle(first_beam(problem)).value > -np.inf


def check_slot(scenario: Scenario, channels: Channels) -> None:
    check_fit(scenario, channels)
    if channels.batch_shape:
        raise InputError(f"channels: expected one slot, got a batch of {channels.batch_shape}; pass channels[i]")


def _solve(name: str, scenario: Scenario, channels: Channels, binary: bool, options: Any) -> Solution:
    solver = BY_NAME[name]
    # With an energy store, a token price makes the solver spend no more than its rate needs.
    thrifty = name == "optimum" and channels.budget_w is not None
    price = 1e-3 * scenario.bandwidth_mhz / scenario.bs_power_w if thrifty else 0.0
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
        bool(outcome.sensing_ok), decision, outcome, result.converged, result.iterations, history, result.message
    )
