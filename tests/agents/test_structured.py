"""The structured beam and observation, and the policy that all users share."""

import pickle
import warnings
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from support import IDS, STRUCTURED, random_scenario, started, tiny_training

import agents
import baselines
import baselines.experiments.paper
from agents.agent import untrained_agent
from agents.policies.shared import MixedDistribution
from agents.training.grouped_envs import GroupBuffer
from jcsmc_gym import InputError, simulate
from jcsmc_gym.beamforming.feasibility import is_feasible
from jcsmc_gym.envs.observations.structured import SLOT_ENTRIES, SLOT_EXTRAS, USER_ENTRIES, USER_EXTRAS
from jcsmc_gym.physics import reference
from jcsmc_gym.physics.computing import leave_to_cloud
from jcsmc_gym.slot_batches import to_slot_batch

N_BEAM_ENTRIES = 5
ON_ALL_IDS = pytest.mark.parametrize("env_id", IDS)
WITH_EITHER_CSI = pytest.mark.parametrize("preset", ["paper", "imperfect-csi"])


def sensing_sinr_db(scenario, channels, beam):
    sensing_sinr = reference.sinrs(scenario, channels, beam)[1]
    return 10 * np.log10(sensing_sinr)


@ON_ALL_IDS
@WITH_EITHER_CSI
def test_the_action_has_a_margin_with_imperfect_csi_and_a_cpu_limit_with_queues(env_id, preset):
    env, _ = started(env_id, scenario=preset)
    n_entries = N_BEAM_ENTRIES + env.scenario.n_users
    if preset == "imperfect-csi":
        n_entries += 1
    if "Queue" in env_id:
        n_entries += 1
    assert env.action_space.shape == (n_entries,)


@ON_ALL_IDS
@WITH_EITHER_CSI
def test_the_structured_options_pass_gymnasiums_checks(env_id, preset):
    env, _ = started(env_id, scenario=preset)
    check_env(env, skip_render_check=True)


@ON_ALL_IDS
@WITH_EITHER_CSI
def test_a_batch_has_the_structured_observation_of_a_single_env(env_id, preset):
    _, expected = started(env_id, seed=0, scenario=preset)
    observations, _ = gym.make_vec(env_id, 2, scenario=preset, **STRUCTURED).reset(seed=[0, 1])
    np.testing.assert_allclose(observations[0], expected, atol=1e-5)


@ON_ALL_IDS
@WITH_EITHER_CSI
def test_a_structured_action_with_nan_is_refused(env_id, preset):
    env, _ = started(env_id, scenario=preset)
    with pytest.raises(InputError, match="NaN"):
        env.step(np.full(env.action_space.shape, np.nan))


@pytest.mark.filterwarnings("ignore:No beam meets")
@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_any_action_meets_the_threshold_wherever_some_beam_can(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng)
    env, observation = started(IDS[seed % 2], seed, scenario=scenario)
    assert abs(observation).max() <= 12
    channels = env.channels
    some_beam_can = is_feasible(to_slot_batch(scenario, channels))
    for action in rng.uniform(-1.2, 1.2, (5, *env.action_space.shape)):
        beam = env.decode(action).beam
        assert np.vdot(beam, beam).real <= scenario.bs_power_w * (1 + 1e-9)
        meets_threshold = sensing_sinr_db(scenario, channels, beam) >= scenario.min_sensing_sinr_db - 1e-3
        assert meets_threshold == some_beam_can


@pytest.mark.parametrize(("margin_entry", "margin_db"), [(-1, 0), (0, 2), (0.5, 4.5)])
def test_the_least_power_sits_on_the_threshold_and_the_margin_lifts_it(margin_entry, margin_db):
    env, _ = started(scenario="imperfect-csi")
    beam = env.decode([-0.5, -0.5, 0, -0.5, -1, margin_entry, 0, 0, 0]).beam
    assert sensing_sinr_db(env.scenario, env.estimate, beam) == pytest.approx(30 + margin_db)


def test_a_direction_that_cannot_meet_the_threshold_is_turned_until_the_cpu_has_power_too():
    env, _ = started(scenario={"min_sensing_sinr_db": 37, "clutter_angles_deg": []})

    def outcome_at(power_entry):
        return simulate(env.scenario, env.channels, env.decode([0, -1, 0, 1, power_entry, 0, 0, 0]))

    aimed_at_target_w = 10**3.7 * env.scenario.noise_w / abs(8 * env.channels.echo_gain[0]) ** 2
    least = outcome_at(-1)
    assert least.beam_power_w == pytest.approx((aimed_at_target_w + 1) / 2)
    assert 37 <= least.sensing_sinr_db < 37.01
    assert least.cpu_power_w > 0
    assert outcome_at(1).beam_power_w == pytest.approx(1)


