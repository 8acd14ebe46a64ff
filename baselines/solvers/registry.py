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
from baselines.solvers.problem import (
    Assignment,
    SearchResult,
    SlotProblem,
    SolverResult,
    all_in_cloud,
    infeasible_message,
)
from baselines.solvers.search.heuristic import heuristic
from baselines.solvers.search.power_search import with_searched_powers
from baselines.solvers.search.structured_search import BINARY, BINARY_TRIES, FREE, PARTIAL_TRIES, improve
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.scenario import has_sic
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.state import SlotBatch

# The offloading modes that a solver accepts. The first is its default.
_BOTH_MODES = ("partial", "binary")
_BINARY_MODES = ("binary", "partial")  # a binary decision is also a valid partial one

# With a battery, `optimum` pays this many bit/s/Hz for its whole power, so that it spends no more than its rate needs.
_TOKEN_PRICE_BITS = 1e-3


class _Solver(NamedTuple):
    about: str
    options: type[opt.SolverOptions]
    run: Callable[[SlotBatch, bool, Any], SolverResult]  # (one slot, binary, an instance of `options`)
    modes: tuple[str, ...] = _BOTH_MODES
    batched: bool = False  # `run` takes many slots at once
    draws: bool = False  # its decision depends on its seed
    needs_queues: bool = False
    powers: Literal["joint", "searched", "full"] = "searched"  # how it chooses the users' powers with power control

    def decide(self, batch: SlotBatch, binary: bool, options: opt.SolverOptions) -> SolverResult:
        """Run the solver, with power control if the options ask for it."""
        if not options.power_control or self.powers == "joint":
            return self.run(batch, binary, options)

        if self.powers == "full":
            found = self.run(batch, binary, options)
            if found.message:
                return found
            return found._replace(message="it has no power control, so the users send at full power")

        assert isinstance(options, opt.Margin)
        objective = Objective.of(batch.scenario, options.margin_db)
        return with_searched_powers(lambda lowered: self.run(lowered, binary, options), batch, objective, binary)

    @property
    def own_mode(self) -> str | None:
        """The offloading mode that it was designed for, unless it suits both alike."""
        if self.modes == _BOTH_MODES:
            return None
        return self.modes[0]


def _heuristic(batch: SlotBatch, binary: bool, options: opt.Margin) -> SolverResult:
    objective = Objective.of(batch.scenario, options.margin_db)
    decisions, meets_threshold = heuristic(batch, objective, binary)
    if meets_threshold[0]:
        return SolverResult(decisions)
    return SolverResult(decisions, message=infeasible_message(options.margin_db))


def _structured_search(batch: SlotBatch, binary: bool, options: opt.SearchOptions) -> SolverResult:
    found = _heuristic(batch, binary, options)
    objective = Objective.of(batch.scenario, options.margin_db)
    if binary:
        improve(batch, objective, BINARY, options.tries or BINARY_TRIES, found.decisions)
    else:
        improve(batch, objective, FREE, options.tries or PARTIAL_TRIES, found.decisions)
    return found


def _random(batch: SlotBatch, binary: bool, options: opt.Seeded) -> SolverResult:
    """A beam of uniform power in a random direction of the subspace, and random shares."""
    problem = SlotProblem(batch)
    rng = np.random.default_rng(options.seed)
    z = rng.standard_normal(2 * problem.size).view(complex)
    shares = rng.random(problem.n_users)
    z *= np.sqrt(rng.random()) / np.linalg.norm(z)
    if binary:
        shares = shares.round()
    return problem.to_result(SearchResult(problem.evaluate_beam(z, shares)))


def _optimum(batch: SlotBatch, binary: bool, options: opt.OptimumOptions) -> SolverResult:
    price_mbps_per_w = 0.0
    if batch.has_budget:
        price_mbps_per_w = _TOKEN_PRICE_BITS * batch.scenario.bandwidth_mhz / batch.scenario.bs_power_w
    make_problem = partial(SlotProblem, margin_db=options.margin_db, price_mbps_per_w=price_mbps_per_w)
    if options.power_control:
        return joint_optimum(make_problem, batch, binary, options.starts)
    return solve_optimum(make_problem(batch), binary, options.starts)


# The paper's algorithms are imported only when they are called, because CVXPY takes a second to load.


def _algorithm_1(batch: SlotBatch, options: opt.WmmseOptions, assignment: Assignment | None) -> SolverResult:
    from baselines.solvers.paper.algorithms import algorithm_1

    problem = SlotProblem(batch, options.margin_db)
    return problem.solve(partial(algorithm_1, problem, options, assignment=assignment), assignment)


def _admm(batch: SlotBatch, _binary: bool, options: opt.AdmmOptions) -> SolverResult:
    from baselines.solvers.paper.algorithms import algorithm_2

    problem = SlotProblem(batch, options.margin_db)
    return problem.solve(partial(algorithm_2, problem, options), all_in_cloud(problem.n_users))


def _exhaustive(batch: SlotBatch, _binary: bool, options: opt.WmmseOptions) -> SolverResult:
    from baselines.solvers.paper.algorithms import exhaustive

    problem = SlotProblem(batch, options.margin_db)
    return problem.solve(partial(exhaustive, problem, options), all_in_cloud(problem.n_users))


