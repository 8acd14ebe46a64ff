"""A comparison as text, as HTML and as figures, and the columns that a user adds to it."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import agents
import baselines
from baselines.evaluation.columns import jain_fairness
from baselines.evaluation.evaluation_set import EvaluationSet, true_slots
from baselines.evaluation.intervals import ratio, ratio_difference
from baselines.schedulers.registry import BASELINES
from jcsmc_gym import Decision, InputError, Scenario
from jcsmc_gym.plots import curves
from jcsmc_gym.plots.styles import policy_styles
from jcsmc_gym.slot_batches import to_channels


def slowest_mbps(info):
    return (info["bs_rate_mbps"] + info["cloud_rate_mbps"]).min(axis=-1)


def thrift(info):
    return -info["beam_power_w"] - info["cpu_power_w"]


def frugal(scenario, channels):
    beam = np.full(8, np.sqrt(0.4 / 8))
    return Decision(beam, np.full(3, 0.5), 0.1)


def compared(policies, **keywords):
    return agents.evaluate(policies, n_slots=12, workers=1, **keywords)


def test_printing_gives_the_table_and_the_caption_in_80_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    comparison = compared(
        {"a long label " * 5: "heuristic", "<b>": frugal}, columns=["power", "fairness", slowest_mbps]
    )
    text, table = str(comparison), comparison.table()
    assert text == repr(comparison) and max(map(len, text.splitlines())) <= 80
    assert f"{100 * table['score']['<b>']:.2f} [" in text and f"{table['slowest_mbps']['<b>']:.1f} [" in text
    assert " ".join(text.split()).endswith(comparison.caption.rpartition(". ")[2])
    assert "&lt;b&gt;" in comparison._repr_html_() and "Scenario: paper" in comparison._repr_html_()
    assert len(str(compared(["heuristic", "random"])).splitlines()) < 12


@pytest.mark.parametrize(
    ("rates", "expected"), [([2, 2, 2], 1), ([5, 0, 0], 1 / 3), ([1, 2, 3], 6 / 7), ([0, 0, 0], 0)]
)
def test_jains_index(rates, expected):
    half = np.array(rates) / 2
    assert jain_fairness({"bs_rate_mbps": half, "cloud_rate_mbps": half}) == pytest.approx(expected)


def is_served(info):
    return (info["bs_rate_mbps"] + info["cloud_rate_mbps"]).any()


def idle(scenario, channels):
    return Decision(np.zeros(scenario.n_antennas), bs_share=np.zeros(scenario.n_users))


def test_fairness_is_the_mean_over_the_slots_in_which_somebody_is_served():
    keywords = {"n_slots": 100, "episode_slots": 25, "columns": ["fairness", "power", is_served], "workers": 1}
    policies = {"heuristic": "heuristic", "random": "random", "idle": idle, "seeds": ["heuristic", idle]}
    comparison = agents.evaluate(policies, "bursty", offloading="partial", **keywords)
    table, slots = comparison.table(), comparison.slots()
    expected = slots[(slots["is_served"] == 1) & slots["sensing_ok"]].groupby("policy")["fairness"].mean()
    assert 0.5 < table["is_served"]["heuristic"] < 0.95 and np.isnan(table["fairness"]["idle"])
    assert table["fairness"][expected.index].to_dict() == pytest.approx(expected.to_dict())
    gap = comparison.difference("heuristic", "random")["fairness"]
    assert gap == pytest.approx(expected["heuristic"] - expected["random"])
    assert table["fairness_high"].max() <= 1 and table["power_w_low"].min() >= 0 and "nan" not in str(comparison)


def test_a_ratio_of_which_fewer_than_three_units_say_anything_has_no_interval():
    rare, usual = (np.array([0, 0, 0, 0.6, 0.5]), np.array([0, 0, 0, 1, 1])), (np.arange(5.0), np.ones(5))
    assert ratio(*rare) == pytest.approx((0.55, np.nan, np.nan), nan_ok=True)
    assert ratio_difference(usual, rare) == pytest.approx((1.45, np.nan, np.nan), nan_ok=True)


def test_fairness_with_tasks_leaves_out_episodes_in_which_nothing_is_on_time():
    scenario = Scenario.load("deadlines", n_users=1, **{"tasks.arrival_probability": 0.02})
    comparison = agents.evaluate(["edf"], scenario, n_slots=400, episode_slots=20, columns=None, workers=1)
    assert set(comparison.slots()["fairness"]) == {0, 1} and comparison.table()["fairness"]["edf"] == 1


def test_columns_are_means_over_the_slots_with_students_interval_and_are_stored(tmp_path):
    comparison = agents.evaluate(["heuristic", "optimum"], n_slots=20, workers=2, columns={"=slowest": slowest_mbps})
    slots = true_slots(EvaluationSet(Scenario(), 20).episodes)
    outcomes = [vars(baselines.solve("heuristic", Scenario(), to_channels(each)).outcome) for each in slots]
    row, values = comparison.table().loc["heuristic"], [*map(slowest_mbps, outcomes)]
    assert row["=slowest"] == pytest.approx(np.mean(values)) and row["power_w"] == pytest.approx(
        -np.mean([*map(thrift, outcomes)])
    )
    assert row["fairness"] == pytest.approx(np.mean([*map(jain_fairness, outcomes)]))
    narrower = min(row["=slowest_high"] - row["=slowest"], row["=slowest"] - row["=slowest_low"])
    assert narrower == pytest.approx(2.093 * np.std(values, ddof=1) / np.sqrt(20), rel=1e-3)
    gap = comparison.difference("heuristic", "optimum")["=slowest"]
    assert gap == pytest.approx(row["=slowest"] - comparison.table()["=slowest"]["optimum"])
    comparison.save(tmp_path)
    assert str(agents.Comparison.load(tmp_path)) == str(comparison)
    assert "'=slowest" in pd.read_csv(tmp_path / "slots.csv") and "=slowest" in (tmp_path / "table.tex").read_text()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["fairnes"], "did you mean 'fairness'"),
        ({"score": thrift}, "is taken"),
        ({"Fairness": thrift, "fairness": "fairness"}, "taken by another column"),
        ({"rates": lambda info: info["bs_rate_mbps"]}, "one finite number"),
        ({"nan": lambda info: np.nan}, "one finite number"),
        (["idea.py:thrift"], "only a name"),
    ],
)
def test_a_bad_column_is_named(columns, message):
    with pytest.raises(InputError, match=message):
        compared(["heuristic"], columns=columns)


def test_figures_follow_the_users_reward():
    for reward, best, label in ((None, "heuristic", "Score (%)"), (thrift, "frugal", "Reward (thrift)")):
        comparison = compared(["heuristic", frugal], reward=reward)
        figures = comparison.figures()
        assert figures["summary"].axes[0].get_yticklabels()[-1].get_text() == best
        assert figures["run_time"].axes[0].get_ylabel() == label and figures["slots"]._repr_png_()[1:4] == b"PNG"
    assert figures["slots"].axes[0].lines[1].get_xdata() == pytest.approx(-0.5)


def colours(figure):
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    return {
        text.get_text(): to_hex(line.get_color())
        for text, line in zip(legend.texts, legend.legend_handles, strict=True)
    }


def test_every_baseline_has_its_own_colour_whatever_is_listed_before_it():
    for name in BASELINES:
        assert policy_styles({"mine": "", name: name}) == policy_styles({name: name, "mine": ""})


def test_the_run_times_have_ticks_that_do_not_overlap():
    figure = compared(["heuristic"]).figures()["run_time"]
    figure.draw_without_rendering()
    axes = figure.axes[0]
    boxes = [label.get_window_extent() for label in axes.get_xticklabels(which="both") if label.get_text()]
    assert any(axes.bbox.overlaps(box) or axes.bbox.containsx(box.x0) for box in boxes)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_policy_has_one_colour_in_every_figure_whatever_its_place(tmp_path, monkeypatch):
    figures = compared({"mine": frugal, "rule": "heuristic", "random": "random"}).figures()
    expected = colours(figures["slots"])
    assert colours(figures["run_time"]) == expected and len(set(expected.values())) == 3
    assert [to_hex(axes.lines[0].get_color()) for axes in figures["beampatterns"].axes] == [*expected.values()]
    drawn, draw = [], curves._draw
    monkeypatch.setattr(curves, "_draw", lambda *arguments: drawn.append(draw(*arguments)) or drawn[-1])
    agents.sweep(
        "bs_power_dbm", [30], {"random": "random", "rule": "heuristic", "mine": frugal}, tmp_path, draws=2, workers=1
    )
    assert expected.items() <= colours(drawn[0]).items()
