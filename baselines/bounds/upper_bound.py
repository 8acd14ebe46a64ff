"""`upper_bound`, for a slot or for an episode with queues. CVXPY is loaded only when it is called."""

import numpy as np
from numpy.typing import ArrayLike

from baselines.solvers.options import OptimumOptions
from baselines.solvers.problem import SlotProblem
from baselines.solvers.registry import BY_NAME, check_solver
from baselines.solvers.solve import check_slot, solution_of
from jcsmc_gym import Channels, InputError, Scenario, limits
from jcsmc_gym.channels import check_channels
from jcsmc_gym.errors import as_numbers
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.registry import DEFAULT, PROBLEMS, how_to_remove, problem_name
from jcsmc_gym.slot_batches import to_slot_batch


def upper_bound(
    scenario: Scenario,
    channels: Channels,
    offloading: str = "partial",
    max_pieces: int = 100,
    *,
    arrived_mbit: ArrayLike | None = None,
) -> float:
    """Bound the computation rate in a slot, or the mean reward in an episode with queues.

    Args:
        scenario: The system's fixed parameters.
        channels: One slot or, with `arrived_mbit`, the true channels of each slot of an episode.
        offloading: "partial" or "binary".
        max_pieces: The most convex problems that branch and bound may solve. The bound holds for any number, and more
            can only tighten it.
        arrived_mbit: The Mbit that arrived for each user in each slot of the episode, shape (slots, K).

    Returns:
        A rate in Mbit/s that no decision which meets the sensing threshold can exceed, or 0 if none meets it. With
        `arrived_mbit`, a mean reward that no policy can exceed, under the default penalties and scale.

    Raises:
        InputError: If a shape does not fit the scenario, there are too many clutter sources, or the scenario has tasks.
    """
    limits.check_count("max_pieces", max_pieces, 1_000_000)
    scenario = Scenario.load(scenario)
    section = problem_name(scenario)
    if section != DEFAULT:
        raise InputError(
            f"{section}: upper_bound does not hold for {PROBLEMS[section].title}. To bound the paper's problem on the "
            f"same links, {how_to_remove(section)}"
        )
    offloading, settings = check_solver("optimum", scenario, offloading, {})
    if arrived_mbit is not None:
        return _episode_bound(scenario, channels, as_numbers("arrived_mbit", arrived_mbit, float))
    return _slot_bound_mbps(scenario, channels, offloading == "binary", settings, max_pieces)


def _slot_bound_mbps(
    scenario: Scenario, channels: Channels, binary: bool, settings: OptimumOptions, max_pieces: int
) -> float:
    from baselines.bounds.slot import CLOSE_ENOUGH, bound

    check_slot(scenario, channels)
    problem = SlotProblem(to_slot_batch(scenario, channels))
    if problem.size > limits.BOUND_DIRECTIONS:
        raise InputError(f"clutter_angles_deg: upper_bound takes at most {limits.BOUND_DIRECTIONS - 2} angles")

    optimum = solution_of(problem.batch, BY_NAME["optimum"].decide(problem.batch, binary, settings))
    known_value = 0.0
    if optimum.feasible:
        known_value = float(optimum.outcome.rate_mbps) / problem.unit_mbps

    value = bound(problem, binary, known_value, max_pieces)
    if binary and value > known_value * (1 + CLOSE_ENOUGH):
        partial_value = bound(problem, False, known_value, max_pieces)  # it spends no pieces on tiers
        value = min(value, partial_value)
    return value * problem.unit_mbps


def _episode_bound(scenario: Scenario, channels: Channels, arrived_mbit: Real) -> float:
    from baselines.bounds.queues import total_reward_bound

    check_channels(scenario, channels)
    if len(channels.batch_shape) != 1 or arrived_mbit.shape != (len(channels), scenario.n_users):
        raise InputError(
            f"arrived_mbit: expected a row of {scenario.n_users} values for each of an episode's slots, got shape "
            f"{arrived_mbit.shape} for channels of batch shape {channels.batch_shape}"
        )
    is_valid = np.isfinite(arrived_mbit) & (arrived_mbit >= 0)
    if arrived_mbit.size == 0 or not is_valid.all():
        raise InputError("arrived_mbit: expected finite values of 0 or more")
    n_slots = len(channels)
    every_slot = np.ones(n_slots, bool)
    return total_reward_bound(scenario, channels, arrived_mbit, every_slot) / n_slots
