"""Max-weight (drift-plus-penalty) scheduling for the queue environments, on the `optimum` solver."""

from collections.abc import Callable

import numpy as np

from baselines.solvers.optimum.multistart import solve_optimum, solve_optimum_for
from baselines.solvers.options import MaxWeightOptions
from baselines.solvers.problem import Assignment, SlotProblem, SolverResult, all_assignments, stack_decisions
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
    weights, price_mbps_per_w = _weights_and_price(batch, options)
    problem = SlotProblem(batch, options.margin_db, weights, price_mbps_per_w)
    found = solve_optimum(problem, binary, options.starts)
    plan = found.decisions
    if options.save_energy and not simulate_batch(batch, plan)["sensing_ok"]:
        return found._replace(decisions=_saving_energy(batch))
    if not options.fit_to_tiers:
        return found
    # The solver plans as if the tiers served users by w_k, but they serve by ω_k and take all that they are offered.
    if binary:
        return found._replace(decisions=_fit_assignment(problem, plan, options.starts))
    return found._replace(decisions=_fit_shares(problem, plan))


def _weights_and_price(batch: SlotBatch, options: MaxWeightOptions) -> tuple[Real, float]:
    queue = batch.scenario.queue or Queue()
    state = batch.details
    weights = slot_at(batch.arrays, 0).weights + options.backlog_weight * state["backlog_mbit"][0] / queue.buffer_mbit
    weights += options.burst_weight * state["bursting"][0]
    battery_fill = float(state["energy_j"][0]) / queue.battery_j
    price_mbps_per_w = options.base_price + options.energy_price * max(1 - battery_fill, 0)
    return weights, price_mbps_per_w


def _saving_energy(batch: SlotBatch) -> DecisionBatch:
    """A decision with no beam, and for the CPU only the power that a full battery would spill."""
    scenario = batch.scenario
    queue = scenario.queue or Queue()
    room_w = (queue.battery_j - batch.details["energy_j"]) / (scenario.slot_ms / 1e3)
    spilled_w = np.maximum(queue.recharge_w - room_w, 0)
    no_beam = np.zeros((1, scenario.n_antennas), complex)
    return DecisionBatch(no_beam, np.ones((1, scenario.n_users)), spilled_w)


def _fit_shares(problem: SlotProblem, plan: DecisionBatch) -> DecisionBatch:
    """The plan, or a better decision with its beam in which the shares give the cloud link to the highest w_k."""
    sent_mbps, link_mbps = _links_under(problem, plan)
    by_weight = np.argsort(-problem.objective_weights, kind="stable")

    def shares_for(bs_mbps: Real) -> Real:
        left_mbps = (sent_mbps - bs_mbps)[:, by_weight]
        taken_before_mbps = left_mbps.cumsum(1) - left_mbps
        cloud_mbps = np.empty(left_mbps.shape)
        cloud_mbps[:, by_weight] = np.clip(link_mbps - taken_before_mbps, 0, left_mbps)
        return 1 - cloud_mbps / (sent_mbps + TINY)

    fitted = _with_best_cpu_limit(problem, plan, sent_mbps, shares_for)
    return _best_of(problem, [plan, fitted])


def _fit_assignment(problem: SlotProblem, plan: DecisionBatch, starts: int) -> DecisionBatch:
    """The best assignment under the planned beam. If that is not the planned one, it gets a beam of its own too."""
    planned = plan.bs_share[0] > 0.5
    if problem.n_users <= _FEW_USERS:
        assignments = all_assignments(problem.n_users)
    else:
        assignments = np.vstack([planned, neighbours(planned)])
    fitted = [_with_assignment(problem, plan, assignment) for assignment in assignments]
    best = _best_of(problem, [plan, *fitted])

    chosen = best.bs_share[0] > 0.5
    if np.array_equal(chosen, planned):
        return best
    new_plan = solve_optimum_for(problem, chosen, starts).decisions
    return _best_of(problem, [best, _with_assignment(problem, new_plan, chosen)])


def _with_assignment(problem: SlotProblem, plan: DecisionBatch, assignment: Assignment) -> DecisionBatch:
    """The plan's beam with these tiers, and the best CPU limit for them."""
    sent_mbps, _ = _links_under(problem, plan)
    offered_mbps = np.where(assignment, sent_mbps, 0.0)

    def shares_for(bs_mbps: Real) -> Real:
        return np.full(bs_mbps.shape, assignment, float)

    return _with_best_cpu_limit(problem, plan, offered_mbps, shares_for)


def _links_under(problem: SlotProblem, plan: DecisionBatch) -> tuple[Real, float]:
    """What each user sends under the plan's beam, and the cloud link, in Mbit/s."""
    outcome = simulate_batch(problem.batch, plan)
    sent_mbps = np.minimum(outcome["uplink_rate_mbps"], slot_at(problem.batch.arrays, 0).demand_mbps)
    return sent_mbps, float(outcome["cloud_link_mbps"])


def _with_best_cpu_limit(
    problem: SlotProblem, plan: DecisionBatch, offered_mbps: Real, shares_for: Callable[[Real], Real]
) -> DecisionBatch:
    """The plan's beam with the best CPU limit. `shares_for` gives the shares for (levels, K) rates at the CPU.

    The CPU serves all users up to one water level, so a limit is found by a search over that level.
    """
    arrays = problem.batch.arrays
    mbps_per_level = np.sqrt(slot_at(arrays, 0).weights / arrays.block.system.cpu_load)
    full_levels = np.divide(offered_mbps, mbps_per_level, out=np.zeros(problem.n_users), where=mbps_per_level > 0)
    low = 0.0
    high = float(full_levels.max())
    for _ in range(2):
        levels = low + (high - low) * _GRID
        bs_mbps = np.minimum(offered_mbps, levels[:, None] * mbps_per_level)
        limits_w = bs_mbps**3 @ cpu_w_per_mbps3(problem.scenario)
        tried = DecisionBatch(plan.beam.repeat(len(levels), 0), shares_for(bs_mbps), limits_w)
        best = int(_objective_mbps(problem, tried).argmax())
        low = levels[max(best - 1, 0)]
        high = levels[min(best + 1, len(levels) - 1)]
    return tried.pick(best)


def _best_of(problem: SlotProblem, decisions: list[DecisionBatch]) -> DecisionBatch:
    values_mbps = _objective_mbps(problem, stack_decisions(decisions))
    return decisions[int(values_mbps.argmax())]


def _objective_mbps(problem: SlotProblem, decisions: DecisionBatch) -> Real:
    """Σ w_k·r_k − price·power for each decision, as the env would serve it."""
    copies_of_slot = repeated(problem.batch, np.zeros(len(decisions.beam), np.intp))
    outcome = simulate_batch(copies_of_slot, decisions)
    served_mbps = outcome["bs_rate_mbps"] + outcome["cloud_rate_mbps"]
    power_w = outcome["beam_power_w"] + outcome["cpu_power_w"]
    return served_mbps @ problem.objective_weights - problem.objective.price_mbps_per_w * power_w
