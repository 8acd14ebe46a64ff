"""Intervals cover the truth as often as they claim."""

import json
from functools import cache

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


@cache
def population():
    """Real rates of the optimum, an agent and the heuristic, slot by slot."""
    slots = agents.evaluate(["ppo-partial", "heuristic"], n_slots=600, seed=5, workers=1).slots()
    return np.array([slots["optimum_mbps"][:600], *slots["rate_mbps"].to_numpy().reshape(2, -1)])


def findings_of(rates_mbps, met, episode_slots=1):
    def entry(rate_mbps, sensing_ok):
        values = {"rate_mbps": rate_mbps, "sensing_ok": sensing_ok, "reward": rate_mbps, "decision_ms": rate_mbps}
        values |= dict.fromkeys(("beam_power_w", "cpu_power_w", "fairness"), rate_mbps)
        values["servable"] = np.ones(np.shape(rate_mbps), bool)
        return PolicyRecord({name: np.atleast_2d(each) for name, each in values.items()}, np.zeros(1), EnvOptions(), {})

    best, first, second = (entry(*pair) for pair in zip(rates_mbps, met, strict=True))
    measured = Conditions(episode_slots, episode_slots == 1, episode_slots > 1, None, "")
    return RateStatistics(Scenario(), 0, measured, np.zeros(1), {"first": first, "second": second}, {"partial": best})


@pytest.mark.parametrize(("n_slots", "clump"), [(1000, 1), (1000, 10)])
@pytest.mark.parametrize("miss_rate", [0, 0.001, 0.01, 0.2])
def test_coverage(miss_rate, n_slots, clump):
    """With a clump of 10, whole episodes are missed at once, as under an unlucky geometry."""
    rng, (best, first, second) = np.random.default_rng(0), population().mean(1)
    first *= 1 - miss_rate
    truth = {
        "score": first / best,
        "miss_rate": miss_rate,
        "rate_mbps": first - second,
        "rate_share": first / second - 1,
    }
    covered = dict.fromkeys(truth, 0)
    for _ in range(TRIALS):
        met = np.ones((3, n_slots), bool)
        met[1] = np.repeat(rng.random(n_slots // clump) >= miss_rate, clump)
        findings = findings_of(population()[:, rng.integers(600, size=n_slots)], met, clump)
        found = findings.row(findings.records["first"]) | findings.difference(*findings.records.values())
        for name, value in truth.items():
            covered[name] += found[f"{name}_low"] <= value <= found[f"{name}_high"]
    assert min(covered.values()) >= 0.93 * TRIALS, covered


def test_coverage_over_three_training_seeds():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(TRIALS):
        best = population()[0, rng.integers(600, size=2000)]
        own = best * rng.normal(0.9, 0.03, (3, 1))
        findings = findings_of([best, own, best], [np.ones(np.shape(each), bool) for each in (best, own, best)])
        row = findings.row(findings.records["first"])
        covered += row["score_low"] <= 0.9 <= row["score_high"]
    assert 0.93 * TRIALS <= covered <= 0.98 * TRIALS


@pytest.mark.parametrize("n_missed", [0, 1, 30, 200])
def test_the_miss_rate_has_the_exact_binomial_interval(n_missed):
    share = Violations((np.arange(200) < n_missed).astype(float), np.ones(200)).share()
    assert share[1:] == pytest.approx(binomtest(n_missed, 200).proportion_ci())


def test_with_no_misses_and_no_skew_it_is_students_interval():
    values = np.linspace(1, 3, 9)
    assert ratio(values, np.ones(9))[1:] == pytest.approx(t.interval(0.95, 8, 2, values.std(ddof=1) / 3))


def test_only_a_policy_that_can_miss_pays_for_unseen_misses():
    comparison = agents.evaluate(["ppo-partial", "heuristic", "optimum"], n_slots=200, workers=1)
    table, unseen = comparison.table(), 1 - 0.025 ** (1 / 200)
    np.testing.assert_allclose(table["miss_rate_high"], unseen)
    np.testing.assert_allclose(table["score"] - table["score_low"], [unseen, 0, 0], atol=1e-3)
    worst = np.sort(comparison.slots().query("policy == 'heuristic'")["rate_mbps"])[:10]
    assert table["worst5_mbps"]["heuristic"] == pytest.approx(worst.mean())


def test_a_difference_across_modes_says_so_and_is_left_out(tmp_path, jcsmc):
    comparison = agents.evaluate(
        {"a": "heuristic", "b": "random", "c": "heuristic:offloading=binary"}, offloading="partial", n_slots=5
    )
    with pytest.warns(UserWarning, match="a has partial offloading and c has binary"):
        assert comparison.difference("a", "c")["rate_mbps"] > 0
    comparison.save(tmp_path)
    assert [
        (row["first"], row["second"]) for row in json.loads((tmp_path / "results.json").read_text())["differences"]
    ] == [("a", "b")]
    assert "Such pairs are left out" in (tmp_path / "report.html").read_text("utf-8")
    assert "c (binary)" not in jcsmc("report", tmp_path)[1]
    assert "c (binary)" in jcsmc("report", tmp_path, "--mixed-modes")[1]
