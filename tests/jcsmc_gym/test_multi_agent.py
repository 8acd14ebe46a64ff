"""The PettingZoo env, against the single agent's."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from own_extensions import Halved, Tilt
from pettingzoo.test import parallel_api_test, parallel_seed_test

from jcsmc_gym import Channels, InputError, Scenario, Schedule
from jcsmc_gym.multi_agent import parallel_env


class TiltedUsers(Tilt):
    action_size = 0

    def apply(self, channels, action):
        return super().apply(channels, np.hstack([np.zeros((len(action), 1)), action]))


IMPERFECT = Scenario.load("deadlines", csi_error_variance=0.1)
SDMA = Scenario.load("deadlines-crowded", access="sdma")
CASES = {
    "plain": {},
    "imperfect CSI": {"scenario": IMPERFECT},
    "SDMA": {"scenario": SDMA},
    "full observation": {"observation": "full"},
    "an extension for the users": {"extensions": [TiltedUsers()]},
    "replayed channels": {"channels": Channels.draw(Scenario.load("deadlines").replace(tasks=None), 300, seed=1)},
    "base station": {"base_station": True, "scenario": IMPERFECT},
    "base station with antennas": {"base_station": True, "beam": "antenna"},
    "base station with an extension": {"base_station": True, "extensions": [Tilt()]},
}


def random_actions(env, rng):
    return {agent: rng.uniform(-1, 1, env.action_space(agent).shape) for agent in env.agents}


def columns(parts, user=None):
    """The sorted indices of the slot's parts, or of one user's."""
    if user is None:
        return sorted(index for name, part in parts.items() if not name.startswith("user_") for index in part)
    return sorted(index for name, part in parts.items() if name.startswith("user_") for index in part[user])


@pytest.mark.parametrize("options", [{}, {"discrete": True}, {"base_station": True, "team_reward": True}])
def test_pettingzoos_own_tests_pass(options):
    parallel_api_test(parallel_env(**options), num_cycles=150)
    parallel_seed_test(lambda: parallel_env(**options), num_cycles=150)


@pytest.mark.parametrize("case", CASES)
def test_the_same_actions_give_the_same_episode_through_one_agent_or_many(case):
    options = CASES[case]
    many = parallel_env(**options)
    one = gym.make("JCSMC-Tasks-v0", **{key: value for key, value in options.items() if key != "base_station"})
    action_parts = one.unwrapped.action_parts
    observation_parts = one.unwrapped.observation_parts
    users = [f"user_{k}" for k in range(one.unwrapped.scenario.n_users)]
    rng = np.random.default_rng(0)

    observations, _ = many.reset(seed=3)
    whole, _ = one.reset(seed=3)
    for slot in range(100):
        np.testing.assert_array_equal(many.state(), whole)
        actions = random_actions(many, rng)
        action = np.zeros(one.action_space.shape)
        action[columns(action_parts)] = actions.get("base_station", 0)
        for k, user in enumerate(users):
            seen = columns(observation_parts) + columns(observation_parts, k)
            np.testing.assert_array_equal(observations[user], whole[seen])
            action[columns(action_parts, k)] = actions[user]

        observations, rewards, _, truncations, infos = many.step(actions)
        whole, reward, _, truncated, info = one.step(action)
        assert sum(rewards[user] for user in users) == pytest.approx(reward)
        assert rewards.get("base_station", reward) == reward
        assert set(truncations.values()) == {truncated} == {slot == 99}
        np.testing.assert_equal(infos["user_1"], info)
    assert many.agents == []


def test_a_user_sees_the_ten_entries_of_the_slot_and_its_own_forty():
    env = parallel_env()
    env.reset(seed=0)
    for _ in range(20):
        observations, *_ = env.step(random_actions(env, np.random.default_rng(0)))
    state = env.state()
    np.testing.assert_array_equal(observations["user_2"], np.append(state[:10], state[90:130]))
    assert env.state_space.contains(state)


@pytest.mark.parametrize("case", ["plain", "full observation", "base station with an extension"])
def test_a_users_named_parts_hold_its_own_values(case):
    env = parallel_env(**CASES[case])
    env.reset(seed=0)
    for _ in range(20):
        observations, *_ = env.step(random_actions(env, np.random.default_rng(0)))
    for name, indices in env.single_agent_env.unwrapped.observation_parts.items():
        own = indices[3] if name.startswith("user_") else indices
        np.testing.assert_array_equal(observations["user_3"][env.observation_parts[name]], env.state()[own])
    assert env.action_parts["user_speed"].tolist() == [5]
    assert "beam_power" not in env.action_parts


def test_a_user_earns_its_own_tasks_and_pays_an_equal_share_of_the_penalty():
    env = parallel_env(SDMA, base_station=True, beam="subspace")
    env.reset(seed=0)
    rng = np.random.default_rng(0)
    n_both = 0
    while env.agents:
        _, rewards, _, _, infos = env.step(random_actions(env, rng))
        info = infos["user_0"]
        on_time_mbps = info["on_time_mbit"] / 1e-3
        expected = on_time_mbps / 350 - info["penalty"] / 10  # the preset offers 350 Mbit/s to 10 users
        assert [rewards[f"user_{k}"] for k in range(10)] == pytest.approx(expected)
        n_both += bool(info["penalty"] and on_time_mbps.any())
    assert n_both > 5


def test_the_teams_reward_may_be_any_reward():
    env = parallel_env(team_reward=True, reward=lambda info: -info["spent_j"].sum(axis=-1))
    env.reset(seed=0)
    for _ in range(10):
        _, rewards, _, _, infos = env.step(random_actions(env, np.random.default_rng(0)))
    assert set(rewards.values()) == {-infos["user_0"]["spent_j"].sum()} != {0}


@pytest.mark.parametrize("index", range(17))
def test_a_discrete_action_is_a_tier_at_a_speed_or_waits_or_drops(index):
    """The task is so small that no limit cuts its rate."""
    tasks = {"arrival_probability": 1, "size_range_mbit": [1e-3, 1e-3], "cycles_per_bit_range": [10, 10]}
    scenario = Scenario(n_users=1, tasks=tasks | {"deadline_range_slots": [10, 10]})
    env = parallel_env(scenario, discrete=True)
    env.reset(seed=0)
    env.step({"user_0": 15})
    *_, infos = env.step({"user_0": index})
    info = infos["user_0"]
    rate_mbps = info["bs_rate_mbps"] + info["cloud_rate_mbps"] + info["local_rate_mbps"]
    if index < 15:
        tier = (Schedule.BS, Schedule.CLOUD, Schedule.LOCAL)[index // 5]
        usable_slots = 8 if tier == Schedule.CLOUD else 10
        speed = (0.5, 1, 1.4, 2, 4)[index % 5]
        assert (info["choice"][0], rate_mbps[0]) == (tier, pytest.approx(speed / usable_slots, rel=1e-4))
    else:
        assert (info["choice"][0], rate_mbps[0]) == ({15: Schedule.WAIT, 16: Schedule.DROP}[index], 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "paper"}, "the scenario has no such section"),
        ({"scenario": "paper", "tasks": False}, "has one agent"),
        ({"beam": "antenna"}, "base_station=True"),
        ({"extensions": [Tilt()]}, "base_station=True"),
        ({"extensions": [TiltedUsers()], "discrete": True}, "continuous entries"),
        ({"reward": "energy-efficiency"}, "team_reward=True"),
        ({"team_reward": "own"}, "True or False"),
        ({"power_control": True}, "does not go with tasks"),
        ({"n_users": 3}, "a field of the scenario"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        parallel_env(**options)


@pytest.mark.parametrize(
    ("discrete", "change", "message"),
    [
        (False, {"user_9": np.zeros(6)}, "one for each of user_0"),
        (False, {"user_1": np.zeros(8)}, r"user_1: expected shape \(6,\)"),
        (False, {"user_1": np.full(6, np.nan)}, "NaN"),
        (True, {"user_1": 17}, "from 0 to 16"),
        (True, {"user_1": -1}, "from 0 to 16"),
        (True, {"user_1": 0.5}, "from 0 to 16"),
    ],
)
def test_a_bad_action_is_refused_and_the_episode_goes_on(discrete, change, message):
    env = parallel_env(discrete=discrete)
    env.reset(seed=0)
    state = env.state()
    actions = {agent: env.action_space(agent).sample() for agent in env.agents}
    with pytest.raises(InputError, match=message):
        env.step(actions | change)
    np.testing.assert_array_equal(env.state(), state)
    env.step(actions)


def test_a_step_needs_a_running_episode():
    env = parallel_env(max_episode_steps=1, extensions=[Halved()])
    env.reset(seed=0)
    env.step(random_actions(env, np.random.default_rng(0)))
    with pytest.raises(InputError, match="reset"):
        env.step({})


def test_a_pickled_env_goes_on_alike():
    env = parallel_env()
    env.reset(seed=0)
    copy = pickle.loads(pickle.dumps(env))
    actions = random_actions(env, np.random.default_rng(0))
    for _ in range(20):
        np.testing.assert_equal(copy.step(actions), env.step(actions))
