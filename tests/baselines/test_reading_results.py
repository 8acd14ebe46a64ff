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


@pytest.fixture(scope="module")
def wide():
    policies = {"a long label " * 5: "heuristic", "<b>": frugal}
    return compared(policies, columns=["power", "fairness", slowest_mbps])


@pytest.fixture
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def test_printing_fits_the_terminal(wide, narrow_terminal):
    assert str(wide) == repr(wide)
    assert max(map(len, str(wide).splitlines())) <= 80


def test_printing_gives_intervals_for_the_score_and_the_added_columns(wide, narrow_terminal):
    row = wide.table().loc["<b>"]
    assert f"{100 * row['score']:.2f} [" in str(wide)
    assert f"{row['slowest_mbps']:.1f} [" in str(wide)


def test_printing_ends_with_the_caption(wide, narrow_terminal):
    on_one_line = " ".join(str(wide).split())
    last_sentence = wide.caption.split(". ")[-1]
    assert on_one_line.endswith(last_sentence)


def test_a_plain_comparison_prints_in_few_lines(narrow_terminal):
    text = str(compared(["heuristic", "random"]))
    assert len(text.splitlines()) < 12


def test_a_notebook_shows_the_escaped_table_and_the_caption(wide):
    html = wide._repr_html_()
    assert "&lt;b&gt;" in html
    assert "Scenario: paper" in html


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


@pytest.fixture(scope="module")
def with_empty_queues():
    policies = {"heuristic": "heuristic", "random": "random", "idle": idle, "seeds": ["heuristic", idle]}
    columns = ["fairness", "power", is_served]
    return agents.evaluate(
        policies, "bursty", offloading="partial", n_slots=100, episode_slots=25, columns=columns, workers=1
    )


def fairness_where_served(comparison):
    counted = comparison.slots().query("is_served == 1 and sensing_ok")
    return counted.groupby("policy")["fairness"].mean()


def test_fairness_is_the_mean_over_the_slots_in_which_somebody_is_served(with_empty_queues):
    table = with_empty_queues.table()
    expected = fairness_where_served(with_empty_queues)
    assert 0.5 < table["is_served"]["heuristic"] < 0.95
    assert table["fairness"][expected.index].to_dict() == pytest.approx(expected.to_dict())


def test_a_policy_that_serves_nobody_has_no_fairness(with_empty_queues):
    assert np.isnan(with_empty_queues.table()["fairness"]["idle"])
    assert "nan" not in str(with_empty_queues)


def test_a_difference_in_fairness_is_that_of_the_means(with_empty_queues):
    expected = fairness_where_served(with_empty_queues)
    difference = with_empty_queues.difference("heuristic", "random")["fairness"]
    assert difference == pytest.approx(expected["heuristic"] - expected["random"])


def test_the_built_in_columns_have_intervals_within_their_ranges(with_empty_queues):
    table = with_empty_queues.table()
    assert table["fairness_high"].max() <= 1
    assert table["power_w_low"].min() >= 0


def test_a_ratio_of_which_fewer_than_three_units_say_anything_has_no_interval():
    rare = (np.array([0, 0, 0, 0.6, 0.5]), np.array([0, 0, 0, 1, 1]))
    usual = (np.arange(5.0), np.ones(5))
    assert ratio(*rare) == pytest.approx((0.55, np.nan, np.nan), nan_ok=True)
    assert ratio_difference(usual, rare) == pytest.approx((1.45, np.nan, np.nan), nan_ok=True)


def test_fairness_with_tasks_leaves_out_episodes_in_which_nothing_is_on_time():
    scenario = Scenario.load("deadlines", n_users=1, **{"tasks.arrival_probability": 0.02})
    with pytest.warns(UserWarning, match="too short for deadlines"):
        comparison = agents.evaluate(["edf"], scenario, n_slots=400, episode_slots=20, columns=None, workers=1)
    assert set(comparison.slots()["fairness"]) == {0, 1}
    assert comparison.table()["fairness"]["edf"] == 1


@pytest.fixture(scope="module")
def with_own_column():
    return agents.evaluate(["heuristic", "optimum"], n_slots=20, workers=2, columns={"=slowest": slowest_mbps})


