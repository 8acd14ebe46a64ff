"""What `evaluate` measures, for which policies, and what it saves."""

import csv
import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO
from support import DATA, IDS

import agents
import baselines
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.rate.reference import _kept_references
from jcsmc_gym import InputError
from jcsmc_gym.slot_batches import to_channels

AWKWARD_NAMES = ["<b>x</b>", "=1+1", "a_b&c", "_$\\frac$", "[red]"]
AMBIGUOUS_SCENARIO = {"n_antennas": 6, "min_sensing_sinr_db": 24}  # two beam options have actions of one shape


class Fixed:
    """The target beamformer at one power."""

    def __init__(self, power=0.0):
        self.action = np.where(np.arange(20) == 16, power, 0)

    def predict(self, observation):
        return self.action


@pytest.fixture(scope="module")
def partly_feasible():
    """A comparison with infeasible slots, and with violations in the others."""
    scenario = {"access": "sdma", "min_sensing_sinr_db": 36}
    return agents.evaluate({"fixed": Fixed(0.9)}, scenario, n_slots=60, workers=1)


def test_infeasible_slots_are_counted(partly_feasible):
    n_feasible = partly_feasible.slots()["servable"].sum()
    assert 0 < n_feasible < 60
    assert partly_feasible.n_unservable == 60 - n_feasible


def test_the_score_counts_violations_as_zero_and_leaves_out_infeasible_slots(partly_feasible):
    feasible = partly_feasible.slots().query("servable")
    row = partly_feasible.table().loc["fixed"]
    counted_mbps = feasible.query("sensing_ok")["rate_mbps"]
    assert row["miss_rate"] > 0
    assert row["miss_rate"] == pytest.approx(1 - feasible["sensing_ok"].mean())
    assert row["score"] == pytest.approx(counted_mbps.sum() / feasible["optimum_mbps"].sum())
    assert row["score_low"] < row["score"] < row["score_high"]


def test_the_reference_is_what_solving_the_slot_gives(partly_feasible):
    scenario = partly_feasible.scenario
    expected_mbps = []
    for episode in EvaluationSet(scenario, 60).episodes:
        first_slot = to_channels(episode.start(episode.system).now.truth)
        solution = baselines.solve("optimum", scenario, first_slot)
        expected_mbps.append(np.where(solution.feasible, solution.outcome.rate_mbps, 0))
    assert 0 < np.count_nonzero(expected_mbps) < len(expected_mbps)
    np.testing.assert_allclose(partly_feasible.slots()["optimum_mbps"][::10], expected_mbps, rtol=1e-9)


@pytest.fixture(scope="module")
def of_every_kind():
    policies = {
        "named": "heuristic:offloading=binary",
        "made": baselines.make_policy("heuristic", gym.make(IDS[1], beam="subspace")),
        "sb3": PPO("MlpPolicy", gym.make(IDS[0], beam="subspace", observation="summary"), seed=0),
        "agent": "ppo-binary",
        "best": "optimum:offloading=binary",
        "given": (Fixed(), {"offloading": "partial"}),
    }
    return agents.evaluate(policies, n_slots=30, workers=1)


def test_every_kind_of_policy_runs_in_its_own_env(of_every_kind):
    table = of_every_kind.table()
    assert table["offloading"].tolist() == ["binary", "binary", "partial", "binary", "binary", "partial"]
    assert table["score"]["sb3"] > 0.9


def test_policies_of_different_kinds_meet_the_same_slots(of_every_kind):
    assert of_every_kind.difference("named", "made")["rate_mbps_high"] == pytest.approx(0, abs=1e-3)


def test_pairing_the_slots_narrows_an_interval(of_every_kind):
    paired = of_every_kind.difference("best", "named")
    alone = of_every_kind.table().loc["named"]
    paired_width = paired["rate_mbps_high"] - paired["rate_mbps_low"]
    unpaired_width = alone["rate_mbps_high"] - alone["rate_mbps_low"]
    assert paired_width < unpaired_width / 3


def test_the_optimum_of_a_slot_is_solved_once(monkeypatch):
    solve_optimum = Mock(wraps=baselines.solvers.registry.solve_optimum)
    monkeypatch.setattr("baselines.solvers.registry.solve_optimum", solve_optimum)
    for policies in (["optimum", "heuristic", "random"], ["heuristic"]):
        agents.evaluate(policies, n_slots=12, seed=987, workers=1)
    assert solve_optimum.call_count == 12


