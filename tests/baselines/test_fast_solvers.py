"""`heuristic` and `structured-search`."""

from functools import cache
from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pytest
from support import IDS

import agents
import baselines
from baselines.solvers import registry
from jcsmc_gym import Channels, Scenario

MODES = ["partial", "binary"]
CLOSE_CLUTTER = Scenario.load("close-clutter")


@cache
def rates_mbps(solver, offloading, **options):
    """On ten slots with close clutter."""
    slots = Channels.draw(CLOSE_CLUTTER, 10)
    solutions = [baselines.solve(solver, CLOSE_CLUTTER, slot, offloading, **options) for slot in slots]
    return np.array([solution.outcome.rate_mbps for solution in solutions])


@pytest.mark.parametrize(("env_id", "preset"), [(IDS[0], "sdma"), (IDS[1], "mobile"), (IDS[3], "bursty")])
def test_the_heuristic_decides_a_batch_in_one_call(env_id, preset, monkeypatch):
    envs = gym.make_vec(env_id, 50, scenario=preset, beam="subspace")
    envs.reset(seed=0)
    observations, *_ = envs.step(envs.action_space.sample())
    policy = baselines.make_policy("heuristic", envs)
    one_by_one = [policy.predict(observation)[0] for observation in observations]

    heuristic = Mock(wraps=registry.heuristic)
    monkeypatch.setattr(registry, "heuristic", heuristic)
    at_once, _ = policy.predict(observations)
    np.testing.assert_array_equal(at_once, one_by_one)
    assert heuristic.call_count == 1


@pytest.mark.parametrize("offloading", MODES)
@pytest.mark.parametrize(
    "fields",
    [
        {"n_antennas": 1, "n_users": 1, "min_sensing_sinr_db": -20},
        {"n_antennas": 1, "n_users": 6, "min_sensing_sinr_db": -30},
        {"n_antennas": 2, "min_sensing_sinr_db": 5},
        {"n_antennas": 2, "min_sensing_sinr_db": 25, "bs_power_dbm": 40},
        {"clutter_angles_deg": [0], "min_sensing_sinr_db": -5},
    ],
)
def test_the_heuristic_is_good_where_clutter_limits_the_sinr(fields, offloading):
    table = agents.evaluate(["heuristic"], fields, offloading=offloading, n_slots=10, workers=1).table()
    assert table["score"].item() > 0.93


@pytest.mark.parametrize("offloading", MODES)
def test_the_structured_search_gains_with_tries(offloading):
    heuristic_mbps = rates_mbps("heuristic", offloading).mean()
    short_search_mbps = rates_mbps("structured-search", offloading, tries=80).mean()
    full_search_mbps = rates_mbps("structured-search", offloading).mean()
    assert heuristic_mbps < short_search_mbps < full_search_mbps


@pytest.mark.parametrize("offloading", MODES)
def test_the_structured_search_is_just_under_the_optimum(offloading):
    optimum_mbps = rates_mbps("optimum", offloading).mean()
    assert 0.994 * optimum_mbps < rates_mbps("structured-search", offloading).mean() < optimum_mbps


@pytest.mark.parametrize(("offloading", "env_id"), [("partial", IDS[0]), ("binary", IDS[1])])
def test_the_structured_search_decides_a_batch_as_it_does_each_slot(offloading, env_id):
    envs = gym.make_vec(env_id, 10, scenario=CLOSE_CLUTTER, channels=Channels.draw(CLOSE_CLUTTER, 10))
    observations, _ = envs.reset()
    actions, _ = baselines.make_policy("structured-search", envs).predict(observations)
    *_, info = envs.step(actions)
    assert info["sensing_ok"].all()
    np.testing.assert_allclose(info["rate_mbps"], rates_mbps("structured-search", offloading), rtol=2e-3)
