from functools import cache
from itertools import permutations

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize
from support import CASES, FEASIBLE, IDS, hard_scenario, random_decision, random_scenario, slot_of

import agents
import baselines
from baselines import solve, upper_bound
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.run import reward_bounds
from baselines.solvers import convex
from baselines.solvers.optimum import slsqp
from baselines.solvers.optimum.sqp import Sqp
from baselines.solvers.paper.admm import AdmmStep
from baselines.solvers.paper.surrogate import mmse_terms
from baselines.solvers.plane import relaxed_values
from baselines.solvers.problem import Problem, all_assignments
from jcsmc_gym import Channels, Decision, InputError, Scenario, simulate
from jcsmc_gym.beamforming.best_sensing import feasible_beams
from jcsmc_gym.channels import stack
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics import reference
from jcsmc_gym.slot_batches import to_channels, to_slot_batch

QUICK = {"tolerance": 3e-4}


@cache
def share_of_best(solver, name, offloading, key=None):
    solution = solve(solver, *slot_of(name), offloading)
    assert solution.feasible
    assert offloading == "partial" or set(solution.decision.bs_share) <= {0, 1}
    if solver == "wmmse":
        assert solution.converged
        assert (np.diff(solution.history) >= 0).all()
        assert solution.history[-1] == pytest.approx(solution.outcome.rate_mbps)
    return solution.outcome.rate_mbps / CASES[name]["best_known_mbps"][key or offloading]


@pytest.mark.parametrize("name", FEASIBLE)
def test_wmmse_climbs_to_the_best_known_rate(name):
    assert share_of_best("wmmse", name, "partial") >= 0.999


def test_admm_is_near_the_best_known_binary_rate():
    shares = [share_of_best("admm", name, "binary") for name in FEASIBLE]
    assert np.mean(shares) >= 0.999
    assert min(shares) >= 0.995


@pytest.mark.parametrize("offloading", ["partial", "binary"])
@pytest.mark.parametrize("name", FEASIBLE)
def test_optimum_reaches_the_best_known_rate_and_the_bound_holds(name, offloading):
    assert share_of_best("optimum", name, offloading) >= 0.9999
    assert share_of_best("structured-search", name, offloading) >= share_of_best("heuristic", name, offloading) >= 0.95
    assert upper_bound(*slot_of(name), offloading, max_pieces=15) >= CASES[name]["best_known_mbps"][offloading] - 1e-4


@pytest.mark.parametrize(("solver", "key"), [("bs-only", "bs_only"), ("cs-only", "cs_only"), ("exhaustive", "binary")])
def test_the_papers_benchmarks_reach_their_best_known_rates(solver, key):
    assert share_of_best(solver, "high-floor", "binary", key) == pytest.approx(1, abs=1e-3)


def test_the_authors_stopping_rule_stops_early():
    early = solve("wmmse", *slot_of("default"), **QUICK)
    assert 30 < early.iterations < 100
    assert 0.98 < early.outcome.rate_mbps / CASES["default"]["best_known_mbps"]["partial"] < 0.999


@pytest.mark.parametrize("solver", sorted(set(baselines.SOLVERS) - {"random"}))
def test_an_infeasible_slot_gives_the_best_sensing_beam(solver):
    solution = solve(solver, *slot_of("infeasible"))
    assert not solution.feasible
    assert 37.9 < solution.outcome.sensing_sinr_db < 38.07
    assert upper_bound(*slot_of("infeasible")) == 0


def test_a_slot_that_the_aimed_beam_misses_can_still_be_served():
    scenario = Scenario(clutter_angles_deg=[-8, 10, 30, 60], min_sensing_sinr_db=36.5)
    channels = Channels.draw(scenario)
    assert not simulate(scenario, channels, Decision(np.full(8, 8**-0.5), np.ones(3))).sensing_ok
    assert all(solve(solver, scenario, channels).feasible for solver in ("optimum", "heuristic"))
    assert solve("wmmse", scenario, channels, **QUICK).feasible