BALANCED_ACTION = [0, 0, 0, 0, -1, 0, 0, 0]


def test_each_users_entry_runs_from_the_cloud_through_the_balance_to_the_base_station():
    env, _ = started()
    decision = env.decode([0, 0, 0, 0, -1, -1, 0, 1])
    balanced = env.decode(BALANCED_ACTION)
    np.testing.assert_allclose(decision.bs_share, [0, balanced.bs_share[1], 1], atol=1e-12)


def test_at_the_balance_the_base_station_computes_its_shares_with_the_whole_budget():
    env, _ = started()
    balanced = env.decode(BALANCED_ACTION)
    outcome = simulate(env.scenario, env.channels, balanced)
    np.testing.assert_allclose(outcome.bs_rate_mbps, balanced.bs_share * outcome.uplink_rate_mbps)
    assert outcome.beam_power_w + outcome.cpu_power_w == pytest.approx(1)


def test_with_binary_offloading_a_positive_entry_chooses_the_base_station():
    env, _ = started(IDS[1])
    assert env.decode([0, 0, 0, 0, 0, -0.1, 0, 0.1]).bs_share.tolist() == [0, 0, 1]


@given(st.lists(st.tuples(st.floats(0, 100), st.floats(0, 1)), min_size=1, max_size=6), st.floats(0, 400))
def test_a_thrifty_cpu_leaves_the_cloud_what_it_can_carry(users, link_mbps):
    sent_mbps, bs_shares = np.transpose(users)
    before_mbps = sent_mbps * bs_shares
    after_mbps = before_mbps.copy()
    leave_to_cloud(sent_mbps, link_mbps, after_mbps)
    beyond_link_mbps = sent_mbps.sum() - link_mbps
    assert after_mbps.sum() == pytest.approx(np.clip(beyond_link_mbps, 0, before_mbps.sum()), abs=1e-9)
    np.testing.assert_allclose(after_mbps, np.minimum(before_mbps, after_mbps.max()))


@pytest.mark.parametrize("env_id", IDS[:3])
def test_encode_finds_a_structured_decision_again(env_id):
    env, _ = started(env_id, scenario="imperfect-csi")
    env.step(np.zeros(env.action_space.shape))
    decision = env.decode(np.random.default_rng(1).uniform(-0.6, 0.2, env.action_space.shape))
    again = env.decode(env.encode(decision))
    beam_power_w = np.vdot(decision.beam, decision.beam).real
    assert abs(np.vdot(again.beam, decision.beam)) == pytest.approx(beam_power_w, rel=1e-3)
    np.testing.assert_allclose(again.bs_share, decision.bs_share, atol=1e-5)
    if decision.cpu_limit_w is None:
        assert again.cpu_limit_w is None
    else:
        assert again.cpu_limit_w == pytest.approx(decision.cpu_limit_w, rel=1e-5)


def test_a_baseline_plays_the_nearest_structured_action_and_says_so():
    env, observation = started(observation="full")
    with pytest.warns(UserWarning, match="nearest"):
        policy = baselines.make_policy("optimum", env)
    best_mbps = baselines.solve("optimum", env.scenario, env.channels).outcome.rate_mbps
    action, _ = policy.predict(observation)
    *_, info = env.step(action)
    assert info["sensing_ok"]
    assert 0.98 * best_mbps < info["rate_mbps"] <= best_mbps + 1e-3


def test_the_observation_is_free_of_scale():
    scaled_scenario = {
        "bs_power_dbm": 50,
        "user_power_dbm": 35,
        "noise_dbm": -60,
        "bandwidth_mhz": 60,
        "weights": 7,
        "kappa": 1e-32 * 100 / 8,
    }
    _, scaled = started(scenario=scaled_scenario)
    _, usual = started()
    np.testing.assert_allclose(scaled, usual, atol=1e-4)


@pytest.mark.parametrize("preset", ["paper", "large-array"])
def test_the_size_of_the_observation_does_not_depend_on_the_antennas(preset):
    _, observation = started(scenario=preset)
    assert observation.shape == (SLOT_ENTRIES + 3 * USER_ENTRIES,)


