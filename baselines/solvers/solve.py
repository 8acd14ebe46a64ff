"""The one path from a slot to a `Solution`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np

from baselines.solvers.problem import SolverResult
from baselines.solvers.registry import BY_NAME, check_solver
from jcsmc_gym import Channels, Decision, InputError, Outcome, Scenario
from jcsmc_gym.channels import check_channels, to_slot_batch
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import simulate_batch
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import decision_of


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
        batch = to_slot_batch(scenario, channels, trusted=True)
        return solution_of(batch, BY_NAME[name].decide(batch, offloading == "binary", settings))

    if getattr(settings, "decoding_order", "scenario") == "scenario":
        return solved(scenario)
    orders: Iterable[tuple[int, ...]] = permutations(range(scenario.n_users))
    if settings.decoding_order == "random":
        orders = [tuple(np.random.default_rng(settings.seed).permutation(scenario.n_users).tolist())]
    solutions = (replace(solved(scenario.replace(decoding_order=order)), decoding_order=order) for order in orders)
    return max(solutions, key=lambda solution: (solution.feasible, solution.outcome.rate_mbps))


def check_slot(scenario: Scenario, channels: Channels) -> None:
    check_channels(scenario, channels)
    if channels.batch_shape:
        raise InputError(f"channels: expected one slot, got a batch of {channels.batch_shape}; pass channels[i]")


def solution_of(batch: SlotBatch, found: SolverResult) -> Solution:
    outcome = Outcome(**simulate_batch(batch, found.decisions))
    history = np.array([outcome.rate_mbps]) if found.history_mbps is None else found.history_mbps
    decision = decision_of(found.decisions, ())
    return Solution(
        bool(outcome.sensing_ok), decision, outcome, found.converged, found.iterations, history, found.message
    )