def test_nothing_beats_the_optimum_or_the_bound_on_random_scenarios():
    """benchmarks/quality.py does the same on 300."""
    rng = np.random.default_rng(0)
    for seed in range(15):
        scenario = random_scenario(rng, most_users=5)
        channels = Channels.draw(scenario, seed=seed)
        best = solve("optimum", scenario, channels)
        others = [solve("wmmse", scenario, channels, **QUICK), solve("heuristic", scenario, channels)]
        others += [solve("optimum", scenario, channels, "binary")]
        assert {other.feasible for other in others} == {best.feasible}
        if best.feasible:
            assert max(other.outcome.rate_mbps for other in others) <= best.outcome.rate_mbps * 1.0005
            assert best.outcome.rate_mbps <= upper_bound(scenario, channels, max_pieces=15)


def test_the_bound_certifies_the_defaults_and_tightens_where_the_uplink_binds():
    slots = Channels.draw(Scenario(), 10)
    rates = [(solve("optimum", Scenario(), slot).outcome.rate_mbps, upper_bound(Scenario(), slot)) for slot in slots]
    assert np.mean([rate / bound for rate, bound in rates]) >= 0.999
    best = CASES["overloaded"]["best_known_mbps"]["partial"]
    assert best <= upper_bound(*slot_of("overloaded")) < upper_bound(*slot_of("overloaded"), max_pieces=1)


