import copy
import pickle
import random
import warnings
from functools import partial
from itertools import product

import episodes
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv
from support import DATA, IDS, random_decision

import baselines
from agents import JCSMCVecEnv
from jcsmc_gym import Channels, Decision, InputError, Scenario, simulate

PARTIAL, BINARY = IDS[:2]
OPTIONS = [{"beam": b, "observation": o} for b, o in product(["antenna", "subspace"], ["full", "summary"])]


def episode(env, seed, actions):
    observations = [env.reset(seed=seed)[0]]
    rewards = []
    for action in actions:
        observation, reward, *_ = env.step(action)
        observations.append(observation)
        rewards.append(reward)
    return np.array(observations), np.array(rewards)


@pytest.mark.parametrize("preset", Scenario.presets())
def test_both_checkers_pass_without_a_warning(preset):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scenario = Scenario.load(preset)
        env_ids = ["JCSMC-Tasks-v0"] if scenario.tasks else IDS[2:] if scenario.queue else IDS
        for env_id, options in product(env_ids, OPTIONS):
            check_env(gym.make(env_id, scenario=preset, **options).unwrapped, skip_render_check=True)
            check_env_for_sb3(gym.make(env_id, scenario=preset, **options))


def test_render_modes_pass_the_checker_and_show_the_slot():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(PARTIAL).unwrapped)
    env = gym.make(IDS[3], scenario={"n_antennas": 1, "n_users": 1, "clutter_angles_deg": []}, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step(-np.ones(env.action_space.shape))
    assert first.shape == (640, 1000, 3)
    assert (env.render() != first).any()
    envs = gym.make_vec(PARTIAL, 2, scenario="mobile", render_mode="rgb_array")
    envs.reset(seed=0)
    assert np.any(np.not_equal(*envs.render()))


@pytest.mark.parametrize("preset", ["paper", "mobile", "imperfect-csi"])
def test_a_seed_fixes_the_channels_whatever_else_happens(preset):
    seen = []
    for index, (env_id, options) in enumerate(zip(IDS, OPTIONS, strict=True)):
        random.seed(index)
        np.random.seed(index)  # noqa: NPY002
        env = gym.make(env_id, scenario=preset, **options)
        env.reset(seed=5)
        slots = []
        for step in range(130):
            slots.append([env.unwrapped.channels.uplink, env.unwrapped.estimate.uplink])
            env.step(env.action_space.sample())
            if step == 110:
                env.reset()
        seen.append(slots)
    for other in seen[1:]:
        np.testing.assert_array_equal(other, seen[0])


@pytest.mark.parametrize("preset", episodes.PRESETS)
def test_every_id_and_option_gives_the_episodes_of_release_0_1(preset):
    found, (sums, sizes) = episodes.digest(preset), np.load(DATA / "released_episodes.npz")[preset].T
    assert (abs(found[:, 0] - sums) <= 1e-5 * sizes + 1e-12).all()


def test_the_released_ids_keep_their_results_for_a_seed():
    sums = [(172.501, -22.44992), (172.501, -24.06524), (281.486, -25.03388), (294.945, -26.48298)]
    for env_id, expected in zip(IDS, sums, strict=True):
        env = gym.make(env_id)
        actions = np.random.default_rng(0).uniform(-1, 1, (20, *env.action_space.shape))
        observations, rewards = episode(env, 0, actions)
        assert (observations.sum(), rewards.sum()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("env_id", "preset"), [(PARTIAL, "paper"), (BINARY, "mobile"), (IDS[2], "imperfect-csi")])
def test_a_vector_env_of_one_is_the_single_env(env_id, preset):
    single, vector = gym.make(env_id, scenario=preset), gym.make_vec(env_id, 1, scenario=preset)
    actions = np.random.default_rng(0).uniform(-1, 1, (30, *single.action_space.shape))
    for ours, theirs in zip(episode(single, 3, actions), episode(vector, 3, actions[:, None]), strict=True):
        np.testing.assert_allclose(ours, theirs[:, 0], atol=1e-5)


def test_the_vector_env_follows_gymnasiums_rules():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(PARTIAL, 4, max_episode_steps=2, beam="subspace"))
    envs.reset(seed=0)
    action, base = envs.action_space.sample(), envs.unwrapped
    expected = simulate(base.scenario, base.channels, base.decode(action))
    first, last, restart = (envs.step(action) for _ in range(3))
    np.testing.assert_allclose(first[4]["rate_mbps"], expected.rate_mbps)
    assert first[0] in envs.observation_space
    assert [step[3].all() for step in (first, last, restart)] == [False, True, False]
    np.testing.assert_allclose(last[4]["episode"]["r"], first[1] + last[1])
    assert not restart[1].any()


