"""Solvers by name, with their options and modes."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from baselines.solvers import options as opt
from baselines.solvers.objective import Objective
from baselines.solvers.optimum.joint_optimum import joint_optimum
from baselines.solvers.optimum.max_weight import max_weight
from baselines.solvers.optimum.multistart import solve_optimum
from baselines.solvers.problem import Assignment, Problem, SearchResult, SolverResult, infeasible_message
from baselines.solvers.search import structured_search
from baselines.solvers.search.heuristic import heuristic
from baselines.solvers.search.power_search import with_searched_powers
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.algebra import Complex
from jcsmc_gym.physics.state import SlotBatch

_BINARY = "binary", "partial"  # a binary decision is also a valid partial one


class _Solver(NamedTuple):
    about: str
    options: type[Settings]
    run: Callable[[SlotBatch, bool, Any], SolverResult]  # (one slot, binary, options)
    modes: tuple[str, ...] = ("partial", "binary")
    batched: bool = False  # `run` takes many slots at once
    draws: bool = False  # its decision depends on its seed
    needs_queues: bool = False
    powers: Literal["joint", "searched", "full"] = "searched"  # how it chooses the users' powers with power control

    def decide(self, batch: SlotBatch, binary: bool, options: Any) -> SolverResult:
        if not options.power_control or self.powers == "joint":
            return self.run(batch, binary, options)
        if self.powers == "full":
            found = self.run(batch, binary, options)
            return found._replace(message=found.message or "it has no power control, so the users send at full power")
        objective = Objective.of(batch.scenario, options.margin_db)
        return with_searched_powers(lambda lowered: self.run(lowered, binary, options), batch, objective, binary)

    @property
    def own_mode(self) -> str | None:
        """The offloading mode that it was designed for, unless it suits both alike."""
        return None if self.modes == self._field_defaults["modes"] else self.modes[0]


def _iterate(
    batch: SlotBatch, binary: bool, options: Any, run: Callable[[Problem, Complex], SearchResult]
) -> SolverResult:
    """Run an iterative solver from a feasible beam."""
    problem = Problem(batch, options.margin_db)
    return problem.solve(partial(run, problem), np.zeros(problem.n_users, bool) if binary else None)


def _heuristic(batch: SlotBatch, binary: bool, options: Any) -> SolverResult:
    decisions, reached = heuristic(batch, Objective.of(batch.scenario, options.margin_db), binary)
    return SolverResult(decisions, message="" if reached[0] else infeasible_message(options.margin_db))


def _structured_search(batch: SlotBatch, binary: bool, options: Any) -> SolverResult:
    found, shares = _heuristic(batch, binary, options), structured_search.BINARY if binary else structured_search.FREE
    tries = options.tries or structured_search.TRIES[binary]
    structured_search.improve(batch, Objective.of(batch.scenario, options.margin_db), shares, tries, found.decisions)
    return found


def _random(batch: SlotBatch, binary: bool, options: Any) -> SolverResult:
    """A beam of uniform power in a random direction of the subspace, and random shares."""
    problem, rng = Problem(batch), np.random.default_rng(options.seed)
    z, shares = rng.standard_normal(2 * problem.size).view(complex), rng.random(problem.n_users)
    z *= np.sqrt(rng.random()) / np.linalg.norm(z)
    return problem.to_result(SearchResult(problem.evaluate_beam(z, shares > 0.5 if binary else shares)))


def _paper() -> Any:
    from baselines.solvers.paper import algorithms  # CVXPY takes a second to import

    return algorithms


def _wmmse(batch: SlotBatch, binary: bool, options: Any) -> SolverResult:
    return _iterate(batch, binary, options, lambda problem, start: _paper().algorithm_1(problem, options, start))


def _admm(batch: SlotBatch, _: bool, options: Any) -> SolverResult:
    return _iterate(batch, True, options, lambda problem, start: _paper().algorithm_2(problem, options, start))


def _exhaustive(batch: SlotBatch, _: bool, options: Any) -> SolverResult:
    return _iterate(batch, True, options, lambda problem, start: _paper().exhaustive(problem, options, start))


def _optimum(batch: SlotBatch, binary: bool, options: Any) -> SolverResult:
    """With a battery, a very small price on power makes it spend no more than its rate needs."""
    price = 1e-3 * batch.scenario.bandwidth_mhz / batch.scenario.bs_power_w if batch.has_budget else 0.0
    make_problem = partial(Problem, margin_db=options.margin_db, price_mbps_per_w=price)
    if options.power_control:
        return joint_optimum(make_problem, batch, binary, options.starts)
    return solve_optimum(make_problem(batch), binary, options.starts)


def _tied(about: str, assign: Callable[[int, Any], Assignment], draws: bool = False) -> _Solver:
    """Algorithm 1 with each user's tier fixed."""

    def decide(batch: SlotBatch, binary: bool, options: Any) -> SolverResult:
        problem, tiers = Problem(batch, options.margin_db), assign(batch.scenario.n_users, options)
        return problem.solve(lambda start: _paper().algorithm_1(problem, options, start, tiers), tiers)

    return _Solver(about, opt.WmmseOptions, decide, draws=draws)


