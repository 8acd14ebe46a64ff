"""A user's reward function and channel model, in the envs and in evaluations."""

import gymnasium as gym
import numpy as np
import pytest
from own_functions import cloud_only, flat
from support import IDS, tiny_training

import agents
from baselines.evaluation.results.text import summary_cells
from jcsmc_gym import InputError

N_ENVS = 4


def step_gymnasium_env(env):
    env.reset(seed=0)
    action = np.random.default_rng(0).uniform(-1, 1, env.action_space.shape)
    _, reward, _, _, info = env.step(action)
    return reward, info


def step_single(**keywords):
    """The reward and the info of one random step."""
    return step_gymnasium_env(gym.make(IDS[0], **keywords))


def step_vector(**keywords):
    """The rewards and the info of one random step, with the envs on the first axis."""
    return step_gymnasium_env(gym.make_vec(IDS[0], N_ENVS, **keywords))


def step_sb3(**keywords):
    """The same as `step_vector`, from the env for Stable-Baselines3."""
    envs = agents.JCSMCVecEnv(N_ENVS, **keywords)
    envs.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (N_ENVS, *envs.action_space.shape))
    _, rewards, _, infos = envs.step(actions)
    stacked = {}
    for key in infos[0]:
        stacked[key] = np.array([info[key] for info in infos])
    return rewards, stacked


in_every_env = pytest.mark.parametrize("one_step", [step_single, step_vector, step_sb3])


@in_every_env
def test_every_env_takes_a_reward_and_channels(one_step):
    reward, info = one_step(reward=cloud_only, channels=flat)
    np.testing.assert_allclose(reward, cloud_only(info), rtol=1e-6)


@in_every_env
def test_the_cost_marks_a_missed_threshold(one_step):
    _, info = one_step(reward=cloud_only, channels=flat)
    np.testing.assert_array_equal(info["cost"], np.logical_not(info["sensing_ok"]))


@in_every_env
def test_energy_efficiency_is_the_rate_over_all_powers(one_step):
    reward, info = one_step(reward="energy-efficiency", beam="structured")
    users_power_w = 3 * 10**-1.5
    power_w = info["beam_power_w"] + info["cpu_power_w"] + users_power_w
    np.testing.assert_allclose(reward, info["rate_mbps"] / power_w / 1e3, rtol=1e-6)


@in_every_env
def test_energy_efficiency_penalises_a_missed_threshold(one_step):
    with pytest.warns(UserWarning, match="No beam meets"):
        reward, _ = one_step(reward="energy-efficiency", scenario={"min_sensing_sinr_db": 60})
    assert np.all(reward <= -1)


def first_two_slots(env, seed):
    env.reset(seed=seed)
    first = env.unwrapped.channels
    env.step(env.action_space.sample())
    return first, env.unwrapped.channels


def test_the_env_has_the_functions_channels():
    first, _ = first_two_slots(gym.make(IDS[0], channels=flat, scenario="mobile"), seed=0)
    np.testing.assert_allclose(abs(first.uplink), 5e-5)


def test_a_channel_function_is_seeded():
    env = gym.make(IDS[0], channels=flat, scenario="mobile")
    first, _ = first_two_slots(env, seed=0)
    again, _ = first_two_slots(env, seed=0)
    np.testing.assert_array_equal(again.uplink, first.uplink)
    assert again.angles_deg[0] == first.angles_deg[0]


def test_a_channel_function_draws_every_slot_anew():
    env = gym.make(IDS[0], channels=flat, scenario="mobile")
    slots = [*first_two_slots(env, seed=0), *first_two_slots(env, seed=1)]
    assert len({slot.uplink.tobytes() for slot in slots}) == 4
    assert len({slot.angles_deg[0] for slot in slots}) == 4


def not_a_number(info):
    return info["rate_mbps"] * np.nan


def summed(info):
    return info["rate_mbps"].sum()


def holes(scenario, n_slots, rng):
    uplink, cloud = flat(scenario, n_slots, rng)
    return uplink * np.nan, cloud


def transposed(scenario, n_slots, rng):
    uplink, cloud = flat(scenario, n_slots, rng)
    return uplink.mT, cloud


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reward": not_a_number}, "not_a_number returned NaN"),
        ({"reward": lambda info: info["bs_rate_mbps"]}, "<lambda> returned shape"),
        ({"reward": lambda info: None}, "returned NoneType"),
        ({"reward": "idea.py:fn"}, "only the command line"),
        ({"reward": "energy"}, "energy-efficiency"),
        ({"channels": holes}, "holes returned bad slots: uplink: expected finite"),
        ({"channels": transposed}, "transposed returned bad slots: uplink: expected an array of shape"),
        ({"channels": flat, "scenario": "imperfect-csi"}, "csi_delay_slots"),
    ],
)
@pytest.mark.filterwarnings("ignore:No baseline here optimises")
def test_bad_functions_are_named(tmp_path, keywords, message):
    for work in (
        lambda: step_single(**keywords),
        lambda: step_vector(**keywords),
        lambda: agents.evaluate(["heuristic"], n_slots=2, workers=1, **keywords),
        lambda: agents.sweep("n_users", [2], ["heuristic"], tmp_path, draws=1, workers=1, **keywords),
    ):
        with pytest.raises(InputError, match=message):
            work()