def slot_and_users(observation):
    return observation[:SLOT_ENTRIES], observation[SLOT_ENTRIES:].reshape(-1, USER_ENTRIES)


def test_the_entries_for_what_the_paper_lacks_are_zero_in_its_scenario():
    _, observation = started()
    slot, users = slot_and_users(observation)
    assert not slot[SLOT_EXTRAS].any()
    assert not users[:, USER_EXTRAS].any()


@pytest.fixture(scope="module")
def shared_agent():
    """An agent with random weights in its last layers too, so that every output depends on the input."""
    agent = untrained_agent(agents.TrainConfig.load(tiny_training(env=STRUCTURED, policy="shared")))
    torch.manual_seed(0)
    for weights in agent.model.policy.actor.parameters():
        weights.data += 0.1 * torch.randn_like(weights)
    return agent


def test_the_shared_policy_treats_users_alike(shared_agent):
    _, observation = started()
    slot, users = slot_and_users(observation)
    action, _ = shared_agent.predict(observation)
    assert len(set(action)) == 8
    for_reversed_users, _ = shared_agent.predict(np.append(slot, users[::-1]))
    expected = np.append(action[:N_BEAM_ENTRIES], action[N_BEAM_ENTRIES:][::-1])
    np.testing.assert_allclose(for_reversed_users, expected, atol=1e-6)


def test_the_shared_policy_ignores_padding(shared_agent):
    _, observation = started()
    action, _ = shared_agent.predict(observation)
    for_padded, _ = shared_agent.predict(np.append(observation, np.zeros(3 * USER_ENTRIES)))
    np.testing.assert_allclose(for_padded[: len(action)], action, atol=1e-6)


@pytest.fixture(scope="module")
def batch_with_repeats():
    _, first = started(seed=0)
    _, second = started(seed=1)
    return np.array([first, first, second, first])


def test_the_shared_actor_in_numpy_acts_as_the_model(shared_agent, batch_with_repeats):
    expected, _ = shared_agent.model.predict(batch_with_repeats, deterministic=True)
    np.testing.assert_allclose(shared_agent.predict(batch_with_repeats)[0], expected, atol=1e-5)


def test_the_shared_actor_survives_pickling(shared_agent, batch_with_repeats):
    actor = pickle.loads(pickle.dumps(shared_agent._shared))
    expected, _ = shared_agent.model.predict(batch_with_repeats, deterministic=True)
    np.testing.assert_allclose(actor(batch_with_repeats), expected, atol=1e-5)


BEAM = slice(0, N_BEAM_ENTRIES)
PRESENT_USERS = slice(N_BEAM_ENTRIES, N_BEAM_ENTRIES + 3)


class Sampled(NamedTuple):
    """The shared policy's distribution for three users and an absent one, and its parts as torch's own classes."""

    distribution: MixedDistribution
    actions: torch.Tensor
    beam: torch.distributions.Normal
    tiers: torch.distributions.Bernoulli


@pytest.fixture(scope="module")
def sampled():
    config = tiny_training(env=STRUCTURED | {"offloading": "binary"}, policy="shared", scenario={"n_users": 4})
    policy = untrained_agent(agents.TrainConfig.load(config)).model.policy
    torch.manual_seed(0)
    torch.nn.init.normal_(policy.actor.user_out.weight)
    _, observation = started(IDS[1])
    padded = torch.tensor(np.append(observation, np.zeros(USER_ENTRIES)))
    distribution = policy.get_distribution(padded.repeat(4000, 1))
    mean = distribution.mode()
    beam = torch.distributions.Normal(mean[:, BEAM], 0.3)
    tiers = torch.distributions.Bernoulli(logits=mean[:, PRESENT_USERS])
    return Sampled(distribution, distribution.sample(), beam, tiers)


def test_the_shared_log_probability_is_torchs_own_for_the_users_that_are_there(sampled):
    at_bs = (sampled.actions[:, PRESENT_USERS] + 1) / 2
    expected = sampled.beam.log_prob(sampled.actions[:, BEAM]).sum(1) + sampled.tiers.log_prob(at_bs).sum(1)
    torch.testing.assert_close(sampled.distribution.log_prob(sampled.actions), expected)


