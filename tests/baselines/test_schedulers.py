"""The baselines for tasks with deadlines, and what is reported of them."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from own_extensions import Halved, Idle

import agents
import baselines
from baselines.tasks.metrics import interval_of
from jcsmc_gym import InputError, Scenario, Schedule

FEW = {"n_slots": 2000, "workers": 1}
FIVE_USERS = Scenario.load("deadlines", n_users=5)  # no scheduler was tuned for it
RULES = ["priced", "max-weight", "edf"]
SIMPLE = ["all-local", "all-bs", "all-cloud", "random"]


def table_of(policies, scenario="deadlines", **keywords):
    """The table of a short evaluation, without the times, which differ from run to run."""
    comparison = agents.evaluate(policies, scenario, **FEW | keywords)
    return comparison.table().drop(columns="decision_ms")


def local_at(rate_mbps):
    return lambda scenario, channels: Schedule(Schedule.LOCAL, rate_mbps)


@pytest.fixture(scope="module")
def table():
    return table_of(RULES + SIMPLE)


def test_each_rule_beats_every_simple_baseline(table):
    assert table["rate_mbps_low"][RULES].min() > table["rate_mbps_high"][SIMPLE].max()


@pytest.mark.parametrize("tier", ["local", "bs", "cloud"])
def test_a_single_tier_computes_all_bits(table, tier):
    assert table.loc[f"all-{tier}", f"{tier}_share"] == 1


def test_the_tiers_shares_add_up_to_one(table):
    np.testing.assert_allclose(table[["local_share", "bs_share", "cloud_share"]].sum(axis=1), 1)


def test_the_rate_is_the_on_time_share_of_the_offered_load(table):
    offered_mbps = 270
    np.testing.assert_allclose(table["rate_mbps"] / table["on_time_share"], offered_mbps, rtol=0.1)


def test_no_scheduler_violates_the_sensing_threshold(table):
    assert not table["miss_rate"].any()


def test_no_column_is_a_score(table):
    assert not any("score" in column for column in table)


def test_all_policies_meet_the_same_tasks():
    episodes = agents.evaluate(["edf", "all-local"], "deadlines", **FEW).slots()
    arrived_mbit = episodes.pivot(index="episode", columns="policy", values="arrived_mbit")
    np.testing.assert_array_equal(arrived_mbit["edf"], arrived_mbit["all-local"])


@pytest.fixture(scope="module")
def rare_local_tasks():
    """The table's row for tasks of 0.8 Mbit that take 8 slots, and hardly ever wait for another."""
    tasks = {
        "arrival_probability": 0.001,
        "size_range_mbit": [0.8, 0.8],
        "cycles_per_bit_range": [10, 10],
        "deadline_range_slots": [20, 20],
    }
    scenario = Scenario.load("deadlines", n_users=40, tasks=tasks)
    return table_of([local_at(100)], scenario, n_slots=500).iloc[0]


def test_tasks_that_are_open_at_the_end_are_not_late(rare_local_tasks):
    assert rare_local_tasks["late_share"] == 0
    assert rare_local_tasks["on_time_share"] == pytest.approx(1)


def test_the_latency_is_the_time_that_a_task_takes(rare_local_tasks):
    assert rare_local_tasks["latency_ms"] == 8
    assert rare_local_tasks["latency_p95_ms"] == 8


def test_the_energy_of_a_bit_is_that_of_the_users_cpu(rare_local_tasks):
    bits_per_s = 100e6
    cpu_w = 1e-29 * (10 * bits_per_s) ** 3
    assert rare_local_tasks["energy_nj_per_bit"] == pytest.approx(1e9 * cpu_w / bits_per_s, rel=0.1)


def test_a_task_that_would_end_one_slot_late_never_counts():
    tasks = {
        "size_range_mbit": [0.8, 0.8],
        "cycles_per_bit_range": [10, 10],
        "user_cpu_ghz": 1,  # so a task takes 8 slots
        "deadline_range_slots": [7, 7],
    }
    row = table_of([local_at(np.inf)], Scenario.load("deadlines", tasks=tasks), n_slots=300).iloc[0]
    assert row["rate_mbps"] == 0
    assert row["late_share"] == 1
    assert np.isnan(row["latency_ms"])