def test_the_problems_forms_and_wmmse_bounds_agree_with_simulate():
    rng = np.random.default_rng(1)
    for seed in range(30):
        scenario = random_scenario(rng)
        problem = Problem(to_slot_batch(scenario, Channels.draw(scenario, seed=seed)))
        z, other = (0.9 * v / np.linalg.norm(v) for v in rng.standard_normal((2, 2 * problem.size)).view(complex))
        point = problem.evaluate_beam(z, random_decision(rng, scenario).bs_share)
        outcome = simulate(scenario, to_channels(problem.batch), Decision(point.z @ problem.to_beam, point.bs_share))
        k, values = scenario.n_users, np.einsum("i,fij,j->f", z.conj(), problem.forms, z).real
        by_forms = problem.echo_free_bits + np.log2((1 + values[:k]) / (1 + values[k : 2 * k]))
        np.testing.assert_allclose(scenario.bandwidth_mhz * by_forms, outcome.uplink_rate_mbps, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(scenario.bandwidth_mhz * point.bs_bits, outcome.bs_rate_mbps, rtol=1e-6)
        assert 10 * np.log10(problem.links(z)[2]) == pytest.approx(outcome.sensing_sinr_db, abs=1e-5)
        rows, offsets, tops = mmse_terms(problem, z)
        errors = abs(rows @ other - offsets) ** 2
        uplink_bits, link_bits, sinr = problem.links(other)
        nats = np.log(2) * np.append(uplink_bits, [link_bits, np.log2(1 + sinr)])
        assert (tops - np.append(errors[:-2], errors[-2:].sum()) <= nats + 1e-8).all()


def test_pruning_loses_no_assignment():
    scenario = Scenario(n_users=6, weights=[1, 1.3, 0.7, 1, 2, 1])
    problem = Problem(to_slot_batch(scenario, Channels.draw(scenario)))
    assignments = all_assignments(6)
    values = np.array([Sqp(problem, each).solve_from(0.7 * problem.target_z).point.value for each in assignments])
    assert (values <= relaxed_values(problem, assignments) * (1 + 1e-9)).all()
    found = solve("optimum", scenario, Channels.draw(scenario), "binary")
    assert found.outcome.rate_mbps >= values.max() * problem.unit_mbps * (1 - 1e-4)
    assert not found.message


def test_many_users_get_a_local_search_that_says_so():
    scenario = Scenario(n_users=12, n_antennas=16)
    channels = Channels.draw(scenario)
    found = solve("optimum", scenario, channels, "binary")
    assert "local search" in found.message
    assert found.outcome.rate_mbps >= solve("heuristic", scenario, channels, "binary").outcome.rate_mbps


def test_decoding_orders_can_be_searched_or_drawn():
    scenario = Scenario(weights=[2, 0.5, 1], bs_power_dbm=40, decoding_order=[0, 2, 1])
    channels = Channels.draw(scenario)
    rates = {
        o: solve("optimum", scenario.replace(decoding_order=o), channels).outcome.rate_mbps
        for o in permutations(range(3))
    }
    assert solve("optimum", scenario, channels, decoding_order="exhaustive").decoding_order == max(rates, key=rates.get)
    drawn = [solve("optimum", scenario, channels, decoding_order="random", seed=seed) for seed in range(4)]
    assert len({each.decoding_order for each in drawn}) > 1
    assert all(each.outcome.rate_mbps == rates[each.decoding_order] for each in drawn)


@pytest.mark.parametrize("solver", ["wmmse", "admm"])
@pytest.mark.parametrize(("good_solves", "options"), [(0, {}), (5, {}), (0, QUICK), (5, QUICK), (30, QUICK)])
def test_a_failure_in_mid_run_keeps_the_last_feasible_point(monkeypatch, solver, good_solves, options):
    assert convex._shortcut_works()
    real, calls = convex._Shortcut.solve, iter(range(10**6))
    monkeypatch.setattr(
        convex._Shortcut, "solve", lambda program: real(program) if next(calls) < good_solves else "failed"
    )
    solution = solve(solver, *slot_of("default"), **options)
    assert solution.feasible
    assert not solution.converged
    assert "kept the last feasible point" in solution.message


def test_results_do_not_depend_on_the_order_of_solves():
    first = solve("wmmse", *slot_of("default"), **QUICK)
    solve("wmmse", *slot_of("sdma"), **QUICK)
    np.testing.assert_array_equal(solve("wmmse", *slot_of("default"), **QUICK).history, first.history)


@pytest.mark.parametrize("beam", ["antenna", "subspace"])
@pytest.mark.parametrize(
    ("solver", "env_id", "preset"),
    [
        ("wmmse", IDS[0], "paper"),
        ("wmmse", IDS[0], "sdma"),
        ("admm", IDS[1], "paper"),
        ("bs-only", IDS[1], "printed-cpu"),
        *(
            (solver, env_id, preset)
            for solver in ("optimum", "heuristic")
            for env_id in IDS[:2]
            for preset in ("mobile", "large-array", "close-clutter")
        ),
    ],
)
def test_a_policy_gets_its_solvers_rate_through_the_env(solver, env_id, preset, beam):
    env, options = gym.make(env_id, scenario=preset, beam=beam), {} if solver in ("optimum", "heuristic") else QUICK
    observation, _ = env.reset(seed=1)
    mode = "binary" if "Binary" in env_id else "partial"
    solution = solve(solver, env.unwrapped.scenario, env.unwrapped.channels, mode, **options)
    info = env.step(baselines.make_policy(solver, env, **options).predict(observation)[0])[4]
    assert info["rate_mbps"] == pytest.approx(solution.outcome.rate_mbps, rel=1e-4)
    assert info["penalty"] == 0


def test_a_margin_lifts_the_sensing_sinr_and_tuning_finds_one():
    assert solve("optimum", *slot_of("default"), margin_db=2).outcome.sensing_sinr_db == pytest.approx(32, abs=1e-3)
    table = baselines.tune("heuristic", "imperfect-csi", n_slots=60, workers=1)
    assert table["margin_db"][0] > 0
    assert table["merit"][0] > 1.1 * table.set_index("margin_db")["merit"][0]


@pytest.mark.parametrize(
    ("solver", "keywords", "message"),
    [
        ("wmse", {}, "did you mean 'wmmse'"),
        ("wmmse", {"tolerence": 1e-3}, "did you mean 'tolerance'"),
        ("wmmse", {"tolerance": -1}, "tolerance"),
        ("wmmse", {"offloading": "binary"}, "use admm"),
        ("optimum", {"offloading": "half"}, "offloading"),
    ],
)
def test_bad_solver_input_is_named(solver, keywords, message):
    with pytest.raises(InputError, match=message):
        solve(solver, *slot_of("default"), **keywords)


@pytest.mark.parametrize("offloading", ["partial", "binary"])
@pytest.mark.parametrize("n_users", [1, 2])
def test_optimum_finds_the_weak_beam_where_power_is_plentiful(n_users, offloading):
    scenario = Scenario(n_users=n_users, clutter_angles_deg=[], bs_power_dbm=45, min_sensing_sinr_db=0)
    for channels in Channels.draw(scenario, 8):
        best = solve("optimum", scenario, channels, offloading).outcome.rate_mbps
        assert best >= 0.9995 * upper_bound(scenario, channels, offloading)


def test_a_very_weak_beam_survives_float32():
    env = gym.make(IDS[2], scenario={"min_sensing_sinr_db": -20})
    policy, (observation, _) = baselines.make_policy("optimum", env), env.reset(seed=0)
    for _ in range(20):
        observation, _, _, _, info = env.step(policy.predict(observation)[0])
        assert info["sensing_ok"]


@pytest.mark.parametrize("seed", [1089, 1223])
def test_optimum_copes_with_strong_clutter_on_two_antennas(seed):
    scenario = random_scenario(np.random.default_rng(seed))
    channels = Channels.draw(scenario, seed=seed)
    rival = solve("bs-only", scenario, channels, max_iterations=300).outcome.rate_mbps
    for offloading in ("partial", "binary"):
        assert solve("optimum", scenario, channels, offloading).outcome.rate_mbps >= 0.9995 * rival


def test_no_optimiser_of_the_dense_equations_beats_the_best_sensing_beam():
    rng = np.random.default_rng(2)
    for seed in range(8):
        scenario = random_scenario(rng, 3, n_antennas=3, clutter_angles_deg=rng.uniform(-90, 90, 3))
        channels = Channels.draw(scenario, seed=seed)

        def loss(parts, scenario=scenario, channels=channels):
            beam = parts.view(complex) * np.sqrt(scenario.bs_power_w) / np.linalg.norm(parts)
            return -np.log(reference.sinrs(scenario, channels, beam)[1])

        beam = feasible_beams(to_slot_batch(scenario, channels), np.inf)[0][0]
        assert loss(beam.view(float)) <= minimize(loss, rng.standard_normal(6)).fun + 1e-5


@pytest.mark.parametrize(("env_id", "preset"), [(IDS[0], "sdma"), (IDS[1], "mobile"), (IDS[3], "bursty")])
def test_the_heuristic_decides_a_batch_in_one_call(env_id, preset, monkeypatch):
    envs = gym.make_vec(env_id, 50, scenario=preset, beam="subspace")
    envs.reset(seed=0)
    observations, policy = envs.step(envs.action_space.sample())[0], baselines.make_policy("heuristic", envs)
    one_by_one = [policy.predict(each)[0] for each in observations]
    calls, real = [], baselines.solvers.registry.heuristic
    monkeypatch.setattr(baselines.solvers.registry, "heuristic", lambda *arguments: calls.append(1) or real(*arguments))
    np.testing.assert_array_equal(policy.predict(observations)[0], one_by_one)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("solver", "fields", "seed", "rate_mbps", "iterations"),
    [
        ("wmmse", {}, 0, 484.698, 75),
        ("wmmse", {"access": "sdma", "n_users": 5}, 3, 527.585, 49),
        ("admm", {}, 1, 432.221, 89),
        ("admm", {"bs_power_dbm": 42}, 2, 538.695, 18),
    ],
)
def test_a_tolerance_gives_the_papers_algorithm_as_release_0_1_ran_it(solver, fields, seed, rate_mbps, iterations):
    scenario = Scenario(**fields)
    channels = Channels.draw(scenario, seed=seed)
    plain = solve(solver, scenario, channels, **QUICK)
    assert (plain.outcome.rate_mbps, plain.iterations) == (pytest.approx(rate_mbps, abs=2e-3), iterations)
    assert solve(solver, scenario, channels, **QUICK, accelerate=True).outcome.rate_mbps > rate_mbps + 0.1


