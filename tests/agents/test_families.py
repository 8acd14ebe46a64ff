"""Families of scenarios: drawing them, training on them and comparing on them."""

import json
from typing import NamedTuple

import numpy as np
import pytest
from support import tiny_training

import agents
from agents.agent import untrained_agent
from agents.training.learner_env import LearnerEnv
from jcsmc_gym import Channels, Family, InputError, JCSMCEnv, Scenario
from jcsmc_gym.slot_batches import to_channels

SHARED = {"env": {"beam": "structured", "observation": "structured"}, "policy": "shared"}


@pytest.fixture(scope="module")
def wide_scenarios():
    rng = np.random.default_rng(0)
    family = Family.load("wide")
    return [family.draw(Scenario(), rng) for _ in range(400)]


def test_the_wide_family_takes_each_of_its_choices(wide_scenarios):
    assert {each.n_users for each in wide_scenarios} == set(range(2, 9))
    assert {each.n_antennas for each in wide_scenarios} == {4, 8, 16, 32, 64}
    assert {each.weight_range for each in wide_scenarios} == {None, (0.5, 1.5)}


def test_the_wide_family_has_sdma_only_with_spare_antennas(wide_scenarios):
    with_sdma = [each for each in wide_scenarios if each.access == "sdma"]
    assert with_sdma
    assert all(each.n_users < each.n_antennas - 1 for each in with_sdma)


def test_the_wide_family_has_clutter_beside_the_target_and_far_from_it(wide_scenarios):
    for scenario in wide_scenarios:
        left_deg, right_deg, far_left_deg, far_right_deg = scenario.clutter_angles_deg
        assert abs(scenario.target_angle_deg) <= 20
        assert 8 <= scenario.target_angle_deg - left_deg <= 35
        assert 8 <= right_deg - scenario.target_angle_deg <= 35
        assert -75 <= far_left_deg <= -45
        assert 45 <= far_right_deg <= 75


def test_the_wide_family_has_thresholds_that_its_powers_can_meet(wide_scenarios):
    for scenario in wide_scenarios:
        best_sinr_db = scenario.bs_power_dbm - 10 + 20 * np.log10(scenario.n_antennas)
        headroom_db = best_sinr_db - scenario.min_sensing_sinr_db
        assert 24 <= scenario.bs_power_dbm <= 42
        assert scenario.min_sensing_sinr_db <= 40
        assert headroom_db >= 4
        if scenario.min_sensing_sinr_db < 40:
            assert headroom_db <= 16


@pytest.fixture
def nested_family():
    return Family(n_users=(2, 4), weights=[{"range": [1, 2]}], queue={"arrival_mbps": ["10", 20]}, noise_dbm=-70)


def test_a_family_survives_a_file(nested_family):
    again = Family(**json.loads(nested_family.model_dump_json()))
    assert again == nested_family
    assert hash(again) == hash(nested_family)


def test_ranges_and_lists_may_stand_anywhere(nested_family):
    base = Scenario.load("bursty", **{"queue.drop_cost": 3})
    scenarios = [nested_family.draw(base, rng) for rng in np.random.default_rng(0).spawn(30)]
    assert {(each.n_users, each.queue.arrival_mbps) for each in scenarios} == {(2, 10), (2, 20), (4, 10), (4, 20)}
    assert {(each.queue.drop_cost, each.noise_dbm) for each in scenarios} == {(3, -70)}
    assert len({each.weights for each in scenarios}) == 30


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


class Mixture(NamedTuple):
    """One step of a batch of many scenarios, and the same step in a single env for each of its rows."""

    scenarios: list[Scenario]
    observations: np.ndarray
    rewards: np.ndarray
    single_observations: list[np.ndarray]
    single_rewards: list[float]


