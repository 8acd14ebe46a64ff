"""Solvers by name, with their options and modes."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from baselines.problem import Assignment, Found, Problem, Result, unreached
from baselines.solvers import structured_search
from baselines.solvers.candidates import Goal
from baselines.solvers.heuristic import heuristic
from baselines.solvers.optimum import STARTS, optimum
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.fields import ANY_CASE, Count, Flag, Number
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.system.algebra import Complex
from jcsmc_gym.system.state import View


class Margin(Settings):
    margin_db: Annotated[Number, Field(ge=0, le=100)] = 0


class _Seeded(Settings):
    seed: Annotated[Count, Field(ge=0)] = 0


class _Ordered(Margin, _Seeded):
    decoding_order: Annotated[Literal["scenario", "exhaustive", "random"], ANY_CASE] = "scenario"


class _Optimum(_Ordered):
    starts: Annotated[Count, Field(ge=1, le=10_000)] = STARTS


class _Search(Margin):
    tries: Annotated[Count, Field(ge=1, le=1_000_000)] | None = None


class _Iterative(_Ordered):
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    accelerate: Flag | None = None
    max_iterations: Annotated[Count, Field(ge=1, le=1_000_000)] = 20_000


class _Admm(_Iterative):
    polish: Flag | None = None


Run = Callable[[Problem, Complex, bool, Any], Result]  # (problem, feasible beam, binary, options)


class _Solver(NamedTuple):
    about: str
    options: type[Settings]
    decide: Callable[[View, bool, Any], Found]  # (one slot, binary, options)
    modes: tuple[str, ...] = ("partial", "binary")
    batched: bool = False  # `decide` takes many slots at once
    draws: bool = False  # its decision depends on its seed


def _iterating(run: Run, always_binary: bool = False, thrifty: bool = False) -> Callable[[View, bool, Any], Found]:
    """With an energy store, a `thrifty` solver pays a token price, so that it spends no more than its rate needs."""

    def decide(view: View, binary: bool, options: Any) -> Found:
        scenario = view.scenario
        price = 1e-3 * scenario.bandwidth_mhz / scenario.bs_power_w if thrifty and view.has_budget else 0.0
        problem = Problem(view, options.margin_db, price_mbps_per_w=price)
        tiers = np.zeros(scenario.n_users, bool) if binary or always_binary else None
        return problem.solve(lambda start: run(problem, start, binary, options), tiers)

    return decide


def _heuristic(view: View, binary: bool, options: Any) -> Found:
    choices, reached = heuristic(view, Goal.of(view.scenario, options.margin_db), binary)
    return Found(choices, message="" if reached[0] else unreached(options.margin_db))


def _structured_search(view: View, binary: bool, options: Any) -> Found:
    found, shares = _heuristic(view, binary, options), structured_search.BINARY if binary else structured_search.FREE
    tries = options.tries or structured_search.TRIES[binary]
    structured_search.improve(view, Goal.of(view.scenario, options.margin_db), shares, tries, found.choices)
    return found


def _random(view: View, binary: bool, options: Any) -> Found:
    """A beam of uniform power in a random direction of the subspace, and random shares."""
    problem, rng = Problem(view), np.random.default_rng(options.seed)
    z, shares = rng.standard_normal(2 * problem.size).view(complex), rng.random(problem.n_users)
    z *= np.sqrt(rng.random()) / np.linalg.norm(z)
    return problem.found(Result(problem.settle(z, shares > 0.5 if binary else shares)))


def _paper() -> Any:
    from baselines.solvers import algorithms  # CVXPY takes a second to import

    return algorithms


def _wmmse(problem: Problem, start: Complex, _: bool, options: Any) -> Result:
    return _paper().algorithm_1(problem, options, start)


def _admm(problem: Problem, start: Complex, _: bool, options: Any) -> Result:
    return _paper().algorithm_2(problem, options, start)


def _exhaustive(problem: Problem, start: Complex, _: bool, options: Any) -> Result:
    return _paper().exhaustive(problem, options, start)


def _optimum(problem: Problem, start: Complex, binary: bool, options: Any) -> Result:
    return optimum(problem, start, binary, options.starts)


def _tied(about: str, assign: Callable[[int, Any], Assignment], draws: bool = False) -> _Solver:
    """Algorithm 1 with each user's tier fixed."""

    def decide(view: View, binary: bool, options: Any) -> Found:
        problem, tiers = Problem(view, options.margin_db), assign(view.scenario.n_users, options)
        return problem.solve(lambda start: _paper().algorithm_1(problem, options, start, tiers), tiers)

    return _Solver(about, _Iterative, decide, draws=draws)


BY_NAME = {
    "wmmse": _Solver(
        "WMMSE-AO, the paper's Algorithm 1; accelerated unless tolerance is given",
        _Iterative,
        _iterating(_wmmse),
        ("partial",),
    ),
    "admm": _Solver(
        "ADMM-AO, the paper's Algorithm 2; accelerated and polished unless tolerance is given",
        _Admm,
        _iterating(_admm, always_binary=True),
        ("binary", "partial"),
    ),
    "optimum": _Solver(
        "SQP on the exact problem, the reference of every score", _Optimum, _iterating(_optimum, thrifty=True)
    ),
    "exhaustive": _Solver(
        "Algorithm 1 on every assignment",
        _Iterative,
        _iterating(_exhaustive, always_binary=True),
        ("binary", "partial"),
    ),
    "bs-only": _tied("Algorithm 1 with all users on the base station", lambda n_users, _: np.ones(n_users, bool)),
    "cs-only": _tied("Algorithm 1 with all users on the cloud", lambda n_users, _: np.zeros(n_users, bool)),
    "random-offloading": _tied(
        "Algorithm 1 on a random assignment",
        lambda n_users, own: np.random.default_rng(own.seed).random(n_users) < 0.5,
        draws=True,
    ),
    "heuristic": _Solver("The best of a fixed list of closed-form decisions", Margin, _heuristic, batched=True),
    "random": _Solver("A random beam, power and shares", _Seeded, _random, draws=True),
    "structured-search": _Solver(
        "A short search over the structured beam; the strong cheap baseline", _Search, _structured_search, batched=True
    ),
}
SOLVERS = tuple(BY_NAME)


def check_solver(name: str, scenario: Scenario, offloading: str | None, options: dict[str, Any]) -> tuple[str, Any]:
    """The mode and the checked options, or an error before any work is done."""
    if name not in BY_NAME:
        raise unknown("solver", name, BY_NAME)
    solver = BY_NAME[name]
    if offloading not in solver.modes:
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