def test_polish_mends_the_assignment_and_can_be_turned_off():
    scenario = Scenario(bs_power_dbm=26)
    channels = Channels.draw(scenario, seed=1)
    best = solve("optimum", scenario, channels, "binary").outcome.rate_mbps
    shares = [
        solve("admm", scenario, channels, **options).outcome.rate_mbps / best for options in ({}, {"polish": False})
    ]
    assert shares[1] < 0.98 < 0.9995 < shares[0]
    assert solve("admm", scenario, channels, **QUICK, polish=True).outcome.rate_mbps > 0.98 * best


@pytest.mark.parametrize("noise_dbm", [-100, -120])
def test_wmmse_does_not_stop_short_where_there_is_little_noise(noise_dbm):
    scenario = Scenario(noise_dbm=noise_dbm, min_sensing_sinr_db=-50 - noise_dbm)
    for channels in Channels.draw(scenario, 2):
        found, best = (solve(name, scenario, channels) for name in ("wmmse", "optimum"))
        assert found.outcome.rate_mbps >= 0.999 * best.outcome.rate_mbps
        assert (np.diff(found.history) >= 0).all()


def test_the_short_way_to_clarabel_gives_cvxpys_own_solution():
    step, problem = AdmmStep(6, 3), Problem(to_slot_batch(*slot_of("default")))
    step.set_slot(problem, None, 0.1)
    step.program[step.tops][:], step.program[step.terms][:] = 1, np.random.default_rng(0).normal(size=(3, 12))
    for z in (problem.target_z, 0.6 * problem.target_z):  # the second goes through Clarabel's update
        step.set_beam(problem, z)
        assert step.program.solve() == ""
        for parameter in step.program.problem.parameters():
            parameter.value = step.program[parameter].copy()
        step.program.problem.solve(cp.CLARABEL)
        for variable in (step.m, step.bs, step.cloud):
            np.testing.assert_allclose(step.program.value(variable), variable.value, atol=1e-4)


