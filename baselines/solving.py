"""The one path from a slot to a `Solution`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.problem import Found, Problem
from baselines.registry import BY_NAME, check_solver
from jcsmc_gym import Channels, Decision, InputError, Outcome, Scenario, limits
from jcsmc_gym.channels import check_channels, view_of
from jcsmc_gym.errors import as_numbers
from jcsmc_gym.simulation import decision_of
from jcsmc_gym.system.algebra import Real
from jcsmc_gym.system.slot import play_batch
from jcsmc_gym.system.state import View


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

    def solved(scenario: Scenario) -> Solution:
        view = view_of(scenario, channels, trusted=True)
        return solution_of(view, BY_NAME[name].decide(view, offloading == "binary", settings))

    if getattr(settings, "decoding_order", "scenario") == "scenario":
        return solved(scenario)
    orders: Iterable[tuple[int, ...]] = permutations(range(scenario.n_users))
    if settings.decoding_order == "random":
        orders = [tuple(np.random.default_rng(settings.seed).permutation(scenario.n_users).tolist())]
    solutions = (replace(solved(scenario.replace(decoding_order=order)), decoding_order=order) for order in orders)
    return max(solutions, key=lambda solution: (solution.feasible, solution.outcome.rate_mbps))


def upper_bound(
    scenario: Scenario,
    channels: Channels,
    offloading: str = "partial",
    max_pieces: int = 100,
    *,
    arrived_mbit: ArrayLike | None = None,
) -> float:
    """A rate in Mbit/s that no decision meeting the floor can exceed; 0 where none meets it.

    `max_pieces` caps the convex problems of a search. The bound holds for any number; more can only tighten it.

    Given a queue episode's true slots and what arrived in each, (slots, users), it is instead a mean reward that
    no policy can exceed in that episode, under the default penalties and scale.
    """
    from baselines.bound import CLOSE_ENOUGH, bound

    limits.check_count("max_pieces", max_pieces, 1_000_000)
    scenario = Scenario.load(scenario)
    offloading, settings = check_solver("optimum", scenario, offloading, {})
    if arrived_mbit is not None:
        return _episode_bound(scenario, channels, as_numbers("arrived_mbit", arrived_mbit, float))
    check_slot(scenario, channels)
    problem = Problem(view_of(scenario, channels))
    if problem.size > limits.BOUND_DIRECTIONS:
        raise InputError(f"clutter_angles_deg: upper_bound takes at most {limits.BOUND_DIRECTIONS - 2} angles")
    best = solution_of(problem.view, BY_NAME["optimum"].decide(problem.view, offloading == "binary", settings))
    known_value = best.feasible * float(best.outcome.rate_mbps) / problem.unit_mbps
    value = bound(problem, offloading == "binary", known_value, max_pieces)
    if offloading == "binary" and value > known_value * (1 + CLOSE_ENOUGH):
        value = min(value, bound(problem, False, known_value, max_pieces))  # it spends no pieces on tiers
    return value * problem.unit_mbps


def _episode_bound(scenario: Scenario, channels: Channels, arrived_mbit: Real) -> float:
    from baselines.queue_bound import total_reward_bound

    check_channels(scenario, channels)
    if len(channels.batch_shape) != 1 or arrived_mbit.shape != (len(channels), scenario.n_users):
        raise InputError(
            f"arrived_mbit: expected a row of {scenario.n_users} values for each of an episode's slots, got shape "
            f"{arrived_mbit.shape} for channels of batch shape {channels.batch_shape}"
        )
    if not (arrived_mbit.size and np.isfinite(arrived_mbit).all() and (arrived_mbit >= 0).all()):
        raise InputError("arrived_mbit: expected finite values of 0 or more")
    return total_reward_bound(scenario, channels, arrived_mbit, np.ones(len(channels), bool)) / len(channels)


def check_slot(scenario: Scenario, channels: Channels) -> None:
    check_channels(scenario, channels)
    if channels.batch_shape:
        raise InputError(f"channels: expected one slot, got a batch of {channels.batch_shape}; pass channels[i]")


def solution_of(view: View, found: Found) -> Solution:
    outcome = Outcome(**play_batch(view, found.choices))
    history = np.array([outcome.rate_mbps]) if found.history_mbps is None else found.history_mbps
    decision = decision_of(found.choices, ())
    return Solution(
        bool(outcome.sensing_ok), decision, outcome, found.converged, found.iterations, history, found.message
    )
