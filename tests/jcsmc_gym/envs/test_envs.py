"""The envs through Gymnasium's and SB3's interfaces: checkers, seeds, batches, rewards and bad input."""

import copy
import pickle
import random
from functools import partial
from itertools import product
from typing import NamedTuple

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

PARTIAL, BINARY, QUEUE_PARTIAL, QUEUE_BINARY = IDS
OPTIONS = [
    {"beam": "antenna", "observation": "full"},
    {"beam": "antenna", "observation": "summary"},
    {"beam": "subspace", "observation": "full"},
    {"beam": "subspace", "observation": "summary"},
]


class Step(NamedTuple):
    observation: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    info: dict


def random_actions(env, n_steps):
    return np.random.default_rng(0).uniform(-1, 1, (n_steps, *env.action_space.shape))


def episode(env, seed, actions):
    """The observations and the rewards."""
    first_observation, _ = env.reset(seed=seed)
    observations = [first_observation]
    rewards = []
    for action in actions:
        observation, reward, *_ = env.step(action)
        observations.append(observation)
        rewards.append(reward)
    return np.array(observations), np.array(rewards)


def ids_for(scenario):
    """The envs that use all sections of the scenario."""
    if scenario.tasks:
        return ["JCSMC-Tasks-v0"]
    if scenario.queue:
        return [QUEUE_PARTIAL, QUEUE_BINARY]
    return IDS


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", Scenario.presets())
def test_both_checkers_pass_without_a_warning(preset):
    for env_id, options in product(ids_for(Scenario.load(preset)), OPTIONS):
        check_env(gym.make(env_id, scenario=preset, **options).unwrapped, skip_render_check=True)
        check_env_for_sb3(gym.make(env_id, scenario=preset, **options))


@pytest.mark.filterwarnings("error")
def test_render_modes_pass_the_checker():
    check_env(gym.make(PARTIAL).unwrapped)


def test_a_frame_shows_the_current_slot_even_of_the_smallest_system():
    scenario = {"n_antennas": 1, "n_users": 1, "clutter_angles_deg": []}
    env = gym.make(QUEUE_BINARY, scenario=scenario, render_mode="rgb_array")
    with pytest.warns(UserWarning, match="No beam meets"):
        env.reset(seed=0)
    first = env.render()
    env.step(-np.ones(env.action_space.shape))
    assert first.shape == (640, 1000, 3)
    assert (env.render() != first).any()


def test_each_env_of_a_batch_has_its_own_frame():
    envs = gym.make_vec(PARTIAL, 2, scenario="mobile", render_mode="rgb_array")
    envs.reset(seed=0)
    first, second = envs.render()
    assert (first != second).any()


def test_a_rendered_env_can_be_copied():
    env = gym.make(PARTIAL, render_mode="rgb_array")
    env.reset(seed=0)
    frame = env.render()
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        np.testing.assert_array_equal(twin.render(), frame)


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


@pytest.mark.filterwarnings("ignore:queue. .* has no queues")
@pytest.mark.parametrize("preset", episodes.PRESETS)
def test_every_id_and_option_gives_the_episodes_of_release_0_1(preset):
    with np.load(DATA / "released_episodes.npz") as released:
        released_sums, sizes = released[preset].T
    sums, _ = episodes.digest(preset).T
    assert (abs(sums - released_sums) <= 1e-5 * sizes + 1e-12).all()


@pytest.mark.parametrize(
    ("env_id", "observation_sum", "reward_sum"),
    [
        (PARTIAL, 172.501, -22.44992),
        (BINARY, 172.501, -24.06524),
        (QUEUE_PARTIAL, 281.486, -25.03388),
        (QUEUE_BINARY, 294.945, -26.48298),
    ],
)
def test_the_released_ids_keep_their_results_for_a_seed(env_id, observation_sum, reward_sum):
    env = gym.make(env_id)
    observations, rewards = episode(env, 0, random_actions(env, 20))
    assert observations.sum() == pytest.approx(observation_sum, rel=1e-4)
    assert rewards.sum() == pytest.approx(reward_sum, rel=1e-4)