def test_the_sb3_env_resets_in_the_last_step_and_seeds_share_no_channels():
    envs = JCSMCVecEnv(3, max_episode_steps=2)
    envs.seed(0)
    start, action = envs.reset(), np.zeros((3, *envs.action_space.shape))
    first, (observation, reward, done, infos) = envs.step(action), envs.step(action)
    assert done.all()
    assert infos[1]["TimeLimit.truncated"]
    assert infos[1]["episode"]["r"] == pytest.approx(first[1][1] + reward[1])
    assert infos[1]["rate_mbps"] > 0
    assert (infos[1]["terminal_observation"] != observation[1]).any()
    envs.seed(1)
    assert not set(envs.reset()[:, 0]) & set(start[:, 0])
    assert evaluate_policy(baselines.make_policy("heuristic", envs), envs, 3)[0] > 1.3


def test_the_ids_work_in_spawned_workers():
    make = partial(gym.make, f"jcsmc_gym:{BINARY}")
    expected = make().reset(seed=0)[0]
    envs = gym.vector.AsyncVectorEnv([make], context="spawn")
    np.testing.assert_array_equal(envs.reset(seed=0)[0][0], expected)
    assert np.isfinite(envs.step(envs.action_space.sample())[1]).all()
    envs.close()
    envs = SubprocVecEnv([make], start_method="spawn")
    envs.seed(0)
    np.testing.assert_array_equal(envs.reset()[0], expected)
    envs.close()


def test_plain_sb3_learns_with_nothing_else():
    model = PPO("MlpPolicy", gym.make(PARTIAL), n_steps=128, n_epochs=1).learn(128)
    assert len(model.ep_info_buffer) == 1


@pytest.mark.parametrize("beam", ["antenna", "subspace"])
@pytest.mark.parametrize("fields", [{}, {"n_antennas": 2}, {"clutter_angles_deg": [0, 30, 30]}, {"n_antennas": 16}])
def test_any_decision_has_an_action(beam, fields):
    env, rng = gym.make(PARTIAL, scenario=fields, beam=beam).unwrapped, np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(20):
        decision = random_decision(rng, env.scenario)
        expected, action = simulate(env.scenario, env.channels, decision), env.encode(decision)
        assert action in env.action_space
        info = env.step(action)[4]
        np.testing.assert_allclose(info["uplink_rate_mbps"], expected.uplink_rate_mbps, rtol=1e-5)
        assert info["sensing_sinr_db"] == pytest.approx(expected.sensing_sinr_db, abs=1e-3)
        assert info["rate_mbps"] >= expected.rate_mbps * (1 - 1e-5)  # the subspace does not send useless power


def test_the_reward_is_the_scaled_rate_less_the_penalty():
    env = gym.make(PARTIAL, reward_scale_mbps=100, miss_penalty=2, shortfall_penalty=3)
    env.reset(seed=0)
    for power_w in (0.5, 0.1, 0.01):
        _, reward, _, _, info = env.step(env.unwrapped.encode(Decision(np.full(8, np.sqrt(power_w / 8)), np.ones(3))))
        shortfall = 1 - 10 ** (info["sensing_sinr_db"] / 10) / 1000
        assert info["penalty"] == pytest.approx(0 if power_w == 0.5 else 2 + 3 * shortfall)
        assert reward == pytest.approx(info["rate_mbps"] / 100 - info["penalty"])


