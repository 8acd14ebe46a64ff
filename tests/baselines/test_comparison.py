import csv
import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO
from support import DATA, IDS

import agents
import baselines
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.rate.reference import _kept_optima
from jcsmc_gym import InputError
from jcsmc_gym.slot_batches import to_channels


class Fixed:
    """The target beamformer at one power."""

    def __init__(self, power=0.0):
        self.action = np.where(np.arange(20) == 16, power, 0)

    def predict(self, observation):
        return self.action


def test_the_score_counts_misses_as_zero_and_leaves_out_unservable_slots():
    scenario = {"access": "sdma", "min_sensing_sinr_db": 36}
    comparison = agents.evaluate({"fixed": Fixed(0.9)}, scenario, n_slots=60, workers=1)
    slots, row = comparison.slots().query("policy == 'fixed'"), comparison.table().loc["fixed"]
    kept = slots[slots["servable"]]
    assert 0 < comparison.n_unservable == 60 - len(kept) < 60
    assert 0 < row["miss_rate"] == pytest.approx(1 - kept["sensing_ok"].mean())
    assert row["score"] == pytest.approx(kept["rate_mbps"][kept["sensing_ok"]].sum() / kept["optimum_mbps"].sum())
    assert row["score_low"] < row["score"] < row["score_high"]
    # The reference against a solve of its own, and not against itself.
    truths = [
        to_channels(episode.start(episode.system).now.truth)
        for episode in EvaluationSet(comparison.scenario, 60).episodes
    ]
    solutions = [baselines.solve("optimum", comparison.scenario, truth) for truth in truths]
    expected = [solution.feasible * solution.outcome.rate_mbps for solution in solutions]
    assert 0 < np.count_nonzero(expected) < len(expected)
    np.testing.assert_allclose(slots["optimum_mbps"][::10], expected, rtol=1e-9)


def test_every_kind_of_policy_plays_the_same_slots_in_its_own_env():
    plain = PPO("MlpPolicy", gym.make(IDS[0], beam="subspace", observation="summary"), seed=0)
    made = baselines.make_policy("heuristic", gym.make(IDS[1], beam="subspace"))
    policies = {"a": "heuristic:offloading=binary", "b": made, "sb3": plain, "agent": "ppo-binary"}
    policies["best"] = "optimum:offloading=binary"
    comparison = agents.evaluate(policies | {"given": (Fixed(), {"offloading": "partial"})}, n_slots=30, workers=1)
    assert comparison.table()["offloading"].tolist() == ["binary"] * 2 + ["partial", "binary", "binary", "partial"]
    assert comparison.table()["score"]["sb3"] > 0.9
    assert comparison.difference("a", "b")["rate_mbps_high"] == pytest.approx(0, abs=1e-3)
    paired, alone = comparison.difference("best", "a"), comparison.table().loc["a"]
    assert paired["rate_mbps_high"] - paired["rate_mbps_low"] < (alone["rate_mbps_high"] - alone["rate_mbps_low"]) / 3


def test_the_optimum_of_a_slot_is_solved_once(monkeypatch):
    calls, real = [], baselines.solvers.registry.solve_optimum
    monkeypatch.setattr("baselines.solvers.registry.solve_optimum", lambda *given: calls.append(1) or real(*given))
    for policies in (["optimum", "heuristic", "random"], ["heuristic"]):
        agents.evaluate(policies, n_slots=12, seed=987, workers=1)
    assert len(calls) == 12


def test_results_do_not_depend_on_the_workers():
    def slots(workers):
        _kept_optima.clear()  # or the second call would reuse the first one's optimum
        policies = {
            "random": "random",
            "heuristic": "heuristic",
            "mine": lambda *slot: baselines.solve("heuristic", *slot),
        }
        return agents.evaluate(policies, "mobile", n_slots=20, episode_slots=5, workers=workers).slots()

    pd.testing.assert_frame_equal(*(slots(workers).drop(columns="decision_ms") for workers in (1, 2)))


