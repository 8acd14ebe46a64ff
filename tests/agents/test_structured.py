"""The structured beam and observation, and the policy that all users share."""

import pickle
import warnings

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
from agents.training.grouped_envs import GroupBuffer
from jcsmc_gym import InputError, simulate
from jcsmc_gym.beamforming.feasibility import is_feasible
from jcsmc_gym.envs.observations.structured import SLOT_ENTRIES, SLOT_EXTRAS, USER_ENTRIES, USER_EXTRAS
from jcsmc_gym.physics import reference
from jcsmc_gym.physics.computing import leave_to_cloud
from jcsmc_gym.slot_batches import to_slot_batch


def shared_agent(**changes):
    """With random weights in its last layers too, so that every output depends on the input."""
    agent = untrained_agent(agents.TrainConfig.load(tiny_training(env=STRUCTURED, policy="shared", **changes)))
    torch.manual_seed(0)
    for weights in agent.model.policy.actor.parameters():
        weights.data += 0.1 * torch.randn_like(weights)
    return agent


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("preset", ["paper", "imperfect-csi"])
def test_all_ids_take_the_structured_options(env_id, preset):
    env = started(env_id, scenario=preset)[0]
    assert env.action_space.shape == (5 + (preset != "paper") + 3 + ("Queue" in env_id),)
    check_env(env, skip_render_check=True)
    batch = gym.make_vec(env_id, 2, scenario=preset, **STRUCTURED)
    np.testing.assert_allclose(batch.reset(seed=[0, 1])[0][0], env.reset(seed=0)[0], atol=1e-5)
    with pytest.raises(InputError, match="NaN"):
        env.step(np.full(env.action_space.shape, np.nan))


@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_any_action_meets_the_floor_wherever_some_beam_can(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng)
    env, observation = started(IDS[seed % 2], seed, scenario=scenario)
    assert abs(observation).max() <= 12
    channels = env.channels
    for action in rng.uniform(-1.2, 1.2, (5, *env.action_space.shape)):
        beam = env.decode(action).beam
        assert np.vdot(beam, beam).real <= scenario.bs_power_w * (1 + 1e-9)
        sinr_db = 10 * np.log10(reference.sinrs(scenario, channels, beam)[1])
        assert (sinr_db >= scenario.min_sensing_sinr_db - 1e-3) == is_feasible(to_slot_batch(scenario, channels))


def test_the_least_power_sits_on_the_floor_and_the_margin_lifts_it():
    env = started(scenario="imperfect-csi")[0]
    for level, margin_db in ((-1, 0), (0, 2), (0.5, 4.5)):
        beam = env.decode([-0.5, -0.5, 0, -0.5, -1, level, 0, 0, 0]).beam
        assert 10 * np.log10(reference.sinrs(env.scenario, env.estimate, beam)[1]) == pytest.approx(30 + margin_db)


def test_a_direction_that_cannot_meet_the_floor_is_turned_until_the_cpu_has_power_too():
    env = started(scenario={"min_sensing_sinr_db": 37, "clutter_angles_deg": []})[0]
    aimed_w = 10**3.7 * env.scenario.noise_w / abs(8 * env.channels.echo_gain[0]) ** 2
    least, most = (simulate(env.scenario, env.channels, env.decode([0, -1, 0, 1, a, 0, 0, 0])) for a in (-1, 1))
    assert least.beam_power_w == pytest.approx((aimed_w + 1) / 2)
    assert 37 <= least.sensing_sinr_db < 37.01
    assert least.cpu_power_w > 0
    assert most.beam_power_w == pytest.approx(1)