BY_NAME = {
    "wmmse": _Solver(
        "WMMSE-AO, the paper's Algorithm 1; accelerated unless tolerance is given",
        opt.WmmseOptions,
        _wmmse,
        ("partial",),
    ),
    "admm": _Solver(
        "ADMM-AO, the paper's Algorithm 2; improved unless tolerance is given", opt.AdmmOptions, _admm, _BINARY
    ),
    "optimum": _Solver(
        "SQP on the exact problem, the reference of every score", opt.OptimumOptions, _optimum, powers="joint"
    ),
    "exhaustive": _Solver("Algorithm 1 on every assignment", opt.WmmseOptions, _exhaustive, _BINARY),
    "bs-only": _tied("Algorithm 1 with all users on the base station", lambda n_users, _: np.ones(n_users, bool)),
    "cs-only": _tied("Algorithm 1 with all users on the cloud", lambda n_users, _: np.zeros(n_users, bool)),
    "random-offloading": _tied(
        "Algorithm 1 on a random assignment",
        lambda n_users, own: np.random.default_rng(own.seed).random(n_users) < 0.5,
        draws=True,
    ),
    "heuristic": _Solver("The best of a fixed list of closed-form decisions", opt.Margin, _heuristic, batched=True),
    "random": _Solver("A random beam, power and shares", opt.Seeded, _random, draws=True, powers="full"),
    "structured-search": _Solver(
        "A short search over the structured beamformer", opt.SearchOptions, _structured_search, batched=True
    ),
    "max-weight": _Solver(
        "Drift-plus-penalty scheduling, for queues", opt.MaxWeightOptions, max_weight, needs_queues=True, powers="full"
    ),
}
SOLVERS = tuple(name for name, solver in BY_NAME.items() if not solver.needs_queues)


def check_solver(
    name: str, scenario: Scenario, offloading: str | None, options: dict[str, Any], queues: bool = False
) -> tuple[str, Any]:
    """The mode and the checked options, or an error before any work is done."""
    if name not in BY_NAME:
        raise unknown("solver", name, BY_NAME)
    solver = BY_NAME[name]
    if solver.needs_queues and not queues:
        raise InputError(f"{name}: it needs queues; evaluate it on a JCSMC-Queue id, or on a scenario with `queue`")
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
    if solver.powers == "joint" and settings.power_control and scenario.n_users > limits.JOINT_POWER_USERS:  # type: ignore[attr-defined]
        raise InputError(f"n_users: {name} with power control is limited to {limits.JOINT_POWER_USERS} users")
    order = getattr(settings, "decoding_order", "scenario")
    if order != "scenario" and scenario.access != "noma":
        raise InputError("decoding_order: SDMA has no decoding order")
    if order == "exhaustive" and scenario.n_users > limits.ORDER_SEARCH_USERS:
        raise InputError(f"decoding_order: exhaustive search is limited to {limits.ORDER_SEARCH_USERS} users")
    if order == "exhaustive" and name == "exhaustive" and scenario.n_users > limits.DOUBLE_SEARCH_USERS:
        raise InputError(f"searching both assignments and orders is limited to {limits.DOUBLE_SEARCH_USERS} users")
    return offloading, settings