def test_the_shared_entropy_is_torchs_own_for_the_users_that_are_there(sampled):
    expected = sampled.beam.entropy().sum(1) + sampled.tiers.entropy().sum(1)
    torch.testing.assert_close(sampled.distribution.entropy(), expected)


def test_the_shared_policy_samples_each_tier_with_its_probability(sampled):
    share_at_bs = (sampled.actions[:, PRESENT_USERS] > 0).float().mean(0)
    torch.testing.assert_close(share_at_bs, sampled.tiers.probs[0], atol=0.03, rtol=0)


@pytest.fixture
def minibatches_of_groups():
    """Two steps of two groups of three envs. The observation is the slot's number."""
    buffer = GroupBuffer(2, gym.spaces.Box(0, 99, (1,)), gym.spaces.Box(0, 1, (1,)), n_envs=6, group_size=3)
    for step in range(2):
        slots = np.repeat([0, 1], 3) + 2 * step
        rewards = 10 * slots + np.tile([0, 1, 5], 2)
        buffer.add(slots[:, None], np.zeros((6, 1)), rewards, np.zeros(6), torch.zeros(6), torch.zeros(6))
    buffer.compute_returns_and_advantage(None, None)
    return list(buffer.get(3))


def test_a_group_stays_together_in_a_minibatch(minibatches_of_groups):
    slots = sorted(batch.observations.flatten().tolist() for batch in minibatches_of_groups)
    assert slots == [[0, 0, 0], [1, 1, 1], [2, 2, 2], [3, 3, 3]]


def test_an_action_is_judged_against_its_group(minibatches_of_groups):
    assert all(batch.advantages.tolist() == [-2, -1, 3] for batch in minibatches_of_groups)


@pytest.mark.filterwarnings("ignore:No beam meets")  # with two antennas
@pytest.mark.parametrize("name", ["general-partial", "general-binary"])
@pytest.mark.parametrize("scenario", [{"n_users": 1, "n_antennas": 2}, {"n_users": 11}, "imperfect-csi", "bursty"])
def test_the_general_agents_play_any_scenario(name, scenario):
    agent = agents.load(name)
    with pytest.warns(UserWarning, match="outside its training family"):
        env = agent.make_env(scenario=scenario)
    with pytest.warns(UserWarning, match="outside its training family"):
        model_for_env = agents.load(name, env).model
    assert ("Queue" in env.spec.id) == (scenario == "bursty")

    observation, _ = env.reset(seed=0)
    action, _ = agent.predict(observation)
    sampled_action, _ = agent.predict(observation, deterministic=False)
    assert env.action_space.contains(action)
    assert env.action_space.contains(sampled_action)
    np.testing.assert_allclose(model_for_env.predict(observation, deterministic=True)[0], action, atol=1e-4)


@pytest.mark.parametrize(("name", "least"), [("general-partial", 0.994), ("general-binary", 0.989)])
def test_the_general_agents_hold_their_scores_on_the_family_and_never_miss(name, least):
    comparison = agents.evaluate([name, "heuristic"], family="wide", n_slots=120, seed=5, workers=1)
    row = comparison.table().loc[name]
    assert row["score"] > least
    assert row["miss_rate"] == 0
    assert row["score"] - row["score_low"] < 0.005
    assert comparison.difference(name, "heuristic")["rate_mbps"] > 0


@pytest.mark.parametrize(("preset", "key"), [("imperfect-csi", "rate_share"), ("bursty", "reward_share")])
def test_the_structured_agents_beat_the_subspace_ones_on_their_presets(preset, key):
    structured = f"structured-{preset}"
    subspace = f"ppo-{preset}"
    comparison = agents.evaluate([structured, subspace], n_slots=400, workers=1)
    assert comparison.difference(structured, subspace)[key] > 0


def test_agents_are_drawn_on_the_papers_figures_from_its_own_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "baselines.experiments.paper._SCHEMES",
        {"optimum, partial": baselines.experiments.paper._Scheme("optimum", "partial")},
    )
    policies = {"agent": agents.load("general-partial"), "same": "optimum"}
    with warnings.catch_warnings(action="error"):
        table = baselines.reproduce(tmp_path, "rate-vs-users", draws=3, policies=policies, workers=1)["rate-vs-users"]
    means = table.pivot(index=["panel", "x"], columns="series", values="mean").dropna()
    np.testing.assert_allclose(means["same"], means["optimum, partial"])
    assert (means["agent"] / means["same"]).between(0.95, 1.0001).all()