def _wmmse(batch: SlotBatch, _binary: bool, options: opt.WmmseOptions) -> SolverResult:
    return _algorithm_1(batch, options, None)


def _bs_only(batch: SlotBatch, _binary: bool, options: opt.WmmseOptions) -> SolverResult:
    return _algorithm_1(batch, options, np.ones(batch.scenario.n_users, bool))


def _cloud_only(batch: SlotBatch, _binary: bool, options: opt.WmmseOptions) -> SolverResult:
    return _algorithm_1(batch, options, all_in_cloud(batch.scenario.n_users))


def _random_offloading(batch: SlotBatch, _binary: bool, options: opt.WmmseOptions) -> SolverResult:
    rng = np.random.default_rng(options.seed)
    return _algorithm_1(batch, options, rng.random(batch.scenario.n_users) < 0.5)


BY_NAME = {
    "wmmse": _Solver(
        "WMMSE-AO, the paper's Algorithm 1; accelerated unless tolerance is given",
        opt.WmmseOptions,
        _wmmse,
        modes=("partial",),
    ),
    "admm": _Solver(
        "ADMM-AO, the paper's Algorithm 2; improved unless tolerance is given",
        opt.AdmmOptions,
        _admm,
        modes=_BINARY_MODES,
    ),
    "optimum": _Solver(
        "SQP on the exact problem, the reference of every score", opt.OptimumOptions, _optimum, powers="joint"
    ),
    "exhaustive": _Solver("Algorithm 1 on every assignment", opt.WmmseOptions, _exhaustive, modes=_BINARY_MODES),
    "bs-only": _Solver("Algorithm 1 with all users on the base station", opt.WmmseOptions, _bs_only),
    "cs-only": _Solver("Algorithm 1 with all users on the cloud", opt.WmmseOptions, _cloud_only),
    "random-offloading": _Solver(
        "Algorithm 1 on a random assignment", opt.WmmseOptions, _random_offloading, draws=True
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
GREEDY = "greedy"  # a baseline too, but it needs the whole system and its reward, and not only a slot
REFERENCES = ("optimum", GREEDY)  # the baselines that can be run on the true channels, for the scores


def check_solver(
    name: str, scenario: Scenario, offloading: str | None, options: dict[str, Any], queues: bool = False
) -> tuple[str, Any]:
    """Check a request for a solver before any work is done.

    Returns the offloading mode, and the options as an instance of the solver's own class in options.py.
    """
    check_name("solver", name)
    solver = BY_NAME[name]
    if solver.needs_queues and not queues:
        raise InputError(f"{name}: it needs queues; evaluate it on a JCSMC-Queue id, or on a scenario with `queue`")
    mode = _checked_mode(name, offloading)
    try:
        settings = solver.options(**options)
    except InputError as error:
        raise InputError(f"options of {name}: {error}") from None
    _check_n_users(name, scenario, settings)
    if isinstance(settings, opt.Ordered):
        _check_decoding_order(name, scenario, settings.decoding_order)
    return mode, settings


def check_name(kind: str, name: str) -> None:
    """Refuse a name that is no solver's. `kind` is what the caller calls them."""
    if name == GREEDY:
        raise InputError(f"{name}: it needs a reward and a running system; give its name to agents.evaluate or sweep")
    if name not in BY_NAME:
        raise unknown(kind, name, BY_NAME)


def _checked_mode(name: str, offloading: str | None) -> str:
    modes = BY_NAME[name].modes
    if offloading is None:
        return modes[0]
    if offloading not in modes:  # `EnvOptions` accepts other spellings, and refuses what is no mode at all
        offloading = EnvOptions(offloading=offloading).offloading  # type: ignore[arg-type]
    if offloading not in modes:
        raise InputError(f"offloading: {name} splits tasks, so it needs 'partial'; for 'binary' use admm")
    return offloading


def _check_n_users(name: str, scenario: Scenario, settings: opt.SolverOptions) -> None:
    if name == "exhaustive" and scenario.n_users > limits.EXACT_BINARY_USERS:
        raise InputError(f"n_users: exhaustive search is limited to {limits.EXACT_BINARY_USERS} users")
    optimises_powers = settings.power_control and BY_NAME[name].powers == "joint"
    if optimises_powers and scenario.n_users > limits.JOINT_POWER_USERS:
        raise InputError(f"n_users: {name} with power control is limited to {limits.JOINT_POWER_USERS} users")


def _check_decoding_order(name: str, scenario: Scenario, order: str) -> None:
    if order != "scenario" and not has_sic(scenario):
        raise InputError(f"decoding_order: {scenario.access.upper()} has no decoding order")
    if order != "exhaustive":
        return
    if scenario.n_users > limits.ORDER_SEARCH_USERS:
        raise InputError(f"decoding_order: exhaustive search is limited to {limits.ORDER_SEARCH_USERS} users")
    if name == "exhaustive" and scenario.n_users > limits.DOUBLE_SEARCH_USERS:
        raise InputError(f"searching both assignments and orders is limited to {limits.DOUBLE_SEARCH_USERS} users")