def test_a_reward_that_fails_for_a_batch_is_refused_before_a_run_is_made(tmp_path):
    with pytest.raises(InputError, match=r"summed returned shape \(\); expected \(16,\)"):
        agents.train(tiny_training(env={"reward": summed}), tmp_path / "run", workers=1)
    assert not (tmp_path / "run").exists()


def test_a_reward_cannot_mix_the_envs_of_a_batch():
    with pytest.raises(InputError, match=r"in a batch but .* alone"):
        step_vector(reward=lambda info: info["rate_mbps"] - info["cloud_rate_mbps"].sum())


def test_a_reward_cannot_change_the_info():
    def in_place(info):
        info["rate_mbps"] /= 100
        return info["rate_mbps"]

    reward, info = step_vector(reward=in_place)
    np.testing.assert_allclose(100 * reward, info["rate_mbps"])


def test_workers_get_the_reward_as_it_is_now():
    settings = {}
    config = agents.TrainConfig(env={"reward": lambda info: settings["price"] + 0 * info["cost"]})
    for price in (1, 5):
        settings["price"] = price
        table = agents.evaluate(["heuristic"], n_slots=20, reward=config.env.reward, workers=2).table()
        assert table["reward"].item() == price


def test_a_function_that_repeats_its_slots_draws_a_warning():
    def with_fixed_seed(scenario, n_slots, rng):
        return flat(scenario, n_slots, np.random.default_rng(0))

    with pytest.warns(UserWarning, match="same slots twice"):
        agents.evaluate(["heuristic"], n_slots=20, channels=with_fixed_seed, workers=1)


def test_channels_without_path_loss_draw_a_warning():
    def of_unit_gain(scenario, n_slots, rng):
        return [2e4 * links for links in flat(scenario, n_slots, rng)]

    with pytest.warns(UserWarning, match="path loss"):
        gym.make(IDS[0], channels=of_unit_gain).reset()


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    """Two rows of one baseline, saved and loaded. The channel function ignores the generator that it is given."""
    own_rng = np.random.default_rng(0)

    def with_own_generator(scenario, n_slots, rng):
        return flat(scenario, n_slots, own_rng)

    folder = tmp_path_factory.mktemp("comparison")
    policies = {"a": "heuristic", "b": "heuristic"}
    agents.evaluate(policies, n_slots=20, reward=cloud_only, channels=with_own_generator, workers=1).save(folder)
    return agents.Comparison.load(folder)


def test_a_comparison_reports_the_reward(comparison):
    slots = comparison.slots()
    np.testing.assert_allclose(slots["reward"], slots["cloud_rate_mbps"] / 100)
    assert summary_cells(comparison._statistics)[0][2] == "Reward"


def test_a_comparison_keeps_the_tiers_rates_and_the_powers_of_each_slot(comparison):
    slots = comparison.slots()
    power_w = slots["beam_power_w"] + slots["cpu_power_w"]
    np.testing.assert_allclose(slots["rate_mbps"], slots["bs_rate_mbps"] + slots["cloud_rate_mbps"])
    assert power_w.between(0.5, 1 + 1e-9).all()


def test_slots_are_paired_even_for_a_function_that_ignores_its_generator(comparison):
    assert comparison.difference("a", "b")["reward"] == 0


def test_the_caption_names_the_reward_and_the_channels(comparison):
    assert "cloud_only" in comparison.caption
    assert "drawn by" in comparison.caption


MINUS_ONE_AND_TWO = [lambda info: 0 * info["cost"] - 1, lambda info: 0 * info["cost"] - 2]


def test_two_rewards_of_one_name_are_not_mixed_up_in_evaluations():
    for level, reward in zip((-1, -2), MINUS_ONE_AND_TWO, strict=True):
        table = agents.evaluate(["optimum"], n_slots=2, reward=reward, workers=1).table()
        assert table["reward"].item() == level


@pytest.mark.filterwarnings("ignore:No baseline here optimises")
def test_two_rewards_of_one_name_are_not_mixed_up_in_a_sweep(tmp_path):
    def swept(reward):
        return agents.sweep("n_users", [2], ["heuristic"], tmp_path, draws=3, reward=reward, workers=1)

    first = swept(MINUS_ONE_AND_TWO[0])
    with pytest.warns(UserWarning, match="drawn again"):
        second = swept(MINUS_ONE_AND_TWO[1])
    for column in ("mean", "low"):
        assert first[column].tolist() == [-1, -1]
        assert second[column].tolist() == [-2, -2]
