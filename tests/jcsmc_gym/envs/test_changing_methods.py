"""An extension's `change_links`, `change_estimate` and `change_arrivals`."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from plain_tasks import eager_actions
from support import IDS

import agents
from jcsmc_gym import Extension, InputError, JCSMCEnv, Scenario, simulate
from jcsmc_gym.physics import reference

TASKS = "JCSMC-Tasks-v0"
RESIDUAL = 0.03


def episode(env_id, n_envs=None, n_slots=12, **keywords):
    """The observations, rewards and infos under fixed random actions, each with the slots on its first axis."""
    if n_envs is None:
        env = gym.make(env_id, **keywords)
    else:
        env = gym.make_vec(env_id, n_envs, **keywords)
    env.reset(seed=3)
    rng = np.random.default_rng(3)
    steps = []
    for _ in range(n_slots):
        observation, reward, _, _, info = env.step(rng.uniform(-1, 1, env.action_space.shape))
        steps.append(info | {"observation": observation, "reward": reward})
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


def extension_with(**methods):
    """An extension without a state that has these functions as its methods."""
    return type("Mine", (Extension,), {name: staticmethod(function) for name, function in methods.items()})()


class ImperfectSic(Extension):
    """What `sic_residual` does, from the dense equations."""

    links_slots = False

    def reset(self, scenario, n_envs, rng):
        self.scenario = scenario.replace(sic_residual=RESIDUAL)

    def change_links(self, channels, decision, links):
        for env, slot in enumerate(channels):
            powers_w = None if decision.user_power_w is None else decision.user_power_w[env]
            users, radar, _ = reference.sinrs(self.scenario, slot, decision.beam[env], powers_w)
            links["uplink_rate_mbps"][env] = reference.rate_mbps(self.scenario.bandwidth_mhz, users)
            links["sensing_sinr_db"][env] = 10 * np.log10(radar)


@pytest.mark.parametrize("n_envs", [None, 4])
@pytest.mark.parametrize("power_control", [False, True])
@pytest.mark.parametrize("env_id", IDS)
def test_changed_links_that_mimic_a_residual_give_that_fields_numbers(env_id, power_control, n_envs):
    options = {"beam": "subspace", "power_control": power_control}
    mimicked = episode(env_id, n_envs, extensions=[ImperfectSic()], **options)
    expected = episode(env_id, n_envs, scenario={"sic_residual": RESIDUAL}, **options)
    del expected["observation"]  # it shows the links without the extension
    for name, values in expected.items():
        np.testing.assert_allclose(mimicked[name], values, rtol=1e-7, atol=1e-9, err_msg=name)


def test_the_cloud_serves_what_a_changed_link_carries():
    def narrow(channels, decision, links):
        links["cloud_link_mbps"] = np.full(len(channels), 7.0)

    served_mbps = episode(IDS[0], extensions=[extension_with(change_links=narrow)])["cloud_rate_mbps"]
    np.testing.assert_allclose(served_mbps.sum(-1), 7)


def test_a_verdict_on_sensing_stands_even_if_the_sinr_changes_too():
    def always_enough(channels, decision, links):
        links["sensing_sinr_db"] -= 50
        links["sensing_ok"] = np.ones(len(channels), bool)

    assert episode(IDS[0], extensions=[extension_with(change_links=always_enough)])["sensing_ok"].all()


def test_a_later_extension_that_leaves_the_sinr_alone_keeps_an_earlier_verdict():
    def never(channels, decision, links):
        links["sensing_ok"][:] = False

    def halve(channels, decision, links):
        links["uplink_rate_mbps"] /= 2

    extensions = [extension_with(change_links=never), extension_with(change_links=halve)]
    assert not episode(IDS[0], beam="structured", extensions=extensions)["sensing_ok"].any()


def test_with_tasks_changed_links_warn_and_limit_what_is_sent():
    def slow(channels, decision, links):
        links["uplink_rate_mbps"] = np.where(decision.user_power_w > 0, 5.0, 0.0)

    with pytest.warns(UserWarning, match="change_links: the action mapping does not plan for it"):
        slots = episode(TASKS, 8, extensions=[extension_with(change_links=slow)])
    assert (slots["bs_rate_mbps"] + slots["cloud_rate_mbps"]).max() == 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate_mbps": np.zeros(5)}, r"added links\['rate_mbps'\]"),
        ({"cloud_link_mbps": np.full(5, -1)}, "no negative rate"),
        ({"cloud_link_mbps": 3.0}, r"shape \(\); expected \(5,\)"),
        ({"sensing_sinr_db": np.full(5, np.nan)}, "NaN"),
    ],
)
def test_wrong_links_are_refused(changes, message):
    wrong = extension_with(change_links=lambda channels, decision, links: links.update(changes))
    with pytest.raises(InputError, match=f"Mine.change_links .*{message}"):
        JCSMCEnv(scenario={"clutter_angles_deg": [30]}, extensions=[wrong])


class Misaimed(Extension):
    """The target is 10° from where the scenario has it, and the base station believes it 4° further on."""

    def apply(self, channels, action):
        return self.turned(channels, 10)

    def change_estimate(self, channels):
        return self.turned(channels, 4)

    def observe(self, channels):
        return channels.angles_deg[:, 0]

    def turned(self, channels, by_deg):
        angles_deg = channels.angles_deg.copy()
        angles_deg[:, 0] += by_deg
        return replace(channels, angles_deg=angles_deg)


@pytest.fixture(params=[False, True], ids=["full power", "power control"])
def misaimed(request):
    env = JCSMCEnv(beam="structured", power_control=request.param, extensions=[Misaimed()])
    observation, _ = env.reset(seed=0)
    return env, observation


def test_a_changed_estimate_leaves_the_truth_alone(misaimed):
    env, _ = misaimed
    assert (env.channels.angles_deg[0], env.estimate.angles_deg[0]) == (10, 14)


def test_an_extension_observes_the_changed_estimate(misaimed):
    _, observation = misaimed
    assert observation[-1] == 4


def test_an_action_is_mapped_on_the_changed_estimate_and_applied_to_the_truth(misaimed):
    env, _ = misaimed
    action = np.zeros(env.action_space.shape)
    action[4] = -1  # the least power
    decision = env.decode(action)
    believed = simulate(env.scenario, env.estimate, decision)
    real = simulate(env.scenario, env.channels, decision)
    *_, info = env.step(action)
    assert believed.sensing_sinr_db == pytest.approx(30)
    assert info["sensing_sinr_db"] == pytest.approx(real.sensing_sinr_db)
    assert abs(real.sensing_sinr_db - 30) > 0.1


def test_a_baseline_sees_the_changed_estimate_and_the_reference_the_truth():
    row = agents.evaluate(["optimum"], extensions=[Misaimed()], n_slots=10, workers=1).table().iloc[0]
    assert row["miss_rate"] > 0.5
    assert row["score"] < 0.5


def test_an_estimate_may_not_change_the_budget():
    def richer(channels):
        return replace(channels, budget_w=np.full(len(channels), 0.5))

    with pytest.raises(InputError, match="change_estimate changed budget_w"):
        JCSMCEnv(extensions=[extension_with(change_estimate=richer)])


def test_an_estimate_may_not_draw():
    class Noisy(Extension):
        def reset(self, scenario, n_envs, rng):
            self.rng = rng

        def change_estimate(self, channels):
            return replace(channels, cloud=channels.cloud * self.rng.random())

    with pytest.raises(InputError, match="change_estimate drew random numbers; draw them in reset or update"):
        JCSMCEnv(extensions=[Noisy()])


class Trace(Extension):
    """It replays tasks. The array has the axes (slot, field, user)."""

    def __init__(self, tasks):
        self.tasks = tasks

    def reset(self, scenario, n_envs, rng):
        self.slot = 0

    def change_arrivals(self, arrivals):
        for name, values in zip(("size_mbit", "cycles_per_bit", "deadline_slots"), self.tasks[self.slot], strict=True):
            arrivals[name][:] = values
        self.slot += 1


def random_trace(n_slots):
    rng = np.random.default_rng(5)
    sizes_mbit = rng.uniform(0.01, 2, (n_slots, 6)) * (rng.random((n_slots, 6)) < 0.1)
    return np.stack([sizes_mbit, rng.uniform(1, 2000, (n_slots, 6)), rng.integers(1, 21, (n_slots, 6))], axis=1)


def test_a_replayed_trace_arrives_exactly():
    trace = random_trace(60)
    env = JCSMCEnv(Scenario.load("deadlines", **{"tasks.queue_length": 20}), tasks=True, extensions=[Trace(trace)])
    env.reset(seed=0)
    rng = np.random.default_rng(0)
    for tasks in trace:
        *_, info = env.step(eager_actions(rng, 1, 6)[0])
        after = env.channels
        is_new = after.task_age_slots == 1
        found = [
            (values * is_new).sum(1) for values in (after.task_mbit, after.task_cycles_per_bit, after.task_slots_left)
        ]
        np.testing.assert_array_equal(found, tasks * (tasks[0] > 0))
        np.testing.assert_array_equal(info["arrived_mbit"], tasks[0])


def test_an_evaluation_counts_a_traces_arrivals():
    trace = random_trace(100)
    comparison = agents.evaluate(["edf"], "deadlines", extensions=[Trace(trace)], n_slots=300, workers=1)
    np.testing.assert_allclose(comparison.slots()["arrived_mbit"], trace[20:, 0].sum())


def test_arrivals_that_are_left_alone_change_nothing():
    untouched = episode(TASKS, 3, extensions=[extension_with(change_arrivals=lambda arrivals: None)])
    np.testing.assert_equal(untouched, episode(TASKS, 3))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("size_mbit", -1, "or 0 for no task"),
        ("cycles_per_bit", 0, "expected 0.001 to"),
        ("deadline_slots", 21, "raise the scenario's tasks.deadline_range_slots"),
        ("deadline_slots", 6.5, "whole numbers"),
    ],
)
def test_wrong_arrivals_are_refused(name, value, message):
    def wrong(arrivals):
        arrivals["size_mbit"][:] = 0.5
        arrivals[name][:] = value

    with pytest.raises(InputError, match=f"Mine.change_arrivals set arrivals.'{name}'.*{message}"):
        JCSMCEnv("deadlines", tasks=True, extensions=[extension_with(change_arrivals=wrong)])


@pytest.mark.parametrize("queues", [False, True])
def test_arrivals_are_refused_without_tasks(queues):
    with pytest.raises(InputError, match="change_arrivals sets tasks with deadlines, but this env has none"):
        JCSMCEnv(queues=queues, extensions=[Trace(random_trace(5))])
