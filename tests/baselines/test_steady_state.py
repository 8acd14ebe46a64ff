"""What is reported of tasks, against plain rollouts of the env."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from support import DATA

import agents
import baselines
from jcsmc_gym import Scenario, Schedule

ID = "JCSMC-Tasks-v0"
LONG_DEADLINES = {"tasks.deadline_range_slots": (50, 100), "tasks.queue_length": 10, "tasks.arrival_probability": 0.18}


class AtBaseStation:
    """It sends every task to the base station, at 1.4 times the rate that it needs."""

    def __init__(self, n_users):
        beam_entries = [0, 0]
        user_entries = np.tile([1, 0, 0, 0, 0, 0], n_users)
        self.action = np.append(beam_entries, user_entries).astype(np.float32)

    def predict(self, observation):
        batch_shape = observation.shape[:-1]
        return np.broadcast_to(self.action, (*batch_shape, len(self.action))), None


def rollout(policy, scenario, n_envs, n_slots, skipped_slots=0):
    """Each env's means over its slots, from the info alone."""
    envs = gym.make_vec(ID, n_envs, scenario=scenario, max_episode_steps=n_slots)
    observations, _ = envs.reset(seed=1)
    rows = []
    for _ in range(n_slots):
        actions, _ = policy.predict(observations)
        observations, rewards, _, _, info = envs.step(actions)
        rows.append([info["rate_mbps"], ~info["sensing_ok"], rewards])
    means = np.mean(rows[skipped_slots:], axis=0)
    return dict(zip(["rate_mbps", "miss_rate", "reward"], means, strict=True))


def row_of(policy, scenario, **keywords):
    return agents.evaluate({"policy": policy}, scenario, workers=1, **keywords).table().iloc[0]


def assert_intervals_meet(row, name, of_envs):
    half_width = 1.96 * of_envs.std(ddof=1) / np.sqrt(len(of_envs))
    assert row[f"{name}_low"] <= of_envs.mean() + half_width
    assert row[f"{name}_high"] >= of_envs.mean() - half_width


def assert_is_the_long_run(row, policy, scenario):
    long_run = rollout(policy, scenario, n_envs=150, n_slots=700, skipped_slots=300)
    for name, of_envs in long_run.items():
        assert_intervals_meet(row, name, of_envs)


def test_the_agents_results_are_those_of_a_long_rollout():
    agent = agents.load("tasks-agent")
    assert_is_the_long_run(row_of(agent, "deadlines", n_slots=40_000), agent, "deadlines")


def test_the_results_with_long_deadlines_are_those_of_a_long_rollout():
    scenario = Scenario.load("deadlines", **LONG_DEADLINES)
    assert_is_the_long_run(row_of(AtBaseStation(6), scenario, n_slots=100_000), AtBaseStation(6), scenario)


def test_the_violations_with_sdma_are_those_of_a_long_rollout():
    scenario = Scenario.load("deadlines-crowded", access="sdma")
    row = row_of(AtBaseStation(10), scenario, n_slots=20_000)
    assert_is_the_long_run(row, AtBaseStation(10), scenario)
    assert row["miss_rate"] > 0.05


def test_longer_episodes_remove_the_gain_from_batteries_that_filled_while_the_queues_were_empty():
    row = row_of(AtBaseStation(6), "deadlines", n_slots=100_000, episode_slots=500)
    assert_is_the_long_run(row, AtBaseStation(6), "deadlines")


@pytest.fixture(scope="module")
def row_with_a_short_last_episode():
    return row_of(AtBaseStation(6), "deadlines", n_slots=60_030)


def test_the_return_is_that_of_the_envs_own_episodes(row_with_a_short_last_episode):
    mean_rewards = rollout(AtBaseStation(6), "deadlines", n_envs=600, n_slots=100)["reward"]
    assert_intervals_meet(row_with_a_short_last_episode, "episode_return", 100 * mean_rewards)


def test_the_return_leaves_out_an_episode_that_is_cut_short(row_with_a_short_last_episode):
    of_whole_episodes = row_of(AtBaseStation(6), "deadlines", n_slots=60_000)
    assert row_with_a_short_last_episode["episode_return"] == of_whole_episodes["episode_return"]


def test_the_return_is_below_the_steady_state_because_queues_start_empty(row_with_a_short_last_episode):
    row = row_with_a_short_last_episode
    assert row["episode_return_high"] < 100 * row["reward_low"]


@pytest.mark.parametrize("deadline_slots", [20, 120])
def test_no_rate_is_above_what_the_cpus_can_compute(deadline_slots):
    tasks = {
        "cycles_per_bit_range": (100, 100),
        "recharge_w": 1,
        "battery_j": 0.01,
        "arrival_probability": 0.15,
        "deadline_range_slots": (deadline_slots, deadline_slots),
        "queue_length": 20,
    }
    row = row_of("all-local:speed=100", Scenario.load("deadlines", tasks=tasks), n_slots=12_000)
    capacity_mbps = 6 * 3e9 / 100 / 1e6
    assert 0.1 * capacity_mbps < row["rate_mbps_high"] < capacity_mbps


