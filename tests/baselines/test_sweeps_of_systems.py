"""Sweeps with systems, columns and arguments of extensions. The truth is what `evaluate` gives on the same slots."""

import numpy as np
import pytest
from own_extensions import Tilt

import agents
from baselines.rate import sweep as rate_sweep
from jcsmc_gym import InputError, Scenario

N_DRAWS = 12
ACCESS = {"NOMA": {}, "SDMA": {"access": "sdma"}}


def slowest_mbps(info):
    return (info["bs_rate_mbps"] + info["cloud_rate_mbps"]).min()


COLUMNS = ["power", "fairness", "crb", slowest_mbps]


def sweep(folder, field="n_users", values=(6,), policies="heuristic", scenario="paper", draws=N_DRAWS, **keywords):
    return agents.sweep(field, values, policies, folder, scenario, draws=draws, workers=1, **keywords)


def evaluate(scenario, n_slots=N_DRAWS, episode_slots=1, policies="heuristic", **keywords):
    return agents.evaluate(policies, scenario, n_slots=n_slots, episode_slots=episode_slots, workers=1, **keywords)


def row_of(table, series, metric="rate_mbps"):
    return table.set_index(["series", "metric"]).loc[series, metric]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("systems"), systems=ACCESS, columns=[*COLUMNS, "violations"])


@pytest.fixture(scope="module")
def compared():
    comparison = evaluate(Scenario(n_users=6), systems=ACCESS, columns=COLUMNS)
    assert comparison.table()["infeasible_rate"].any()
    return comparison


@pytest.mark.parametrize("metric", ["power_w", "fairness", "crb_deg", "slowest_mbps", "miss_rate"])
def test_a_column_is_that_of_an_evaluation(swept, compared, metric):
    expected = compared.table().loc["heuristic, SDMA", [metric, f"{metric}_low", f"{metric}_high"]]
    point = row_of(swept, "heuristic, SDMA", metric)
    assert list(point[["mean", "low", "high"]]) == pytest.approx(list(expected))


def test_the_rate_counts_infeasible_slots_as_an_evaluation_does(swept, compared):
    expected_mbps = compared.table().loc["heuristic, SDMA", "rate_mbps"]
    assert row_of(swept, "heuristic, SDMA")["mean"] == pytest.approx(expected_mbps)


@pytest.mark.parametrize("metric", ["rate_mbps", "slowest_mbps"])
def test_the_difference_is_paired_with_the_first_system(swept, compared, metric):
    expected = compared.difference("heuristic, SDMA", "heuristic, NOMA")
    point = row_of(swept, "heuristic, SDMA", metric)
    assert point["difference"] == pytest.approx(expected[metric])
    assert point["difference_plain_low"] == pytest.approx(
        expected.get(f"{metric}_plain_low", expected[f"{metric}_low"])
    )


def test_each_system_has_its_own_optimum(swept, compared):
    optimum_mbps = compared.slots().query("system == 'SDMA'")["optimum_mbps"].mean()
    assert row_of(swept, "optimum, partial, SDMA")["mean"] == pytest.approx(optimum_mbps)


def test_another_system_extends_a_sweep_and_a_changed_one_is_drawn_again(tmp_path):
    def n_stored_after(systems):
        sweep(tmp_path, systems=systems, draws=2, optimum=False)
        return len((tmp_path / "sweep.jsonl").read_text().splitlines()) - 1

    assert n_stored_after({"A": {}}) == 2
    assert n_stored_after({"A": {}, "B": {"access": "fdma"}}) == 4
    with pytest.warns(UserWarning, match="heuristic, B: not as when"):
        assert n_stored_after({"A": {}, "B": {"access": "tdma"}}) == 6


@pytest.mark.filterwarnings("ignore:No baseline here optimises")
def test_an_argument_of_an_extension_is_varied_where_there_is_that_extension(tmp_path):
    systems = {"plain": {}, "tilted": {"extensions": [Tilt()]}}
    table = sweep(tmp_path, "Tilt.spread", np.array([0.1, 0.9]), systems=systems, draws=3, optimum=False)
    means = table.set_index(["system", "x"])["mean"]
    assert means["plain", 0.1] == means["plain", 0.9]
    expected = evaluate("paper", 3, extensions=[Tilt(0.9)]).table()["rate_mbps"].item()
    assert means["tilted", 0.9] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:No baseline here optimises")
def test_an_agent_is_trained_in_each_system_at_each_value(tmp_path):
    config = agents.TrainConfig.load("demo-partial", total_steps=1, eval_every_steps=None, eval_baselines="heuristic")
    systems = {"FDMA": {"access": "fdma", "extensions": [Tilt()]}}
    sweep(tmp_path, "Tilt.spread", [0.2], [], train={"PPO": config}, systems=systems, draws=1, optimum=False)
    trained = agents.TrainConfig.load(tmp_path / "runs/PPO/FDMA/0.2/config.yaml")
    assert trained.scenario.access == "fdma"
    assert trained.env.extensions[0].settings["spread"] == 0.2


def test_a_system_that_sets_the_field_is_flat(tmp_path):
    systems = {"NOMA": {}, "FDMA": {"access": "fdma", "sic_residual": 0}}
    table = sweep(tmp_path, "sic_residual", [0.01, 0.5], systems=systems, draws=2, optimum=False)
    assert table.groupby("system")["mean"].nunique().to_dict() == {"NOMA": 2, "FDMA": 1}


def test_an_optimum_that_is_left_out_is_not_solved(tmp_path, monkeypatch):
    monkeypatch.delattr(rate_sweep, "reference_episode")
    table = sweep(tmp_path, draws=2, optimum=False)
    assert list(table["series"]) == ["heuristic"]


def test_the_columns_of_queues_are_those_of_an_evaluation(tmp_path):
    keywords = {"scenario": "bursty", "episode_slots": 5}
    table = sweep(tmp_path, values=[3], draws=3, columns=["delay_ms"], optimum=False, **keywords)
    expected_ms = evaluate(n_slots=15, **keywords).table()["delay_ms"].item()
    assert row_of(table, "heuristic", "delay_ms")["mean"] == pytest.approx(expected_ms)


def test_the_columns_and_systems_of_tasks_are_those_of_an_evaluation(tmp_path):
    systems = {"A": {}, "B": {"tasks.user_cpu_ghz": 1}}
    keywords = {"policies": "all-local", "scenario": "deadlines", "episode_slots": 100, "systems": systems}
    with pytest.warns(UserWarning, match="not tuned"):
        table = sweep(tmp_path, "bs_power_dbm", [30], draws=3, columns=["fairness", "latency_p95_ms"], **keywords)
    expected = evaluate(n_slots=300, columns=["fairness"], **keywords).difference("all-local, B", "all-local, A")
    for metric in ("fairness", "latency_p95_ms"):
        assert row_of(table, "all-local, B", metric)["difference"] == pytest.approx(expected[metric])
        assert (tmp_path / f"sweep-{metric}.pdf").exists()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"systems": {"A": {"n_users": 2}}}, "the systems set it"),
        ({"systems": {"A": {}, "B": {"weights": [1, 2]}}}, "in the system B: weights"),
        ({"field": "Tilt.spread"}, "neither a section"),
        ({"columns": ["delay_ms"]}, "unknown column"),
        ({"columns": {"a b": slowest_mbps, "a/b": slowest_mbps}}, "share a file"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_runs(tmp_path, keywords, message):
    with pytest.raises(InputError, match=message):
        sweep(tmp_path, **keywords)
    assert not list(tmp_path.iterdir())
