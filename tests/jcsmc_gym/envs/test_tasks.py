"""The env of tasks with deadlines, against conservation laws, a plain version and queueing theory."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_tasks import PlainTasks

import agents
from jcsmc_gym import InputError, Scenario, Schedule
from jcsmc_gym.tasks.actions import ENTRIES_OF_CHOICES

ID = "JCSMC-Tasks-v0"
IMPERFECT = {"csi_error_variance": 0.03, "csi_delay_slots": 1, "target_angle_error_deg": 0.5}


def eager_actions(rng, n_envs, n_users, n_beam):
    """Random, with a pause in 7.5% of the slots, of which 30% drop the task."""
    users = rng.uniform(-1, 1, (n_envs, n_users, 6))
    users[..., 3:5] = np.clip(users[..., 3:5] + [0.05, 0.5], -1, 1)
    return np.hstack([rng.uniform(-1, 1, (n_envs, n_beam)), users.reshape(n_envs, -1)])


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


@settings(max_examples=40)
@given(
    TASKS,
    st.integers(1, 7),
    st.sampled_from([1, 2, 8]),
    st.sampled_from(["noma", "sdma"]),
    st.booleans(),
    st.sampled_from(["structured", "antenna"]),
)
def test_tasks_bits_and_energy_are_conserved_and_no_limit_is_passed(tasks, n_users, n_antennas, access, noisy, beam):
    fields = {"n_users": n_users, "n_antennas": n_antennas, "access": access, "min_sensing_sinr_db": -20}
    scenario = Scenario.load("deadlines", tasks=tasks, **fields, **IMPERFECT if noisy else {})
    envs, rng, slot_s, more = (
        gym.make_vec(ID, 8, scenario=scenario, beam=beam),
        np.random.default_rng(0),
        1e-3,
        1 + 1e-9,
    )
    envs.reset(seed=1)
    worked_mbit = np.zeros((8, n_users))  # on each first task
    for _ in range(40):
        before = envs.channels
        actions = eager_actions(rng, 8, n_users, envs.single_action_space.shape[0] - 6 * n_users)
        observations, rewards, *_, info = envs.step(actions)
        after, on_time, choice = envs.channels, info["on_time_mbit"] > 0, info["choice"]
        assert np.isfinite(observations).all() and np.isfinite(rewards).all()

        n_new = (after.task_mbit > 0).sum(2) - (before.task_mbit > 0).sum(2)
        assert (n_new == (info["arrived_mbit"] > 0) - on_time.astype(int) - info["late_tasks"]).all()
        left_mbit = before.task_mbit.sum(2) + info["arrived_mbit"] - info["on_time_mbit"] - info["late_mbit"]
        np.testing.assert_allclose([after.task_mbit.sum(2), info["backlog_mbit"]], [left_mbit] * 2, atol=1e-9)
        np.testing.assert_allclose(info["rate_mbps"], info["on_time_mbit"].sum(1) / slot_s)

        sent_mbps = info["bs_rate_mbps"] + info["cloud_rate_mbps"]
        worked_mbit = worked_mbit * (before.task_tier != Schedule.WAIT) + (sent_mbps + info["local_rate_mbps"]) * slot_s
        np.testing.assert_allclose(worked_mbit[on_time], info["on_time_mbit"][on_time], rtol=1e-8)
        deadline_slots = before.task_age_slots[..., 0] + before.task_slots_left[..., 0] - 1
        assert (info["latency_ms"][on_time] <= deadline_slots[on_time] * more).all()
        goes_on = (before.task_tier != Schedule.WAIT) & (choice < Schedule.WAIT)
        assert (choice[goes_on] == before.task_tier[goes_on]).all()

        cycles_hz = 1e6 * before.task_cycles_per_bit[..., 0] * [info["local_rate_mbps"], info["bs_rate_mbps"]]
        spent_j = (info["user_power_w"] + 1e-29 * cycles_hz[0] ** 3) * slot_s
        kept_j = before.user_energy_j - spent_j + tasks["recharge_w"] * slot_s - info["spilled_j"]
        np.testing.assert_allclose([after.user_energy_j, info["spent_j"]], [kept_j, spent_j], atol=1e-14)
        assert (spent_j <= before.user_energy_j * more).all() and (after.user_energy_j <= tasks["battery_j"]).all()

        assert (sent_mbps <= info["uplink_rate_mbps"] * more).all()
        assert (info["cloud_rate_mbps"].sum(1) <= info["cloud_link_mbps"] * more).all()
        assert (cycles_hz[0] <= tasks["user_cpu_ghz"] * 1e9 * more).all()
        assert (info["user_power_w"] <= scenario.user_power_w * more).all()
        assert (info["beam_power_w"] + scenario.kappa * (cycles_hz[1] ** 3).sum(1) <= scenario.bs_power_w * more).all()


@pytest.mark.parametrize(
    ("preset", "changes", "beam"),
    [
        ("deadlines", {}, "structured"),
        ("deadlines-crowded", {"tasks.arrival_probability": 0.2}, "structured"),
        ("deadlines", IMPERFECT, "structured"),
        ("deadlines", {"access": "sdma", "tasks.size_range_mbit": [0.05, 0.4]}, "antenna"),
    ],
)
def test_a_plain_version_of_the_manuals_equations_gives_the_same_episode(preset, changes, beam):
    scenario = Scenario.load(preset, **changes)
    env, plain, rng = (
        gym.make(ID, scenario=scenario, beam=beam).unwrapped,
        PlainTasks(scenario),
        np.random.default_rng(3),
    )
    env.reset(seed=2)
    n_beam, tiers, n_rotated = env.action_space.shape[0] - 6 * scenario.n_users, set(), 0
    for _ in range(100):
        action, truth, csi = eager_actions(rng, 1, scenario.n_users, n_beam)[0], env.channels, env.estimate

        def beam_for(cloud_rate, action=action, csi=csi):
            nonlocal n_rotated
            if beam == "antenna":
                direction = action[: scenario.n_antennas] + 1j * action[scenario.n_antennas : n_beam - 1]
                return (
                    direction / np.linalg.norm(direction) * np.sqrt(scenario.bs_power_w * (action[n_beam - 1] + 1) / 2)
                )
            matched = plain.matched_beam(csi, *(action[:2] + 1) / 2, cloud_rate)
            n_rotated += matched is None
            return env.decode(action).beam if matched is None else matched

        plan = plain.plan(csi, action[n_beam:].reshape(-1, 6), action[2] if changes == IMPERFECT else -1, beam_for)
        on_time, late, latency_slots, sinr = plain.play(truth, *plan)
        _, reward, *_, info = env.step(action)
        late += plain.arrive(info["arrived_mbit"], env.channels)

        rates_mbps = info["bs_rate_mbps"] + info["cloud_rate_mbps"] + info["local_rate_mbps"]
        np.testing.assert_allclose(rates_mbps, plan[1] / 1e6, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(info["user_power_w"], plan[2], rtol=1e-5, atol=1e-9)
        np.testing.assert_allclose([info["on_time_mbit"], info["late_mbit"]], [on_time / 1e6, late / 1e6])
        np.testing.assert_allclose(info["latency_ms"], latency_slots)
        np.testing.assert_allclose(info["user_energy_j"], plain.energy, atol=1e-9)
        share = sinr / 10 ** (scenario.min_sensing_sinr_db / 10)
        offered = scenario.n_users * scenario.tasks.arrival_probability * np.mean(scenario.tasks.size_range_mbit) * 1e6
        assert reward == pytest.approx(on_time.sum() / offered - (2 - share) * (share < 10**-1e-4), abs=1e-5)
        tiers |= set(info["choice"][on_time > 0])
    assert len(tiers) >= 2 and n_rotated < 15


@pytest.mark.parametrize(
    ("entries", "choice"),
    [
        *zip(ENTRIES_OF_CHOICES, range(5), strict=True),
        ([-0.9, -0.8, -1, 0.89, 1], Schedule.CLOUD),
        ([1, 1, 1, 0.91, 0.89], Schedule.WAIT),
    ],
)
def test_the_scores_pick_the_tier_unless_the_switches_pause_or_drop(entries, choice):
    env = gym.make(ID, scenario=Scenario.load("deadlines", n_users=1, **{"tasks.arrival_probability": 1}))
    env.reset(seed=0)
    env.step(np.zeros(8))
    assert env.step(np.array([0, 0, *entries, 0]))[4]["choice"] == [choice]


def test_the_needs_at_all_tiers_are_shown_only_until_a_task_has_started():
    envs, rng = gym.make_vec(ID, 50), np.random.default_rng(0)
    envs.reset(seed=0)
    users = [envs.step(eager_actions(rng, 50, 6, 2))[0] for _ in range(20)][-1][:, 10:].reshape(50, 6, 40)
    tier, has_task = envs.channels.task_tier, envs.channels.task_mbit[..., 0] > 0
    np.testing.assert_array_equal(users[..., 20:23], tier[..., None] == np.arange(3))
    np.testing.assert_array_equal(users[..., 23:27].any(-1), tier != Schedule.WAIT)
    np.testing.assert_array_equal(users[..., 27:].any(-1), has_task & (tier == Schedule.WAIT))
    is_new = has_task & (tier == Schedule.WAIT)
    cycles_hz = (envs.channels.unfinished_mbit * 1e9 * envs.channels.task_cycles_per_bit[..., 0])[is_new]
    twice_share = 2 * (cycles_hz / envs.channels.task_slots_left[is_new, 0] / 3e9) ** 3  # of the local CPU's power
    assert is_new.sum() > 5
    np.testing.assert_allclose(users[is_new, 36], 5 * (twice_share - 1) / (twice_share + 1), atol=1e-5)


def test_local_latency_is_that_of_a_geo_g_1_queue():
    """A task of size L takes S = ⌈L / (0.1 Mbit a slot)⌉ slots, so S is uniform on 1 ... 5."""
    tasks = {"arrival_probability": 0.2, "size_range_mbit": [1e-6, 0.5], "cycles_per_bit_range": [30, 30]}
    tasks |= {"deadline_range_slots": [1000, 1000], "queue_length": 64, "battery_j": 1e3}
    comparison = agents.evaluate(
        [lambda scenario, channels: Schedule(Schedule.LOCAL)],
        Scenario(n_users=60, n_antennas=1, min_sensing_sinr_db=-20, tasks=tasks),
        n_slots=6000,
        episode_slots=6000,
        workers=1,
    )
    service, row = np.arange(1, 6), comparison.table().iloc[0]
    waiting = 0.2 * np.mean(service * (service - 1)) / (2 * (1 - 0.2 * service.mean()))  # Pollaczek–Khinchine
    assert row["latency_ms"] == pytest.approx(service.mean() + waiting, rel=0.015)
    assert row["late_share"] == 0 and row["local_share"] == 1


def test_arrivals_follow_the_section_whatever_the_actions():
    scenario = Scenario.load("deadlines", n_users=2, **{"tasks.arrival_probability": [0.1, 0.4]})
    arrived, new = [], []
    for seed in range(2):
        envs, rng = gym.make_vec(ID, 400, scenario=scenario), np.random.default_rng(seed)
        envs.reset(seed=5)
        arrived.append([])
        for _ in range(50):
            arrived[-1].append(envs.step(eager_actions(rng, 400, 2, 2))[4]["arrived_mbit"])
            is_new = envs.channels.task_age_slots == 1
            new.append([envs.channels.task_cycles_per_bit[is_new], envs.channels.task_slots_left[is_new]])
    np.testing.assert_array_equal(*arrived)
    sizes, (cycles, deadlines) = np.array(arrived[0]), np.hstack(new)
    np.testing.assert_allclose((sizes > 0).mean((0, 1)), [0.1, 0.4], rtol=0.05)
    np.testing.assert_allclose(np.quantile(sizes[sizes > 0], [0, 0.5, 1]), [0.1, 0.5, 0.9], atol=0.01)
    np.testing.assert_allclose(np.quantile(cycles, [0, 0.5, 1]), [10, 100, 1000], rtol=0.06)
    assert set(deadlines) == set(range(6, 21)) and deadlines.mean() == pytest.approx(13, abs=0.15)


@pytest.mark.parametrize("access", ["noma", "sdma"])
def test_the_matched_beamformer_meets_the_threshold(access):
    envs, rng = gym.make_vec(ID, 100, scenario=Scenario.load("deadlines", access=access)), np.random.default_rng(0)
    envs.reset(seed=0)
    met = [envs.step(eager_actions(rng, 100, 6, 2))[4]["sensing_ok"] for _ in range(60)]
    assert np.mean(met) >= (1 if access == "noma" else 0.995)


def test_a_new_section_warns_of_what_it_resets(recwarn):
    assert Scenario.load("deadlines-crowded", **{"tasks.queue_length": 5}).tasks.arrival_probability == 0.07
    assert Scenario.load("deadlines-crowded", tasks={"arrival_probability": 0.09}) and not recwarn
    with pytest.warns(UserWarning, match="arrival_probability is no longer 0.07"):
        Scenario.load("deadlines-crowded", tasks={"queue_length": 5})
    with pytest.raises(InputError, match="write it in its section"):
        Scenario.load({"tasks.queue_length": 5})


def test_single_and_vector_envs_agree_and_keep_gymnasiums_rules():
    check_env(gym.make(ID).unwrapped, skip_render_check=True)
    env, envs, rng = (
        gym.make(ID, render_mode="rgb_array"),
        gym.make_vec(ID, 2, render_mode="rgb_array"),
        np.random.default_rng(0),
    )
    np.testing.assert_array_equal(env.reset(seed=8)[0], envs.reset(seed=[7, 8])[0][1])
    for _ in range(30):
        actions = eager_actions(rng, 2, 6, 2)
        (observation, reward, *_), (observations, rewards, *_) = env.step(actions[1]), envs.step(actions)
        np.testing.assert_allclose([*observation, reward], [*observations[1], rewards[1]], atol=1e-6)
    frame, frames = env.render(), envs.render()
    assert (frame == frames[1]).all() and (frame != frames[0]).any()


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({"tasks.arrival_probability": 1.5}, {}, "arrival_probability"),
        ({"tasks.arrival_probability": [0.1, 0.2]}, {}, "arrival_probability"),
        ({"tasks.size_range_mbit": [2, 1]}, {}, "size_range_mbit"),
        ({"tasks.size_range_mbit": [1e5, 9e5]}, {}, "never be done in 0.02 s; expected sizes in Mbit"),
        ({"tasks.size_range_mbit": [100, 900]}, {}, "expected sizes in Mbit"),
        ({"tasks.deadline_range_slots": [0, 5]}, {}, "deadline_range_slots"),
        ({"tasks.deadline_range_slots": [2, 5.5]}, {}, "deadline_range_slots"),
        ({"tasks.deadline_range_slots": [2, 10**6]}, {}, "deadline_range_slots"),
        ({"tasks.queue_length": 65}, {}, "queue_length.*64"),
        ({"tasks.battery_j": 0}, {}, "battery_j"),
        ({"tasks.recharge_w": float("nan")}, {}, "recharge_w"),
        ({"tasks.deadline": 4}, {}, "deadline_range_slots"),
        ({"cycles_per_bit": 100}, {}, "cycles_per_bit_range"),
        ({"weights": 2}, {}, "no effect"),
        ({"queue": {}}, {}, "queues of their own"),
        ({"tasks": None}, {}, "deadlines"),
        ({}, {"queue_length": 5}, r"load\('deadlines', \*\*{'tasks.queue_length': 5}"),
        ({}, {"power_control": True}, "already follow"),
        ({}, {"offloading": "partial"}, "indivisible"),
        ({}, {"id": "JCSMC-Partial-v0"}, "JCSMC-Tasks-v0"),
    ],
)
def test_impossible_settings_are_named(changes, keywords, message):
    with pytest.raises(InputError, match=message):
        gym.make(**{"id": ID} | keywords, scenario=Scenario.load("deadlines", **changes))
