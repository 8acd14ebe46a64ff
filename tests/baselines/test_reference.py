"""Nothing is measured against an optimum that a user's extension makes violate the threshold."""

import json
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


def evaluated(extension, scenario=STRONG, **keywords):
    return agents.evaluate(POLICIES, scenario, extensions=[extension], workers=1, **{"n_slots": 20} | keywords)


@pytest.mark.parametrize("extension", [SensingLoss(), SensingLoss(30), SteeredEcho()])
def test_there_is_no_score(extension):
    with pytest.warns(UserWarning, match="There is no score"):
        comparison = evaluated(extension)
    assert comparison.table().filter(like="score").isna().all(axis=None)
    assert comparison.caption.startswith("There is no score: an extension changes sensing")


def test_the_rates_are_shown_saved_and_drawn(tmp_path):
    with pytest.warns(UserWarning, match="There is no score"):
        evaluated(SensingLoss()).save(tmp_path)
    comparison = agents.Comparison.load(tmp_path)
    plain = agents.evaluate(POLICIES, STRONG, n_slots=20, workers=1)
    assert comparison.table()["rate_mbps"]["margin"] == pytest.approx(plain.table()["rate_mbps"]["margin"])
    assert comparison.table()["score"].isna().all()
    assert "Score" not in str(comparison) + (tmp_path / "table.tex").read_text("utf-8")
    assert comparison.figures()["summary"].axes[0].get_xlabel() == "Computation rate (Mbit/s)"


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


def test_training_logs_and_draws_the_rate_and_no_score(tmp_path):
    with pytest.warns(UserWarning, match="no validation score"):
        run = agents.train(tiny_training(scenario=STRONG), tmp_path / "run", extensions=[SensingLoss()], workers=1)
    logged = scalars(run / "tensorboard" / "agent")
    assert not [tag for tag in logged if "score" in tag]
    curves = agents.learning_curves({"agent": run}, tmp_path)
    assert set(curves["metric"]) == {"rate_mbps"}
    np.testing.assert_allclose(curves.query("series == 'agent'")["mean"], list(logged["eval/rate_mbps"].values()))
    with pytest.raises(InputError, match="no score"):
        agents.learning_curves(run, tmp_path, metric="score")


def test_stored_scores_on_such_a_reference_are_kept_behind_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="There is no score"):
        evaluated(SensingLoss()).save(tmp_path)
    data = json.loads((tmp_path / "results.json").read_text("utf-8"))
    data = {key: value for key, value in data.items() if key not in ("warnings", "has_score", "warm_up_slots")}
    (tmp_path / "results.json").write_text(json.dumps(data | {"format_version": 3}))
    comparison = agents.Comparison.load(tmp_path)
    assert comparison.caption.startswith("THE SCORES MAY BE WRONG")
    assert comparison.table()["score"]["optimum"] == 1
