"""Users' power control for a solver that has none: an outer search over the powers, which `heuristic` judges."""

from collections.abc import Callable

import numpy as np

from baselines.solvers.objective import Objective
from baselines.solvers.problem import SolverResult
from baselines.solvers.search.heuristic import heuristic
from jcsmc_gym.config.scenario import full_powers_w
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.links import SENSING_TOLERANCE_DB
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.slot import DecisionBatch, simulate_batch
from jcsmc_gym.physics.state import SlotBatch, repeated

# Powers are given as shares of each user's highest one.
_COMMON_SHARES = np.array([1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 0])
_OWN_SHARES = np.array([1, 0.5, 0.25, 0.12, 0.06, 0.02, 0])
_N_STARTS, _MOST_PASSES, _GAIN = 3, 3, 1e-4


def with_searched_powers(
    run: Callable[[SlotBatch], SolverResult], batch: SlotBatch, objective: Objective, binary: bool
) -> SolverResult:
    """Run a solver at full power and at the powers of `search_powers`, and keep the better result."""
    shares, results = search_powers(batch, objective, binary), []
    for tried in [np.ones(len(shares)), *[shares] * bool((shares < 1).any())]:
        lowered = at_shares(batch, tried)
        found = run(lowered)._replace(controls={USER_POWER: lowered.details[USER_POWER]})
        results.append((_values_mbps(lowered, objective, found.decisions)[0], found))
    return max(results, key=lambda each: each[0])[1]


def search_powers(batch: SlotBatch, objective: Objective, binary: bool) -> Real:
    """Each user's share of its highest power, by a coordinate search from the best few sets of silent users."""
    n_users = batch.scenario.n_users

    def best_of(candidates: Real) -> tuple[float, Real]:
        lowered = at_shares(batch, candidates)
        values_mbps = _values_mbps(lowered, objective, heuristic(lowered, objective, binary)[0])
        return float(values_mbps.max()), candidates[values_mbps.argmax()]

    def improved(value_mbps: float, shares: Real) -> tuple[float, Real]:
        for _ in range(_MOST_PASSES):
            before_mbps = value_mbps
            for is_user in np.eye(n_users, dtype=bool):
                value_mbps, shares = best_of(np.vstack([shares, np.where(is_user, _OWN_SHARES[:, None], shares)]))
            if value_mbps <= before_mbps + _GAIN * abs(before_mbps):
                break
        return value_mbps, shares

    # Under NOMA no user disturbs sensing, so silence seldom pays.
    sending = np.vstack([np.ones(n_users), *(1 - np.eye(n_users))[: n_users * (batch.scenario.access == "sdma")]])
    starts = sorted((best_of(_COMMON_SHARES[:, None] * users) for users in sending), key=lambda each: -each[0])
    return max((improved(*start) for start in starts[:_N_STARTS]), key=lambda each: each[0])[1]


def at_shares(batch: SlotBatch, shares: Real) -> SlotBatch:
    """One slot at these (K,) shares of the users' highest powers, or once for each row of them."""
    powers_w = np.atleast_2d(shares) * full_powers_w(batch.scenario)
    return at_powers(batch if shares.ndim == 1 else repeated(batch, np.zeros(len(shares), np.intp)), powers_w)


def _values_mbps(batch: SlotBatch, objective: Objective, decisions: DecisionBatch) -> Real:
    """The rate where the threshold is met. Elsewhere it is the negative shortfall in dB, which leads toward it."""
    outcome = simulate_batch(batch, decisions)
    shortfall_db = 10 * np.log10(objective.threshold) - outcome["sensing_sinr_db"]
    return np.atleast_1d(np.where(shortfall_db <= SENSING_TOLERANCE_DB, outcome["rate_mbps"], -shortfall_db))