@pytest.fixture(scope="module")
def mixture():
    group_size = 2
    margin_column = 5
    family = {"n_users": [1, 3], "csi_error_variance": [0, 0.01], "bs_power_dbm": {"range": [30, 36]}}
    config = tiny_training(family=family, n_envs=128, group_size=group_size, reward_gain=1, **SHARED)
    envs = LearnerEnv(agents.TrainConfig.load(config), None, 0.0)
    envs.seed(0)
    observations = envs.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (128, 9))

    scenarios = []
    single_observations = []
    single_rewards = []
    for part in envs.batch_engine.parts:
        now = part.engine.engine.now
        scenario = now.truth.scenario
        scenarios.append(scenario)
        for row, action in enumerate(actions[part.rows]):
            group = row // group_size
            slot = {"channels": to_channels(now.truth)[group], "estimate": to_channels(now.estimate)[group]}
            single = JCSMCEnv(scenario, **SHARED["env"])
            single_observations.append(single.reset(options=slot)[0])
            if not scenario.csi_error_variance:
                action = np.delete(action, margin_column)
            single_rewards.append(single.step(action[: single.action_space.shape[0]])[1])
    return Mixture(scenarios, observations, envs.step(actions)[1], single_observations, single_rewards)


def test_a_batch_mixes_scenarios_of_different_spaces(mixture):
    assert len({(each.n_users, each.csi_error_variance) for each in mixture.scenarios}) > 2


def test_the_envs_of_a_group_in_a_mixture_see_the_same(mixture):
    np.testing.assert_array_equal(mixture.observations[::2], mixture.observations[1::2])


def test_each_env_of_a_mixture_sees_its_own_slot_padded_with_zeros(mixture):
    for observation, single in zip(mixture.observations, mixture.single_observations, strict=True):
        padded = np.pad(single, (0, len(observation) - len(single)))
        np.testing.assert_allclose(observation, padded, atol=1e-5)


def test_each_env_of_a_mixture_gets_the_reward_of_its_own_slot_and_entries(mixture):
    np.testing.assert_allclose(mixture.rewards, mixture.single_rewards, atol=1e-6)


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
    with pytest.warns(UserWarning, match="evaluated on random scenarios of that family"):
        agents.evaluate([run, "heuristic"], n_slots=6, workers=1).save(tmp_path / "out")
    on_family = agents.Comparison.load(tmp_path / "out")
    first_field = next(iter(changes["family"]))
    assert first_field in on_family.caption
    assert ("delay_ms" in on_family.table()) == ("queue" in changes["family"])

    on_preset = agents.evaluate([run], "paper", n_slots=2, workers=1)
    assert "of the family" not in on_preset.caption


def test_set_changes_the_family_that_is_named(jcsmc, tmp_path):
    arguments = ("--family", "wide", "--set", "n_users=1", "--slots", 4, "--workers", 1, "--out", "out")
    assert jcsmc("evaluate", "heuristic", *arguments)[0] == 0
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    assert results["family"]["n_users"] == 1


def test_a_family_is_not_evaluated_on_replayed_channels():
    with pytest.raises(InputError, match="either channels or a family"):
        agents.evaluate(["heuristic"], family="wide", channels=Channels.draw(Scenario(), 3))


def agent_of_family(**family):
    return untrained_agent(agents.TrainConfig.load(tiny_training(family=family)))


@pytest.fixture(scope="module")
def sdma_agent():
    return agent_of_family(access="sdma", bs_power_dbm=[28, 36], weight_range=[1, 2])


def test_an_agents_env_keeps_what_its_family_fixes(sdma_agent):
    assert sdma_agent.make_env().unwrapped.scenario == Scenario(access="sdma")


def test_an_evaluation_on_replayed_channels_keeps_what_the_family_fixes(sdma_agent):
    comparison = agents.evaluate([sdma_agent], channels=Channels.draw(Scenario(), 2), workers=1)
    assert comparison.scenario.access == "sdma"


def test_agents_of_different_families_need_a_choice(sdma_agent):
    with pytest.raises(InputError, match="trained on different ones"):
        agents.evaluate({"a": sdma_agent, "b": agent_of_family(bs_power_dbm=[20, 30])})


def test_an_override_that_the_family_would_replace_is_refused():
    with pytest.raises(InputError, match="the family sets it"):
        agents.TrainConfig.load("general-partial", **{"scenario.n_users": 3})
