"""Nothing is measured against an optimum that a user's extension makes violate the threshold."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from own_extensions import Halved
from support import scalars, tiny_training

import agents
from jcsmc_gym import Extension, InputError

STRONG = {"bs_power_dbm": 33}
POLICIES = {"margin": "heuristic:margin_db=0.2", "optimum": "optimum"}


class SensingLoss(Extension):
    def __init__(self, loss_db=0.1):
        self.loss_db = loss_db

    def update(self, info, action):
        info["sensing_sinr_db"] = info["sensing_sinr_db"] - self.loss_db


class SteeredEcho(Extension):
    """Under its default action, the echo is too weak for the threshold."""

    action_size = 1

    def apply(self, channels, action):
        return replace(channels, echo_gain=channels.echo_gain * (0.2 + abs(action)))


class Counter(Extension):
    """It has a state, so every slot counts, but it changes nothing."""

    def reset(self, scenario, n_envs, rng):
        self.n_slots = 0

    def update(self, info, action):
        self.n_slots += 1


def evaluated(extension):
    return agents.evaluate(POLICIES, STRONG, extensions=[extension], n_slots=20, workers=1)


@pytest.mark.parametrize(
    "extension",
    [
        SensingLoss(),
        SensingLoss(30),
        pytest.param(SteeredEcho(), marks=pytest.mark.filterwarnings("ignore:No beam meets")),
    ],
)
def test_there_is_no_score(extension):
    with pytest.warns(UserWarning, match="There is no score"):
        comparison = evaluated(extension)
    assert comparison.table().filter(like="score").isna().all(axis=None)
    assert comparison.caption.startswith("There is no score: an extension changes sensing")


@pytest.fixture(scope="module")
def saved_folder(tmp_path_factory):
    """The folder of a comparison that has no score."""
    folder = tmp_path_factory.mktemp("no-score")
    with pytest.warns(UserWarning, match="There is no score"):
        evaluated(SensingLoss()).save(folder)
    return folder


def test_the_rates_are_saved(saved_folder):
    saved = agents.Comparison.load(saved_folder).table()
    plain = agents.evaluate(POLICIES, STRONG, n_slots=20, workers=1).table()
    assert saved["rate_mbps"]["margin"] == pytest.approx(plain["rate_mbps"]["margin"])


def test_no_saved_table_has_a_score(saved_folder):
    comparison = agents.Comparison.load(saved_folder)
    assert comparison.table()["score"].isna().all()
    assert "Score" not in str(comparison)
    assert "Score" not in (saved_folder / "table.tex").read_text("utf-8")


def test_the_summary_figure_shows_the_rates(saved_folder):
    figure = agents.Comparison.load(saved_folder).figures()["summary"]
    assert figure.axes[0].get_xlabel() == "Computation rate (Mbit/s)"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("extension", [Halved(), SensingLoss(-1)])
def test_a_reference_that_meets_the_threshold_gives_a_score(extension):
    assert evaluated(extension).table()["score"]["optimum"] == 1


def test_slots_that_are_infeasible_anyway_neither_remove_nor_raise_the_scores():
    scenario = {"access": "sdma", "min_sensing_sinr_db": 37}
    comparison = agents.evaluate(["optimum", "random"], scenario, extensions=[Counter()], n_slots=60, workers=1)
    table = comparison.table()
    assert table["miss_rate"]["optimum"] > 0.5
    assert table["score"].tolist() == [1, 0]
    assert table["worst5_score"].tolist() == [1, 0]


def test_a_sweep_has_no_paired_band_even_when_it_is_continued(tmp_path):
    for _ in range(2):
        with pytest.warns(UserWarning, match="none is paired"):
            table = agents.sweep("bs_power_dbm", [33], POLICIES, tmp_path, extensions=[SensingLoss()], draws=5)
        assert table[["paired_low", "paired_high"]].isna().all(axis=None)
        assert table[["mean", "low", "high"]].notna().all(axis=None)


@pytest.fixture(scope="module")
def run_without_score(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training") / "run"
    with pytest.warns(UserWarning, match="no validation score"):
        return agents.train(tiny_training(scenario=STRONG), folder, extensions=[SensingLoss()], workers=1)


def test_training_logs_no_score(run_without_score):
    logged = scalars(run_without_score / "tensorboard" / "agent")
    assert [tag for tag in logged if "score" in tag] == []


def test_the_learning_curves_show_the_logged_rate(run_without_score, tmp_path):
    logged_mbps = scalars(run_without_score / "tensorboard" / "agent")["eval/rate_mbps"]
    curves = agents.learning_curves({"agent": run_without_score}, tmp_path)
    assert set(curves["metric"]) == {"rate_mbps"}
    np.testing.assert_allclose(curves.query("series == 'agent'")["mean"], list(logged_mbps.values()))


def test_learning_curves_of_the_score_are_refused(run_without_score, tmp_path):
    with pytest.raises(InputError, match="no score"):
        agents.learning_curves(run_without_score, tmp_path, metric="score")


def test_stored_scores_on_such_a_reference_are_kept_behind_a_warning(saved_folder, tmp_path):
    older = shutil.copytree(saved_folder, tmp_path / "older")
    data = json.loads((older / "results.json").read_text("utf-8"))
    for newer_key in ("warnings", "has_score", "warm_up_slots"):
        data.pop(newer_key, None)
    data["format_version"] = 3
    (older / "results.json").write_text(json.dumps(data))
    comparison = agents.Comparison.load(older)
    assert comparison.caption.startswith("THE SCORES MAY BE WRONG")
    assert comparison.table()["score"]["optimum"] == 1