def test_only_slots_with_no_memory_are_resampled_alone():
    for preset, has_interval in (("paper", True), ("mobile", False), ("bursty", False), ("imperfect-csi", False)):
        table = agents.evaluate(["heuristic"], preset, n_slots=10, workers=1).table()
        assert np.isfinite(table["rate_mbps_low"]).item() == has_interval


def test_names_stay_text_in_every_output(tmp_path):
    names = ["<b>x</b>", "=1+1", "a_b&c", "_$\\frac$", "[red]"]
    comparison = agents.evaluate(dict.fromkeys(names, Fixed()), n_slots=10, workers=1)
    comparison.save(tmp_path)
    html, latex = ((tmp_path / name).read_text("utf-8") for name in ("report.html", "table.tex"))
    assert "<b>" not in html
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert "a_b&amp;c" in html
    assert html.count('src="') == html.count('src="data:image/png') == 4
    assert r"a\_b\&c" in latex
    assert r"\textless{}b\textgreater{}x" in latex
    with (tmp_path / "slots.csv").open() as file:
        assert {row["policy"] for row in csv.DictReader(file)} == {*names, "'=1+1"} - {"=1+1"}
    assert [row["policy"] for row in json.loads((tmp_path / "results.json").read_text())["summary"]] == names
    pd.testing.assert_frame_equal(agents.Comparison.load(tmp_path).table(), comparison.table())


def test_a_policy_that_never_meets_the_floor_can_be_saved(tmp_path):
    comparison = agents.evaluate({"good": Fixed(), "silent": Fixed(-1)}, n_slots=5, workers=1)
    comparison.save(tmp_path)
    assert np.isnan(comparison.difference("good", "silent")["rate_share"])


def test_a_scenario_that_nothing_can_serve_is_reported(tmp_path):
    comparison = agents.evaluate(["heuristic", "random"], {"min_sensing_sinr_db": 50}, n_slots=5, workers=1)
    comparison.save(tmp_path)
    assert comparison.n_unservable == 5
    assert comparison.table()["score"].isna().all()


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        (["heuristc"], "did you mean 'heuristic'"),
        (["runs/none"], "no such run"),
        (["optimum", "optimum"], "own name"),
        ([object()], "predict"),
        (["max-weight"], "needs queues"),
        (["ppo-partial", "ppo-mobile"], "trained on different"),
    ],
)
def test_bad_policies_are_named(policies, message):
    with pytest.raises(InputError, match=message):
        agents.evaluate(policies)


def test_an_sb3_model_plays_in_its_own_env_and_is_never_guessed():
    scenario = {"n_antennas": 6, "min_sensing_sinr_db": 24}  # more than one beam option have the same shape
    model = PPO("MlpPolicy", gym.make(IDS[1], scenario=scenario, beam="subspace"), seed=0)
    row = agents.evaluate([model], scenario, n_slots=10, workers=1).table().loc["PPO"]
    assert (row["offloading"], row["miss_rate"]) == ("binary", 0)
    model.env = None
    with (
        pytest.warns(UserWarning, match="mode is not known"),
        pytest.raises(InputError, match="more than one beam option"),
    ):
        agents.evaluate([model], scenario)


def test_a_policys_own_mode_wins_and_a_run_cannot_hide_behind_a_name(tmp_path, monkeypatch):
    policies = ["heuristic:offloading=partial", "heuristic"]
    table = agents.evaluate(policies, offloading="binary", n_slots=3, workers=1).table()
    assert table["offloading"].tolist() == ["partial", "binary"]
    monkeypatch.chdir(shutil.copytree(DATA / "format-1" / "run", tmp_path / "random").parent)
    with pytest.raises(InputError, match=r"write \./random"):
        agents.evaluate(["random"])
    stored = agents.Comparison.load(DATA / "format-1").table()["score"]["run"]
    assert agents.evaluate([Path("random")], n_slots=10, workers=1).table()["score"].item() == pytest.approx(stored)
