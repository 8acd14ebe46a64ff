"""The `optimum` solver, on slots where a local search is easily misled."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import hard_scenario, random_scenario

from baselines import solve, upper_bound
from baselines.solvers.optimum.sqp import Sqp
from baselines.solvers.plane import relaxed_values
from baselines.solvers.problem import SlotProblem, all_assignments
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.beamforming.best_sensing import feasible_beams
from jcsmc_gym.physics import reference
from jcsmc_gym.slot_batches import to_slot_batch

SIX_USERS = Scenario(n_users=6, weights=[1, 1.3, 0.7, 1, 2, 1])


@pytest.fixture(scope="module")
def problem():
    return SlotProblem(to_slot_batch(SIX_USERS, Channels.draw(SIX_USERS)))


@pytest.fixture(scope="module")
def values_of_all_assignments(problem):
    start = 0.7 * problem.target_z
    optima = [Sqp(problem, assignment).solve_from(start) for assignment in all_assignments(6)]
    return np.array([optimum.point.value for optimum in optima])


def test_no_assignment_passes_the_bound_by_which_it_is_pruned(problem, values_of_all_assignments):
    bounds = relaxed_values(problem, all_assignments(6))
    assert (values_of_all_assignments <= bounds * (1 + 1e-9)).all()


def test_pruning_loses_no_assignment(problem, values_of_all_assignments):
    found = solve("optimum", SIX_USERS, Channels.draw(SIX_USERS), "binary")
    best_mbps = values_of_all_assignments.max() * problem.unit_mbps
    assert found.outcome.rate_mbps >= best_mbps * (1 - 1e-4)
    assert not found.message


@pytest.mark.parametrize("n_antennas", [8, 16])
def test_past_ten_users_a_local_search_gives_a_good_binary_decision_and_says_so(n_antennas):
    scenario = Scenario(n_users=12, n_antennas=n_antennas)
    channels = Channels.draw(scenario, seed=0)
    found = solve("optimum", scenario, channels, "binary")
    assert "local search" in found.message
    assert set(found.decision.bs_share) == {0, 1}
    assert found.outcome.rate_mbps >= solve("heuristic", scenario, channels, "binary").outcome.rate_mbps


@pytest.mark.parametrize("offloading", ["partial", "binary"])
@pytest.mark.parametrize("n_users", [1, 2])
def test_optimum_finds_the_weak_beam_where_power_is_plentiful(n_users, offloading):
    scenario = Scenario(n_users=n_users, clutter_angles_deg=[], bs_power_dbm=45, min_sensing_sinr_db=0)
    for channels in Channels.draw(scenario, 8):
        rate_mbps = solve("optimum", scenario, channels, offloading).outcome.rate_mbps
        assert rate_mbps >= 0.9995 * upper_bound(scenario, channels, offloading)


@pytest.mark.parametrize("seed", [1089, 1223])
def test_optimum_copes_with_strong_clutter_on_two_antennas(seed):
    scenario = random_scenario(np.random.default_rng(seed))
    channels = Channels.draw(scenario, seed=seed)
    rival_mbps = solve("bs-only", scenario, channels, max_iterations=300).outcome.rate_mbps
    for offloading in ("partial", "binary"):
        assert solve("optimum", scenario, channels, offloading).outcome.rate_mbps >= 0.9995 * rival_mbps


@pytest.mark.parametrize(
    ("seed", "mode", "least_mbps"),
    [
        (30236, "partial", 147),
        (6432, "partial", 242.4),
        (6485, "partial", 144.3),
        (31221, "binary", 756),
        (33188, "binary", 350.9),
    ],
)
def test_optimum_finds_narrow_optima_far_from_the_structured_beams(seed, mode, least_mbps):
    scenario = hard_scenario(np.random.default_rng(seed))
    channels = Channels.draw(scenario, seed=seed)
    assert solve("optimum", scenario, channels, mode).outcome.rate_mbps > least_mbps


def sensing_loss(parts, scenario, channels):
    """−log of the sensing SINR at full power, for the direction with these real and imaginary parts."""
    beam = parts.view(complex) * np.sqrt(scenario.bs_power_w) / np.linalg.norm(parts)
    _, sensing_sinr, _ = reference.sinrs(scenario, channels, beam)
    return -np.log(sensing_sinr)


def test_no_optimiser_of_the_dense_equations_beats_the_best_sensing_beam():
    rng = np.random.default_rng(2)
    for seed in range(8):
        scenario = random_scenario(rng, 3, n_antennas=3, clutter_angles_deg=rng.uniform(-90, 90, 3))
        channels = Channels.draw(scenario, seed=seed)
        beams, _ = feasible_beams(to_slot_batch(scenario, channels), np.inf)
        rival = minimize(sensing_loss, rng.standard_normal(6), args=(scenario, channels))
        assert sensing_loss(beams[0].view(float), scenario, channels) <= rival.fun + 1e-5