def test_each_users_entry_runs_from_the_cloud_through_the_balance_to_the_base_station():
    env = started()[0]
    decision = env.decode([0, 0, 0, 0, -1, -1, 0, 1])
    balanced = env.decode([0, 0, 0, 0, -1, 0, 0, 0])
    np.testing.assert_allclose(decision.bs_share, [0, balanced.bs_share[1], 1], atol=1e-12)
    outcome = simulate(env.scenario, env.channels, balanced)
    np.testing.assert_allclose(outcome.bs_rate_mbps, balanced.bs_share * outcome.uplink_rate_mbps)
    assert outcome.beam_power_w + outcome.cpu_power_w == pytest.approx(1)
    assert started(IDS[1])[0].decode([0, 0, 0, 0, 0, -0.1, 0, 0.1]).bs_share.tolist() == [0, 0, 1]


@given(st.lists(st.tuples(st.floats(0, 100), st.floats(0, 1)), min_size=1, max_size=6), st.floats(0, 400))
def test_a_thrifty_cpu_leaves_the_cloud_what_it_can_carry(users, link_mbps):
    sent, shares = np.transpose(users)
    before, after = sent * shares, sent * shares
    leave_to_cloud(sent, link_mbps, after)
    assert after.sum() == pytest.approx(np.clip(sent.sum() - link_mbps, 0, before.sum()), abs=1e-9)
    np.testing.assert_allclose(after, np.minimum(before, after.max()))


@pytest.mark.parametrize("env_id", [IDS[0], IDS[1], IDS[2]])
def test_encode_finds_a_structured_decision_again(env_id):
    env = started(env_id, scenario="imperfect-csi")[0]
    env.step(np.zeros(env.action_space.shape))
    decision = env.decode(np.random.default_rng(1).uniform(-0.6, 0.2, env.action_space.shape))
    again = env.decode(env.encode(decision))
    assert abs(np.vdot(again.beam, decision.beam)) == pytest.approx(np.vdot(decision.beam, decision.beam).real, 1e-3)
    np.testing.assert_allclose(again.bs_share, decision.bs_share, atol=1e-5)
    assert (again.cpu_limit_w or 0) == pytest.approx(decision.cpu_limit_w or 0, 1e-5)


def test_a_baseline_plays_the_nearest_structured_action_and_says_so():
    env, observation = started(observation="full")
    with pytest.warns(UserWarning, match="nearest"):
        policy = baselines.make_policy("optimum", env)
    best_mbps = baselines.solve("optimum", env.scenario, env.channels).outcome.rate_mbps
    info = env.step(policy.predict(observation)[0])[4]
    assert info["sensing_ok"]
    assert 0.98 * best_mbps < info["rate_mbps"] <= best_mbps + 1e-3


def test_the_observation_is_free_of_scale():
    louder = {"bs_power_dbm": 50, "user_power_dbm": 35, "noise_dbm": -60, "bandwidth_mhz": 60, "weights": 7}
    same = started(scenario=louder | {"kappa": 1e-32 * 100 / 8})[1]
    usual = started()[1]
    np.testing.assert_allclose(same, usual, atol=1e-4)
    assert started(scenario="large-array")[1].shape == usual.shape == (SLOT_ENTRIES + 3 * USER_ENTRIES,)
    assert not usual[SLOT_EXTRAS].any()
    assert not usual[SLOT_ENTRIES:].reshape(3, -1)[:, USER_EXTRAS].any()


def test_the_shared_policy_treats_users_alike_and_ignores_padding():
    agent, observation = shared_agent(), started()[1]
    slot, users = observation[:SLOT_ENTRIES], observation[SLOT_ENTRIES:].reshape(3, -1)
    action = agent.predict(observation)[0]
    assert len(set(action)) == 8
    np.testing.assert_allclose(agent.predict(np.append(slot, users[::-1]))[0], [*action[:5], *action[:4:-1]], atol=1e-6)
    np.testing.assert_allclose(agent.predict(np.append(observation, 0 * users))[0][:8], action, atol=1e-6)
    repeated = np.array([observation, observation, started(seed=1)[1], observation])
    for each in (agent, pickle.loads(pickle.dumps(agent._shared))):
        ours = each.predict(repeated)[0] if each is agent else each(repeated)
        np.testing.assert_allclose(ours, agent.model.predict(repeated, deterministic=True)[0], atol=1e-5)