@pytest.mark.parametrize("preset", [name for name in Scenario.presets() if not Scenario.load(name).tasks])
def test_missing_the_floor_never_pays(preset):
    envs = gym.make_vec(PARTIAL, 2000, scenario=preset, beam="subspace", power_control=preset == "sdma-crowded")
    envs.reset(seed=0)
    envs.action_space.seed(0)
    _, reward, _, _, info = envs.step(envs.action_space.sample())
    assert reward[~info["sensing_ok"]].max() < 0 <= reward[info["sensing_ok"]].min()


def test_bad_actions_are_named_and_wild_ones_clipped():
    env = gym.make(BINARY).unwrapped
    with pytest.raises(InputError, match="reset"):
        env.step(np.zeros(20))
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"action: NaN at index \[4\]"):
        env.step(np.where(np.arange(20) == 4, np.nan, 0))
    with pytest.raises(InputError, match=r"action: expected shape \(20,\), got \(1, 20\)"):
        env.step(np.zeros((1, 20)))
    with pytest.raises(InputError, match="binary"):
        env.encode(Decision(np.zeros(8), np.full(3, 0.5)))
    signs = np.sign(env.action_space.sample())
    np.testing.assert_array_equal(env.decode(7 * signs).beam, env.decode(signs).beam)
    assert env.step(np.zeros(20))[4]["sensing_ok"]


def test_bad_options_are_named():
    with pytest.raises(InputError, match="did you mean 'beam'"):
        gym.make(PARTIAL, baem="subspace")
    with pytest.raises(InputError, match="observation: expected 'full', 'summary' or 'structured'"):
        gym.make(PARTIAL, observation="all")
    with pytest.raises(InputError, match="did you mean 'channels'"):
        gym.make(PARTIAL).reset(options={"chanels": Channels.draw(Scenario())})


@pytest.mark.parametrize(("env_id", "preset"), [(PARTIAL, "mobile"), (IDS[3], "imperfect-csi")])
def test_a_list_of_seeds_gives_gymnasiums_own_vector_env(env_id, preset):
    ours, theirs = (
        gym.make_vec(env_id, 3, mode, scenario=preset, max_episode_steps=4) for mode in ("vector_entry_point", "sync")
    )
    actions = np.random.default_rng(0).uniform(-1, 1, (12, *ours.action_space.shape))
    for found, expected in zip(episode(ours, [5, 1, 9], actions), episode(theirs, [5, 1, 9], actions), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    with pytest.raises(InputError, match="one for each of the 3"):
        ours.reset(seed=[1, 2])
    with pytest.raises(InputError, match="vectorization_mode='sync'"):
        ours.reset(options={"reset_mask": np.array([True, False, True])})
    np.testing.assert_array_equal(ours.reset(seed=0)[0], gym.make_vec(env_id, 3, scenario=preset).reset(seed=0)[0])


def test_the_sb3_env_honours_options_and_indices():
    envs, slot = JCSMCVecEnv(3, max_episode_steps=1), Channels.draw(Scenario(), seed=7)
    envs.seed(0)
    plain = envs.reset()
    envs.seed(0)
    envs.set_options([{}, {"channels": slot}, {}])
    given = envs.reset()
    np.testing.assert_allclose(given[::2], plain[::2], atol=1e-6)
    np.testing.assert_allclose(given[1], gym.make(PARTIAL).reset(options={"channels": slot})[0], atol=1e-6)
    np.testing.assert_array_equal(envs.get_attr("channels", 1)[0].uplink, slot.uplink)
    assert envs.env_method("decode", np.zeros(20), indices=[2])[0].beam.shape == (8,)
    envs.set_attr("tag", 0)
    envs.set_attr("tag", 1, indices=[0, -1])
    assert envs.get_attr("tag") == [1, 0, 1]
    with pytest.raises(InputError, match="together"):
        envs.env_method("reset", indices=0)
    envs.set_options({"channels": slot})
    assert len(np.unique(envs.reset(), axis=0)) == 1
    assert 0 < envs.step(np.zeros((3, 20)))[3][0]["episode"]["t"] < 600


def test_a_rendered_env_can_be_copied():
    env = gym.make(PARTIAL, render_mode="rgb_array")
    env.reset(seed=0)
    frame = env.render()
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        np.testing.assert_array_equal(twin.render(), frame)
