"""WMMSE-AO and ADMM-AO, and the forms and bounds from which their convex steps are made."""

from itertools import count

import numpy as np
import pytest
from support import CASES, SCHEMES, random_decision, random_scenario, slot_of

from baselines import solve
from baselines.solvers import convex
from baselines.solvers.forms import named_forms
from baselines.solvers.paper.surrogate import CLUTTER, TARGET, mmse_terms
from baselines.solvers.problem import SlotProblem
from jcsmc_gym import Channels, Decision, Scenario, simulate
from jcsmc_gym.slot_batches import to_channels, to_slot_batch

QUICK = {"tolerance": 3e-4}
RELEASED_RUNS = [  # the solver, the scenario's fields, the slot's seed, the rate in Mbit/s and the iterations
    ("wmmse", {}, 0, 484.698, 75),
    ("wmmse", {"access": "sdma", "n_users": 5}, 3, 527.585, 49),
    ("admm", {}, 1, 432.221, 89),
    ("admm", {"bs_power_dbm": 42}, 2, 538.695, 18),
]


@pytest.fixture(scope="module")
def random_problems():
    """Problems of random scenarios, each with two random beams and random shares."""
    rng = np.random.default_rng(1)
    problems = []
    for seed, fields in enumerate(12 * list(SCHEMES.values())):
        scenario = random_scenario(rng, **fields)
        problem = SlotProblem(to_slot_batch(scenario, Channels.draw(scenario, seed=seed)))
        directions = rng.standard_normal((2, 2 * problem.size)).view(complex)
        z, other_z = 0.9 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        problems.append((problem, z, other_z, random_decision(rng, scenario).bs_share))
    return problems


def simulated(problem, z, bs_share):
    return simulate(problem.scenario, to_channels(problem.batch), Decision(z @ problem.to_beam, bs_share))


def test_the_problems_forms_give_the_uplinks_of_simulate(random_problems):
    for problem, z, _, bs_share in random_problems:
        values = named_forms(np.einsum("i,fij,j->f", z.conj(), problem.stacked_forms, z).real, problem.n_users)
        uplink_bits = problem.echo_free_bits + problem.band_share * np.log2((1 + values.leftover) / (1 + values.echo))
        expected_mbps = simulated(problem, z, bs_share).uplink_rate_mbps
        np.testing.assert_allclose(problem.scenario.bandwidth_mhz * uplink_bits, expected_mbps, rtol=1e-6, atol=1e-6)


def test_the_problem_evaluates_a_beam_as_simulate_does(random_problems):
    for problem, z, _, bs_share in random_problems:
        point = problem.evaluate_beam(z, bs_share)
        outcome = simulated(problem, point.z, point.bs_share)
        np.testing.assert_allclose(problem.scenario.bandwidth_mhz * point.bs_bits, outcome.bs_rate_mbps, rtol=1e-6)
        assert 10 * np.log10(problem.links(z).sensing_sinr) == pytest.approx(outcome.sensing_sinr_db, abs=1e-5)


def test_the_wmmse_bounds_of_one_beam_are_under_the_rates_of_another(random_problems):
    for problem, z, other_z, _ in random_problems:
        rows, offsets, tops = mmse_terms(problem, z)
        errors = abs(rows @ other_z - offsets) ** 2
        errors[TARGET] += errors[CLUTTER]
        bounds_nats = (tops - errors)[:CLUTTER]

        uplink_bits, link_bits, sinr = problem.links(other_z)
        rates_nats = np.log(2) * np.append(uplink_bits, [link_bits, np.log2(1 + sinr)])
        assert (bounds_nats <= rates_nats + 1e-8).all()


def test_the_authors_stopping_rule_stops_early():
    early = solve("wmmse", *slot_of("default"), **QUICK)
    best_mbps = CASES["default"]["best_known_mbps"]["partial"]
    assert 30 < early.iterations < 100
    assert 0.98 < early.outcome.rate_mbps / best_mbps < 0.999


@pytest.mark.parametrize(("solver", "fields", "seed", "rate_mbps", "iterations"), RELEASED_RUNS)
def test_a_tolerance_gives_the_papers_algorithm_as_release_0_1_ran_it(solver, fields, seed, rate_mbps, iterations):
    scenario = Scenario(**fields)
    plain = solve(solver, scenario, Channels.draw(scenario, seed=seed), **QUICK)
    assert plain.outcome.rate_mbps == pytest.approx(rate_mbps, abs=2e-3)
    assert plain.iterations == iterations


@pytest.mark.parametrize(("solver", "fields", "seed", "plain_mbps"), [run[:4] for run in RELEASED_RUNS])
def test_acceleration_gains_at_the_same_tolerance(solver, fields, seed, plain_mbps):
    scenario = Scenario(**fields)
    accelerated = solve(solver, scenario, Channels.draw(scenario, seed=seed), **QUICK, accelerate=True)
    assert accelerated.outcome.rate_mbps > plain_mbps + 0.1


def admms_share_of_optimum(**options):
    """On a slot for which ADMM rounds to a poor assignment."""
    scenario = Scenario(bs_power_dbm=26)
    channels = Channels.draw(scenario, seed=1)
    best_mbps = solve("optimum", scenario, channels, "binary").outcome.rate_mbps
    return solve("admm", scenario, channels, **options).outcome.rate_mbps / best_mbps


def test_polish_mends_the_assignment():
    assert admms_share_of_optimum() > 0.9995


def test_polish_can_be_turned_off():
    assert admms_share_of_optimum(polish=False) < 0.98


def test_polish_can_be_added_to_the_papers_algorithm():
    assert admms_share_of_optimum(**QUICK, polish=True) > 0.98


@pytest.mark.parametrize("noise_dbm", [-100, -120])
def test_wmmse_does_not_stop_short_where_there_is_little_noise(noise_dbm):
    scenario = Scenario(noise_dbm=noise_dbm, min_sensing_sinr_db=-50 - noise_dbm)
    for channels in Channels.draw(scenario, 2):
        found = solve("wmmse", scenario, channels)
        best = solve("optimum", scenario, channels)
        assert found.outcome.rate_mbps >= 0.999 * best.outcome.rate_mbps
        assert (np.diff(found.history) >= 0).all()


@pytest.mark.parametrize("solver", ["wmmse", "admm"])
@pytest.mark.parametrize(("good_solves", "options"), [(0, {}), (5, {}), (0, QUICK), (5, QUICK), (30, QUICK)])
def test_a_failure_in_mid_run_keeps_the_last_feasible_point(monkeypatch, solver, good_solves, options):
    assert convex._shortcut_works()
    real_solve = convex._Shortcut.solve
    calls = count()

    def failing_solve(program):
        if next(calls) < good_solves:
            return real_solve(program)
        return "failed"

    monkeypatch.setattr(convex._Shortcut, "solve", failing_solve)
    solution = solve(solver, *slot_of("default"), **options)
    assert solution.feasible
    assert not solution.converged
    assert "kept the last feasible point" in solution.message


def test_results_do_not_depend_on_the_order_of_solves():
    first = solve("wmmse", *slot_of("default"), **QUICK)
    solve("wmmse", *slot_of("sdma"), **QUICK)
    again = solve("wmmse", *slot_of("default"), **QUICK)
    np.testing.assert_array_equal(again.history, first.history)