def test_the_shared_distribution_is_torchs_own_for_the_users_that_are_there():
    config = tiny_training(env=STRUCTURED | {"offloading": "binary"}, policy="shared", scenario={"n_users": 4})
    policy = untrained_agent(agents.TrainConfig.load(config)).model.policy
    torch.manual_seed(0)
    torch.nn.init.normal_(policy.actor.user_out.weight)
    padded = torch.tensor(np.append(started(IDS[1])[1], np.zeros(USER_ENTRIES)))[None].repeat(4000, 1)
    distribution = policy.get_distribution(padded)
    actions, mean = distribution.sample(), distribution.mode()
    beam, tiers = torch.distributions.Normal(mean[:, :5], 0.3), torch.distributions.Bernoulli(logits=mean[:, 5:8])
    expected = beam.log_prob(actions[:, :5]).sum(1) + tiers.log_prob((actions[:, 5:8] + 1) / 2).sum(1)
    torch.testing.assert_close(distribution.log_prob(actions), expected)
    torch.testing.assert_close(distribution.entropy(), beam.entropy().sum(1) + tiers.entropy().sum(1))
    torch.testing.assert_close((actions[:, 5:8] > 0).float().mean(0), tiers.probs[0], atol=0.03, rtol=0)


def test_a_group_is_judged_against_itself_and_stays_together():
    spaces = gym.spaces.Box(0, 99, (1,)), gym.spaces.Box(0, 1, (1,))
    buffer = GroupBuffer(2, *spaces, n_envs=6, group_size=3)
    for step in range(2):
        slots = np.repeat([0, 1], 3) + 2 * step
        rewards, zeros = 10 * slots + np.tile([0, 1, 5], 2), torch.zeros(6)
        buffer.add(slots[:, None], np.zeros((6, 1)), rewards, np.zeros(6), zeros, zeros)
    buffer.compute_returns_and_advantage(None, None)
    batches = list(buffer.get(3))
    assert sorted(batch.observations.flatten().tolist() for batch in batches) == [[slot] * 3 for slot in range(4)]
    assert all(batch.advantages.tolist() == [-2, -1, 3] for batch in batches)


@pytest.mark.parametrize("name", ["general-partial", "general-binary"])
@pytest.mark.parametrize("scenario", [{"n_users": 1, "n_antennas": 2}, {"n_users": 11}, "imperfect-csi", "bursty"])
def test_the_general_agents_play_any_scenario(name, scenario):
    agent = agents.load(name)
    env = agent.make_env(scenario=scenario)
    assert ("Queue" in env.spec.id) == (scenario == "bursty")
    observation = env.reset(seed=0)[0]
    action = agent.predict(observation)[0]
    assert env.action_space.contains(action)
    np.testing.assert_allclose(
        agents.load(name, env).model.predict(observation, deterministic=True)[0], action, atol=1e-4
    )
    assert env.action_space.contains(agent.predict(observation, deterministic=False)[0])


@pytest.mark.parametrize(("name", "least"), [("general-partial", 0.994), ("general-binary", 0.989)])
def test_the_general_agents_hold_their_scores_on_the_family_and_never_miss(name, least):
    comparison = agents.evaluate([name, "heuristic"], family="wide", n_slots=120, seed=5, workers=1)
    row = comparison.table().loc[name]
    assert row["score"] > least
    assert row["miss_rate"] == 0
    assert row["score"] - row["score_low"] < 0.005
    assert comparison.difference(name, "heuristic")["rate_mbps"] > 0


def test_the_structured_agents_beat_the_subspace_ones_on_their_presets():
    for preset, key in (("imperfect-csi", "rate_share"), ("bursty", "reward_share")):
        names = f"structured-{preset}", f"ppo-{preset}"
        assert agents.evaluate(names, n_slots=400, workers=1).difference(*names)[key] > 0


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
