"""The named parts of actions and observations hold what their names say."""

import gymnasium as gym
import numpy as np
import pytest

from agents import JCSMCVecEnv
from jcsmc_gym import Extension, JCSMCEnv, JCSMCVectorEnv


class Marked(Extension):
    action_size = 2
    user_action_size = 1

    def observe(self, channels):
        return np.full((len(channels.uplink), 2), 7.0)

    def observe_users(self, channels):
        return 10.0 + np.indices(channels.uplink.shape[:2])[1][..., None]

    def update(self, info, action):
        info["chosen"] = action


@pytest.mark.parametrize("beam", ["antenna", "subspace", "structured"])
@pytest.mark.parametrize("observation", ["full", "summary", "structured"])
@pytest.mark.parametrize(
    "options",
    [
        {"scenario": "imperfect-csi"},
        {"queues": True, "power_control": True, "extensions": [Marked()]},
        {"scenario": "deadlines", "tasks": True, "extensions": [Marked()]},
    ],
)
def test_the_parts_hold_each_entry_once(beam, observation, options):
    env = JCSMCEnv(beam=beam, observation=observation, **options)
    for parts, space in [(env.action_parts, env.action_space), (env.observation_parts, env.observation_space)]:
        assert sorted(np.concatenate(list(parts.values()), axis=None)) == list(range(space.shape[0]))
        for name, indices in parts.items():
            assert indices.shape[:-1] == ((env.scenario.n_users,) if name.startswith("user_") else ())


@pytest.mark.parametrize(
    ("name", "field"), [("user_offloading", "bs_share"), ("user_power", "user_power_w"), ("cpu_limit", "cpu_limit_w")]
)
def test_a_part_of_the_action_changes_only_its_quantity(name, field):
    env = JCSMCEnv(queues=True, power_control=True)
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape)
    before = vars(env.decode(action))
    action[env.action_parts[name][-1]] = -0.5
    after = vars(env.decode(action))
    assert [key for key in before if not np.array_equal(before[key], after[key])] == [field]
    assert np.flatnonzero(before[field] != after[field]).tolist() == [np.size(before[field]) - 1]


def test_the_parts_of_tasks_choose_each_users_tier():
    env = gym.make("JCSMC-Tasks-v0").unwrapped
    observation, _ = env.reset(seed=0)
    action = np.zeros(env.action_space.shape)
    action[env.action_parts["user_tier"][:, 2]] = 1
    while not observation[env.observation_parts["user_unfinished"]].any():
        observation, *_ = env.step(action)
    has_task = observation[env.observation_parts["user_unfinished"][:, 0]] > 0
    assert set(env.decode(action).choice[has_task]) == {2}


@pytest.mark.parametrize("observation", ["full", "structured"])
def test_an_extension_has_its_own_parts(observation):
    env = JCSMCEnv(observation=observation, power_control=True, extensions=[Marked()])
    shown, _ = env.reset(seed=0)
    assert shown[env.observation_parts["extension_0"]].tolist() == [7, 7]
    assert shown[env.observation_parts["user_extension_0"]].tolist() == [[10], [11], [12]]
    action = np.zeros(env.action_space.shape)
    action[env.action_parts["extension_0"]] = 0.5
    action[env.action_parts["user_extension_0"][1]] = -1
    assert env.step(action)[-1]["chosen"].tolist() == [0.5, 0.5, 0, -1, 0]


def test_each_users_row_shows_its_own_channel():
    env = JCSMCEnv()
    shown, _ = env.reset(seed=0)
    real, imaginary = np.hsplit(shown[env.observation_parts["user_channel"]], 2)
    ratios = (real + 1j * imaginary) / env.channels.uplink
    assert np.allclose(ratios, ratios[0, 0], rtol=1e-4)


@pytest.mark.parametrize("kind", [JCSMCVectorEnv, JCSMCVecEnv])
def test_vector_envs_have_the_single_envs_parts(kind):
    np.testing.assert_equal(dict(kind(2).action_parts), dict(JCSMCEnv().action_parts))
    np.testing.assert_equal(dict(kind(2).observation_parts), dict(JCSMCEnv().observation_parts))