@pytest.mark.parametrize("name", ["default", "overloaded", "high-power"])
def test_slsqps_core_gives_the_points_of_scipys_public_way(name, monkeypatch):
    direct = solve("optimum", *slot_of(name))
    assert slsqp._cores_index_type() is not None
    monkeypatch.setattr(slsqp, "_cores_index_type", lambda: None)
    public = solve("optimum", *slot_of(name))
    assert direct.iterations == public.iterations
    np.testing.assert_allclose(direct.decision.beam, public.decision.beam, atol=1e-9)


@pytest.mark.parametrize("change", ["raises", "misleads"])
def test_a_changed_private_interface_gives_way_to_the_public_one(change, monkeypatch, caplog):
    def changed(real, mislead):
        def function(*arguments):
            if change == "raises":
                raise TypeError("takes other arguments now")
            return mislead(real(*arguments))

        return function

    def rates():
        return [solve(name, *slot_of("default"), **own).outcome.rate_mbps for name, own in solvers.items()]

    solvers = {"optimum": {}, "wmmse": {"tolerance": 1e-2}}
    expected = rates()
    monkeypatch.setattr(slsqp, "_through_core", changed(slsqp._through_core, lambda found: found._replace(x=-found.x)))
    monkeypatch.setattr(convex._Shortcut, "value", changed(convex._Shortcut.value, lambda values: values[::-1]))
    for module, name in ((slsqp, "_cores_index_type"), (convex, "_shortcut_works"), (convex, "_instance")):
        monkeypatch.setattr(module, name, cache(getattr(module, name).__wrapped__))
    assert rates() == pytest.approx(expected, rel=1e-4)
    assert "This SciPy" in caplog.text
    assert "this CVXPY" in caplog.text


@pytest.mark.parametrize("offloading", ["partial", "binary"])
@pytest.mark.parametrize(
    "fields",
    [
        {"n_antennas": 1, "n_users": 1, "min_sensing_sinr_db": -20},
        {"n_antennas": 1, "n_users": 6, "min_sensing_sinr_db": -30},
        {"n_antennas": 2, "min_sensing_sinr_db": 5},
        {"n_antennas": 2, "min_sensing_sinr_db": 25, "bs_power_dbm": 40},
        {"clutter_angles_deg": [0], "min_sensing_sinr_db": -5},
    ],
)
def test_the_heuristic_is_good_where_clutter_limits_the_sinr(fields, offloading):
    table = agents.evaluate(["heuristic"], fields, offloading=offloading, n_slots=10, workers=1).table()
    assert table["score"].item() > 0.93


@pytest.mark.parametrize("offloading", ["partial", "binary"])
def test_the_structured_search_gains_with_tries_and_decides_batches(offloading):
    scenario = Scenario.load("close-clutter")
    slots = Channels.draw(scenario, 10)
    names = [("heuristic", {}), ("structured-search", {"tries": 80}), ("structured-search", {}), ("optimum", {})]
    rates = [
        [solve(name, scenario, slot, offloading, **own).outcome.rate_mbps for slot in slots] for name, own in names
    ]
    assert (np.diff(np.mean(rates, 1)) > 0).all()
    assert np.mean(rates[2]) > 0.994 * np.mean(rates[3])
    envs = gym.make_vec(IDS[offloading == "binary"], 10, scenario=scenario, channels=slots)
    info = envs.step(baselines.make_policy("structured-search", envs).predict(envs.reset()[0])[0])[4]
    np.testing.assert_allclose(info["rate_mbps"] * info["sensing_ok"], rates[2], rtol=2e-3)


