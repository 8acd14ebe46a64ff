"""Every kind of policy brings the scenario and the options that it was made for, or says that it cannot."""

import io

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from small_models import SMALL, WithLastReward, model_on, rates_of, small_env
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import IDS

import agents
import baselines
from jcsmc_gym import Family, InputError


def test_a_family_that_one_policy_brings_is_announced():
    with pytest.warns(UserWarning, match="general-partial was trained on the family wide, so all policies"):
        comparison = agents.evaluate(["heuristic", "general-partial"], n_slots=2, workers=1)
    assert comparison.family == Family.load("wide")
    assert "The family is the one that general-partial was trained on." in comparison.caption


def test_a_given_scenario_replaces_the_family_of_a_policy():
    comparison = agents.evaluate(["heuristic", "general-partial"], "paper", n_slots=2, workers=1)
    assert comparison.family is None


def test_an_agents_predict_method_counts_as_the_agent():
    agent = agents.load("ppo-partial")
    np.testing.assert_array_equal(rates_of(agent.predict), rates_of("ppo-partial"))


SIZES = {PPO: {"n_steps": 16, "batch_size": 16}, SAC: {"buffer_size": 100}}
ALL_SETTINGS = SMALL | {"offloading": "partial", "scenario": "paper"}


def trained_and_reloaded(algorithm, norm_obs):
    """A model that was trained under `VecNormalize`, and its copy from a file, which has no env."""
    env = VecNormalize(DummyVecEnv([small_env]), norm_obs=norm_obs)
    model = algorithm("MlpPolicy", env, seed=0, **SIZES[algorithm]).learn(16)
    file = io.BytesIO()
    model.save(file)
    return model, algorithm.load(io.BytesIO(file.getvalue()))


@pytest.fixture(scope="module", params=[PPO, SAC])
def normalised_models(request):
    return trained_and_reloaded(request.param, norm_obs=True)


@pytest.fixture(scope="module", params=[PPO, SAC])
def plain_models(request):
    return trained_and_reloaded(request.param, norm_obs=False)


def test_a_reloaded_model_warns_if_its_normaliser_is_missing(normalised_models):
    _, reloaded = normalised_models
    with pytest.warns(UserWarning, match="normalised"):
        rates_of((reloaded, ALL_SETTINGS))


def test_a_reloaded_model_with_its_env_scores_as_before(normalised_models):
    trained, reloaded = normalised_models
    np.testing.assert_allclose(rates_of((reloaded, trained.env)), rates_of(trained))


def test_a_reloaded_model_of_plain_observations_needs_only_its_settings(plain_models):
    trained, reloaded = plain_models
    np.testing.assert_allclose(rates_of((reloaded, ALL_SETTINGS)), rates_of(trained))


def test_a_reloaded_model_warns_that_its_env_is_not_known(plain_models):
    _, reloaded = plain_models
    with pytest.warns(UserWarning, match=r"not known; pass \(policy, env\)"):
        rates_of(reloaded, "paper", offloading="partial")


def test_a_reloaded_model_warns_that_its_scenario_is_not_known(plain_models):
    _, reloaded = plain_models
    with pytest.warns(UserWarning, match="scenario is not known"):
        rates_of((reloaded, SMALL | {"offloading": "partial"}))


def test_envs_in_other_processes_tell_their_scenario_and_hidden_wrappers_warn():
    envs = make_vec_env(
        IDS[1],
        n_envs=1,
        env_kwargs=SMALL | {"scenario": "sdma"},
        wrapper_class=wrappers.NormalizeObservation,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "fork"},
    )
    try:
        with (
            pytest.warns(UserWarning, match="seems to have been trained with normalised"),
            pytest.warns(UserWarning, match="without NormalizeObservation, since wrappers in other processes"),
        ):
            comparison = agents.evaluate([model_on(envs)], n_slots=2, workers=1)
    finally:
        envs.close()
    assert comparison.scenario.access == "sdma"
    assert comparison.table()["offloading"].item() == "binary"


def test_a_baseline_object_brings_its_scenario_its_offloading_and_its_options():
    made = baselines.make_policy("heuristic", gym.make(IDS[1], scenario="close-clutter"), margin_db=0.5)
    expected_mbps = rates_of("heuristic:margin_db=0.5", "close-clutter", offloading="binary")
    np.testing.assert_array_equal(rates_of(made), expected_mbps)


def test_each_seed_brings_its_own_spaces():
    small = model_on(small_env())
    full = model_on(gym.make(IDS[0]))
    np.testing.assert_array_equal(rates_of([small, full]), np.append(rates_of(small), rates_of(full)))


def test_seeds_with_different_offloading_are_refused():
    with pytest.raises(InputError, match="seeds differ in their offloading"):
        rates_of([model_on(small_env()), model_on(small_env(IDS[1]))])


def test_seeds_with_different_scenarios_are_refused():
    with pytest.raises(InputError, match="different ones"):
        rates_of([model_on(small_env()), model_on(small_env(scenario="sdma"))])


def test_queues_and_the_episode_length_come_from_the_env():
    model = model_on(small_env(IDS[2], max_episode_steps=4))
    slots = agents.evaluate([model], n_slots=8, workers=1).slots()
    assert slots["episode"].tolist() == [0, 0, 0, 0, 1, 1, 1, 1]
    assert "backlog_mbit" in slots


def test_a_model_whose_env_had_no_queues_is_evaluated_without_those_of_its_scenario():
    with pytest.warns(UserWarning, match="has no queues.*use JCSMC-Queue-Partial-v0"):
        bursty_env = WithLastReward(small_env(scenario="bursty"))
    paper_env = WithLastReward(small_env())
    np.testing.assert_allclose(rates_of(model_on(bursty_env)), rates_of(model_on(paper_env)))


def test_a_baseline_on_a_wrapped_env_warns_and_is_scored_unwrapped():
    env = wrappers.NormalizeObservation(gym.make(IDS[0]))
    with pytest.warns(UserWarning, match="cannot undo what NormalizeObservation"):
        policy = baselines.make_policy("heuristic", env)
    np.testing.assert_array_equal(rates_of(policy), rates_of("heuristic"))


def test_a_baseline_warns_of_an_observation_that_is_not_its_envs():
    env = wrappers.NormalizeObservation(gym.make(IDS[0]))
    policy = baselines.make_policy("heuristic", env.unwrapped)
    observation, _ = env.reset(seed=0)
    with pytest.warns(UserWarning, match="observation was changed"):
        policy.predict(observation)


def test_a_baseline_accepts_wrappers_that_change_nothing_for_it():
    baselines.make_policy("heuristic", wrappers.RecordEpisodeStatistics(wrappers.ClipAction(gym.make(IDS[0]))))


def test_a_model_that_keeps_its_own_offloading_mode_says_so():
    with pytest.warns(UserWarning, match="made for partial offloading"):
        comparison = agents.evaluate([model_on(small_env())], offloading="binary", n_slots=2, workers=1)
    assert comparison.table()["offloading"].item() == "partial"
