"""Users' power control for a solver that has none: an outer search over the powers, which `heuristic` judges.

It tries common powers for all users, also with one user silent if the radar hears them. From the best three, it changes
one user's power at a time among seven levels. The solver then runs at the result and at full power.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.solvers.objective import Objective
from baselines.solvers.problem import SolverResult
from baselines.solvers.search.heuristic import heuristic
from jcsmc_gym.config.scenario import Scenario, full_powers_w
from jcsmc_gym.physics.access import Access
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.links import SENSING_TOLERANCE_DB
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.slot import DecisionBatch, simulate_batch
from jcsmc_gym.physics.state import SlotBatch, repeated

# Powers are given as shares of each user's highest one.
_COMMON_SHARES = np.array([1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 0])
_OWN_SHARES = np.array([1, 0.5, 0.25, 0.12, 0.06, 0.02, 0])
_N_STARTS = 3
_MOST_PASSES = 3  # over all users
_GAIN = 1e-4  # of the value; less is not worth another pass


class _Powers(NamedTuple):
    shares: Real  # (K,)
    value_mbps: float  # of the heuristic's decision at these powers


def with_searched_powers(
    run: Callable[[SlotBatch], SolverResult], batch: SlotBatch, objective: Objective, binary: bool
) -> SolverResult:
    """Run a solver at full power and at the powers of `search_powers`, and keep the better result."""
    lowered_shares = search_powers(batch, objective, binary)
    candidates: list[Real] = [np.ones(batch.scenario.n_users)]
    if (lowered_shares < 1).any():
        candidates.append(lowered_shares)

    results = []
    values_mbps = []
    for shares in candidates:
        slot = at_shares(batch, shares)
        found = run(slot)
        results.append(found._replace(controls={USER_POWER: slot.details[USER_POWER]}))
        values_mbps.append(_values_mbps(slot, objective, found.decisions)[0])
    return results[values_mbps.index(max(values_mbps))]


def search_powers(batch: SlotBatch, objective: Objective, binary: bool) -> Real:
    """Each user's share of its highest power, by a coordinate search from the best few sets of silent users."""
    starts = []
    for senders in _sets_of_senders(batch.scenario):
        at_common_powers = _COMMON_SHARES[:, None] * senders
        starts.append(_best_of(batch, objective, binary, at_common_powers))
    starts.sort(key=lambda start: -start.value_mbps)

    ends = [_coordinate_search(batch, objective, binary, start) for start in starts[:_N_STARTS]]
    return max(ends, key=lambda end: end.value_mbps).shares


def at_shares(batch: SlotBatch, shares: Real) -> SlotBatch:
    """One slot at these (K,) shares of the users' highest powers, or once for each row of them."""
    if shares.ndim == 2:
        batch = repeated(batch, np.zeros(len(shares), np.intp))
    return at_powers(batch, np.atleast_2d(shares) * full_powers_w(batch.scenario))


def _sets_of_senders(scenario: Scenario) -> Real:
    """Rows with a 1 for each user that sends: all of them and, if the radar hears users, all but one."""
    everybody = np.ones((1, scenario.n_users))
    if not Access.of(scenario).radar_hears_users:  # silence then seldom pays
        return everybody
    all_but_one = 1 - np.eye(scenario.n_users)
    return np.vstack([everybody, all_but_one])


def _coordinate_search(batch: SlotBatch, objective: Objective, binary: bool, start: _Powers) -> _Powers:
    """Give one user after another its best power, while that gains."""
    best = start
    for _ in range(_MOST_PASSES):
        before_mbps = best.value_mbps
        for user in range(batch.scenario.n_users):
            candidates = np.tile(best.shares, (1 + len(_OWN_SHARES), 1))
            candidates[1:, user] = _OWN_SHARES
            best = _best_of(batch, objective, binary, candidates)
        if best.value_mbps <= before_mbps + _GAIN * abs(before_mbps):
            break
    return best


def _best_of(batch: SlotBatch, objective: Objective, binary: bool, candidates: Real) -> _Powers:
    """The row of shares at which the heuristic does best."""
    slots = at_shares(batch, candidates)
    decisions, _ = heuristic(slots, objective, binary)
    values_mbps = _values_mbps(slots, objective, decisions)
    return _Powers(candidates[values_mbps.argmax()], float(values_mbps.max()))


def _values_mbps(batch: SlotBatch, objective: Objective, decisions: DecisionBatch) -> Real:
    """The rate where the threshold is met. Elsewhere it is the negative shortfall in dB, which leads toward it."""
    outcome = simulate_batch(batch, decisions)
    shortfall_db = 10 * np.log10(objective.threshold) - outcome["sensing_sinr_db"]
    meets_threshold = shortfall_db <= SENSING_TOLERANCE_DB
    return np.atleast_1d(np.where(meets_threshold, outcome["rate_mbps"], -shortfall_db))