def test_results_do_not_depend_on_the_workers():
    def slots(workers):
        _kept_references.clear()  # or the second call would reuse the first one's optimum
        policies = {
            "random": "random",
            "heuristic": "heuristic",
            "mine": lambda *slot: baselines.solve("heuristic", *slot),
        }
        comparison = agents.evaluate(policies, "mobile", n_slots=20, episode_slots=5, workers=workers)
        return comparison.slots().drop(columns="decision_ms")

    pd.testing.assert_frame_equal(slots(workers=1), slots(workers=2))


@pytest.mark.parametrize(
    ("preset", "has_interval"), [("paper", True), ("mobile", False), ("bursty", False), ("imperfect-csi", False)]
)
def test_one_episode_gives_an_interval_only_if_its_slots_are_independent(preset, has_interval):
    table = agents.evaluate(["heuristic"], preset, n_slots=10, workers=1).table()
    assert np.isfinite(table["rate_mbps_low"]).item() == has_interval


@pytest.fixture(scope="module")
def with_awkward_names():
    return agents.evaluate(dict.fromkeys(AWKWARD_NAMES, Fixed()), n_slots=10, workers=1)


@pytest.fixture(scope="module")
def saved(with_awkward_names, tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    with_awkward_names.save(folder)
    return folder


def test_names_stay_text_in_the_report(saved):
    html = (saved / "report.html").read_text("utf-8")
    assert "<b>" not in html
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert "a_b&amp;c" in html


def test_the_report_holds_all_its_images(saved):
    html = (saved / "report.html").read_text("utf-8")
    assert html.count('src="') == 4
    assert html.count('src="data:image/png') == 4


def test_names_stay_text_in_latex(saved):
    latex = (saved / "table.tex").read_text("utf-8")
    assert r"a\_b\&c" in latex
    assert r"\textless{}b\textgreater{}x" in latex


def test_no_name_becomes_a_formula_in_the_csv(saved):
    with (saved / "slots.csv").open() as file:
        names = {row["policy"] for row in csv.DictReader(file)}
    assert names == {name.replace("=1+1", "'=1+1") for name in AWKWARD_NAMES}


def test_names_are_stored_as_they_are(with_awkward_names, saved):
    summary = json.loads((saved / "results.json").read_text())["summary"]
    assert [row["policy"] for row in summary] == AWKWARD_NAMES
    pd.testing.assert_frame_equal(agents.Comparison.load(saved).table(), with_awkward_names.table())


def test_a_policy_that_never_meets_the_threshold_can_be_saved(tmp_path):
    comparison = agents.evaluate({"good": Fixed(), "silent": Fixed(-1)}, n_slots=5, workers=1)
    comparison.save(tmp_path)
    assert np.isnan(comparison.difference("good", "silent")["rate_share"])


def test_a_scenario_that_nothing_can_serve_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="No beam meets"):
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


@pytest.fixture
def model():
    return PPO("MlpPolicy", gym.make(IDS[1], scenario=AMBIGUOUS_SCENARIO, beam="subspace"), seed=0)


def test_an_sb3_model_runs_in_its_own_env(model):
    row = agents.evaluate([model], AMBIGUOUS_SCENARIO, n_slots=10, workers=1).table().loc["PPO"]
    assert row["offloading"] == "binary"
    assert row["miss_rate"] == 0


def test_the_env_of_an_sb3_model_is_never_guessed(model):
    model.env = None
    with (
        pytest.warns(UserWarning, match="wrappers and mode are not known"),
        pytest.warns(UserWarning, match="mode is not known"),
        pytest.raises(InputError, match="more than one beam option"),
    ):
        agents.evaluate([model], AMBIGUOUS_SCENARIO)


def test_a_policys_own_mode_wins():
    policies = ["heuristic:offloading=partial", "heuristic"]
    table = agents.evaluate(policies, offloading="binary", n_slots=3, workers=1).table()
    assert table["offloading"].tolist() == ["partial", "binary"]


def test_a_run_with_a_baselines_name_must_be_given_as_a_path(tmp_path, monkeypatch):
    shutil.copytree(DATA / "format-1" / "run", tmp_path / "random")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"write \./random"):
        agents.evaluate(["random"])
    stored_score = agents.Comparison.load(DATA / "format-1").table()["score"]["run"]
    table = agents.evaluate([Path("random")], n_slots=10, workers=1).table()
    assert table["score"].item() == pytest.approx(stored_score)
