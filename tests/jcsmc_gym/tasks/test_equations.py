"""The env of tasks gives the same episode as a plain version of the manual's equations."""

from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from plain_tasks import ENTRIES_PER_USER, IMPERFECT_CSI, PlainTasks, Plan, SlotResult, eager_actions, unit

from jcsmc_gym import Scenario

SMALL_TASKS = {"tasks.size_range_mbit": [0.05, 0.4]}


class Slot(NamedTuple):
    """The env's reward and info, and then what the plain version gives."""

    reward: float
    info: dict[str, np.ndarray]
    plan: Plan
    result: SlotResult
    lost_bits: np.ndarray
    energy_j: np.ndarray


class BothVersions:
    """An episode of random actions in the env and in the plain version."""

    def __init__(self, scenario, beam):
        self.scenario = scenario
        self.beam = beam
        self.env = gym.make("JCSMC-Tasks-v0", scenario=scenario, beam=beam).unwrapped
        self.env.reset(seed=2)
        self.plain = PlainTasks(scenario)
        self.n_beam_entries = self.env.action_space.shape[0] - ENTRIES_PER_USER * scenario.n_users
        self.n_borrowed_beams = 0
        self.slots = []
        rng = np.random.default_rng(3)
        for _ in range(100):
            (action,) = eager_actions(rng, 1, scenario.n_users, self.n_beam_entries)
            self.slots.append(self.step(action))

    def step(self, action):
        user_entries = action[self.n_beam_entries :].reshape(-1, ENTRIES_PER_USER)
        margin_entry = -1  # with perfect CSI, the action has none
        if self.scenario.csi_error_variance > 0:
            margin_entry = action[2]
        plan = self.plain.plan(self.env.estimate, user_entries, margin_entry, partial(self.beam_for, action))
        result = self.plain.play(self.env.channels, plan)
        _, reward, _, _, info = self.env.step(action)
        lost_bits = self.plain.arrive(info["arrived_mbit"], self.env.channels)
        return Slot(reward, info, plan, result, lost_bits, self.plain.energy_j.copy())

    def beam_for(self, action, cloud_rate_bps):
        shares = (action + 1) / 2
        if self.beam == "antenna":
            n_antennas = self.scenario.n_antennas
            direction = action[:n_antennas] + 1j * action[n_antennas : 2 * n_antennas]
            power_w = self.scenario.bs_power_w * shares[2 * n_antennas]
            return unit(direction) * np.sqrt(power_w)
        matched = self.plain.matched_beam(self.env.estimate, shares[0], shares[1], cloud_rate_bps)
        if matched is None:
            self.n_borrowed_beams += 1
            return self.env.decode(action).beam
        return matched


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(("deadlines", {}, "structured"), id="preset"),
        pytest.param(("deadlines-crowded", {"tasks.arrival_probability": 0.2}, "structured"), id="overloaded"),
        pytest.param(("deadlines", IMPERFECT_CSI, "structured"), id="imperfect CSI"),
        pytest.param(("deadlines", {"access": "sdma"} | SMALL_TASKS, "antenna"), id="SDMA"),
        pytest.param(("deadlines", {"sic_residual": 0.05} | SMALL_TASKS, "antenna"), id="residual"),
        pytest.param(("deadlines", {"access": "fdma"} | SMALL_TASKS | IMPERFECT_CSI, "structured"), id="FDMA"),
        pytest.param(
            ("deadlines", {"access": "tdma", "tasks.recharge_w": 0.002} | SMALL_TASKS, "structured"), id="TDMA"
        ),
    ],
)
def episode(request):
    preset, changes, beam = request.param
    return BothVersions(Scenario.load(preset, **changes), beam)


def test_the_rates_agree(episode):
    for slot in episode.slots:
        rates_mbps = slot.info["bs_rate_mbps"] + slot.info["cloud_rate_mbps"] + slot.info["local_rate_mbps"]
        np.testing.assert_allclose(rates_mbps, slot.result.rates_bps / 1e6, rtol=1e-5, atol=1e-5)


def test_the_users_powers_agree(episode):
    for slot in episode.slots:
        np.testing.assert_allclose(slot.info["user_power_w"], slot.plan.powers_w, rtol=1e-5, atol=1e-9)


def test_the_on_time_and_late_bits_agree(episode):
    for slot in episode.slots:
        np.testing.assert_allclose(slot.info["on_time_mbit"], slot.result.on_time_bits / 1e6)
        np.testing.assert_allclose(slot.info["late_mbit"], (slot.result.late_bits + slot.lost_bits) / 1e6)


def test_the_latencies_agree(episode):
    for slot in episode.slots:
        np.testing.assert_allclose(slot.info["latency_ms"], slot.result.latency_slots)


def test_the_batteries_agree(episode):
    for slot in episode.slots:
        np.testing.assert_allclose(slot.info["user_energy_j"], slot.energy_j, atol=1e-9)


def test_the_rewards_agree(episode):
    scenario = episode.scenario
    mean_size_bits = np.mean(scenario.tasks.size_range_mbit) * 1e6
    offered_bits = scenario.n_users * scenario.tasks.arrival_probability * mean_size_bits
    for slot in episode.slots:
        expected = slot.result.on_time_bits.sum() / offered_bits
        share_of_threshold = slot.result.sensing_sinr / 10 ** (scenario.min_sensing_sinr_db / 10)
        if share_of_threshold < 10**-1e-4:
            expected -= 2 - share_of_threshold
        assert slot.reward == pytest.approx(expected, abs=1e-5)


def test_the_episode_finishes_tasks_at_several_tiers(episode):
    tiers = set()
    for slot in episode.slots:
        tiers.update(slot.info["choice"][slot.result.on_time_bits > 0])
    assert len(tiers) >= 2


def test_the_plain_version_takes_few_beamformers_from_the_env(episode):
    assert episode.n_borrowed_beams < 15