@pytest.mark.parametrize(
    ("env_id", "preset"), [(PARTIAL, "paper"), (BINARY, "mobile"), (QUEUE_PARTIAL, "imperfect-csi")]
)
def test_a_vector_env_of_one_is_the_single_env(env_id, preset):
    single = gym.make(env_id, scenario=preset)
    vector = gym.make_vec(env_id, 1, scenario=preset)
    actions = random_actions(single, 30)
    observations, rewards = episode(single, 3, actions)
    vector_observations, vector_rewards = episode(vector, 3, actions[:, None])
    np.testing.assert_allclose(observations, vector_observations[:, 0], atol=1e-5)
    np.testing.assert_allclose(rewards, vector_rewards[:, 0], atol=1e-5)


@pytest.fixture
def short_episodes():
    """A vector env with episodes of two slots, after its reset."""
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(PARTIAL, 4, max_episode_steps=2, beam="subspace"))
    envs.reset(seed=0)
    return envs


def test_a_vector_step_simulates_the_decoded_action(short_episodes):
    envs = short_episodes.unwrapped
    action = envs.action_space.sample()
    expected = simulate(envs.scenario, envs.channels, envs.decode(action))
    step = Step(*short_episodes.step(action))
    np.testing.assert_allclose(step.info["rate_mbps"], expected.rate_mbps)
    assert step.observation in short_episodes.observation_space


def test_the_vector_env_restarts_in_the_step_after_the_last(short_episodes):
    action = short_episodes.action_space.sample()
    first, last, restart = [Step(*short_episodes.step(action)) for _ in range(3)]
    assert [step.truncated.all() for step in (first, last, restart)] == [False, True, False]
    np.testing.assert_allclose(last.info["episode"]["r"], first.reward + last.reward)
    assert not restart.reward.any()


SEEDED_BATCHES = pytest.mark.parametrize(("env_id", "preset"), [(PARTIAL, "mobile"), (QUEUE_BINARY, "imperfect-csi")])


@SEEDED_BATCHES
def test_a_list_of_seeds_gives_gymnasiums_own_vector_env(env_id, preset):
    ours = gym.make_vec(env_id, 3, "vector_entry_point", scenario=preset, max_episode_steps=4)
    theirs = gym.make_vec(env_id, 3, "sync", scenario=preset, max_episode_steps=4)
    actions = random_actions(ours, 12)
    observations, rewards = episode(ours, [5, 1, 9], actions)
    their_observations, their_rewards = episode(theirs, [5, 1, 9], actions)
    np.testing.assert_allclose(observations, their_observations, atol=1e-5)
    np.testing.assert_allclose(rewards, their_rewards, atol=1e-5)


@SEEDED_BATCHES
def test_one_seed_after_a_list_of_seeds_gives_what_a_new_env_does(env_id, preset):
    used = gym.make_vec(env_id, 3, scenario=preset, max_episode_steps=4)
    episode(used, [5, 1, 9], random_actions(used, 12))
    found, _ = used.reset(seed=0)
    expected, _ = gym.make_vec(env_id, 3, scenario=preset).reset(seed=0)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": [1, 2]}, "one for each of the 3"),
        ({"options": {"reset_mask": np.array([True, False, True])}}, "vectorization_mode='sync'"),
    ],
)
def test_a_reset_of_only_some_envs_is_refused(arguments, message):
    envs = gym.make_vec(PARTIAL, 3)
    envs.reset(seed=[5, 1, 9])
    with pytest.raises(InputError, match=message):
        envs.reset(**arguments)


@pytest.fixture
def sb3_envs():
    """Three envs for SB3 with episodes of two slots, seeded but not yet reset."""
    envs = JCSMCVecEnv(3, max_episode_steps=2)
    envs.seed(0)
    return envs


def test_the_sb3_env_resets_in_the_last_step(sb3_envs):
    sb3_envs.reset()
    actions = np.zeros((3, 20))
    sb3_envs.step(actions)
    observations, _, dones, infos = sb3_envs.step(actions)
    assert dones.all()
    assert infos[1]["TimeLimit.truncated"]
    assert infos[1]["rate_mbps"] > 0
    assert (infos[1]["terminal_observation"] != observations[1]).any()