def queue_episode(scenario, policy_name, n_slots):
    """The mean reward, and the bound."""
    env = gym.make(IDS[2], scenario=scenario)
    policy, observation, rows = baselines.make_policy(policy_name, env), env.reset(seed=0)[0], []
    for _ in range(n_slots):
        slot = env.unwrapped.channels
        observation, reward, _, _, info = env.step(policy.predict(observation)[0])
        rows.append((slot, info["arrived_mbit"], reward))
    slots, arrived_mbit, rewards = zip(*rows, strict=True)
    return np.mean(rewards), upper_bound(scenario, stack(slots), arrived_mbit=arrived_mbit)


def test_the_queue_bound_is_reached_where_the_future_does_not_matter():
    """Buffers are always full and energy is plentiful, so each slot's optimum is the best policy."""
    queue = {"burst_share": 1, "arrival_mbps": 1e5, "recharge_w": 2, "backlog_cost": 0, "drop_cost": 0}
    reward, bound = queue_episode(Scenario(queue=queue, clutter_angles_deg=[]), "optimum", 12)
    assert reward <= bound <= 1.002 * reward


@pytest.mark.parametrize(
    "changes", [{}, {"access": "sdma", "weights": [2, 1, 0.5]}, {"queue.recharge_w": 0.05}, {"min_sensing_sinr_db": 40}]
)
def test_no_policy_passes_the_queue_bound(changes):
    for name in ("max-weight", "optimum"):
        reward, bound = queue_episode(Scenario.load("bursty", **changes), name, 30)
        assert reward < bound


def test_the_queue_bound_is_found_where_the_solvers_long_steps_stall():
    episode = EvaluationSet(Scenario.load("bursty"), 15_000, seed=1, system=EnvOptions(queues=True)).episodes[132]
    assert reward_bounds(episode).sum() == pytest.approx(36.4488, abs=1e-4)


def test_a_queue_comparison_shows_what_is_left_to_win(tmp_path, jcsmc):
    comparison = agents.evaluate(
        ["max-weight", "heuristic"], "bursty", n_slots=60, episode_slots=20, bound=True, workers=1
    )
    table = comparison.table()
    np.testing.assert_allclose(table["left_to_win"], 1 - table["reward"] / table["reward_bound"])
    assert 0 < table["left_to_win"]["max-weight"] < table["left_to_win"]["heuristic"] < 0.3
    comparison.save(tmp_path)
    assert "Gap to the bound" in jcsmc("report", tmp_path)[1]
    with pytest.raises(InputError, match="it is for queues"):
        agents.evaluate(["heuristic"], bound=True)
    with pytest.raises(InputError, match="arrived_mbit: expected a row of 3"):
        upper_bound("bursty", Channels.draw(Scenario(), 4), arrived_mbit=np.ones(4))


@pytest.mark.parametrize("seed", [20062, 20142])
def test_solvers_find_the_better_way_round_close_clutter(seed):
    scenario = random_scenario(np.random.default_rng(seed))
    channels = Channels.draw(scenario, seed=seed)
    for name in ("optimum", "wmmse"):
        assert solve(name, scenario, channels).outcome.rate_mbps >= 0.995 * upper_bound(
            scenario, channels, max_pieces=9
        )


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
    assert solve("optimum", scenario, Channels.draw(scenario, seed=seed), mode).outcome.rate_mbps > least_mbps


def test_past_ten_users_the_binary_optimum_is_still_binary():
    scenario = Scenario(n_users=12)
    channels = Channels.draw(scenario, seed=0)
    binary = solve("optimum", scenario, channels, "binary")
    assert set(binary.decision.bs_share) == {0, 1}
    assert solve("heuristic", scenario, channels, "binary").outcome.rate_mbps <= binary.outcome.rate_mbps
