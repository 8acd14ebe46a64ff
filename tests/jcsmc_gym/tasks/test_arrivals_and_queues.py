"""The statistics of the tasks, against their settings and against queueing theory."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from plain_tasks import eager_actions

import agents
from jcsmc_gym import Scenario, Schedule

ARRIVAL_PROBABILITIES = [0.1, 0.4]


class Arrivals(NamedTuple):
    arrived_mbit: np.ndarray  # (slots, envs, users)
    cycles_per_bit: np.ndarray  # of each task that found a place
    deadline_slots: np.ndarray


def arrivals_under(action_seed):
    scenario = Scenario.load("deadlines", n_users=2, **{"tasks.arrival_probability": ARRIVAL_PROBABILITIES})
    envs = gym.make_vec("JCSMC-Tasks-v0", 400, scenario=scenario)
    envs.reset(seed=5)
    rng = np.random.default_rng(action_seed)
    arrived_mbit = []
    cycles_per_bit = []
    deadline_slots = []
    for _ in range(50):
        *_, info = envs.step(eager_actions(rng, 400, n_users=2))
        channels = envs.channels
        is_new = channels.task_age_slots == 1
        arrived_mbit.append(info["arrived_mbit"])
        cycles_per_bit.extend(channels.task_cycles_per_bit[is_new])
        deadline_slots.extend(channels.task_slots_left[is_new])
    return Arrivals(np.array(arrived_mbit), np.array(cycles_per_bit), np.array(deadline_slots))


@pytest.fixture(scope="module")
def runs():
    """The arrivals of one seed under two sequences of actions."""
    return [arrivals_under(action_seed) for action_seed in range(2)]


def test_arrivals_do_not_depend_on_the_actions(runs):
    np.testing.assert_array_equal(runs[0].arrived_mbit, runs[1].arrived_mbit)


def test_each_user_has_its_arrival_probability(runs):
    has_arrived = runs[0].arrived_mbit > 0
    np.testing.assert_allclose(has_arrived.mean((0, 1)), ARRIVAL_PROBABILITIES, rtol=0.05)


def test_sizes_are_uniform(runs):
    arrived_mbit = runs[0].arrived_mbit
    sizes_mbit = arrived_mbit[arrived_mbit > 0]
    np.testing.assert_allclose(np.quantile(sizes_mbit, [0, 0.5, 1]), [0.1, 0.5, 0.9], atol=0.01)


def test_cycles_per_bit_are_log_uniform(runs):
    cycles_per_bit = np.concatenate([run.cycles_per_bit for run in runs])
    np.testing.assert_allclose(np.quantile(cycles_per_bit, [0, 0.5, 1]), [10, 100, 1000], rtol=0.06)


def test_deadlines_are_uniform(runs):
    deadline_slots = np.concatenate([run.deadline_slots for run in runs])
    assert set(deadline_slots) == set(range(6, 21))
    assert deadline_slots.mean() == pytest.approx(13, abs=0.15)


def test_local_latency_is_that_of_a_geo_g_1_queue():
    """A task of size L takes S = ⌈L / (0.1 Mbit a slot)⌉ slots, so S is uniform on 1 ... 5."""

    def all_local(scenario, channels):
        return Schedule(Schedule.LOCAL)

    arrival_probability = 0.2
    tasks = {
        "arrival_probability": arrival_probability,
        "size_range_mbit": [1e-6, 0.5],
        "cycles_per_bit_range": [30, 30],
        "deadline_range_slots": [1000, 1000],
        "queue_length": 64,
        "battery_j": 1e3,
    }
    scenario = Scenario(n_users=60, n_antennas=1, min_sensing_sinr_db=-20, tasks=tasks)
    row = agents.evaluate([all_local], scenario, n_slots=6000, episode_slots=6000, workers=1).table().iloc[0]

    service_slots = np.arange(1, 6)
    load = arrival_probability * service_slots.mean()
    factorial_moment = np.mean(service_slots * (service_slots - 1))
    waiting_slots = arrival_probability * factorial_moment / (2 * (1 - load))  # Pollaczek–Khinchine
    assert row["late_share"] == 0
    assert row["local_share"] == 1
    assert row["latency_ms"] == pytest.approx(service_slots.mean() + waiting_slots, rel=0.015)