def test_the_sb3_env_reports_an_episodes_return_and_time(sb3_envs):
    sb3_envs.reset()
    actions = np.zeros((3, 20))
    _, first_rewards, _, _ = sb3_envs.step(actions)
    _, last_rewards, _, infos = sb3_envs.step(actions)
    assert infos[1]["episode"]["r"] == pytest.approx(first_rewards[1] + last_rewards[1])
    assert 0 < infos[0]["episode"]["t"] < 600


def test_neighbouring_seeds_of_the_sb3_env_share_no_channels(sb3_envs):
    of_seed_0 = sb3_envs.reset()[:, 0]
    sb3_envs.seed(1)
    of_seed_1 = sb3_envs.reset()[:, 0]
    assert set(of_seed_0).isdisjoint(of_seed_1)


def test_sb3_evaluates_a_baseline_on_its_env(sb3_envs):
    sb3_envs.seed(1)
    mean_return, _ = evaluate_policy(baselines.make_policy("heuristic", sb3_envs), sb3_envs, 3)
    assert mean_return > 1.3


def test_the_sb3_env_gives_options_only_to_the_env_that_they_are_for(sb3_envs):
    slot = Channels.draw(Scenario(), seed=7)
    plain = sb3_envs.reset()
    sb3_envs.seed(0)
    sb3_envs.set_options([{}, {"channels": slot}, {}])
    given = sb3_envs.reset()
    expected, _ = gym.make(PARTIAL).reset(options={"channels": slot})
    np.testing.assert_allclose(given[[0, 2]], plain[[0, 2]], atol=1e-6)
    np.testing.assert_allclose(given[1], expected, atol=1e-6)
    np.testing.assert_array_equal(sb3_envs.get_attr("channels", 1)[0].uplink, slot.uplink)


def test_the_sb3_env_gives_one_set_of_options_to_all_envs(sb3_envs):
    sb3_envs.set_options({"channels": Channels.draw(Scenario(), seed=7)})
    assert len(np.unique(sb3_envs.reset(), axis=0)) == 1


def test_the_sb3_env_calls_a_method_for_the_given_indices(sb3_envs):
    sb3_envs.reset()
    (decision,) = sb3_envs.env_method("decode", np.zeros(20), indices=[2])
    assert decision.beam.shape == (8,)


def test_the_sb3_env_sets_an_attribute_for_the_given_indices(sb3_envs):
    sb3_envs.reset()
    sb3_envs.set_attr("tag", 0)
    sb3_envs.set_attr("tag", 1, indices=[0, -1])
    assert sb3_envs.get_attr("tag") == [1, 0, 1]


def test_the_sb3_env_refuses_to_reset_one_env(sb3_envs):
    sb3_envs.reset()
    with pytest.raises(InputError, match="together"):
        sb3_envs.env_method("reset", indices=0)


make_binary = partial(gym.make, f"jcsmc_gym:{BINARY}")


def test_the_ids_work_in_gymnasiums_spawned_workers():
    expected, _ = make_binary().reset(seed=0)
    envs = gym.vector.AsyncVectorEnv([make_binary], context="spawn")
    observations, _ = envs.reset(seed=0)
    _, rewards, *_ = envs.step(envs.action_space.sample())
    envs.close()
    np.testing.assert_array_equal(observations[0], expected)
    assert np.isfinite(rewards).all()


def test_the_ids_work_in_sb3s_spawned_workers():
    expected, _ = make_binary().reset(seed=0)
    envs = SubprocVecEnv([make_binary], start_method="spawn")
    envs.seed(0)
    observations = envs.reset()
    envs.close()
    np.testing.assert_array_equal(observations[0], expected)


def test_plain_sb3_learns_with_nothing_else():
    model = PPO("MlpPolicy", gym.make(PARTIAL), n_steps=128, n_epochs=1).learn(128)
    assert len(model.ep_info_buffer) == 1


