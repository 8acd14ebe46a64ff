"""An extension's `update` sees the whole info and changes causes. What follows is computed again."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

from jcsmc_gym import Extension, InputError

QUEUES = "JCSMC-Queue-Partial-v0"
TASKS = "JCSMC-Tasks-v0"
SLOT_S = 1e-3
TASK_RATES = ("bs_rate_mbps", "cloud_rate_mbps", "local_rate_mbps")


class Battery(NamedTuple):
    key: str  # in the info
    first_j: float
    recharge_w: float


BATTERIES = {QUEUES: Battery("energy_j", 0.01, 0.4), TASKS: Battery("user_energy_j", 1.5e-4, 0.01)}


class Changes(Extension):
    def __init__(self, **changes):
        self.changes = changes

    def update(self, info, action):
        for key, change in self.changes.items():
            info[key] = change(info[key])


class Watches(Extension):
    def update(self, info, action):
        for key in sorted(info.keys() - {"channels", "decision"}):
            info[f"seen {key}"] = info[key]


def episode(env_id, *extensions, n_envs=None, n_slots=40):
    """Each key of the info, with the slots on its first axis."""
    if n_envs is None:
        env = gym.make(env_id, extensions=extensions)
    else:
        env = gym.make_vec(env_id, n_envs, extensions=extensions)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-0.5, 0.9, (n_slots, *env.action_space.shape))
    infos = [env.step(action)[4] for action in actions]
    stacked = {}
    for key in infos[0]:
        if not key.startswith("_"):  # a vector env's mask of the envs that have a key
            stacked[key] = np.array([info[key] for info in infos])
    return stacked


def held_j(env_id, infos):
    """The energy before each slot."""
    battery = BATTERIES[env_id]
    after_j = infos[battery.key]
    first_j = np.full_like(after_j[:1], battery.first_j)
    return np.concatenate([first_j, after_j[:-1]])


def halved(values):
    return values / 2


@pytest.mark.parametrize("env_id", [QUEUES, TASKS])
def test_update_sees_every_key_as_it_would_be_without_the_extension(env_id):
    plain = episode(env_id)
    watched = episode(env_id, Watches())
    for key in plain.keys() - {"penalty", "cost", "queue_cost"}:
        np.testing.assert_array_equal(watched[f"seen {key}"], plain[key], key)
        np.testing.assert_array_equal(watched[key], plain[key], key)


def with_halved_rates(env_id):
    return episode(env_id, Watches(), Changes(bs_rate_mbps=halved, cloud_rate_mbps=halved))


@pytest.mark.parametrize("env_id", [QUEUES, TASKS])
def test_changed_rates_leave_the_arrivals_as_they_were(env_id):
    np.testing.assert_array_equal(with_halved_rates(env_id)["arrived_mbit"], episode(env_id)["arrived_mbit"])


@pytest.mark.parametrize("env_id", [QUEUES, TASKS])
def test_lower_rates_raise_the_backlog(env_id):
    assert with_halved_rates(env_id)["backlog_mbit"].sum() > episode(env_id)["backlog_mbit"].sum()


@pytest.mark.parametrize("env_id", [QUEUES, TASKS])
def test_the_next_extension_sees_what_follows_from_a_change(env_id):
    infos = with_halved_rates(env_id)
    np.testing.assert_array_equal(infos["seen backlog_mbit"], infos["backlog_mbit"])
    np.testing.assert_array_equal(infos["seen rate_mbps"], infos["rate_mbps"])


def test_no_task_is_on_time_without_a_rate():
    no_rates = dict.fromkeys(TASK_RATES, np.zeros_like)
    infos = episode(TASKS, Changes(**no_rates))
    assert episode(TASKS)["rate_mbps"].max() > 0
    assert infos["rate_mbps"].max() == 0
    late_mbit = infos["late_mbit"].sum()
    waiting_mbit = infos["backlog_mbit"][-1].sum()
    assert late_mbit + waiting_mbit == pytest.approx(infos["arrived_mbit"].sum())


@pytest.mark.parametrize("n_envs", [None, 2])
@pytest.mark.parametrize(
    ("env_id", "key", "added"),
    [
        (TASKS, "user_power_w", 0.5),
        (TASKS, "local_power_w", 0.05),
        (TASKS, "spent_j", 0.5),
        (QUEUES, "beam_power_w", 2),
        (QUEUES, "cpu_power_w", 2),
        (QUEUES, "spent_j", 0.002),
    ],
)
def test_energy_is_conserved_in_every_slot(env_id, key, added, n_envs):
    infos = episode(env_id, Changes(**{key: lambda values: values + added}), n_envs=n_envs)
    battery = BATTERIES[env_id]
    before_j = held_j(env_id, infos)
    assert (infos["spent_j"] <= before_j * (1 + 1e-9)).all()
    assert (infos["spent_j"] == before_j).any()
    after_j = before_j - infos["spent_j"] + battery.recharge_w * SLOT_S - infos["spilled_j"]
    np.testing.assert_allclose(infos[battery.key], after_j, rtol=1e-8)


@pytest.mark.parametrize(
    ("env_id", "added_j", "keys"),
    [
        (TASKS, 2e-5, (*TASK_RATES, "user_power_w", "local_power_w")),
        (QUEUES, 2e-3, ("rate_mbps", "bs_rate_mbps", "cloud_rate_mbps", "beam_power_w", "cpu_power_w")),
    ],
)
def test_a_battery_that_is_asked_for_too_much_lasts_a_share_of_the_slot(env_id, added_j, keys):
    infos = episode(env_id, Changes(spent_j=lambda spent_j: spent_j + added_j), Watches())
    asked_j = infos["seen spent_j"] + added_j
    share = np.minimum(held_j(env_id, infos) / asked_j, 1)
    assert share.min() < 0.5
    assert share.max() == 1
    np.testing.assert_allclose(infos["spent_j"], share * asked_j)
    for key in keys:
        np.testing.assert_allclose(infos[key].T, share.T * infos[f"seen {key}"].T, err_msg=key)


def test_energy_that_one_extension_adds_stays_when_the_next_changes_a_power():
    adds = Changes(spent_j=lambda spent_j: spent_j + 1e-4)
    infos = episode(QUEUES, Changes(beam_power_w=halved), adds, n_slots=5)
    power_w = infos["beam_power_w"] + infos["cpu_power_w"]
    np.testing.assert_allclose(infos["spent_j"], power_w * SLOT_S + 1e-4)


def test_a_buffer_gives_no_more_bits_than_it_holds():
    infos = episode(QUEUES, Changes(cloud_rate_mbps=lambda rates: rates + 1e4))
    np.testing.assert_allclose(infos["computed_mbit"][1:], infos["backlog_mbit"][:-1], atol=1e-12)
    np.testing.assert_allclose(infos["rate_mbps"], infos["computed_mbit"].sum(-1) / SLOT_S)


@pytest.mark.parametrize("env_id", [QUEUES, TASKS])
def test_every_key_that_the_workload_adds_takes_effect_or_is_refused(env_id):
    causes = {"spent_j", "local_rate_mbps", "local_power_w", "user_power_w"}
    added = episode(env_id, n_slots=1).keys() - episode("JCSMC-Partial-v0", n_slots=1).keys()
    for key in added - causes - {"queue_cost"}:
        with pytest.raises(InputError, match=rf"set info\['{key}'\].*change bs_rate_mbps.*spent_j instead"):
            gym.make(env_id, extensions=[Changes(**{key: lambda values: values + 1})])


def test_a_key_that_follows_cannot_be_held_at_its_old_value():
    lower_rates = dict.fromkeys(TASK_RATES, lambda rates: 0.99 * rates)
    with pytest.raises(InputError, match=r"set info\['rate_mbps'\]"):
        episode(TASKS, Changes(rate_mbps=np.copy, **lower_rates))


@pytest.mark.parametrize(
    ("env_id", "key"),
    [(TASKS, "spent_j"), (TASKS, "local_rate_mbps"), (QUEUES, "cpu_power_w"), ("JCSMC-Partial-v0", "bs_rate_mbps")],
)
def test_negative_causes_are_refused(env_id, key):
    with pytest.raises(InputError, match=rf"set info\['{key}'\] to -1; expected no negative"):
        gym.make(env_id, extensions=[Changes(**{key: lambda values: 0 * values - 1})])
