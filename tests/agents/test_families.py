"""Families of scenarios: drawing them, training on them and comparing on them."""

import json

import numpy as np
import pytest
from support import tiny_training

import agents
from agents.agent import untrained_agent
from agents.training.learner_env import LearnerEnv
from baselines.evaluation.results.caption import caption
from jcsmc_gym import Channels, Family, InputError, JCSMCEnv, Scenario
from jcsmc_gym.slot_batches import to_channels

SHARED = {"env": {"beam": "structured", "observation": "structured"}, "policy": "shared"}


def test_the_wide_family_is_as_defined():
    rng, family = np.random.default_rng(0), Family.load("wide")
    members = [family.draw(Scenario(), rng) for _ in range(400)]
    assert {each.n_users for each in members} == set(range(2, 9))
    assert {each.n_antennas for each in members} == {4, 8, 16, 32, 64}
    assert {each.weight_range for each in members} == {None, (0.5, 1.5)}
    assert {each.n_users < each.n_antennas - 1 for each in members if each.access == "sdma"} == {True}
    for each in members:
        left, right, far_left, far_right = each.clutter_angles_deg
        assert 24 <= each.bs_power_dbm <= 42
        assert abs(each.target_angle_deg) <= 20
        assert all(8 <= apart <= 35 for apart in (each.target_angle_deg - left, right - each.target_angle_deg))
        assert all(45 <= angle <= 75 for angle in (-far_left, far_right))
        under_db = each.bs_power_dbm - 10 + 20 * np.log10(each.n_antennas) - each.min_sensing_sinr_db
        assert each.min_sensing_sinr_db <= 40
        assert 4 <= under_db <= (np.inf if each.min_sensing_sinr_db == 40 else 16)


def test_ranges_and_lists_may_stand_anywhere_and_survive_a_file():
    family = Family(n_users=(2, 4), weights=[{"range": [1, 2]}], queue={"arrival_mbps": ["10", 20]}, noise_dbm=-70)
    again = Family(**json.loads(family.model_dump_json()))
    assert again == family
    assert hash(again) == hash(family)
    members = [
        family.draw(Scenario.load("bursty", **{"queue.drop_cost": 3}), rng)
        for rng in np.random.default_rng(0).spawn(30)
    ]
    assert {(each.n_users, each.queue.arrival_mbps) for each in members} == {(2, 10), (2, 20), (4, 10), (4, 20)}
    assert {(each.queue.drop_cost, each.noise_dbm) for each in members} == {(3, -70)}
    assert len({each.weights for each in members}) == 30


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"family": {"n_user": [2, 3]}}, "did you mean 'n_users'"),
        ({"family": {"n_users": {"range": [2.5, 4]}}}, "range of whole numbers"),
        ({"family": {"n_users": {"low": 2}}}, "range: .low, high"),
        ({"family": {"n_users": []}}, "n_users"),
        ({"family": {"n_users": {"range": [0, 100]}}, **SHARED}, "cannot be: n_users"),
        ({"family": {"n_users": [2, 3]}}, "policy: shared"),
        ({"family": {"n_antennas": [4, 8]}, "env": {}}, "n_antennas is 4"),
        ({"family": "wide", "scenario": "overloaded", **SHARED}, "family.n_antennas"),
        ({"family": "wide", "channels": "a.npz", **SHARED}, "either channels or a family"),
        ({"policy": "shared"}, "structured"),
        ({"group_size": 3}, "multiple"),
        ({"group_size": 4, "scenario": "bursty"}, "no queues"),
    ],
)
def test_a_config_that_cannot_work_is_refused_at_once(changes, message):
    with pytest.raises(InputError, match=message):
        agents.TrainConfig.load(tiny_training(**changes))


def test_each_env_of_a_mixture_gets_the_reward_of_its_own_slot_and_entries():
    family = {"n_users": [1, 3], "csi_error_variance": [0, 0.01], "bs_power_dbm": {"range": [30, 36]}}
    config = agents.TrainConfig.load(tiny_training(family=family, n_envs=128, group_size=2, reward_gain=1, **SHARED))
    env = LearnerEnv(config, None, 0.0)
    env.seed(0)
    observations, actions = env.reset(), np.random.default_rng(0).uniform(-1, 1, (128, 9))
    np.testing.assert_array_equal(observations[::2], observations[1::2])
    engines = [part.engine.engine for part in env.batch_engine.parts]
    scenarios = [each.actions._scenario for each in engines]
    assert len({(each.n_users, each.csi_error_variance) for each in scenarios}) > 2
    expected = []
    for row, action in enumerate(actions):
        engine, scenario, index = engines[row // 16], scenarios[row // 16], row % 16 // 2
        single = JCSMCEnv(scenario, **SHARED["env"])
        slots = {"channels": to_channels(engine.now.truth)[index], "estimate": to_channels(engine.now.estimate)[index]}
        shown = single.reset(options=slots)[0]
        np.testing.assert_allclose(observations[row], np.pad(shown, (0, observations.shape[1] - len(shown))), atol=1e-5)
        own = np.delete(action, [] if scenario.csi_error_variance else 5)[: single.action_space.shape[0]]
        expected.append(single.step(own)[1])
    np.testing.assert_allclose(env.step(actions)[1], expected, atol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"family": {"n_users": [2, 4], "access": ["noma", "sdma"]}, "group_size": 2, "n_envs": 32, **SHARED},
        {"family": {"n_users": [1, 2], "queue": {"arrival_mbps": [50, 100]}}, "twin_envs": True, **SHARED},
        {"family": {"bs_power_dbm": {"range": [30, 36]}}, "algorithm": "sac"},
    ],
)
def test_a_run_on_a_family_is_scored_on_it_unless_a_scenario_is_named(tmp_path, changes):
    run = agents.train(tiny_training(**changes), tmp_path / "run", workers=1)
    agents.evaluate([run, "heuristic"], n_slots=6, workers=1).save(tmp_path / "out")
    comparison = agents.Comparison.load(tmp_path / "out")
    assert next(iter(changes["family"])) in caption(comparison)
    assert ("delay_ms" in comparison.table()) == ("queue" in changes["family"])
    assert "of the family" not in caption(agents.evaluate([run], "paper", n_slots=2, workers=1))


def test_set_changes_the_family_that_is_named(jcsmc, tmp_path):
    arguments = ("--family", "wide", "--set", "n_users=1", "--slots", 4, "--workers", 1, "--out", "out")
    assert jcsmc("evaluate", "heuristic", *arguments)[0] == 0
    assert json.loads((tmp_path / "out" / "results.json").read_text())["family"]["n_users"] == 1
    with pytest.raises(InputError, match="either channels or a family"):
        agents.evaluate(["heuristic"], family="wide", channels=Channels.draw(Scenario(), 3))


def test_where_one_scenario_is_needed_it_keeps_what_the_family_fixes():
    def agent_of(**family):
        return untrained_agent(agents.TrainConfig.load(tiny_training(family=family)))

    agent = agent_of(access="sdma", bs_power_dbm=[28, 36], weight_range=[1, 2])
    assert agent.make_env().unwrapped.scenario == Scenario(access="sdma")
    assert agents.evaluate([agent], channels=Channels.draw(Scenario(), 2), workers=1).scenario.access == "sdma"
    with pytest.raises(InputError, match="trained on different ones"):
        agents.evaluate({"a": agent, "b": agent_of(bs_power_dbm=[20, 30])})
    with pytest.raises(InputError, match="the family sets it"):
        agents.TrainConfig.load("general-partial", **{"scenario.n_users": 3})
