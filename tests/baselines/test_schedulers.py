"""The baselines for tasks with deadlines, and what is reported of them."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from own_extensions import Halved, Idle

import agents
import baselines
from baselines.evaluation.task_metrics import interval_of
from jcsmc_gym import InputError, Scenario, Schedule

FEW = {"n_slots": 2000, "workers": 1}


def table_of(policies, scenario="deadlines", **keywords):
    return agents.evaluate(policies, scenario, **FEW | keywords).table().drop(columns="decision_ms")


def local_at(rate_mbps):
    return lambda scenario, channels: Schedule(Schedule.LOCAL, rate_mbps)


def test_each_rule_beats_every_single_tier_and_no_column_is_a_score():
    table = table_of(["priced", "max-weight", "edf", "all-local", "all-bs", "all-cloud", "random"])
    assert table["rate_mbps_low"][:3].min() > table["rate_mbps_high"][3:].max()
    assert [table[f"{tier}_share"][f"all-{tier}"] for tier in ("local", "bs", "cloud")] == [1, 1, 1]
    np.testing.assert_allclose(table[["local_share", "bs_share", "cloud_share"]].sum(axis=1), 1)
    np.testing.assert_allclose(table["rate_mbps"] / table["on_time_share"], 270, rtol=0.1)  # the offered load
    assert not table["miss_rate"].any() and not [name for name in table if "score" in name]


def test_all_policies_meet_the_same_tasks():
    episodes = agents.evaluate(["edf", "all-local"], "deadlines", **FEW).slots()
    arrived_mbit = episodes.pivot(index="episode", columns="policy", values="arrived_mbit")
    np.testing.assert_array_equal(arrived_mbit["edf"], arrived_mbit["all-local"])


def test_tasks_that_are_open_at_the_end_are_not_late():
    """A task of 0.8 Mbit takes 8 slots, and hardly ever waits for another."""
    tasks = {"arrival_probability": 0.001, "size_range_mbit": [0.8, 0.8], "cycles_per_bit_range": [10, 10]}
    scenario = Scenario.load("deadlines", n_users=40, tasks=tasks | {"deadline_range_slots": [20, 20]})
    row = table_of([local_at(100)], scenario, n_slots=500).iloc[0]
    assert row["late_share"] == 0 and row["on_time_share"] == pytest.approx(1)
    assert row["latency_ms"] == row["latency_p95_ms"] == 8
    assert row["energy_nj_per_bit"] == pytest.approx(1e9 * 1e-29 * (10 * 100e6) ** 3 / 100e6, rel=0.1)


def test_a_task_that_would_end_one_slot_late_never_counts():
    tasks = {"size_range_mbit": [0.8, 0.8], "cycles_per_bit_range": [10, 10], "deadline_range_slots": [7, 7]}
    tasks |= {"user_cpu_ghz": 1}  # 8 slots
    row = table_of([local_at(np.inf)], Scenario.load("deadlines", tasks=tasks), n_slots=300).iloc[0]
    assert row["rate_mbps"] == 0 and row["late_share"] == 1 and np.isnan(row["latency_ms"])


def test_intervals_cover_the_true_values():
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):  # each task of an episode is on time with that episode's own chance, whose mean is 0.7
        n_tasks = rng.poisson(50, (1, 40))
        on_time = rng.binomial(n_tasks, rng.beta(7, 3, n_tasks.shape))
        values = dict.fromkeys(["slots", "slot_ms", "ended_mbit", "spent_j", "violations"], np.ones((1, 40)))
        values |= dict.fromkeys(["local_mbit", "bs_mbit", "cloud_mbit"], on_time) | {"ended_tasks": n_tasks}
        _, low, high = interval_of(values | {"latency_counts": on_time[..., None]}, "late_share")
        covered.append(low < 0.3 < high)
    assert 0.9 < np.mean(covered) < 0.99


def test_a_function_gets_the_action_mapping_of_the_baselines_and_of_the_env():
    def at_bs(scenario, channels):
        slots = np.maximum(channels.task_slots_left[:, 0], 1)
        return Schedule(Schedule.BS, 2 * channels.unfinished_mbit / slots / 1e-3, beam_entries=[0, 0])

    class Agent:
        env = gym.make("JCSMC-Tasks-v0")
        observation_space, action_space = env.observation_space, env.action_space

        def get_env(self):
            return self.env

        def predict(self, observations, **_):
            return np.tile([0, 0, *[1, 0, 0, 0, 0, 0.25] * 6], (len(observations), 1)), None

    table = table_of([at_bs, "all-bs:speed=2,suppression=0,beam_power=0", Agent()], n_slots=300)
    numbers = table[["rate_mbps", "latency_ms", "energy_nj_per_bit"]].to_numpy()
    np.testing.assert_allclose(numbers[1:], numbers[[0, 0]], rtol=1e-6)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "Schedule"),
        (Schedule(7), "choice"),
        (Schedule([0, 1]), r"shape \(6,\)"),
        (Schedule(0, np.nan), "rate_mbps"),
        (Schedule(0, beam=np.ones(3)), "beam"),
        (Schedule(0, beam_entries=2), "beam_entries"),
    ],
)
def test_a_wrong_schedule_is_named(answer, message):
    with pytest.raises(InputError, match=message):
        table_of([lambda scenario, channels: answer], n_slots=100)


@pytest.mark.parametrize(
    ("policy", "scenario", "message"),
    [
        ("wmmse", "deadlines", "indivisible"),
        ("priced", "paper", "tasks"),
        ("priced:margin=0.5", "deadlines", "perfect CSI"),
        ("edf:sped=2", "deadlines", "speed"),
        ("general-binary", "deadlines", "tasks"),
        ("tasks-agent", "paper", "tasks"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(policy, scenario, message):
    with pytest.raises(InputError, match=message):
        table_of([policy], scenario, n_slots=100)


def test_the_papers_solvers_schedule_slot_by_slot():
    table = table_of(["heuristic", "admm:tolerance=1e-2", "all-local"], n_slots=12, episode_slots=12)
    assert table["rate_mbps"][:2].min() > table["rate_mbps"]["all-local"] and not table["miss_rate"].any()


def test_extensions_and_workers_work_with_tasks():
    policies = ["max-weight", "tasks-agent"]
    plain = table_of(policies)
    pd.testing.assert_frame_equal(table_of(policies, extensions=[Idle()]), plain)
    halved = table_of(policies, extensions=[Halved()], workers=2)
    assert (halved["rate_mbps_high"] < plain["rate_mbps"]).all()


@pytest.mark.parametrize("choice", [Schedule.WAIT, Schedule.DROP])
def test_a_reward_of_ones_own_is_not_biased_by_the_tasks_that_an_episode_leaves_open(choice):
    """Every task is late, at once or at its deadline, so the late tasks of a slot are its 0.54 arrivals."""
    keywords = {"n_slots": 2000, "reward": lambda info: -info["late_tasks"].sum(-1)}
    comparison = agents.evaluate([lambda *_: Schedule(choice)], "deadlines", workers=1, **keywords)
    assert comparison.table()["reward"].item() == pytest.approx(-6 * 0.09, rel=0.08)
    assert "after a warm-up" in comparison.caption


def test_a_baseline_counts_as_tuned_only_if_all_its_options_are_given():
    given = {"some": "all-bs:speed=2", "all": "all-bs:speed=2,suppression=0,beam_power=1"}
    caption = agents.evaluate(given, Scenario.load("deadlines", n_users=5), n_slots=100).caption
    assert "some: NOT TUNED HERE" in caption and "all: NOT" not in caption


def test_results_are_saved_drawn_and_opened_again(tmp_path):
    columns = {"Backlog": lambda info: info["backlog_mbit"].sum()}
    comparison = agents.evaluate(["edf", "all-bs"], Scenario.load("deadlines", n_users=5), columns=columns, **FEW)
    assert "NOT TUNED HERE" in comparison.caption
    assert "NOT TUNED" not in agents.evaluate(["edf"], "deadlines", n_slots=100).caption
    comparison.save(tmp_path)
    again = agents.Comparison.load(tmp_path)
    pd.testing.assert_frame_equal(again.table(), comparison.table())
    assert str(again) == str(comparison) and "On time" in (report := (tmp_path / "report.html").read_text("utf-8"))
    assert "user_distance_range_m" in report and "user_distance_m" not in report
    rates, difference = comparison.table()["rate_mbps"], again.difference("edf", "all-bs")
    assert difference["rate_share"] == pytest.approx(rates["edf"] / rates["all-bs"] - 1)
    assert 0 < difference["rate_mbps_low"] < difference["rate_mbps"] and len(again.slots()) == 2 * 20


def test_a_sweep_reports_every_metric_and_continues(tmp_path):
    arguments = "tasks.arrival_probability", [0.03, 0.2], ["edf", "all-bs"], tmp_path, "deadlines"
    table = agents.sweep(*arguments, draws=10, workers=1)
    late = table.query("metric == 'late_share'").pivot(index="x", columns="series", values="mean")
    assert (late.loc[0.03] < late.loc[0.2]).all() and (late["edf"] < late["all-bs"]).all()
    assert {"rate_mbps", "latency_p95_ms", "energy_nj_per_bit", "cloud_share", "miss_rate"} < set(table["metric"])
    journal = (tmp_path / "sweep.jsonl").read_bytes()
    pd.testing.assert_frame_equal(agents.sweep(*arguments, draws=10, workers=1), table)
    assert (tmp_path / "sweep.jsonl").read_bytes() == journal and (tmp_path / "sweep-late_share.png").exists()


def test_tuning_repairs_a_bad_option(jcsmc):
    table = baselines.tune("all-bs:speed=0.6", "deadlines", n_slots=2000, tries=50, workers=1)
    assert table["speed"][0] > 0.9 and table["merit"][0] > 1.05 * table.query("speed == 0.6")["merit"].item()
    status, printed = jcsmc("tune", "edf", "--scenario", "deadlines", "--slots", 300, "--tries", 12, "--workers", 1)
    best = printed.split("Best: ")[1].strip()
    assert status == 0 and "Late tasks" in " ".join(
        jcsmc("evaluate", best, "--scenario", "deadlines", "--slots", 300)[1].split()
    )
