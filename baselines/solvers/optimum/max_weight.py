"""Max-weight (drift-plus-penalty) scheduling for the queue environments, on the `optimum` solver."""

from collections.abc import Callable

import numpy as np

from baselines.solvers.optimum.multistart import optimum_for, solve_optimum
from baselines.solvers.options import MaxWeightOptions
from baselines.solvers.problem import Assignment, Problem, SolverResult, all_assignments
from baselines.solvers.starts import neighbours
from jcsmc_gym.config.scenario import Queue, cpu_w_per_mbps3
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.physics.slot import DecisionBatch, simulate_batch
from jcsmc_gym.physics.state import SlotBatch, repeated, slot_at

_GRID = np.linspace(0, 1, 33)  # for the CPU's water level; the second pass is around the best of the first
_FEW_USERS = 4  # for whom every assignment is tried


def max_weight(batch: SlotBatch, binary: bool, options: MaxWeightOptions) -> SolverResult:
    """Maximise Σ w_k·r_k − price·power in one slot.

    w_k = ω_k + backlog_weight·(the buffer's fill) + burst_weight·(1 in a burst)
    price = base_price + energy_price·(1 − the battery's fill)

    With no burst weight, this minimises the drift of a quadratic Lyapunov function of the backlogs and the missing
    energy, less V times the rate; dividing by V gives the settings.
    """
    queue, state = batch.scenario.queue or Queue(), batch.details
    weights = slot_at(batch.arrays, 0).weights + options.backlog_weight * state["backlog_mbit"][0] / queue.buffer_mbit
    weights += options.burst_weight * state["bursting"][0]
    price = options.base_price + options.energy_price * max(1 - float(state["energy_j"][0]) / queue.battery_j, 0)
    problem = Problem(batch, options.margin_db, weights, price)
    found = solve_optimum(problem, binary, options.starts)
    if options.save_energy and not simulate_batch(batch, found.decisions)["sensing_ok"]:
        return found._replace(decisions=_saving_energy(batch))
    if not options.fit_to_tiers:
        return found
    # The solver plans as if the tiers served users by w_k, but they serve by ω_k and take all that they are offered.
    plan = found.decisions
    fitted = _fit_assignment(problem, plan, options.starts) if binary else _fit_shares(problem, plan)
    return found._replace(decisions=fitted)


def _saving_energy(batch: SlotBatch) -> DecisionBatch:
    """No beam, and for the CPU only the power that a full battery would spill."""
    scenario, queue = batch.scenario, batch.scenario.queue or Queue()
    room_w = (queue.battery_j - batch.details["energy_j"]) / (scenario.slot_ms / 1e3)
    no_beam = np.zeros((1, scenario.n_antennas), complex)
    return DecisionBatch(no_beam, np.ones((1, scenario.n_users)), np.maximum(queue.recharge_w - room_w, 0))


def _fit_shares(problem: Problem, plan: DecisionBatch) -> DecisionBatch:
    """The CPU serves everybody up to one water level, and the shares give the cloud link to the highest w_k."""
    sent_mbps, link_mbps = _links_under(problem, plan)
    by_weight = np.argsort(-problem.objective_weights, kind="stable")

    def shares_for(bs_mbps: Real) -> Real:
        left_mbps = (sent_mbps - bs_mbps)[:, by_weight]
        taken_before_mbps = left_mbps.cumsum(1) - left_mbps
        cloud_mbps = np.empty(left_mbps.shape)
        cloud_mbps[:, by_weight] = np.clip(link_mbps - taken_before_mbps, 0, left_mbps)
        return 1 - cloud_mbps / (sent_mbps + TINY)

    return _best_of(problem, [plan, _with_best_level(problem, plan, sent_mbps, shares_for)])


def _fit_assignment(problem: Problem, plan: DecisionBatch, starts: int) -> DecisionBatch:
    """If other tiers do better under the planned beam, they get a beam of their own too."""
    planned = plan.bs_share[0] > 0.5
    tried = all_assignments(problem.n_users) if problem.n_users <= _FEW_USERS else [planned, *neighbours(planned)]
    best = _best_of(problem, [plan, *(_with_tiers(problem, plan, tiers) for tiers in tried)])
    tiers = best.bs_share[0] > 0.5
    if np.array_equal(tiers, planned):
        return best
    own_plan = problem.solve(lambda start: optimum_for(problem, start, tiers, starts), tiers).decisions
    return _best_of(problem, [best, _with_tiers(problem, own_plan, tiers)])


def _with_tiers(problem: Problem, plan: DecisionBatch, tiers: Assignment) -> DecisionBatch:
    offered_mbps = _links_under(problem, plan)[0] * tiers
    return _with_best_level(problem, plan, offered_mbps, lambda bs_mbps: np.ones(bs_mbps.shape) * tiers)


def _links_under(problem: Problem, plan: DecisionBatch) -> tuple[Real, float]:
    """What each user sends under the plan's beam, and the cloud link."""
    outcome = simulate_batch(problem.batch, plan)
    sent_mbps = np.minimum(outcome["uplink_rate_mbps"], slot_at(problem.batch.arrays, 0).demand_mbps)
    return sent_mbps, float(outcome["cloud_link_mbps"])


def _with_best_level(
    problem: Problem, plan: DecisionBatch, offered_mbps: Real, shares_for: Callable[[Real], Real]
) -> DecisionBatch:
    """The plan's beam with the best CPU limit. `shares_for` gives the shares for (levels, K) rates at the CPU."""
    roots = np.sqrt(slot_at(problem.batch.arrays, 0).weights / problem.batch.arrays.block.system.cpu_load)
    low, high = 0.0, float(np.divide(offered_mbps, roots, out=np.zeros(len(roots)), where=roots > 0).max())
    for _ in range(2):
        levels = low + (high - low) * _GRID
        bs_mbps = np.minimum(offered_mbps, levels[:, None] * roots)
        limits_w = bs_mbps**3 @ cpu_w_per_mbps3(problem.scenario)
        tried = DecisionBatch(plan.beam.repeat(len(levels), 0), shares_for(bs_mbps), limits_w)
        best = int(_objective(problem, tried).argmax())
        low, high = levels[max(best - 1, 0)], levels[min(best + 1, len(levels) - 1)]
    return tried.pick(best)


def _best_of(problem: Problem, decisions: list[DecisionBatch]) -> DecisionBatch:
    stacked = DecisionBatch._make(map(np.concatenate, zip(*decisions, strict=True)))
    return decisions[int(_objective(problem, stacked).argmax())]


def _objective(problem: Problem, decisions: DecisionBatch) -> Real:
    """Σ w_k·r_k − price·power for each decision, as the env would serve it."""
    outcome = simulate_batch(repeated(problem.batch, np.zeros(len(decisions.beam), np.intp)), decisions)
    served_mbps = outcome["bs_rate_mbps"] + outcome["cloud_rate_mbps"]
    power_w = outcome["beam_power_w"] + outcome["cpu_power_w"]
    return served_mbps @ problem.objective_weights - problem.objective.price_mbps_per_w * power_w
