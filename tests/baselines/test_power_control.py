"""The solvers with power control, and with values for each user."""

from dataclasses import replace
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import approx_fprime
from support import SCHEMES

import agents
import baselines
from baselines.solvers.optimum.joint_links import JointLinks
from baselines.solvers.optimum.joint_sqp import JointSqp
from baselines.solvers.problem import SlotProblem
from jcsmc_gym import Channels, InputError, Scenario
from jcsmc_gym.physics import reference
from jcsmc_gym.slot_batches import to_slot_batch

SMALL = Scenario(access="sdma", n_users=2, n_antennas=2, min_sensing_sinr_db=18, clutter_angles_deg=[40])
UNEQUAL = Scenario(user_power_dbm=[5, 15, 20], cycles_per_bit=[100, 1000, 300], weights=[1, 1.5, 0.8])
CROWDED = Scenario.load("sdma-crowded")


def counted_mbps(solution):
    """The rate, or 0 for a violation."""
    if not solution.feasible:
        return 0.0
    return float(solution.outcome.rate_mbps)


def joint_problem(scheme):
    """A slot with limited demands and a price, its problem, and random values for the variables of `JointSqp`."""
    scenario = UNEQUAL.replace(**SCHEMES[scheme])
    channels = replace(Channels.draw(scenario), demand_mbps=np.array([50, np.inf, 90]))
    problem = SlotProblem(to_slot_batch(scenario, channels), price_mbps_per_w=30)
    n_variables = 2 * problem.size + 3 * scenario.n_users
    return channels, problem, np.random.default_rng(0).uniform(0.1, 0.3, n_variables)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_joint_problem_has_the_models_sinrs(scheme):
    channels, problem, x = joint_problem(scheme)
    point = JointSqp(problem)._point(x)
    sinrs = JointLinks(problem).sinrs(point.z, point.power_shares).values
    powers_w = point.power_shares * problem.scenario.user_power_w
    users, radar, _ = reference.sinrs(problem.scenario, channels, point.z @ problem.to_beam, powers_w)
    np.testing.assert_allclose(sinrs, [*users, radar], rtol=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_joint_problems_gradients_agree_with_finite_differences(scheme):
    _, problem, x = joint_problem(scheme)
    sqp = JointSqp(problem)
    _, gradient, _, jacobian = sqp._evaluate(x)
    np.testing.assert_allclose(gradient, approx_fprime(x, lambda x: sqp._evaluate(x)[0]), atol=1e-5)
    np.testing.assert_allclose(jacobian, approx_fprime(x, lambda x: sqp._evaluate(x)[2]), atol=1e-4)


@pytest.fixture(scope="module", params=[(0, "partial"), (1, "partial"), (2, "binary"), (3, "binary")], ids=str)
def small_slot(request):
    """Channels, a mode, and the optimum with power control."""
    seed, mode = request.param
    channels = Channels.draw(SMALL, seed=seed)
    return channels, mode, baselines.solve("optimum", SMALL, channels, mode, power_control=True)


def test_optimum_is_at_least_the_best_on_a_grid_of_powers(small_slot):
    channels, mode, solution = small_slot
    assert solution.feasible
    for shares in product([0, 0.01, 0.05, 0.2, 1], repeat=2):
        weakened = replace(channels, uplink=channels.uplink * np.sqrt(shares)[:, None])
        on_grid = baselines.solve("optimum", SMALL, weakened, mode)
        assert counted_mbps(solution) >= counted_mbps(on_grid) * (1 - 1e-4)


def test_optimums_decision_is_valid_and_has_its_rate_by_the_dense_equations(small_slot):
    channels, mode, solution = small_slot
    expected = reference.simulate(SMALL, channels, solution.decision)
    assert expected.sensing_ok
    assert expected.rate_mbps == pytest.approx(solution.outcome.rate_mbps)
    if mode == "binary":
        assert set(solution.decision.bs_share) <= {0, 1}


def solve_crowded(solver, **options):
    return baselines.solve(solver, CROWDED, Channels.draw(CROWDED, seed=1), **options)


@pytest.fixture(scope="module")
def crowded_optimum_mbps():
    return counted_mbps(solve_crowded("optimum", power_control=True))


def test_power_control_makes_a_crowded_slot_feasible(crowded_optimum_mbps):
    assert not solve_crowded("optimum").feasible
    assert crowded_optimum_mbps > 550


@pytest.mark.parametrize("solver", ["heuristic", "wmmse"])
def test_the_search_over_powers_brings_other_solvers_near_the_optimum(solver, crowded_optimum_mbps):
    rate_mbps = counted_mbps(solve_crowded(solver, power_control=True))
    assert 0.9 * crowded_optimum_mbps < rate_mbps <= crowded_optimum_mbps


def test_a_solver_without_power_control_says_so():
    solution = solve_crowded("random", power_control=True)
    assert solution.decision.user_power_w is None
    assert "full power" in solution.message


def test_an_infeasible_slot_is_reported_as_one():
    scenario = SMALL.replace(min_sensing_sinr_db=60)
    solution = baselines.solve("optimum", scenario, Channels.draw(scenario), power_control=True)
    assert not solution.feasible
    assert "no beam meets" in solution.message


def test_optimum_refuses_power_control_for_too_many_users():
    with pytest.raises(InputError, match="limited to 32 users"):
        baselines.solve("optimum", {"n_users": 33}, Channels.draw(SMALL), power_control=True)


@pytest.mark.parametrize("mode", ["partial", "binary"])
def test_the_bound_allows_for_values_for_each_user(mode):
    channels = Channels.draw(UNEQUAL, seed=2)
    best_mbps = counted_mbps(baselines.solve("optimum", UNEQUAL, channels, mode))
    assert best_mbps <= baselines.upper_bound(UNEQUAL, channels, mode) <= best_mbps * 1.001


@pytest.mark.parametrize(
    ("solver", "mode", "least_share"),
    [
        ("wmmse", "partial", 0.999),
        ("admm", "binary", 0.999),
        ("structured-search", "partial", 0.97),
        ("structured-search", "binary", 0.97),
        ("heuristic", "partial", 0.95),
        ("heuristic", "binary", 0.95),
    ],
)
def test_every_solver_allows_for_values_for_each_user(solver, mode, least_share):
    channels = Channels.draw(UNEQUAL, seed=2)
    best_mbps = counted_mbps(baselines.solve("optimum", UNEQUAL, channels, mode))
    rate_mbps = counted_mbps(baselines.solve(solver, UNEQUAL, channels, mode))
    assert least_share * best_mbps < rate_mbps < best_mbps * 1.0001


def test_the_queue_bound_and_max_weight_allow_for_values_for_each_user():
    scenario = UNEQUAL.replace(queue={"arrival_mbps": [200, 30, 100]})
    table = agents.evaluate(["max-weight:starts=1", "heuristic"], scenario, n_slots=40, bound=True, workers=1).table()
    max_weights_gap, heuristics_gap = table["left_to_win"]
    assert 0 < max_weights_gap < min(0.15, heuristics_gap)


def test_a_policy_for_an_env_outputs_the_solvers_powers():
    env = gym.make("JCSMC-Partial-v0", scenario=SMALL, power_control=True)
    observation, _ = env.reset(seed=0)
    solution = baselines.solve("heuristic", SMALL, env.unwrapped.channels, power_control=True)
    action, _ = baselines.make_policy("heuristic", env).predict(observation)
    *_, info = env.step(action)
    np.testing.assert_allclose(info["user_power_w"], solution.decision.user_power_w, rtol=1e-5)
    assert info["rate_mbps"] == pytest.approx(solution.outcome.rate_mbps, rel=1e-4)


def own_power_control(scenario, channels):
    return baselines.solve("heuristic", scenario, channels, power_control=True)


@pytest.fixture(scope="module")
def comparison():
    policies = {
        "mine": own_power_control,
        "searched": "heuristic",
        "full": "optimum:power_control=false",
        "agent": "general-partial",
    }
    with pytest.warns(UserWarning, match="agent: it is run outside its training family"):
        return agents.evaluate(policies, SMALL, power_control=True, n_slots=6, workers=1)


def test_a_function_and_a_solver_gain_alike_from_power_control(comparison):
    rates_mbps = comparison.table()["rate_mbps"]
    assert rates_mbps["mine"] == rates_mbps["searched"] > rates_mbps["full"]
    assert comparison.n_unservable == 0


def test_a_comparison_records_the_users_powers(comparison):
    powers_w = comparison.slots().groupby("policy")["user_power_w"].mean()
    assert powers_w["mine"] < powers_w["full"]
    assert powers_w["full"] == powers_w["agent"] == pytest.approx(2 * SMALL.user_power_w)


def test_a_comparison_says_who_sends_at_full_power(comparison):
    assert comparison.caption.count("with all users at full power") == 2


@pytest.mark.filterwarnings("ignore:No beam meets")
def test_powers_are_refused_in_a_comparison_without_power_control():
    with pytest.raises(InputError, match=r"mine: user_power_w: .* pass power_control=True"):
        agents.evaluate({"mine": own_power_control}, SMALL, n_slots=1, workers=1)


def test_the_queue_bound_refuses_power_control():
    with pytest.raises(InputError, match="bound: it allows neither"):
        agents.evaluate(["heuristic"], "bursty", power_control=True, bound=True)


def test_a_dataset_keeps_the_powers(tmp_path):
    dataset = baselines.Dataset.generate(SMALL, 3, "heuristic:power_control=true", workers=1)
    dataset.save(tmp_path / "data.mat")
    loaded = baselines.Dataset.load(tmp_path / "data.mat")
    np.testing.assert_equal(loaded.decision.user_power_w, dataset.decision.user_power_w)


def test_the_solve_command_prints_the_powers(jcsmc):
    _, printed = jcsmc("solve", "heuristic:power_control=true")
    assert "Power (mW)" in printed


def test_the_solve_command_refuses_a_bound_with_power_control(jcsmc):
    error, _ = jcsmc("solve", "optimum:power_control=true", "--bound")
    assert "holds only for users at full power" in error
