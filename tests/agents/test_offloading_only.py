"""Envs in which the agent chooses only the tiers, and a solver finds the beamformer."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from support import IDS

import agents
import baselines
from jcsmc_gym import InputError, Scenario


@pytest.fixture(scope="module", params=["optimum", "structured-search"])
def solver(request):
    return request.param


@pytest.fixture(scope="module")
def env(solver):
    return agents.offloading_only(gym.make(IDS[1]), "discrete", solver)


@pytest.fixture(scope="module")
def infos(env):
    """The info of each of the eight actions in one slot."""
    of_actions = []
    for action in range(8):
        env.reset(seed=0)
        *_, info = env.step(action)
        of_actions.append(info)
    return of_actions


def test_the_bits_of_the_action_say_who_computes_at_the_base_station(infos):
    for action, info in enumerate(infos):
        bits = [(action >> user) & 1 for user in range(3)]
        np.testing.assert_array_equal(info["bs_rate_mbps"] > 0, bits)


def test_every_choice_of_tiers_meets_the_threshold(infos):
    assert all(info["sensing_ok"] for info in infos)


def test_the_best_choice_of_tiers_is_the_binary_optimum(env, infos, solver):
    least_share = {"optimum": 0.9999, "structured-search": 0.99}[solver]
    env.reset(seed=0)
    optimum = baselines.solve("optimum", Scenario(), env.unwrapped.channels, "binary")
    best_mbps = max(info["rate_mbps"] for info in infos)
    assert least_share < best_mbps / optimum.outcome.rate_mbps < 1.0001


@pytest.mark.parametrize("action", [8, -1, 0.5, [1, 0, 1]])
def test_an_action_that_is_no_choice_of_tiers_is_refused(env, action):
    env.reset(seed=0)
    with pytest.raises(InputError, match="whole numbers from 0 to 7"):
        env.step(action)


@pytest.mark.parametrize("mode", [None, "sync"])
def test_vector_envs_take_tiers(mode):
    tiers = np.array([[1, 0, 1], [0, 1, 1]])
    envs = agents.offloading_only(gym.make_vec(IDS[1], 2, mode), "multi-binary")
    envs.reset(seed=0)
    *_, info = envs.step(tiers)
    np.testing.assert_array_equal(info["bs_rate_mbps"] > 0, tiers)


@pytest.mark.parametrize("make", [lambda: agents.JCSMCVecEnv(2, offloading="binary"), lambda: make_vec_env(IDS[1], 2)])
def test_a_model_is_evaluated_through_the_wrapper(make):
    model = DQN("MlpPolicy", agents.offloading_only(make()), buffer_size=100, seed=0).learn(8)
    row = agents.evaluate([model], {"bs_power_dbm": 33}, n_slots=4, workers=1).table().iloc[0]
    assert row["offloading"] == "binary"
    assert row["miss_rate"] == 0


def test_partial_offloading_is_refused():
    with pytest.raises(InputError, match="Binary id"):
        agents.offloading_only(gym.make(IDS[0]))
