"""The limits, queues, tasks and batteries that a user gives in `Channels` take effect or are refused."""

from dataclasses import replace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

import agents
from jcsmc_gym import Channels, Extension, InputError, JCSMCEnv, Scenario, Schedule
from jcsmc_gym.channels import QUEUE_FIELDS, TASK_FIELDS

PLAIN = "JCSMC-Partial-v0"
QUEUES = "JCSMC-Queue-Partial-v0"
TASKS = "JCSMC-Tasks-v0"
SCENARIOS = {PLAIN: Scenario(), QUEUES: Scenario(), TASKS: Scenario.load("deadlines")}
STATE = {QUEUES: ("demand_mbps", "budget_w", *QUEUE_FIELDS), TASKS: TASK_FIELDS}
SLOT_S = 1e-3


def played(env, n_slots=30, options=None):
    """The infos of an episode of random actions."""
    rng = np.random.default_rng(0)
    env.reset(seed=0, options=options)
    return [env.step(rng.uniform(-1, 1, env.action_space.shape))[4] for _ in range(n_slots)]


def busy_channels(env):
    """The channels of a slot well into an episode."""
    played(env, 40)
    return env.unwrapped.channels


def with_one_task():
    """User 0 has 0.02 Mbit to compute within 5 slots."""
    first = np.zeros((6, 3), int)
    first[0, 0] = 1
    slot = Channels.draw(SCENARIOS[TASKS])
    return replace(slot, task_mbit=0.02 * first, task_cycles_per_bit=10 * first, task_slots_left=5 * first)


def assert_same_state(env_id, found, expected):
    for name in STATE[env_id]:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-12, err_msg=name)


class Restored(NamedTuple):
    env_id: str
    original: JCSMCEnv
    original_observation: np.ndarray
    env: JCSMCEnv
    observation: np.ndarray


class Applies(Extension):
    def __init__(self, **changes):
        self.changes = changes

    def apply(self, channels, action):
        changed = {name: change(channels) for name, change in self.changes.items()}
        return replace(channels, **changed)


@pytest.fixture(params=[QUEUES, TASKS])
def restored(request):
    """An env well into an episode, and a second one that was reset to its channels, with their observations."""
    original = gym.make(request.param).unwrapped
    played(original, 40)
    original_observation, *_ = original.step(np.zeros(original.action_space.shape))
    env = gym.make(request.param).unwrapped
    observation, _ = env.reset(seed=1, options={"channels": original.channels})
    return Restored(request.param, original, original_observation, env, observation)


def test_reset_restores_the_state_of_another_env(restored):
    assert_same_state(restored.env_id, restored.env.channels, restored.original.channels)


def test_a_restored_env_gives_the_same_observation(restored):
    np.testing.assert_allclose(restored.observation, restored.original_observation, atol=1e-6)


def test_a_restored_env_takes_the_same_step(restored):
    action = np.zeros(restored.env.action_space.shape)
    *_, info = restored.env.step(action)
    *_, expected = restored.original.step(action)
    for key in ("rate_mbps", "bs_rate_mbps", "cloud_rate_mbps", "spent_j"):
        np.testing.assert_allclose(info[key], expected[key], rtol=1e-9)


@pytest.mark.parametrize("env_id", [QUEUES, TASKS])
@pytest.mark.parametrize("seed", [3, [3, 4]])
def test_a_vector_env_starts_from_a_state_for_each_env(env_id, seed):
    given = busy_channels(gym.make_vec(env_id, 2))
    envs = gym.make_vec(env_id, 2)
    envs.reset(seed=seed, options={"channels": given})
    assert_same_state(env_id, envs.channels, given)


@pytest.mark.parametrize("env_id", [QUEUES, TASKS])
def test_the_sb3_env_starts_only_the_envs_that_are_given_a_state_from_it(env_id):
    given = busy_channels(gym.make(env_id))
    envs = agents.JCSMCVecEnv(2, SCENARIOS[env_id], queues=env_id == QUEUES, tasks=env_id == TASKS)
    envs.seed(0)
    envs.reset()
    usual = envs.channels
    envs.seed(0)
    envs.set_options([{}, {"channels": given}])
    envs.reset()
    assert_same_state(env_id, envs.channels[0], usual[0])
    assert_same_state(env_id, envs.channels[1], given)


def test_the_sb3_env_keeps_a_limit_that_only_one_env_is_given():
    envs = agents.JCSMCVecEnv(2)
    envs.set_options([{}, {"channels": replace(Channels.draw(Scenario()), budget_w=0.25)}])
    envs.reset()
    assert envs.channels.budget_w.tolist() == [1, 0.25]


