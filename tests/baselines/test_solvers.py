"""What holds for all solvers: the best known rates, infeasible slots, options, and use as a policy."""

from functools import cache
from itertools import permutations

import gymnasium as gym
import numpy as np
import pytest
from support import CASES, FEASIBLE, IDS, random_scenario, slot_of

import baselines
from baselines import solve, upper_bound
from jcsmc_gym import Channels, Decision, InputError, Scenario, simulate

QUICK = {"tolerance": 3e-4}
MODES = ["partial", "binary"]


@cache
def solution_of_case(solver, case, offloading):
    """The solution of a reference case, which must be feasible and, in the binary mode, binary."""
    solution = solve(solver, *slot_of(case), offloading)
    assert solution.feasible
    if offloading == "binary":
        assert set(solution.decision.bs_share) <= {0, 1}
    return solution


def share_of_best(solver, case, offloading):
    rate_mbps = solution_of_case(solver, case, offloading).outcome.rate_mbps
    return rate_mbps / CASES[case]["best_known_mbps"][offloading]


@pytest.mark.parametrize("case", FEASIBLE)
def test_wmmse_converges_to_the_best_known_rate(case):
    assert solution_of_case("wmmse", case, "partial").converged
    assert share_of_best("wmmse", case, "partial") >= 0.999


@pytest.mark.parametrize("case", FEASIBLE)
def test_wmmses_history_climbs_to_its_rate(case):
    solution = solution_of_case("wmmse", case, "partial")
    assert (np.diff(solution.history) >= 0).all()
    assert solution.history[-1] == pytest.approx(solution.outcome.rate_mbps)


def test_admm_is_near_the_best_known_binary_rate():
    shares = [share_of_best("admm", case, "binary") for case in FEASIBLE]
    assert np.mean(shares) >= 0.999
    assert min(shares) >= 0.995


@pytest.mark.parametrize("offloading", MODES)
@pytest.mark.parametrize("case", FEASIBLE)
def test_optimum_reaches_the_best_known_rate(case, offloading):
    assert share_of_best("optimum", case, offloading) >= 0.9999


@pytest.mark.parametrize("offloading", MODES)
@pytest.mark.parametrize("case", FEASIBLE)
def test_the_heuristic_is_near_the_best_known_rate(case, offloading):
    assert share_of_best("heuristic", case, offloading) >= 0.95


@pytest.mark.parametrize("offloading", MODES)
@pytest.mark.parametrize("case", FEASIBLE)
def test_the_structured_search_is_no_worse_than_the_heuristic(case, offloading):
    assert share_of_best("structured-search", case, offloading) >= share_of_best("heuristic", case, offloading)


@pytest.mark.parametrize(("solver", "key"), [("bs-only", "bs_only"), ("cs-only", "cs_only"), ("exhaustive", "binary")])
def test_the_papers_benchmarks_reach_their_best_known_rates(solver, key):
    rate_mbps = solution_of_case(solver, "high-floor", "binary").outcome.rate_mbps
    assert rate_mbps == pytest.approx(CASES["high-floor"]["best_known_mbps"][key], rel=1e-3)


@pytest.mark.parametrize("solver", sorted(set(baselines.SOLVERS) - {"random"}))
def test_an_infeasible_slot_gives_the_best_sensing_beam(solver):
    solution = solve(solver, *slot_of("infeasible"))
    assert not solution.feasible
    assert 37.9 < solution.outcome.sensing_sinr_db < 38.07


@pytest.mark.parametrize(("solver", "options"), [("optimum", {}), ("heuristic", {}), ("wmmse", QUICK)])
def test_a_slot_that_the_aimed_beam_misses_can_still_be_served(solver, options):
    scenario = Scenario(clutter_angles_deg=[-8, 10, 30, 60], min_sensing_sinr_db=36.5)
    channels = Channels.draw(scenario)
    aimed = Decision(np.full(8, 8**-0.5), np.ones(3))
    assert not simulate(scenario, channels, aimed).sensing_ok
    assert solve(solver, scenario, channels, **options).feasible


@pytest.fixture(scope="module")
def random_slots():
    """Random scenarios, each with a slot and its partial optimum. benchmarks/quality.py tries hundreds."""
    rng = np.random.default_rng(0)
    slots = []
    for seed in range(15):
        scenario = random_scenario(rng, most_users=5)
        channels = Channels.draw(scenario, seed=seed)
        slots.append((scenario, channels, solve("optimum", scenario, channels)))
    return slots


