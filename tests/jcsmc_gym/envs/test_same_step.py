"""The vector env that resets in an episode's last step is Gymnasium's own batch of single envs."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from jcsmc_gym import Channels, Extension, InputError, Scenario

SAME_STEP = {"autoreset_mode": AutoresetMode.SAME_STEP}
SHORT = {"max_episode_steps": 3}


class Counter(Extension):
    def reset(self, scenario, n_envs, rng):
        self.count = np.zeros(n_envs)

    def update(self, info, action):
        self.count += 1
        info["count"] = self.count.copy()


def assert_same(found, expected):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_same(found[key], expected[key])
    elif expected.dtype == object:
        assert (found.dtype, found.shape) == (object, expected.shape)
        assert_same(np.stack(found), np.stack(expected))
    else:
        assert found.shape == expected.shape
        assert np.allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("env_id", "n_envs", "options"),
    [
        ("JCSMC-Structured-Binary-v0", 2, {}),
        ("JCSMC-Queue-Partial-v0", 2, SHORT),
        ("JCSMC-Tasks-v0", 2, SHORT),
        ("JCSMC-Partial-v0", 2, SHORT | {"extensions": [Counter()], "power_control": True}),
        ("JCSMC-Partial-v0", 1, SHORT | {"channels": Channels.draw(Scenario(), 200, seed=0)}),
    ],
)
def test_it_equals_gymnasiums_sync_env(env_id, n_envs, options):
    ours = gym.make_vec(env_id, n_envs, **SAME_STEP, **options)
    theirs = gym.make_vec(env_id, n_envs, "sync", vector_kwargs=SAME_STEP, **options)
    seeds = list(range(n_envs))
    assert_same(ours.reset(seed=seeds)[0], theirs.reset(seed=seeds)[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (103, *ours.action_space.shape)):
        for found, expected in zip(ours.step(actions), theirs.step(actions), strict=True):
            assert_same(found, expected)


def test_the_mode_belongs_to_one_env():
    same_step = gym.make_vec("JCSMC-Partial-v0", 2, autoreset_mode="SameStep")
    default = gym.make_vec("JCSMC-Partial-v0", 2)
    assert same_step.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    assert default.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


def test_other_modes_are_refused():
    with pytest.raises(InputError, match=r"autoreset_mode.*sync"):
        gym.make_vec("JCSMC-Partial-v0", 2, autoreset_mode=AutoresetMode.DISABLED)
