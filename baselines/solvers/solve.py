"""`solve`: running a solver on one slot."""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np

from baselines.solvers.options import Ordered, SolverOptions
from baselines.solvers.problem import SolverResult
from baselines.solvers.registry import BY_NAME, check_solver
from jcsmc_gym import Channels, Decision, InputError, Outcome, Scenario
from jcsmc_gym.channels import check_channels
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.slot import simulate_batch
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import decision_of, warn_if_other_problem
from jcsmc_gym.slot_batches import to_slot_batch


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's decision for one slot, and how the solver arrived at it.

    Attributes:
        feasible: Whether the decision meets the sensing threshold.
        decision: The beamformer, the offloading shares and, with power control, the users' powers.
        outcome: What the decision achieves, as `simulate` computes it.
        converged: Whether the solver met its stopping rule.
        iterations: The number of iterations.
        history: The rate in Mbit/s at the start and after each iteration or, for `optimum`, after each local search.
        message: Why the solver stopped early, or what its result does not promise. It is usually empty.
        decoding_order: The order of SIC if the solver searched for it or drew it, and otherwise None.
    """

    feasible: bool
    decision: Decision
    outcome: Outcome
    converged: bool
    iterations: int
    history: Real
    message: str = ""
    decoding_order: tuple[int, ...] | None = None


def solve(name: str, scenario: Scenario, channels: Channels, offloading: str | None = None, **options: Any) -> Solution:
    """Choose the beamformer and the offloading for one slot.

    The solvers are for the paper's problem, which has no tasks with deadlines. A scenario that has them gives a
    warning.

    Args:
        name: One of `SOLVERS`, such as "optimum", "wmmse" or "admm".
        scenario: The system's fixed parameters.
        channels: One slot, without a batch axis.
        offloading: "partial" or "binary". The default is the solver's own mode, or "partial" if it has both.
        **options: The solver's options, such as `tolerance` or `margin_db`, which docs/baselines.md lists. With
            `power_control=True`, the solver also chooses the users' powers.

    Returns:
        The solution. If no beamformer meets the sensing threshold, `feasible` is false and the decision holds the
        beamformer with the highest sensing SINR.

    Raises:
        InputError: If the solver or an option is unknown, or the channels do not fit the scenario.

    Example:
        >>> scenario = Scenario()
        >>> solve("optimum", scenario, Channels.draw(scenario, seed=0), "binary").feasible
        True
    """
    scenario = Scenario.load(scenario)
    offloading, settings = check_solver(name, scenario, offloading, options)
    check_slot(scenario, channels)
    warn_if_other_problem("solve", scenario)

    binary = offloading == "binary"
    if not isinstance(settings, Ordered) or settings.decoding_order == "scenario":
        return _solve_checked(name, scenario, channels, binary, settings)

    solutions = []
    for order in _decoding_orders(settings, scenario.n_users):
        solution = _solve_checked(name, scenario.replace(decoding_order=order), channels, binary, settings)
        solutions.append(replace(solution, decoding_order=order))
    return max(solutions, key=lambda each: (each.feasible, each.outcome.rate_mbps))


def _solve_checked(
    name: str, scenario: Scenario, channels: Channels, binary: bool, settings: SolverOptions
) -> Solution:
    batch = to_slot_batch(scenario, channels, trusted=True)
    return solution_of(batch, BY_NAME[name].decide(batch, binary, settings))


def _decoding_orders(settings: Ordered, n_users: int) -> list[tuple[int, ...]]:
    """The orders to try: a random one, or all of them."""
    if settings.decoding_order == "random":
        order = np.random.default_rng(settings.seed).permutation(n_users)
        return [tuple(order.tolist())]
    return list(permutations(range(n_users)))


def check_slot(scenario: Scenario, channels: Channels) -> None:
    """Refuse channels that are not one slot of this scenario."""
    check_channels(scenario, channels)
    if channels.batch_shape:
        raise InputError(f"channels: expected one slot, got a batch of {channels.batch_shape}; pass channels[i]")


def solution_of(batch: SlotBatch, found: SolverResult) -> Solution:
    """A solver's result for one slot, with what it achieves there."""
    if USER_POWER in found.controls:
        batch = at_powers(batch, found.controls[USER_POWER])
    outcome = Outcome(**simulate_batch(batch, found.decisions))
    history_mbps = found.history_mbps
    if history_mbps is None:
        history_mbps = np.array([outcome.rate_mbps])
    return Solution(
        feasible=bool(outcome.sensing_ok),
        decision=decision_of(found.decisions, (), found.controls),
        outcome=outcome,
        converged=found.converged,
        iterations=found.iterations,
        history=history_mbps,
        message=found.message,
    )