def random_records(rng):
    """Of 40 episodes. Each task is on time with its episode's own chance, whose mean is 0.7."""
    shape = (1, 40)
    n_tasks = rng.poisson(50, shape)
    n_on_time = rng.binomial(n_tasks, rng.beta(7, 3, shape))
    records = dict.fromkeys(["slots", "slot_ms", "ended_mbit", "spent_j", "violations"], np.ones(shape))
    records |= dict.fromkeys(["local_mbit", "bs_mbit", "cloud_mbit"], n_on_time)
    records["ended_tasks"] = n_tasks
    records["latency_counts"] = n_on_time[..., None]
    return records


def test_intervals_cover_the_true_values():
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(150):
        _, low, high = interval_of(random_records(rng), "late_share")
        covered.append(low < 0.3 < high)
    assert 0.9 < np.mean(covered) < 0.99


def test_a_function_gets_the_action_mapping_of_the_baselines_and_of_the_env():
    """All three policies send every task to the base station at twice the just-in-time rate."""

    def function(scenario, channels):
        slots_left = np.maximum(channels.task_slots_left[:, 0], 1)
        return Schedule(Schedule.BS, 2 * channels.unfinished_mbit / slots_left / 1e-3, beam_entries=[0, 0])

    class Agent:
        env = gym.make("JCSMC-Tasks-v0")
        observation_space = env.observation_space
        action_space = env.action_space

        def get_env(self):
            return self.env

        def predict(self, observations, **_):
            beam_entries = [0, 0]
            user_entries = [1, 0, 0, 0, 0, 0.25]
            action = beam_entries + user_entries * 6
            return np.tile(action, (len(observations), 1)), None

    table = table_of([function, "all-bs:speed=2,suppression=0,beam_power=0", Agent()], n_slots=300)
    of_function, of_baseline, of_agent = table[["rate_mbps", "latency_ms", "energy_nj_per_bit"]].to_numpy()
    np.testing.assert_allclose(of_baseline, of_function, rtol=1e-6)
    np.testing.assert_allclose(of_agent, of_function, rtol=1e-6)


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
    solvers = ["heuristic", "admm:tolerance=1e-2"]
    with pytest.warns(UserWarning, match="Episodes of 12 slots are too short"):
        table = table_of([*solvers, "all-local"], n_slots=12, episode_slots=12)
    assert table["rate_mbps"][solvers].min() > table["rate_mbps"]["all-local"]
    assert not table["miss_rate"].any()


RULE_AND_AGENT = ["max-weight", "tasks-agent"]


@pytest.fixture(scope="module")
def without_extensions():
    return table_of(RULE_AND_AGENT)


def test_an_extension_that_does_nothing_changes_no_result(without_extensions):
    pd.testing.assert_frame_equal(table_of(RULE_AND_AGENT, extensions=[Idle()]), without_extensions)


def test_an_extension_takes_effect_in_workers(without_extensions):
    halved = table_of(RULE_AND_AGENT, extensions=[Halved()], workers=2)
    assert (halved["rate_mbps_high"] < without_extensions["rate_mbps"]).all()


@pytest.mark.parametrize("choice", [Schedule.WAIT, Schedule.DROP])
def test_a_reward_of_ones_own_is_not_biased_by_the_tasks_that_an_episode_leaves_open(choice):
    """Every task is late, at once or at its deadline, so the late tasks of a slot are its 0.54 arrivals."""

    def reward(info):
        return -info["late_tasks"].sum(-1)

    comparison = agents.evaluate([lambda *_: Schedule(choice)], "deadlines", reward=reward, **FEW)
    assert comparison.table()["reward"].item() == pytest.approx(-6 * 0.09, rel=0.08)
    assert "after a warm-up" in comparison.caption


def test_a_baseline_counts_as_tuned_only_if_all_its_options_are_given():
    given = {"some": "all-bs:speed=2", "all": "all-bs:speed=2,suppression=0,beam_power=1"}
    caption = agents.evaluate(given, FIVE_USERS, n_slots=100).caption
    assert "some: NOT TUNED HERE" in caption
    assert "all: NOT" not in caption


