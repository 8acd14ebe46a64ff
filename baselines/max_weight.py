"""Drift-plus-penalty for the queue environments, on the `optimum` solver."""

from typing import Annotated

import numpy as np
from pydantic import Field

from baselines.problem import Found, Problem
from baselines.registry import Margin
from baselines.solvers.optimum import optimum
from jcsmc_gym.config.fields import Number
from jcsmc_gym.dynamics.queues import QueueState
from jcsmc_gym.system.scenario import Queue
from jcsmc_gym.system.state import View, slot_at

ABOUT = "Drift-plus-penalty on the optimum solver, for queues"


class MaxWeightOptions(Margin):
    """The defaults are tuned on the `bursty` preset."""

    backlog_weight: Annotated[Number, Field(ge=0, le=1e6)] = 2.0
    energy_price: Annotated[Number, Field(ge=0, le=1e9)] = 100.0  # Mbit/J, added when the store is empty
    base_price: Annotated[Number, Field(ge=0, le=1e9)] = 100.0  # Mbit/J


def max_weight(view: View, state: QueueState, binary: bool, options: MaxWeightOptions) -> Found:
    """Maximise Σ (ω_k + backlog_weight·fill_k)·r_k − price·power, the price rising as the store empties.

    This minimises the drift of a quadratic Lyapunov function of the backlogs and the missing energy, less
    V times the rate; dividing by V gives the settings.
    """
    queue = view.scenario.queue or Queue()
    weights = slot_at(view.batch, 0).weights + options.backlog_weight * state.backlog_mbit[0] / queue.buffer_mbit
    price = options.base_price + options.energy_price * max(1 - float(state.energy_j[0]) / queue.battery_j, 0)
    problem = Problem(view, options.margin_db, weights, price)
    tiers = np.zeros(problem.n_users, bool) if binary else None
    return problem.solve(lambda start: optimum(problem, start, binary), tiers)
