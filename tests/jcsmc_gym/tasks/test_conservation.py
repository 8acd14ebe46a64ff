"""In random scenarios, tasks, bits and energy are conserved, and no limit is passed."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_tasks import ENTRIES_PER_USER, IMPERFECT_CSI, eager_actions

from jcsmc_gym import Channels, Scenario, Schedule

N_ENVS = 8
SLOT_S = 1e-3
ROUNDING = 1 + 1e-9


def ranges(low, high, kind=st.floats):
    return st.tuples(kind(low, high), kind(low, high)).map(sorted)


TASKS = st.fixed_dictionaries({
    "arrival_probability": st.floats(0.05, 1),
    "size_range_mbit": ranges(0.001, 2),
    "cycles_per_bit_range": ranges(1, 3000),
    "deadline_range_slots": ranges(1, 12, st.integers),
    "queue_length": st.integers(1, 5),
    "cloud_delay_slots": st.integers(0, 4),
    "battery_j": st.floats(1e-6, 1e-2),
    "recharge_w": st.floats(0, 0.1),
    "user_cpu_ghz": st.floats(0.1, 30),
})  # fmt: skip


class Step(NamedTuple):
    before: Channels
    after: Channels
    observations: np.ndarray
    rewards: np.ndarray
    info: dict[str, np.ndarray]

    @property
    def is_on_time(self):
        return self.info["on_time_mbit"] > 0

    @property
    def has_started(self):
        return self.before.task_tier != Schedule.WAIT

    @property
    def sent_mbps(self):
        return self.info["bs_rate_mbps"] + self.info["cloud_rate_mbps"]

    def cycles_hz(self, tier):
        return 1e6 * self.before.task_cycles_per_bit[..., 0] * self.info[f"{tier}_rate_mbps"]


def random_steps(scenario, beam):
    envs = gym.make_vec("JCSMC-Tasks-v0", N_ENVS, scenario=scenario, beam=beam)
    envs.reset(seed=1)
    rng = np.random.default_rng(0)
    n_beam_entries = envs.single_action_space.shape[0] - ENTRIES_PER_USER * scenario.n_users
    steps = []
    for _ in range(40):
        before = envs.channels
        actions = eager_actions(rng, N_ENVS, scenario.n_users, n_beam_entries)
        observations, rewards, _, _, info = envs.step(actions)
        steps.append(Step(before, envs.channels, observations, rewards, info))
    return steps


@pytest.fixture(scope="module")
def episodes():
    """Pairs of a random scenario and its steps. All tests share them, so Hypothesis only draws them."""
    drawn = []

    @settings(max_examples=40)
    @given(
        tasks=TASKS,
        n_users=st.integers(1, 7),
        n_antennas=st.sampled_from([1, 2, 8]),
        access=st.sampled_from(["noma", "sdma"]),
        has_imperfect_csi=st.booleans(),
        beam=st.sampled_from(["structured", "antenna"]),
    )
    def draw(tasks, n_users, n_antennas, access, has_imperfect_csi, beam):
        fields = {"n_users": n_users, "n_antennas": n_antennas, "access": access, "min_sensing_sinr_db": -20}
        if has_imperfect_csi:
            fields |= IMPERFECT_CSI
        scenario = Scenario.load("deadlines", tasks=tasks, **fields)
        drawn.append((scenario, random_steps(scenario, beam)))

    draw()
    return drawn


@pytest.fixture(scope="module")
def steps(episodes):
    """The steps of all episodes, each with its scenario."""
    pairs = []
    for scenario, of_episode in episodes:
        pairs += [(scenario, step) for step in of_episode]
    return pairs


def test_observations_and_rewards_are_finite(steps):
    for _, step in steps:
        assert np.isfinite(step.observations).all()
        assert np.isfinite(step.rewards).all()


def test_tasks_are_conserved(steps):
    for _, step in steps:
        n_before = np.count_nonzero(step.before.task_mbit > 0, axis=2)
        n_after = np.count_nonzero(step.after.task_mbit > 0, axis=2)
        n_arrived = (step.info["arrived_mbit"] > 0).astype(int)
        n_on_time = step.is_on_time.astype(int)
        np.testing.assert_array_equal(n_after, n_before + n_arrived - n_on_time - step.info["late_tasks"])


def test_bits_are_conserved(steps):
    for _, step in steps:
        info = step.info
        left_mbit = step.before.task_mbit.sum(2) + info["arrived_mbit"] - info["on_time_mbit"] - info["late_mbit"]
        np.testing.assert_allclose(step.after.task_mbit.sum(2), left_mbit, atol=1e-9)
        np.testing.assert_allclose(info["backlog_mbit"], left_mbit, atol=1e-9)


def test_the_rate_counts_the_on_time_bits(steps):
    for _, step in steps:
        np.testing.assert_allclose(step.info["rate_mbps"], step.info["on_time_mbit"].sum(1) / SLOT_S)


def test_an_on_time_task_has_been_worked_on_for_all_its_bits(episodes):
    for scenario, of_episode in episodes:
        worked_mbit = np.zeros((N_ENVS, scenario.n_users))  # on each first task
        for step in of_episode:
            worked_mbit[~step.has_started] = 0
            worked_mbit += (step.sent_mbps + step.info["local_rate_mbps"]) * SLOT_S
            on_time_mbit = step.info["on_time_mbit"][step.is_on_time]
            np.testing.assert_allclose(worked_mbit[step.is_on_time], on_time_mbit, rtol=1e-8)


def test_an_on_time_task_has_met_its_deadline(steps):
    for _, step in steps:
        deadline_slots = step.before.task_age_slots[..., 0] + step.before.task_slots_left[..., 0] - 1
        latency_slots = step.info["latency_ms"]  # a slot lasts 1 ms
        assert (latency_slots[step.is_on_time] <= deadline_slots[step.is_on_time] * ROUNDING).all()


def test_a_started_task_stays_at_its_tier(steps):
    for _, step in steps:
        choice = step.info["choice"]
        goes_on = step.has_started & (choice < Schedule.WAIT)
        np.testing.assert_array_equal(choice[goes_on], step.before.task_tier[goes_on])


def spent_j(step):
    local_power_w = 1e-29 * step.cycles_hz("local") ** 3
    return (step.info["user_power_w"] + local_power_w) * SLOT_S


def test_energy_is_conserved(steps):
    for scenario, step in steps:
        recharged_j = scenario.tasks.recharge_w * SLOT_S
        kept_j = step.before.user_energy_j - spent_j(step) + recharged_j - step.info["spilled_j"]
        np.testing.assert_allclose(step.info["spent_j"], spent_j(step), atol=1e-14)
        np.testing.assert_allclose(step.after.user_energy_j, kept_j, atol=1e-14)


def test_a_battery_is_neither_overdrawn_nor_overfilled(steps):
    for scenario, step in steps:
        assert (spent_j(step) <= step.before.user_energy_j * ROUNDING).all()
        assert (step.after.user_energy_j <= scenario.tasks.battery_j).all()


def test_no_link_carries_more_than_its_capacity(steps):
    for _, step in steps:
        assert (step.sent_mbps <= step.info["uplink_rate_mbps"] * ROUNDING).all()
        assert (step.info["cloud_rate_mbps"].sum(1) <= step.info["cloud_link_mbps"] * ROUNDING).all()


def test_no_user_passes_its_cpu_speed_or_its_power(steps):
    for scenario, step in steps:
        assert (step.cycles_hz("local") <= scenario.tasks.user_cpu_ghz * 1e9 * ROUNDING).all()
        assert (step.info["user_power_w"] <= scenario.user_power_w * ROUNDING).all()


def test_the_base_station_keeps_its_budget(steps):
    for scenario, step in steps:
        cpu_power_w = scenario.kappa * (step.cycles_hz("bs") ** 3).sum(1)
        assert (step.info["beam_power_w"] + cpu_power_w <= scenario.bs_power_w * ROUNDING).all()