@pytest.mark.parametrize(
    ("solver", "keywords"), [("wmmse", QUICK), ("heuristic", {}), ("optimum", {"offloading": "binary"})]
)
def test_nothing_beats_the_optimum_on_random_scenarios(random_slots, solver, keywords):
    for scenario, channels, best in random_slots:
        other = solve(solver, scenario, channels, **keywords)
        assert other.feasible == best.feasible
        if best.feasible:
            assert other.outcome.rate_mbps <= best.outcome.rate_mbps * 1.0005


def test_the_optimum_is_under_the_bound_on_random_scenarios(random_slots):
    for scenario, channels, best in random_slots:
        if best.feasible:
            assert best.outcome.rate_mbps <= upper_bound(scenario, channels, max_pieces=15)


@pytest.mark.parametrize("seed", [20062, 20142])
def test_solvers_find_the_better_way_round_close_clutter(seed):
    scenario = random_scenario(np.random.default_rng(seed))
    channels = Channels.draw(scenario, seed=seed)
    bound_mbps = upper_bound(scenario, channels, max_pieces=9)
    for solver in ("optimum", "wmmse"):
        assert solve(solver, scenario, channels).outcome.rate_mbps >= 0.995 * bound_mbps


ORDERED = Scenario(weights=[2, 0.5, 1], bs_power_dbm=40, decoding_order=[0, 2, 1])


@pytest.fixture(scope="module")
def mbps_by_order():
    channels = Channels.draw(ORDERED)
    rates_mbps = {}
    for order in permutations(range(3)):
        rates_mbps[order] = solve("optimum", ORDERED.replace(decoding_order=order), channels).outcome.rate_mbps
    return rates_mbps


def test_a_search_finds_the_best_decoding_order(mbps_by_order):
    found = solve("optimum", ORDERED, Channels.draw(ORDERED), decoding_order="exhaustive")
    assert found.decoding_order == max(mbps_by_order, key=mbps_by_order.get)


def test_a_random_decoding_order_follows_the_seed_and_is_used(mbps_by_order):
    channels = Channels.draw(ORDERED)
    drawn = [solve("optimum", ORDERED, channels, decoding_order="random", seed=seed) for seed in range(4)]
    assert len({solution.decoding_order for solution in drawn}) > 1
    for solution in drawn:
        assert solution.outcome.rate_mbps == mbps_by_order[solution.decoding_order]


def assert_policy_gets_solvers_rate(solver, env, **options):
    observation, _ = env.reset(seed=1)
    mode = "binary" if "Binary" in env.spec.id else "partial"
    solution = solve(solver, env.unwrapped.scenario, env.unwrapped.channels, mode, **options)
    action, _ = baselines.make_policy(solver, env, **options).predict(observation)
    *_, info = env.step(action)
    assert info["rate_mbps"] == pytest.approx(solution.outcome.rate_mbps, rel=1e-4)
    assert info["penalty"] == 0


@pytest.mark.parametrize("beam", ["antenna", "subspace"])
@pytest.mark.parametrize(
    ("solver", "env_id", "preset"),
    [
        ("wmmse", IDS[0], "paper"),
        ("wmmse", IDS[0], "sdma"),
        ("admm", IDS[1], "paper"),
        ("bs-only", IDS[1], "printed-cpu"),
    ],
)
def test_the_papers_algorithms_get_their_rate_through_the_env(solver, env_id, preset, beam):
    assert_policy_gets_solvers_rate(solver, gym.make(env_id, scenario=preset, beam=beam), **QUICK)


@pytest.mark.parametrize("beam", ["antenna", "subspace"])
@pytest.mark.parametrize("preset", ["mobile", "large-array", "close-clutter"])
@pytest.mark.parametrize("env_id", IDS[:2])
@pytest.mark.parametrize("solver", ["optimum", "heuristic"])
def test_the_other_solvers_get_their_rate_through_the_env(solver, env_id, preset, beam):
    assert_policy_gets_solvers_rate(solver, gym.make(env_id, scenario=preset, beam=beam))


def test_a_very_weak_beam_survives_float32():
    env = gym.make(IDS[2], scenario={"min_sensing_sinr_db": -20})
    policy = baselines.make_policy("optimum", env)
    observation, _ = env.reset(seed=0)
    for _ in range(20):
        action, _ = policy.predict(observation)
        observation, _, _, _, info = env.step(action)
        assert info["sensing_ok"]


def test_a_margin_lifts_the_sensing_sinr():
    solution = solve("optimum", *slot_of("default"), margin_db=2)
    assert solution.outcome.sensing_sinr_db == pytest.approx(32, abs=1e-3)


def test_tuning_finds_a_margin_for_imperfect_csi():
    table = baselines.tune("heuristic", "imperfect-csi", n_slots=60, workers=1)
    merit_without_margin = table.set_index("margin_db")["merit"][0]
    assert table["margin_db"][0] > 0
    assert table["merit"][0] > 1.1 * merit_without_margin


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