@pytest.fixture(scope="module")
def comparison():
    columns = {"Backlog": lambda info: info["backlog_mbit"].sum()}
    return agents.evaluate(["edf", "all-bs"], FIVE_USERS, columns=columns, **FEW)


@pytest.fixture(scope="module")
def saved_folder(comparison, tmp_path_factory):
    folder = tmp_path_factory.mktemp("comparison")
    comparison.save(folder)
    return folder


def test_the_caption_says_so_only_where_a_baseline_was_not_tuned(comparison):
    assert "NOT TUNED HERE" in comparison.caption
    assert "NOT TUNED" not in agents.evaluate(["edf"], "deadlines", n_slots=100).caption


def test_saved_results_are_opened_again(comparison, saved_folder):
    loaded = agents.Comparison.load(saved_folder)
    pd.testing.assert_frame_equal(loaded.table(), comparison.table())
    assert str(loaded) == str(comparison)
    assert len(loaded.slots()) == 2 * 20  # policies and episodes


def test_the_report_shows_the_metrics_of_tasks_and_the_fields_in_use(saved_folder):
    report = (saved_folder / "report.html").read_text("utf-8")
    assert "On time" in report
    assert "user_distance_range_m" in report
    assert "user_distance_m" not in report


def test_saved_results_give_the_difference_between_two_policies(comparison, saved_folder):
    rates_mbps = comparison.table()["rate_mbps"]
    difference = agents.Comparison.load(saved_folder).difference("edf", "all-bs")
    assert difference["rate_share"] == pytest.approx(rates_mbps["edf"] / rates_mbps["all-bs"] - 1)
    assert 0 < difference["rate_mbps_low"] < difference["rate_mbps"]


def sweep_arrivals(folder):
    policies = ["edf", "all-bs"]
    with pytest.warns(UserWarning, match="it was not tuned at 0.03, 0.2"):
        return agents.sweep(
            "tasks.arrival_probability", [0.03, 0.2], policies, folder, "deadlines", draws=10, workers=1
        )


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """The folder and the table of a finished sweep."""
    folder = tmp_path_factory.mktemp("sweep")
    return folder, sweep_arrivals(folder)


def test_more_tasks_are_late_with_more_arrivals_and_without_admission_control(sweep):
    _, table = sweep
    late = table.query("metric == 'late_share'").pivot(index="x", columns="series", values="mean")
    assert (late.loc[0.03] < late.loc[0.2]).all()
    assert (late["edf"] < late["all-bs"]).all()


def test_a_sweep_reports_and_draws_every_metric(sweep):
    folder, table = sweep
    assert {"rate_mbps", "latency_p95_ms", "energy_nj_per_bit", "cloud_share", "miss_rate"} < set(table["metric"])
    assert (folder / "sweep-late_share.png").exists()


def test_a_finished_sweep_continues_without_new_draws(sweep):
    folder, table = sweep
    journal = (folder / "sweep.jsonl").read_bytes()
    pd.testing.assert_frame_equal(sweep_arrivals(folder), table)
    assert (folder / "sweep.jsonl").read_bytes() == journal


def test_tuning_repairs_a_bad_option():
    table = baselines.tune("all-bs:speed=0.6", "deadlines", n_slots=2000, tries=50, workers=1)
    merit_at_start = table.query("speed == 0.6")["merit"].item()
    assert table["speed"][0] > 0.9
    assert table["merit"][0] > 1.05 * merit_at_start


def test_the_tune_command_prints_a_policy_that_can_be_evaluated(jcsmc):
    status, printed = jcsmc("tune", "edf", "--scenario", "deadlines", "--slots", 300, "--tries", 12, "--workers", 1)
    assert status == 0
    best = printed.split("Best: ")[1].strip()
    _, evaluated = jcsmc("evaluate", best, "--scenario", "deadlines", "--slots", 300)
    assert "Late tasks" in " ".join(evaluated.split())