def test_bits_that_are_served_without_the_radar_show_as_violations():
    def blind(scenario, channels):
        is_old = channels.task_age_slots[:, 0] >= 100
        choices = np.where(is_old, Schedule.BS, Schedule.WAIT)
        if is_old.any():
            return Schedule(choices, beam=np.zeros(scenario.n_antennas))
        return Schedule(choices)

    scenario = Scenario.load("deadlines", **{"tasks.deadline_range_slots": (120, 150), "tasks.queue_length": 20})
    row = row_of(blind, scenario, n_slots=750)
    assert row["rate_mbps"] > 100
    assert row["miss_rate"] > 0.9


def test_a_column_of_ones_own_is_counted_over_the_same_slots():
    columns = {"Mine": lambda info: info["rate_mbps"]}
    row = row_of("edf", "deadlines", n_slots=350, columns=columns)
    assert row["Mine"] == pytest.approx(row["rate_mbps"])
    assert row["reward"] == pytest.approx(row["rate_mbps"] / 270)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("with_env", [False, True])
def test_an_episode_lasts_five_of_the_longest_deadline(with_env):
    scenario = Scenario.load("deadlines", **{"tasks.deadline_range_slots": (10, 30)})
    policy = "edf"
    if with_env:
        policy = (AtBaseStation(6), gym.make(ID, scenario=scenario))
    caption = agents.evaluate([policy], scenario, n_slots=300, workers=1).caption
    assert "episodes of 150" in caption
    assert "warm-up of 30 slots" in caption


@pytest.mark.parametrize("keywords", [{"episode_slots": 40, "n_slots": 200}, {"n_slots": 40}])
def test_a_shorter_episode_has_a_shorter_warm_up_and_a_warning(keywords):
    with pytest.warns(UserWarning, match="at least 100 slots"):
        comparison = agents.evaluate(["edf"], "deadlines", workers=1, **keywords)
    assert comparison.caption.startswith("Episodes of 40 slots are too short")
    assert (comparison.slots()["slots"] == 32).all()
    assert comparison.n_slots == keywords["n_slots"]


class Clock(AtBaseStation):
    latest = 0

    def predict(self, observation):
        self.latest = max(self.latest, observation[-1])
        return self.action, None


def env_with_a_clock():
    """Its episodes have 100 slots, but the steady state would need 150."""
    scenario = Scenario.load("deadlines", **{"tasks.deadline_range_slots": (10, 30)})
    return gym.wrappers.TimeAwareObservation(gym.make(ID, scenario=scenario))


def test_a_policy_with_a_clock_is_not_run_past_the_episodes_of_its_env():
    clock = Clock(6)
    with pytest.warns(UserWarning, match="too short"):
        agents.evaluate([(clock, env_with_a_clock())], n_slots=200, workers=1)
    assert clock.latest == 99


def test_longer_episodes_for_a_policy_with_a_clock_draw_a_warning():
    with pytest.warns(UserWarning, match="TimeAwareObservation, and is run for 150 slots"):
        agents.evaluate([(Clock(6), env_with_a_clock())], n_slots=150, episode_slots=150, workers=1)


def test_a_policy_with_a_clock_is_not_validated_past_the_episodes_of_its_env(tmp_path):
    env = gym.wrappers.TimeAwareObservation(gym.make(ID, max_episode_steps=40))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, tensorboard_log=tmp_path, seed=0)
    with pytest.warns(UserWarning, match="Episodes of 40 slots are too short"):
        model.learn(64, agents.TensorBoardCallback([], eval_slots=80, progress=False))


def test_a_sweep_takes_the_length_and_reports_what_an_evaluation_does(tmp_path):
    table = agents.sweep("n_users", [6], ["edf"], tmp_path, "deadlines", draws=4, episode_slots=130, workers=1)
    means = table.set_index("metric")["mean"]
    row = row_of("edf", "deadlines", n_slots=4 * 130, episode_slots=130)
    np.testing.assert_allclose(means, row[means.index].astype(float))
    assert "episode_return" in means


def test_a_sweep_notices_that_a_scheduler_reads_another_file(tmp_path):
    file = tmp_path / "tier.txt"

    def from_file(scenario, channels):
        return Schedule(int(file.read_text()))

    def bs_share(tier):
        file.write_text(str(tier))
        table = agents.sweep("n_users", [6], [from_file], tmp_path, "deadlines", draws=1, workers=1)
        return table.set_index("metric")["mean"]["bs_share"]

    assert bs_share(Schedule.BS) == 1
    with pytest.warns(UserWarning, match="drawn again"):
        assert bs_share(Schedule.CLOUD) == 0


def test_a_return_of_less_than_an_episode_draws_a_warning():
    with pytest.warns(UserWarning, match="only 150 of an episode's 300 slots"):
        row_of("edf", "deadlines", n_slots=150, episode_slots=300)


def test_tuning_takes_the_episode_length():
    with pytest.warns(UserWarning, match="Episodes of 30 slots are too short"):
        baselines.tune("all-bs", "deadlines", n_slots=60, episode_slots=30, tries=1, workers=1)


def test_stored_results_say_that_they_were_measured_otherwise(tmp_path):
    stored = agents.Comparison.load(DATA / "format-3")
    stored.save(tmp_path)
    summary = json.loads((DATA / "format-3" / "results.json").read_text("utf-8"))["summary"]
    for comparison in (stored, agents.Comparison.load(tmp_path), pickle.loads(pickle.dumps(stored))):
        assert "MEASURED BY AN EARLIER METHOD" in comparison.caption
        assert comparison.table()["rate_mbps"].tolist() == pytest.approx([row["rate_mbps"] for row in summary])
        assert "episode_return" not in comparison.table()
