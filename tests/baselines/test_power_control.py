"""The solvers with power control, and with values for each user."""

from dataclasses import replace
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import approx_fprime

import agents
import baselines
from baselines.solvers.optimum.joint_sqp import JointSqp
from baselines.solvers.problem import Problem
from jcsmc_gym import Channels, InputError, Scenario
from jcsmc_gym.physics import reference
from jcsmc_gym.slot_batches import to_slot_batch

SMALL = Scenario(access="sdma", n_users=2, n_antennas=2, min_sensing_sinr_db=18, clutter_angles_deg=[40])
UNEQUAL = Scenario(user_power_dbm=[5, 15, 20], cycles_per_bit=[100, 1000, 300], weights=[1, 1.5, 0.8])


def counted_mbps(solution):
    return float(solution.outcome.rate_mbps) * solution.feasible


@pytest.mark.parametrize("access", ["noma", "sdma"])
def test_the_joint_problem_has_the_models_sinrs_and_their_gradients(access):
    scenario = UNEQUAL.replace(access=access)
    channels = replace(Channels.draw(scenario), demand_mbps=np.array([50, np.inf, 90]))
    problem = Problem(to_slot_batch(scenario, channels), price_mbps_per_w=30)
    sqp, x = JointSqp(problem), np.random.default_rng(0).uniform(0.1, 0.3, 2 * problem.size + 9)
    z, shares, *_ = sqp._point(x)
    users, radar, _ = reference.sinrs(scenario, channels, z @ problem.to_beam, shares * scenario.user_power_w)
    np.testing.assert_allclose(sqp._sinrs(z, shares)[0], [*users, radar], rtol=1e-8)
    _, gradient, _, jacobian = sqp._evaluate(x)
    np.testing.assert_allclose(gradient, approx_fprime(x, lambda x: sqp._evaluate(x)[0]), atol=1e-5)
    np.testing.assert_allclose(jacobian, approx_fprime(x, lambda x: sqp._evaluate(x)[2]), atol=1e-4)


@pytest.mark.parametrize(("seed", "mode"), [(0, "partial"), (1, "partial"), (2, "binary"), (3, "binary")])
def test_optimum_is_at_least_the_best_on_a_grid_of_powers(seed, mode):
    channels = Channels.draw(SMALL, seed=seed)
    solution = baselines.solve("optimum", SMALL, channels, mode, power_control=True)
    on_grid = [
        baselines.solve("optimum", SMALL, replace(channels, uplink=channels.uplink * np.sqrt(shares)[:, None]), mode)
        for shares in product([0, 0.01, 0.05, 0.2, 1], repeat=2)
    ]
    assert solution.feasible and counted_mbps(solution) >= max(map(counted_mbps, on_grid)) * (1 - 1e-4)
    expected = reference.simulate(SMALL, channels, solution.decision)
    assert expected.sensing_ok and expected.rate_mbps == pytest.approx(solution.outcome.rate_mbps)
    assert mode == "partial" or set(solution.decision.bs_share) <= {0, 1}


def test_power_control_makes_a_crowded_slot_feasible_for_each_solver_that_has_it():
    scenario = Scenario.load("sdma-crowded")
    channels = Channels.draw(scenario, seed=1)
    assert not baselines.solve("optimum", scenario, channels).feasible
    best_mbps = counted_mbps(baselines.solve("optimum", scenario, channels, power_control=True))
    for name in ("heuristic", "wmmse"):
        solution = baselines.solve(name, scenario, channels, power_control=True)
        assert 0.9 * best_mbps < counted_mbps(solution) <= best_mbps > 550
    solution = baselines.solve("random", scenario, channels, power_control=True)
    assert solution.decision.user_power_w is None and "full power" in solution.message