@pytest.fixture(scope="module")
def heuristic_infos():
    """What the heuristic achieves in each slot of `with_own_column`."""
    infos = []
    for slot in true_slots(EvaluationSet(Scenario(), 20).episodes):
        solution = baselines.solve("heuristic", Scenario(), to_channels(slot))
        infos.append(vars(solution.outcome))
    return infos


def power_w(info):
    return info["beam_power_w"] + info["cpu_power_w"]


@pytest.mark.parametrize(
    ("key", "function"), [("=slowest", slowest_mbps), ("power_w", power_w), ("fairness", jain_fairness)]
)
def test_a_column_is_a_mean_over_the_slots(with_own_column, heuristic_infos, key, function):
    values = [function(info) for info in heuristic_infos]
    assert with_own_column.table()[key]["heuristic"] == pytest.approx(np.mean(values))


def test_a_column_has_students_interval(with_own_column, heuristic_infos):
    values = [slowest_mbps(info) for info in heuristic_infos]
    standard_error = np.std(values, ddof=1) / np.sqrt(20)
    row = with_own_column.table().loc["heuristic"]
    up = row["=slowest_high"] - row["=slowest"]
    down = row["=slowest"] - row["=slowest_low"]
    assert min(up, down) == pytest.approx(2.093 * standard_error, rel=1e-3)  # the skew widens the other side


def test_a_column_has_a_difference(with_own_column):
    column = with_own_column.table()["=slowest"]
    difference = with_own_column.difference("heuristic", "optimum")["=slowest"]
    assert difference == pytest.approx(column["heuristic"] - column["optimum"])


def test_a_column_is_stored(with_own_column, tmp_path):
    with_own_column.save(tmp_path)
    assert str(agents.Comparison.load(tmp_path)) == str(with_own_column)
    assert "'=slowest" in pd.read_csv(tmp_path / "slots.csv")
    assert "=slowest" in (tmp_path / "table.tex").read_text()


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


@pytest.mark.parametrize(
    ("reward", "best", "label"), [(None, "heuristic", "Score (%)"), (thrift, "frugal", "Reward (thrift)")]
)
def test_figures_follow_the_users_reward(reward, best, label):
    figures = compared(["heuristic", frugal], reward=reward).figures()
    top_label = figures["summary"].axes[0].get_yticklabels()[-1]
    assert top_label.get_text() == best
    assert figures["run_time"].axes[0].get_ylabel() == label
    assert figures["slots"]._repr_png_().startswith(b"\x89PNG")


def test_the_distribution_over_the_slots_is_that_of_the_users_reward():
    figure = compared(["heuristic", frugal], reward=thrift).figures()["slots"]
    frugal_line = figure.axes[0].lines[1]
    assert frugal_line.get_xdata() == pytest.approx(-0.5)


def colours(figure):
    """The colour of each label in the figure's legend."""
    legend = figure.axes[0].get_legend()
    if figure.legends:
        legend = figure.legends[0]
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


@pytest.fixture(scope="module")
def figures_of_three():
    return compared({"mine": frugal, "rule": "heuristic", "random": "random"}).figures()


def test_a_policy_has_its_own_colour_in_every_figure(figures_of_three):
    expected = colours(figures_of_three["slots"])
    pattern_colours = [to_hex(axes.lines[0].get_color()) for axes in figures_of_three["beampatterns"].axes]
    assert len(set(expected.values())) == 3
    assert colours(figures_of_three["run_time"]) == expected
    assert pattern_colours == list(expected.values())


def test_a_policy_keeps_its_colour_in_a_sweep_whatever_its_place(figures_of_three, tmp_path, monkeypatch):
    drawn = []
    draw = curves._draw

    def draw_and_keep(*arguments):
        drawn.append(draw(*arguments))
        return drawn[-1]

    monkeypatch.setattr(curves, "_draw", draw_and_keep)
    policies = {"random": "random", "rule": "heuristic", "mine": frugal}
    agents.sweep("bs_power_dbm", [30], policies, tmp_path, draws=2, workers=1)
    assert colours(figures_of_three["slots"]).items() <= colours(drawn[0]).items()
