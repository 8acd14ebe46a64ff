"""Drift-plus-penalty for the queue environments, on the `optimum` solver."""

from typing import Annotated

import numpy as np
from pydantic import Field

from baselines.problem import Problem
from baselines.registry import Margin
from baselines.solvers.optimum import optimum
from baselines.solving import Solution, solve_problem
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.config.fields import Number
from jcsmc_gym.dynamics.queues import QueueState
from jcsmc_gym.system.scenario import Queue


class MaxWeightOptions(Margin):
    """The defaults are tuned on the `bursty` preset."""

    backlog_weight: Annotated[Number, Field(ge=0, le=1e6)] = 2.0
    energy_price: Annotated[Number, Field(ge=0, le=1e9)] = 100.0  # Mbit/J, added when the store is empty
    base_price: Annotated[Number, Field(ge=0, le=1e9)] = 100.0  # Mbit/J


def max_weight(
    scenario: Scenario, channels: Channels, state: QueueState, binary: bool, options: MaxWeightOptions
) -> Solution:
    """Maximise Σ (ω_k + backlog_weight·fill_k)·r_k − price·power, the price rising as the store empties.

    This minimises the drift of a quadratic Lyapunov function of the backlogs and the missing energy, less
    V times the rate; dividing by V gives the settings.
    """
    queue = scenario.queue or Queue()
    weights = channels.weights + options.backlog_weight * state.backlog_mbit / queue.buffer_mbit
    price = options.base_price + options.energy_price * max(1 - float(state.energy_j) / queue.battery_j, 0)
    problem = Problem(scenario, channels, options.margin_db, weights, price)
    tiers = np.zeros(scenario.n_users, bool) if binary else None
    return solve_problem(problem, lambda start: optimum(problem, start, binary), tiers)