def test_a_given_task_is_new_by_default_and_is_computed():
    env = gym.make(TASKS)
    env.reset(seed=0, options={"channels": with_one_task()})
    local_at_full_speed = np.append([0, 0], np.tile([-1, -1, 1, -1, -1, 1], 6))
    *_, info = env.step(local_at_full_speed)
    assert info["on_time_mbit"].tolist() == [0.02, 0, 0, 0, 0, 0]
    assert info["latency_ms"][0] == 1


def with_empty_batteries():
    return replace(Channels.draw(SCENARIOS[TASKS]), user_energy_j=np.zeros(6))


def test_batteries_can_be_given_alone():
    (info,) = played(gym.make(TASKS), 1, {"channels": with_empty_batteries()})
    recharged_j = 0.01 * SLOT_S
    assert info["user_energy_j"] == pytest.approx([recharged_j] * 6)


def test_given_batteries_do_not_outlast_their_episode():
    env = gym.make(TASKS).unwrapped
    played(env, 1, {"channels": with_empty_batteries()})
    env.reset()
    assert env.channels.user_energy_j == pytest.approx([1.5e-4] * 6)


def test_a_given_backlog_counts_toward_the_delay():
    slot = replace(Channels.draw(Scenario()), demand_mbps=[500, 0, np.inf], energy_j=0.0)
    (info,) = played(gym.make(QUEUES), 1, {"channels": slot})
    assert info["backlog_mbit"] + info["dropped_mbit"] - info["arrived_mbit"] == pytest.approx([0.5, 0, 1.2])
    assert info["delay_ms"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"task_mbit": np.ones((6, 2))}, r"task_mbit: expected shape \(6, 3\)"),
        ({"task_mbit": np.full((6, 3), np.nan)}, "task_mbit: expected values from 0"),
        ({"task_mbit": [0, 1, 0]}, "task_mbit: expected 0 behind an empty place"),
        ({"task_cycles_per_bit": None}, "task_cycles_per_bit: missing"),
        ({"task_cycles_per_bit": 0.0}, "task_cycles_per_bit: expected at least"),
        ({"task_slots_left": 5}, "task_slots_left: expected 0 where task_mbit is 0"),
        ({"task_age_slots": 75 * with_one_task().task_mbit}, "task_age_slots: expected whole numbers"),
        ({"task_tier": Schedule.DROP}, "task_tier: expected values from 0 to 3"),
        ({"task_tier": Schedule.BS}, "task_tier: expected Schedule.WAIT"),
        ({"unfinished_mbit": [0.03, 0, 0, 0, 0, 0]}, "unfinished_mbit: expected the first task's"),
        ({"unfinished_mbit": [0.01, 0, 0, 0, 0, 0]}, "unfinished_mbit: expected the first task's"),
        ({"task_tier": [1, 3, 3, 3, 3, 3], "task_slots_left": with_one_task().task_slots_left // 2}, "delay of 2"),
        ({"user_energy_j": 1.0}, "user_energy_j: expected values from 0 to 0.0003"),
        ({"energy_j": 0.0}, "no use for energy_j; use a JCSMC-Queue id"),
    ],
)
def test_tasks_that_cannot_be_a_state_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        gym.make(TASKS).reset(options={"channels": replace(with_one_task(), **changes)})


@pytest.mark.parametrize(
    ("env_id", "changes", "message"),
    [
        (QUEUES, {"demand_mbps": [1300, 0, 0]}, "demand_mbps: expected at most 1200"),
        (QUEUES, {"bursting": [0.5, 0, 0]}, "bursting: expected 0 or 1"),
        (QUEUES, {"energy_j": 1.0}, "energy_j: expected values from 0 to 0.01"),
        (QUEUES, {"user_energy_j": np.zeros(3)}, "no use for user_energy_j; use JCSMC-Tasks-v0"),
        (PLAIN, {"bursting": np.ones(3)}, r"replace\(channels, bursting=None\)"),
    ],
)
@pytest.mark.parametrize("seed", [0, [0, 1]])
def test_other_states_that_an_env_cannot_have_are_refused(env_id, changes, message, seed):
    slots = replace(Channels.draw(Scenario(), 2), **changes)
    with pytest.raises(InputError, match=message):
        gym.make_vec(env_id, 2).reset(seed=seed, options={"channels": slots})


def test_the_estimate_has_the_state_and_the_limits_of_the_channels():
    env = gym.make(TASKS).unwrapped
    slot = replace(with_one_task(), budget_w=0.5)
    env.reset(options={"channels": slot, "estimate": Channels.draw(env.scenario, seed=1)})
    assert env.estimate.task_mbit[0, 0] == 0.02
    assert env.estimate.budget_w == 0.5