def test_an_infeasible_slot_is_reported_as_one():
    scenario = SMALL.replace(min_sensing_sinr_db=60)
    solution = baselines.solve("optimum", scenario, Channels.draw(scenario), power_control=True)
    assert not solution.feasible and "no beam meets" in solution.message
    with pytest.raises(InputError, match="limited to 32 users"):
        baselines.solve("optimum", {"n_users": 33}, Channels.draw(scenario), power_control=True)


@pytest.mark.parametrize(("mode", "paper"), [("partial", "wmmse"), ("binary", "admm")])
def test_every_solver_and_the_bound_allow_for_values_for_each_user(mode, paper):
    channels = Channels.draw(UNEQUAL, seed=2)
    best_mbps = counted_mbps(baselines.solve("optimum", UNEQUAL, channels, mode))
    assert best_mbps <= baselines.upper_bound(UNEQUAL, channels, mode) <= best_mbps * 1.001
    for name, least in ((paper, 0.999), ("structured-search", 0.97), ("heuristic", 0.95)):
        assert least * best_mbps < counted_mbps(baselines.solve(name, UNEQUAL, channels, mode)) < best_mbps * 1.0001


def test_the_queue_bound_and_max_weight_allow_for_values_for_each_user():
    scenario = UNEQUAL.replace(queue={"arrival_mbps": [200, 30, 100]})
    table = agents.evaluate(["max-weight:starts=1", "heuristic"], scenario, n_slots=40, bound=True, workers=1).table()
    assert 0 < table["left_to_win"].iloc[0] < min(0.15, table["left_to_win"].iloc[1])


def test_a_policy_for_an_env_outputs_the_solvers_powers():
    env = gym.make("JCSMC-Partial-v0", scenario=SMALL, power_control=True)
    observation = env.reset(seed=0)[0]
    solution = baselines.solve("heuristic", SMALL, env.unwrapped.channels, power_control=True)
    info = env.step(baselines.make_policy("heuristic", env).predict(observation)[0])[4]
    np.testing.assert_allclose(info["user_power_w"], solution.decision.user_power_w, rtol=1e-5)
    assert info["rate_mbps"] == pytest.approx(solution.outcome.rate_mbps, rel=1e-4)


@pytest.mark.filterwarnings("ignore:No beam meets")
def test_a_comparison_says_who_controls_the_powers():
    def mine(scenario, channels):
        return baselines.solve("heuristic", scenario, channels, power_control=True)

    policies = {
        "mine": mine,
        "searched": "heuristic",
        "full": "optimum:power_control=false",
        "agent": "general-partial",
    }
    comparison = agents.evaluate(policies, SMALL, power_control=True, n_slots=6, workers=1)
    table, slots = comparison.table(), comparison.slots().groupby("policy")["user_power_w"].mean()
    assert table["rate_mbps"]["mine"] == table["rate_mbps"]["searched"] > table["rate_mbps"]["full"]
    assert slots["mine"] < slots["full"] == slots["agent"] == pytest.approx(2 * SMALL.user_power_w)
    assert comparison.caption.count("with all users at full power") == 2 and comparison.n_unservable == 0
    with pytest.raises(InputError, match=r"mine: user_power_w: .* pass power_control=True"):
        agents.evaluate({"mine": mine}, SMALL, n_slots=1, workers=1)
    with pytest.raises(InputError, match="bound: it allows neither"):
        agents.evaluate(["heuristic"], "bursty", power_control=True, bound=True)


def test_a_dataset_keeps_the_powers(tmp_path, jcsmc):
    data = baselines.Dataset.generate(SMALL, 3, "heuristic:power_control=true", workers=1)
    data.save(tmp_path / "data.mat")
    np.testing.assert_equal(
        baselines.Dataset.load(tmp_path / "data.mat").decision.user_power_w, data.decision.user_power_w
    )
    assert "Power (mW)" in jcsmc("solve", "heuristic:power_control=true")[1]
    assert "holds only for users at full power" in jcsmc("solve", "optimum:power_control=true", "--bound")[0]