@pytest.mark.filterwarnings("ignore:No beam meets")  # with two antennas
@pytest.mark.parametrize("beam", ["antenna", "subspace"])
@pytest.mark.parametrize("fields", [{}, {"n_antennas": 2}, {"clutter_angles_deg": [0, 30, 30]}, {"n_antennas": 16}])
def test_any_decision_has_an_action(beam, fields):
    env = gym.make(PARTIAL, scenario=fields, beam=beam).unwrapped
    env.reset(seed=0)
    rng = np.random.default_rng(0)
    for _ in range(20):
        decision = random_decision(rng, env.scenario)
        expected = simulate(env.scenario, env.channels, decision)
        action = env.encode(decision)
        assert action in env.action_space
        *_, info = env.step(action)
        np.testing.assert_allclose(info["uplink_rate_mbps"], expected.uplink_rate_mbps, rtol=1e-5)
        assert info["sensing_sinr_db"] == pytest.approx(expected.sensing_sinr_db, abs=1e-3)
        assert info["rate_mbps"] >= expected.rate_mbps * (1 - 1e-5)  # the subspace does not send useless power


@pytest.mark.parametrize(("power_w", "is_violated"), [(0.5, False), (0.1, True), (0.01, True)])
def test_the_reward_is_the_scaled_rate_less_the_penalty(power_w, is_violated):
    env = gym.make(PARTIAL, reward_scale_mbps=100, miss_penalty=2, shortfall_penalty=3)
    env.reset(seed=0)
    beam = np.full(8, np.sqrt(power_w / 8))
    action = env.unwrapped.encode(Decision(beam, np.ones(3)))
    _, reward, _, _, info = env.step(action)

    expected_penalty = 0
    if is_violated:
        shortfall = 1 - 10 ** (info["sensing_sinr_db"] / 10) / 1000
        expected_penalty = 2 + 3 * shortfall
    assert info["penalty"] == pytest.approx(expected_penalty)
    assert reward == pytest.approx(info["rate_mbps"] / 100 - info["penalty"])


@pytest.mark.filterwarnings("ignore:queue. .* has no queues")
@pytest.mark.parametrize("preset", [name for name in Scenario.presets() if not Scenario.load(name).tasks])
def test_violating_the_sensing_threshold_never_pays(preset):
    envs = gym.make_vec(PARTIAL, 2000, scenario=preset, beam="subspace", power_control=preset == "sdma-crowded")
    envs.reset(seed=0)
    envs.action_space.seed(0)
    _, rewards, _, _, info = envs.step(envs.action_space.sample())
    is_met = info["sensing_ok"]
    assert rewards[~is_met].max() < 0
    assert rewards[is_met].min() >= 0


@pytest.fixture
def binary_env():
    env = gym.make(BINARY).unwrapped
    env.reset(seed=0)
    return env


def test_a_step_before_the_first_reset_is_refused():
    env = gym.make(BINARY).unwrapped
    with pytest.raises(InputError, match="reset"):
        env.step(np.zeros(20))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.where(np.arange(20) == 4, np.nan, 0), r"action: NaN at index \[4\]"),
        (np.zeros((1, 20)), r"action: expected shape \(20,\), got \(1, 20\)"),
    ],
)
def test_a_bad_action_is_named_and_the_env_goes_on(binary_env, action, message):
    with pytest.raises(InputError, match=message):
        binary_env.step(action)
    *_, info = binary_env.step(np.zeros(20))
    assert info["sensing_ok"]


def test_a_split_decision_has_no_binary_action(binary_env):
    with pytest.raises(InputError, match="binary"):
        binary_env.encode(Decision(np.zeros(8), np.full(3, 0.5)))


def test_an_action_outside_the_box_is_clipped(binary_env):
    signs = np.sign(binary_env.action_space.sample())
    np.testing.assert_array_equal(binary_env.decode(7 * signs).beam, binary_env.decode(signs).beam)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baem": "subspace"}, "did you mean 'beam'"),
        ({"observation": "all"}, "observation: expected 'full', 'summary' or 'structured'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        gym.make(PARTIAL, **options)


def test_a_bad_option_of_reset_is_named():
    with pytest.raises(InputError, match="did you mean 'channels'"):
        gym.make(PARTIAL).reset(options={"chanels": Channels.draw(Scenario())})