def test_an_estimate_with_another_state_is_refused():
    env = gym.make(TASKS).unwrapped
    slot = replace(with_one_task(), budget_w=0.5)
    estimate = replace(Channels.draw(env.scenario, seed=1), user_energy_j=np.zeros(6))
    with pytest.raises(InputError, match="estimate: its user_energy_j differs"):
        env.reset(options={"channels": slot, "estimate": estimate})


@pytest.mark.parametrize(("env_id", "name"), [(TASKS, "task_mbit"), (QUEUES, "energy_j"), (PLAIN, "user_energy_j")])
def test_a_state_is_refused_in_replayed_and_function_channels(env_id, name):
    scenario = SCENARIOS[env_id]

    def draw(scenario, n_slots, rng):
        return replace(Channels.draw(scenario, n_slots), **{name: np.zeros(1)})

    for channels in (draw(scenario, 100, None), draw):
        with pytest.raises(InputError, match=f"{name}=None.*reset"):
            gym.make(env_id, channels=channels).reset()
        with pytest.raises(InputError, match=f"{name}=None.*reset"):
            agents.evaluate(["heuristic"], scenario, channels=channels, n_slots=100, workers=1)


def test_a_state_in_a_file_is_pointed_out(tmp_path):
    slots = Channels.draw(Scenario(), 5)
    np.savez(tmp_path / "slots.npz", uplink=slots.uplink, cloud=slots.cloud, budget_w=np.ones(5), task_mbit=np.ones(5))
    with pytest.warns(UserWarning, match="its budget_w, task_mbit cannot be read from a file"):
        Channels.load(Scenario(), tmp_path / "slots.npz")


@pytest.mark.parametrize("env_id", [PLAIN, QUEUES, TASKS])
@pytest.mark.parametrize("way", ["replay", "function", "apply"])
def test_limits_hold_in_every_env(env_id, way):
    scenario = SCENARIOS[env_id]

    def draw(scenario, n_slots, rng):
        return replace(Channels.draw(scenario, n_slots), demand_mbps=np.full(scenario.n_users, 7.0), budget_w=0.3)

    def demand_mbps(channels):
        if channels.demand_mbps is None:
            return 7.0
        return np.minimum(channels.demand_mbps, 7.0)

    keywords = {
        "replay": {"channels": draw(scenario, 30, None)},
        "function": {"channels": draw},
        "apply": {"extensions": [Applies(demand_mbps=demand_mbps, budget_w=lambda _: 0.3)]},
    }
    infos = played(gym.make(env_id, **keywords[way]))
    rates_mbps = [info["bs_rate_mbps"] + info["cloud_rate_mbps"] for info in infos]
    powers_w = [info["beam_power_w"] + info["cpu_power_w"] for info in infos]
    assert np.max(rates_mbps) == pytest.approx(7)
    assert np.max(powers_w) <= 0.3 * (1 + 1e-9)


def test_apply_keeps_a_replayed_budget_that_comes_without_a_demand():
    slots = replace(Channels.draw(Scenario(), 3), budget_w=0.5)
    env = gym.make(PLAIN, channels=slots, extensions=[Applies(cloud=lambda channels: channels.cloud / 2)])
    env.reset()
    assert env.unwrapped.channels.budget_w == 0.5


def test_a_raised_budget_lasts_only_as_long_as_the_battery():
    env = gym.make(QUEUES, beam="structured", extensions=[Applies(budget_w=lambda _: 4.0)])
    env.reset(seed=0)
    spent_j = [env.step(np.ones(env.action_space.shape))[4]["spent_j"] for _ in range(5)]
    assert spent_j == pytest.approx([4e-3, 4e-3, 2.8e-3, 4e-4, 4e-4])


def tasks_doubled_in_place(channels):
    channels.task_mbit[:] *= 2
    return channels.task_mbit


@pytest.mark.parametrize(
    ("env_id", "changes", "message"),
    [
        (TASKS, {"user_energy_j": lambda channels: 0 * channels.user_energy_j}, "changed user_energy_j.*spent_j"),
        (TASKS, {"task_mbit": tasks_doubled_in_place}, "changed task_mbit"),
        (QUEUES, {"energy_j": lambda channels: channels.energy_j / 2}, "changed energy_j"),
        (QUEUES, {"demand_mbps": lambda channels: channels.demand_mbps + 1}, "raised demand_mbps"),
        (QUEUES, {"budget_w": lambda _: None}, "dropped demand_mbps or budget_w"),
        (PLAIN, {"task_mbit": lambda _: np.ones((3, 3))}, "set task_mbit, which this env does not have"),
    ],
)
def test_apply_cannot_change_the_state(env_id, changes, message):
    with pytest.raises(InputError, match=f"Applies.apply {message}"):
        gym.make(env_id, extensions=[Applies(**changes)])
