"""What works on single slots refuses, or tells of, the parts of a scenario that it leaves out."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

import agents
import baselines
from baselines import Dataset
from baselines.offloading_actions import TierActions
from jcsmc_gym import Channels, Decision, InputError, Scenario, simulate
from jcsmc_gym.envs.options import EnvOptions

TASKS = Scenario.load("deadlines")
LINKS = TASKS.replace(tasks=None)
ADVICE = r"scenario.replace\(tasks=None\)"


def generated(scenario):
    return Dataset.generate(scenario, 3, "heuristic", workers=1)


def test_a_dataset_refuses_tasks():
    with pytest.raises(InputError, match=ADVICE):
        generated(TASKS)


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"queue": {}}, "queue"),
        ({"csi_error_variance": 0.1}, "true channels"),
        ({"target_angle_error_deg": 1}, "true channels"),
    ],
)
def test_a_dataset_tells_what_it_leaves_out(fields, told):
    with pytest.warns(UserWarning, match=told):
        data = generated(Scenario(**fields))
    with warnings.catch_warnings(action="error"):
        plain = generated(Scenario())
    np.testing.assert_array_equal(data.rate_mbps, plain.rate_mbps)


def test_the_upper_bound_refuses_tasks():
    with pytest.raises(InputError, match=ADVICE):
        baselines.upper_bound(TASKS, Channels.draw(TASKS))


def test_solve_warns_of_tasks_and_solves_the_links():
    channels = Channels.draw(TASKS)
    with pytest.warns(UserWarning, match=ADVICE):
        found = baselines.solve("heuristic", TASKS, channels)
    with warnings.catch_warnings(action="error"):
        plain = baselines.solve("heuristic", LINKS, channels)
    np.testing.assert_array_equal(found.decision.beam, plain.decision.beam)


def test_simulate_warns_of_tasks_and_gives_the_links():
    env = gym.make("JCSMC-Tasks-v0").unwrapped
    env.reset(seed=0)
    decision = Decision(np.full(TASKS.n_antennas, 0.1), np.zeros(TASKS.n_users))
    with pytest.warns(UserWarning, match=ADVICE):
        outcome = simulate(TASKS, env.channels, decision)
    with warnings.catch_warnings(action="error"):
        plain = simulate(LINKS, env.channels, decision)
    np.testing.assert_array_equal(outcome.uplink_rate_mbps, plain.uplink_rate_mbps)


@pytest.mark.parametrize("beam", ["structured", "subspace", "antenna"])
def test_offloading_only_refuses_tasks_at_once(beam):
    with pytest.raises(InputError, match="knows no tasks"):
        agents.offloading_only(gym.make("JCSMC-Tasks-v0", beam=beam))


def test_the_action_of_tiers_refuses_tasks():
    with pytest.raises(InputError, match="knows no tasks"):
        TierActions("discrete", "optimum", TASKS, EnvOptions(tasks=True))


@pytest.mark.parametrize(
    "command", [("solve", "heuristic"), ("dataset", "out.npz", "--slots", 2, "--solver", "heuristic")]
)
def test_the_commands_refuse_tasks_and_give_advice_that_works(jcsmc, command):
    message, _ = jcsmc(*command, "--scenario", "deadlines")
    assert "--set tasks=none" in message
    status, _ = jcsmc(*command, "--scenario", "deadlines", "--set", "tasks=none")
    assert not status
