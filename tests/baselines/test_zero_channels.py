"""A channel of exactly 0, or one whose square underflows, gives the results of a weak one."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import agents
import baselines
from baselines.solvers.paper.surrogate import link_magnification, magnified_link, mmse_terms
from baselines.solvers.problem import SlotProblem
from jcsmc_gym import Channels, Decision, Scenario, simulate
from jcsmc_gym.slot_batches import to_slot_batch

# Factors on a part of the channels.
WEAK = 1e-8
NONE = (1e-200, 0.0)
PARTS = {
    "cloud": ("cloud", np.s_[...]),
    "one uplink": ("uplink", np.s_[..., 1, :]),
    "all uplinks": ("uplink", np.s_[...]),
    "target": ("echo_gain", np.s_[..., 0]),
    "one clutter source": ("echo_gain", np.s_[..., 1]),
    "all clutter": ("echo_gain", np.s_[..., 1:]),
}
TASKS = Scenario.load("deadlines", user_distance_range_m=None, user_distance_m=80)


def scaled(channels, part, factor):
    field, where = PARTS[part]
    values = np.array(getattr(channels, field))
    values[where] *= factor
    return replace(channels, **{field: values})


def scheduled_mbps(name, part, factor):
    channels = scaled(Channels.draw(TASKS, 200), part, factor)
    table = agents.evaluate([name], TASKS, channels=channels, workers=1).table()
    return table["rate_mbps"].item()


def first_observations(env_id, scenario, part, factor):
    channels = scaled(Channels.draw(scenario, 30), part, factor)
    env = gym.make(env_id, scenario=scenario, channels=channels)
    action = np.zeros(env.action_space.shape, np.float32)
    observation, _ = env.reset(seed=0)
    observations = [observation]
    for _ in range(20):
        observation, *_ = env.step(action)
        observations.append(observation)
    return np.array(observations)


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("name", ["priced", "all-cloud"])
@pytest.mark.filterwarnings("ignore:No beam meets")  # where the target has no echo
def test_a_scheduler_gets_the_rate_of_a_weak_channel(name, part):
    weak_mbps = scheduled_mbps(name, part, WEAK)
    for factor in NONE:
        assert scheduled_mbps(name, part, factor) == pytest.approx(weak_mbps, rel=0.01)


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("access", ["noma", "sdma"])
def test_the_optimum_is_that_of_a_weak_channel(access, part):
    scenario = Scenario(access=access)
    channels = Channels.draw(scenario, seed=3)
    weak = baselines.solve("optimum", scenario, scaled(channels, part, WEAK))
    for factor in NONE:
        found = baselines.solve("optimum", scenario, scaled(channels, part, factor))
        assert found.feasible == weak.feasible
        assert found.outcome.rate_mbps == pytest.approx(weak.outcome.rate_mbps, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("factor", [1e-4, WEAK, *NONE])
@pytest.mark.parametrize("name", ["wmmse", "admm"])
def test_the_papers_algorithms_converge_with_a_weak_cloud_link(name, factor):
    channels = scaled(Channels.draw(Scenario(), seed=3), "cloud", factor)
    found = baselines.solve(name, Scenario(), channels, tolerance=3e-4)
    assert found.converged
    assert found.outcome.rate_mbps == pytest.approx(303.68, rel=1e-3)  # all that the CPU can do beside the radar


@pytest.mark.parametrize("factor", [1e-4, 1e-5, 0.0])
def test_the_bound_on_a_slot_stays_tight_with_a_weak_cloud_link(factor):
    channels = scaled(Channels.draw(Scenario(), seed=3), "cloud", factor)
    assert baselines.upper_bound(Scenario(), channels, "binary", 10) == pytest.approx(303.68, rel=1e-3)


@pytest.mark.parametrize("factor", [1e-4, 1e-5, 0.0])
def test_the_bound_on_an_episode_is_found_with_a_weak_cloud_link(factor):
    channels = scaled(Channels.draw(Scenario(), 5, seed=2), "cloud", factor)
    bound = baselines.upper_bound(Scenario(), channels, arrived_mbit=np.ones((5, 3)))
    assert bound == pytest.approx(-1.1394, abs=1e-3)


def test_the_magnified_bound_on_a_weak_link_is_tight_and_below_the_rate():
    scenario = Scenario()
    channels = scaled(Channels.draw(scenario), "cloud", 1e-3)
    problem = SlotProblem(to_slot_batch(scenario, channels))
    beams = np.random.default_rng(0).standard_normal((50, 2 * problem.size)).view(complex)
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    rows, offsets, _ = mmse_terms(problem, beams[0])
    link = scenario.n_users  # its row comes after the users'
    row, offset, top = magnified_link(problem, beams[0], rows[link], offsets[link])
    bound_nats = (top - abs(beams @ row - offset) ** 2) / link_magnification(problem)
    true_nats = np.log(2) * np.array([problem.links(beam).cloud_bits for beam in beams])
    assert link_magnification(problem) > 10
    assert bound_nats[0] == pytest.approx(true_nats[0], rel=1e-6)
    assert (bound_nats[1:] < true_nats[1:]).all()


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize(("env_id", "scenario"), [("JCSMC-Partial-v0", Scenario()), ("JCSMC-Tasks-v0", TASKS)])
@pytest.mark.filterwarnings("ignore:No beam meets")  # where the target has no echo
def test_observations_are_finite(env_id, scenario, part):
    for factor in NONE:
        assert np.isfinite(first_observations(env_id, scenario, part, factor)).all()


def test_a_task_needs_all_the_budget_in_a_cloud_that_has_no_link():
    weak = first_observations("JCSMC-Tasks-v0", TASKS, "cloud", WEAK)
    for factor in NONE:
        np.testing.assert_allclose(first_observations("JCSMC-Tasks-v0", TASKS, "cloud", factor), weak, atol=1e-3)


def test_an_env_shows_a_cloud_channel_of_zero_as_zero():
    channels = scaled(Channels.draw(Scenario(), 5), "cloud", 0.0)
    env = gym.make("JCSMC-Partial-v0", channels=channels)
    env.reset(seed=0)
    assert not env.unwrapped.channels.cloud.any()


def test_a_cloud_channel_of_zero_carries_nothing():
    channels = scaled(Channels.draw(Scenario(), 5), "cloud", 0.0)
    all_to_cloud = Decision(np.full(8, 0.25), bs_share=np.zeros(3))
    assert not simulate(Scenario(), channels, all_to_cloud).rate_mbps.any()
