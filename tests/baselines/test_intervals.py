"""Intervals cover the truth as often as they claim."""

import json
from typing import NamedTuple

import numpy as np
import pytest
from scipy.stats import binomtest, t

import agents
from baselines.evaluation.intervals import Violations, ratio
from baselines.evaluation.results.statistics import Conditions, PolicyRecord
from baselines.rate.statistics import RateStatistics
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions

TRIALS = 400
POPULATION_SLOTS = 600


class Rates(NamedTuple):
    """The rates in Mbit/s, slot by slot. `first` may have a row for each training seed."""

    optimum: np.ndarray
    first: np.ndarray
    second: np.ndarray


@pytest.fixture(scope="module")
def population():
    """Real rates of the optimum, an agent and the heuristic."""
    slots = agents.evaluate(["ppo-partial", "heuristic"], n_slots=POPULATION_SLOTS, seed=5, workers=1).slots()
    agent = slots.query("policy == 'ppo-partial'")
    heuristic = slots.query("policy == 'heuristic'")
    return Rates(agent["optimum_mbps"].to_numpy(), agent["rate_mbps"].to_numpy(), heuristic["rate_mbps"].to_numpy())


def record_of(rate_mbps, sensing_ok=True):
    """A record of feasible slots, in which the rate also stands for all other numbers."""
    rate_mbps = np.atleast_2d(rate_mbps)
    names = ("rate_mbps", "reward", "decision_ms", "beam_power_w", "cpu_power_w", "fairness")
    values = dict.fromkeys(names, rate_mbps)
    values["sensing_ok"] = np.broadcast_to(sensing_ok, rate_mbps.shape)
    values["servable"] = np.ones(rate_mbps.shape, bool)
    return PolicyRecord(values, pattern=np.zeros(1), env=EnvOptions(), facts={})


def statistics_of(rates, first_meets_threshold=True, episode_slots=1):
    conditions = Conditions(
        episode_slots,
        independent_slots=episode_slots == 1,
        lasting_episodes=episode_slots > 1,
        channels=None,
        version="",
    )
    return RateStatistics(
        Scenario(),
        seed=0,
        conditions=conditions,
        angles_deg=np.zeros(1),
        records={"first": record_of(rates.first, first_meets_threshold), "second": record_of(rates.second)},
        optimum={"partial": record_of(rates.optimum)},
    )


@pytest.mark.parametrize("episode_slots", [1, 10])
@pytest.mark.parametrize("miss_rate", [0, 0.001, 0.01, 0.2])
def test_coverage(population, miss_rate, episode_slots):
    """Whole episodes violate the threshold at once, as under an unlucky geometry."""
    n_slots = 1000
    rng = np.random.default_rng(0)
    first_mbps = population.first.mean() * (1 - miss_rate)
    second_mbps = population.second.mean()
    truth = {
        "score": first_mbps / population.optimum.mean(),
        "miss_rate": miss_rate,
        "rate_mbps": first_mbps - second_mbps,
        "rate_share": first_mbps / second_mbps - 1,
    }
    n_covered = dict.fromkeys(truth, 0)
    for _ in range(TRIALS):
        episode_is_ok = rng.random(n_slots // episode_slots) >= miss_rate
        drawn = rng.integers(POPULATION_SLOTS, size=n_slots)
        sample = Rates(population.optimum[drawn], population.first[drawn], population.second[drawn])
        statistics = statistics_of(sample, np.repeat(episode_is_ok, episode_slots), episode_slots)
        first, second = statistics.records.values()
        found = statistics.row(first) | statistics.difference(first, second)
        for name, value in truth.items():
            if found[f"{name}_low"] <= value <= found[f"{name}_high"]:
                n_covered[name] += 1
    assert min(n_covered.values()) >= 0.93 * TRIALS, n_covered


def test_coverage_over_three_training_seeds(population):
    true_score = 0.9
    rng = np.random.default_rng(0)
    n_covered = 0
    for _ in range(TRIALS):
        optimum_mbps = population.optimum[rng.integers(POPULATION_SLOTS, size=2000)]
        seed_scores = rng.normal(true_score, 0.03, (3, 1))
        statistics = statistics_of(Rates(optimum_mbps, first=optimum_mbps * seed_scores, second=optimum_mbps))
        row = statistics.row(statistics.records["first"])
        if row["score_low"] <= true_score <= row["score_high"]:
            n_covered += 1
    assert 0.93 * TRIALS <= n_covered <= 0.98 * TRIALS


@pytest.mark.parametrize("n_missed", [0, 1, 30, 200])
def test_the_miss_rate_has_the_exact_binomial_interval(n_missed):
    share = Violations((np.arange(200) < n_missed).astype(float), np.ones(200)).share()
    assert share[1:] == pytest.approx(binomtest(n_missed, 200).proportion_ci())


def test_with_no_misses_and_no_skew_it_is_students_interval():
    values = np.linspace(1, 3, 9)
    assert ratio(values, np.ones(9))[1:] == pytest.approx(t.interval(0.95, 8, 2, values.std(ddof=1) / 3))


@pytest.fixture(scope="module")
def without_violations():
    return agents.evaluate(["ppo-partial", "heuristic", "optimum"], n_slots=200, workers=1)


def test_only_a_policy_that_can_miss_pays_for_unseen_misses(without_violations):
    table = without_violations.table()
    unseen_share = 1 - 0.025 ** (1 / 200)
    np.testing.assert_allclose(table["miss_rate_high"], unseen_share)
    np.testing.assert_allclose(table["score"] - table["score_low"], [unseen_share, 0, 0], atol=1e-3)


def test_the_worst_rate_is_the_mean_of_the_lowest_twentieth(without_violations):
    rates_mbps = without_violations.slots().query("policy == 'heuristic'")["rate_mbps"]
    lowest_mbps = np.sort(rates_mbps)[:10]
    assert without_violations.table()["worst5_mbps"]["heuristic"] == pytest.approx(lowest_mbps.mean())


@pytest.fixture(scope="module")
def of_two_modes():
    policies = {"a": "heuristic", "b": "random", "c": "heuristic:offloading=binary"}
    return agents.evaluate(policies, offloading="partial", n_slots=5)


@pytest.fixture(scope="module")
def folder_of_two_modes(of_two_modes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("two-modes")
    of_two_modes.save(folder)
    return folder


def test_a_difference_across_modes_warns(of_two_modes):
    with pytest.warns(UserWarning, match="a has partial offloading and c has binary"):
        assert of_two_modes.difference("a", "c")["rate_mbps"] > 0


def test_the_files_leave_out_differences_across_modes_and_say_so(folder_of_two_modes):
    stored = json.loads((folder_of_two_modes / "results.json").read_text())
    pairs = [(row["first"], row["second"]) for row in stored["differences"]]
    assert pairs == [("a", "b")]
    assert "Such pairs are left out" in (folder_of_two_modes / "report.html").read_text("utf-8")


def test_the_command_shows_differences_across_modes_only_on_request(folder_of_two_modes, jcsmc):
    _, by_default = jcsmc("report", folder_of_two_modes)
    _, on_request = jcsmc("report", folder_of_two_modes, "--mixed-modes")
    assert "c (binary)" not in by_default
    assert "c (binary)" in on_request
