"""The reference follows the system or the caller, and nothing is measured against one that does not work."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from own_extensions import Halved
from stable_baselines3 import PPO
from support import scalars, tiny_training

import agents
from jcsmc_gym import Extension, InputError, JCSMCEnv

STRONG = {"bs_power_dbm": 33}
POLICIES = {"margin": "heuristic:margin_db=0.2", "optimum": "optimum"}
WITH_GREEDY = POLICIES | {"greedy": "greedy:effort=0.1"}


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


class RandomLoss(Extension):
    """No policy can foresee it."""

    links_slots = False

    def reset(self, scenario, n_envs, rng):
        self.rng = rng

    def update(self, info, action):
        info["sensing_sinr_db"] = info["sensing_sinr_db"] - self.rng.uniform(0, 3, len(info["sensing_sinr_db"]))


def evaluated(extension):
    return agents.evaluate(POLICIES, STRONG, extensions=[extension], reference="optimum", n_slots=20, workers=1)


def spends_little(info):
    return info["rate_mbps"] / 500 - 5 * info["beam_power_w"] - 5 * info["cost"]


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
            table = agents.sweep(
                "bs_power_dbm", [33], WITH_GREEDY, tmp_path, extensions=[SensingLoss()], reference="optimum", draws=5
            )
        assert table[["paired_low", "paired_high"]].isna().all(axis=None)
        assert table[["mean", "low", "high"]].notna().all(axis=None)


@pytest.fixture(scope="module")
def run_without_score(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training") / "run"
    with pytest.warns(UserWarning, match="no validation score"):
        config = tiny_training(scenario=STRONG, reference="optimum")
        return agents.train(config, folder, extensions=[SensingLoss()], workers=1)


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


def rate_over(table, name):
    return (table["rate_mbps"] / table["rate_mbps"][name]).tolist()


def test_an_extension_that_changes_sensing_makes_greedy_the_reference(tmp_path):
    agents.evaluate([*POLICIES.values(), "greedy"], STRONG, extensions=[SensingLoss()], n_slots=4, workers=1).save(
        tmp_path
    )
    comparison = agents.Comparison.load(tmp_path)
    table = comparison.table()
    assert table["miss_rate"].tolist() == [0, 1, 0]
    assert table["score"].tolist() == pytest.approx(rate_over(table, "greedy"))
    assert "Scores are shares of greedy of the same mode on the true channels" in comparison.caption
    assert "share of greedy's rate" in (tmp_path / "table.tex").read_text("utf-8")


def test_greedy_as_the_reference_knows_the_channels_and_ignores_the_users_reward():
    keywords = {"extensions": [SensingLoss()], "n_slots": 3, "workers": 1}
    best_mbps = agents.evaluate("greedy", **keywords).table()["rate_mbps"].item()
    table = agents.evaluate("greedy:effort=0.2", {"csi_error_variance": 0.01}, reward=spends_little, **keywords).slots()
    assert table["optimum_mbps"].mean() == pytest.approx(best_mbps, rel=1e-4)


def test_greedy_is_no_reference_where_chance_makes_it_violate():
    with pytest.warns(UserWarning, match="reference, greedy, violates.*greedy:margin_db"):
        table = agents.evaluate("heuristic", extensions=[RandomLoss()], n_slots=6, workers=1).table()
    assert table["score"].isna().all()


def test_each_system_has_its_own_reference():
    systems = {"plain": {}, "lossy": {"extensions": [SensingLoss()]}}
    comparison = agents.evaluate(["optimum", "greedy"], systems=systems, n_slots=3, workers=1)
    scores = comparison.table()["score"]
    assert scores[["optimum, plain", "optimum, lossy", "greedy, lossy"]].tolist() == [1, 0, 1]
    assert "The reference is greedy in lossy" in comparison.caption


@pytest.mark.parametrize("reference", ["mine", "heuristic:margin_db=1"])
def test_any_policy_can_be_the_reference(reference):
    policies = {"mine": "heuristic:margin_db=1", "optimum": "optimum"}
    comparison = agents.evaluate(policies, "imperfect-csi", reference=reference, n_slots=1, workers=1)
    table = comparison.table()
    assert list(table.index) == list(policies)
    assert table["score"].tolist() == pytest.approx(rate_over(table, "mine"))
    assert f"Scores are shares of the rate of {reference} in partial offloading" in comparison.caption


def test_a_chosen_reference_leaves_out_the_same_infeasible_slots():
    scenario = {"access": "sdma", "min_sensing_sinr_db": 37}
    usual = agents.evaluate("optimum", scenario, n_slots=40, workers=1)
    chosen = agents.evaluate("optimum", scenario, reference="heuristic", n_slots=40, workers=1)
    assert chosen.slots()["servable"].tolist() == usual.slots()["servable"].tolist()
    assert not chosen.slots()["servable"].all()
    assert chosen.table()["score"].item() > 1


def test_a_chosen_reference_that_violates_is_named_first():
    with pytest.warns(UserWarning, match="heuristic, violates the sensing threshold"):
        comparison = agents.evaluate("optimum", "imperfect-csi", reference="heuristic", n_slots=20, workers=1)
    assert comparison.caption.startswith("The scores may be too high")


@pytest.mark.parametrize(
    ("policy", "scenario", "reference", "message"),
    [
        ("heuristic", "paper", "nobody", "reference: .*nobody"),
        ("heuristic", "paper", ["general-partial", "general-partial"], "one policy, got 2"),
        ("edf", "deadlines", "priced", "no score for tasks"),
    ],
)
def test_a_reference_that_cannot_be_one_is_refused(policy, scenario, reference, message):
    with pytest.raises(InputError, match=message):
        agents.evaluate(policy, scenario, reference=reference, n_slots=2, workers=1)


@pytest.mark.parametrize(
    "system", [{"reward": spends_little}, {"extensions": [SensingLoss(-1)], "reference": "optimum"}]
)
def test_the_caption_names_greedy_while_no_baseline_optimises_the_users_change(system):
    assert agents.evaluate("heuristic", n_slots=1, workers=1, **system).caption.startswith("No baseline here optimises")
    assert "No baseline" not in agents.evaluate("greedy:effort=0.1", n_slots=1, workers=1, **system).caption


def test_the_caption_says_that_greedy_does_not_plan_ahead():
    assert "plan ahead" in agents.evaluate("greedy:effort=0.1", "bursty", n_slots=2, workers=1).caption
    assert "plan ahead" not in agents.evaluate("greedy:effort=0.1", n_slots=2, workers=1).caption


def test_a_sweep_pairs_with_greedy_and_draws_it_once(tmp_path):
    policies = ["heuristic:margin_db=0.2", "greedy"]
    table = agents.sweep("bs_power_dbm", [33], policies, tmp_path, extensions=[SensingLoss()], draws=3, workers=1)
    assert table["series"].tolist() == [policies[0], "greedy, partial"]
    assert table["paired_low"].notna().tolist() == [True, False]


def test_a_sweep_pairs_with_a_chosen_policy(tmp_path):
    policies = {"twin": "heuristic", "optimum": "optimum"}
    table = agents.sweep("bs_power_dbm", [33], policies, tmp_path, reference="heuristic", draws=5, workers=1)
    rows = table.set_index("series")
    assert list(rows.index) == ["twin", "optimum", "heuristic"]
    assert rows["paired_low"]["twin"] == pytest.approx(rows["mean"]["heuristic"])
    assert rows["paired_low"]["optimum"] < rows["mean"]["optimum"]


def test_training_scores_against_the_chosen_reference(tmp_path):
    run = agents.train(tiny_training(), tmp_path / "run", reference="structured-search", workers=1)
    logged = scalars(run / "tensorboard" / "agent")
    reference_mbps = next(iter(scalars(run / "tensorboard" / "structured-search")["eval/rate_mbps"].values()))
    expected = np.array(list(logged["eval/rate_mbps"].values())) / reference_mbps
    np.testing.assert_allclose(list(logged["eval/score"].values()), expected, rtol=1e-5)
    assert not (run / "tensorboard" / "optimum").exists()


def test_a_run_whose_reference_is_no_baseline_needs_it_again_to_resume(tmp_path):
    config = tiny_training()
    run = agents.train(config, tmp_path / "run", reference="general-partial", workers=1)
    with pytest.raises(InputError, match="eval_policies"):
        agents.resume(run, total_steps=2 * config["total_steps"], workers=1)
    agents.resume(run, eval_policies=["general-partial"], workers=1)
    assert set(scalars(run / "tensorboard" / "general-partial")["eval/score"].values()) == {1}


def test_scores_against_different_references_share_no_figure(tmp_path):
    runs = [
        agents.train(tiny_training(), tmp_path / name, reference=name, workers=1) for name in ("heuristic", "optimum")
    ]
    assert set(agents.learning_curves(runs, tmp_path)["metric"]) == {"rate_mbps"}


@pytest.mark.parametrize(("reference", "shown"), [(None, "greedy"), ("heuristic:margin_db=1", "heuristic_margin_db=1")])
def test_the_callback_shows_its_reference(tmp_path, reference, shown):
    model = PPO(
        "MlpPolicy", JCSMCEnv(beam="structured", extensions=[SensingLoss()]), n_steps=64, tensorboard_log=tmp_path
    )
    model.learn(64, agents.TensorBoardCallback([], reference=reference, eval_slots=2, progress=False))
    assert set(scalars(tmp_path / "PPO_1" / shown)["eval/score"].values()) == {1}


def test_a_sweep_of_the_users_reward_names_greedy(tmp_path):
    with pytest.warns(UserWarning, match="No baseline here optimises this reward, as greedy would"):
        agents.sweep("bs_power_dbm", [33], "heuristic", tmp_path, reward=spends_little, draws=2, workers=1)


def test_a_system_in_which_greedy_cannot_meet_the_threshold_says_so():
    with pytest.warns(UserWarning, match="greedy, violates the sensing threshold in 2 of the 2 slots"):
        table = agents.evaluate("heuristic", extensions=[SensingLoss(30)], n_slots=2, workers=1).table()
    assert table["score"].isna().all()


def test_under_the_users_reward_a_listed_greedy_is_the_reference_only_if_it_is_named():
    keywords = {"extensions": [SensingLoss()], "reward": spends_little, "n_slots": 2, "workers": 1}
    assert "is run separately" in agents.evaluate("greedy", **keywords).caption
    assert agents.evaluate("greedy", reference="greedy", **keywords).table()["score"].item() == 1
