"""Solvers by name, with their options and modes."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from baselines.problem import Assignment, Problem, Result
from baselines.solvers import closed_form
from baselines.solvers.optimum import STARTS, optimum
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.fields import ANY_CASE, Count, Number
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.system.algebra import Complex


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


def _tied(assign: Callable[[int, Any], Assignment]) -> _Solver:
    def run(problem: Problem, start: Complex, binary: bool, options: Any) -> Result:
        return _wmmse(problem, start, binary, options, assign(problem.n_users, options))

    return _Solver(_Iterative, run, assignment=assign)


BY_NAME = {
    "wmmse": _Solver(_Iterative, _wmmse, ("partial",)),
    "admm": _Solver(_Iterative, _admm, ("binary", "partial")),
    "optimum": _Solver(_Optimum, lambda problem, start, binary, own: optimum(problem, start, binary, own.starts)),
    "exhaustive": _Solver(_Iterative, _exhaustive, ("binary", "partial")),
    "bs-only": _tied(lambda n_users, _: np.ones(n_users, bool)),
    "cs-only": _tied(lambda n_users, _: np.zeros(n_users, bool)),
    "random-offloading": _tied(lambda n_users, own: np.random.default_rng(own.seed).random(n_users) < 0.5),
    "heuristic": _Solver(Margin, lambda problem, start, binary, _: closed_form.heuristic(problem, start, binary)),
    "random": _Solver(
        _Seeded, lambda problem, _, binary, own: closed_form.random(problem, binary, np.random.default_rng(own.seed))
    ),
}
SOLVERS = tuple(BY_NAME)


def check_solver(name: str, scenario: Scenario, offloading: str | None, options: dict[str, Any]) -> tuple[str, Any]:
    """The mode and the checked options, or an error before any work is done."""
    if name not in BY_NAME:
        raise unknown("solver", name, BY_NAME)
    solver = BY_NAME[name]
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
