"""A model is evaluated under the wrappers that it was trained with, and what they cannot change is named."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from own_extensions import Halved
from sb3_contrib import RecurrentPPO
from small_models import N_SLOTS, SMALL, WithLastReward, model_on, rates_of, small_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecCheckNan, VecFrameStack, VecNormalize
from support import IDS

import agents
from baselines.evaluation.evaluation_set import EvaluationSet
from jcsmc_gym import Channels, InputError, JCSMCEnv, Scenario

FIRST_EPISODES_SEED = EvaluationSet(Scenario(), N_SLOTS).episodes[0].seed


def rates_in(env, model):
    """The rates of the model when it is stepped in an SB3 env, on the evaluation's first episode."""
    env.seed(FIRST_EPISODES_SEED)
    observation = env.reset()
    rates_mbps = []
    for _ in range(N_SLOTS):
        action, _ = model.predict(observation, deterministic=True)
        observation, _, _, infos = env.step(action)
        rates_mbps.append(infos[0]["rate_mbps"])
    return rates_mbps


def frozen_normaliser(env):
    env = wrappers.NormalizeObservation(env)
    env.reset(seed=1)
    for _ in range(20):
        env.step(env.action_space.sample())
    env.update_running_mean = False
    return env


@pytest.mark.parametrize(
    "wrap",
    [
        frozen_normaliser,
        lambda env: wrappers.RescaleAction(env, np.float32(-0.5), np.float32(2)),
        lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3)),
        lambda env: wrappers.TimeAwareObservation(env),
        lambda env: wrappers.DelayObservation(wrappers.NormalizeReward(env), 2),
        lambda env: wrappers.TransformObservation(
            env, lambda seen: seen + 1e4 * env.unwrapped.estimate.cloud[0].real, None
        ),
        WithLastReward,
    ],
)
def test_a_model_plays_through_gymnasiums_wrappers(wrap):
    model = model_on(wrap(small_env(scenario="close-clutter", miss_penalty=0.3)))
    np.testing.assert_allclose(rates_of(model), rates_in(model.env, model), rtol=1e-4)


def test_running_statistics_do_not_move_in_an_evaluation():
    env = frozen_normaliser(small_env())
    model = model_on(env)
    expected = rates_in(model.env, model)
    env.update_running_mean = True
    np.testing.assert_allclose(rates_of(model), expected, rtol=1e-4)


def with_sb3s_wrappers(envs):
    return VecNormalize(VecFrameStack(VecCheckNan(envs), 2))


@pytest.fixture
def model_with_sb3s_wrappers():
    return model_on(with_sb3s_wrappers(agents.JCSMCVecEnv(4, **SMALL))).learn(64)


def test_a_model_plays_through_sb3s_wrappers_with_frozen_statistics(model_with_sb3s_wrappers):
    model = model_with_sb3s_wrappers
    single = with_sb3s_wrappers(DummyVecEnv([small_env]))
    single.obs_rms = model.env.obs_rms
    single.training = False
    np.testing.assert_allclose(rates_of(model), rates_in(single, model), rtol=1e-4)


@pytest.mark.parametrize("one_slot_episodes", [False, True])
def test_a_model_plays_through_vecnormalize_alone(one_slot_episodes):
    envs = VecNormalize(DummyVecEnv([lambda: small_env(one_slot_episodes=one_slot_episodes)]))
    model = model_on(envs).learn(64)
    envs.training = False
    np.testing.assert_allclose(rates_of(model), rates_in(envs, model), rtol=1e-4)


def test_a_sweep_draws_again_when_the_statistics_have_changed(tmp_path):
    envs = VecNormalize(DummyVecEnv([small_env]))
    model = model_on(envs).learn(16)
    before = agents.sweep("bs_power_dbm", [30], [model], tmp_path, draws=4, workers=1)["mean"][0]
    envs.obs_rms.mean += 1
    with pytest.warns(UserWarning, match="so drawn again"):
        after = agents.sweep("bs_power_dbm", [30], [model], tmp_path, draws=4, workers=2)["mean"][0]
    assert after != pytest.approx(before)
    comparison = agents.evaluate([model], n_slots=4, episode_slots=1, workers=1)
    assert after == pytest.approx(comparison.table()["rate_mbps"].item())


def test_an_evaluation_leaves_the_models_own_normaliser_as_it_was(model_with_sb3s_wrappers):
    model = model_with_sb3s_wrappers
    mean = model.env.obs_rms.mean.copy()
    rates_of(model)
    assert model.env.training
    np.testing.assert_array_equal(model.env.obs_rms.mean, mean)


def test_empty_statistics_draw_a_warning():
    with pytest.warns(UserWarning, match="VecNormalize has seen no observation"):
        rates_of((model_on(small_env()), VecNormalize(DummyVecEnv([small_env]))))


class Smoothed(gym.vector.VectorWrapper):
    """Its state has a row for each env."""

    def __init__(self, envs):
        super().__init__(envs)
        self.last = np.zeros(envs.action_space.shape)

    def reset(self, **keywords):
        self.last[:] = 0
        return self.env.reset(**keywords)

    def step(self, actions):
        self.last[np.arange(len(self.last))] += actions
        self.last /= 2
        return self.env.step(self.last)


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.vector.NormalizeObservation,
        lambda envs: wrappers.vector.RescaleAction(envs, np.float32(-0.5), np.float32(2)),
        lambda envs: wrappers.vector.TransformObservation(wrappers.vector.NormalizeReward(envs), np.tanh),
        lambda envs: wrappers.vector.NormalizeObservation(wrappers.vector.ClipAction(Smoothed(envs))),
    ],
)
@pytest.mark.parametrize(("mode", "keywords"), [("vector_entry_point", {}), ("sync", {"wrappers": [WithLastReward]})])
def test_a_model_plays_through_gymnasiums_vector_wrappers(wrap, mode, keywords):
    envs = wrap(gym.make_vec(IDS[0], 3, mode, **keywords, **SMALL))
    model = model_on(small_env())
    policy = SimpleNamespace(predict=lambda observation: model.predict(observation, deterministic=True)[0])
    envs.reset(seed=1)
    for _ in range(10):
        envs.step(envs.action_space.sample())
    found_mbps = rates_of((policy, envs))

    envs.update_running_mean = False
    observations, _ = envs.reset(seed=[FIRST_EPISODES_SEED, 1, 2])
    expected_mbps = []
    for _ in range(N_SLOTS):
        observations, *_, info = envs.step(policy.predict(observations))
        expected_mbps.append(info["rate_mbps"][0])
    np.testing.assert_allclose(found_mbps, expected_mbps, rtol=1e-4)


def test_a_wrapped_model_goes_to_the_workers_of_a_sweep(tmp_path):
    envs = VecNormalize(DummyVecEnv([lambda: WithLastReward(small_env(max_episode_steps=3))]))
    model = model_on(envs).learn(16)
    table = agents.sweep("bs_power_dbm", [30], [model], tmp_path, draws=4, workers=2)
    expected_mbps = agents.evaluate([model], n_slots=12, workers=1).table()["rate_mbps"].item()
    assert table["mean"][0] == pytest.approx(expected_mbps)


def test_a_saved_agent_takes_the_wrappers_that_it_is_given():
    agent = agents.load("ppo-partial")
    env = wrappers.TransformAction(agent.make_env(), np.round, None)
    rounding = SimpleNamespace(predict=lambda observation: np.round(agent.predict(observation)[0]))
    np.testing.assert_array_equal(rates_of(("ppo-partial", env), n_slots=30), rates_of((rounding, SMALL), n_slots=30))


def test_a_wrapped_model_runs_without_an_extension_that_has_no_entries():
    model = model_on(small_env())
    env = wrappers.TransformAction(small_env(extensions=[Halved()]), lambda action: action, None)
    expected_mbps = rates_of(model)
    assert expected_mbps.all()
    np.testing.assert_allclose(rates_of((model, env), extensions=[]), expected_mbps, rtol=1e-5)


def test_a_wrappers_noise_differs_between_episodes():
    noises = []

    class Noisy(gym.ActionWrapper):
        def action(self, action):
            noises.append(self.np_random.random())
            return action

    rates_of(("ppo-partial", Noisy(agents.load("ppo-partial").make_env())), n_slots=30)
    assert len(set(noises)) == 30


class HalvedRate(gym.Wrapper):
    def step(self, action):
        *rest, info = self.env.step(action)
        info["rate_mbps"] /= 2
        return *rest, info


class HalvedReward(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, rewards, *rest = self.env.step(actions)
        return observations, rewards / 2, *rest


@pytest.mark.parametrize(
    ("make_env", "changed"),
    [
        (lambda: HalvedRate(small_env()), "rate_mbps"),
        (lambda: HalvedReward(gym.make_vec(IDS[0], 2, **SMALL)), "reward"),
    ],
)
def test_a_wrapper_that_changes_the_outcome_is_named_in_a_warning_and_the_caption(make_env, changed, tmp_path):
    model = model_on(small_env())
    env = make_env()
    with pytest.warns(UserWarning, match=f"{type(env).__name__} changes {changed}, but"):
        comparison = agents.evaluate({"it": (model, env)}, n_slots=2, episode_slots=1, workers=1)
    comparison.save(tmp_path)
    assert f"CHANGES TO {changed} ARE IGNORED" in agents.Comparison.load(tmp_path).caption


def test_a_wrapper_that_changes_the_outcome_is_named_in_a_sweep(tmp_path):
    policy = (model_on(small_env()), HalvedRate(small_env(max_episode_steps=1)))
    with pytest.warns(UserWarning, match="HalvedRate changes rate_mbps"):
        agents.sweep("bs_power_dbm", [30], {"it": policy}, tmp_path, draws=1)


def test_a_baseline_is_run_without_the_wrapper_in_its_pair_and_says_so():
    with pytest.warns(UserWarning, match="run without HalvedRate"):
        comparison = agents.evaluate({"it": ("heuristic", HalvedRate(gym.make(IDS[0])))}, n_slots=2)
    assert "RUN WITHOUT HalvedRate" in comparison.caption


class OwnChannels(gym.Wrapper):
    def reset(self, **keywords):
        return self.env.reset(options={"channels": Channels.draw(self.unwrapped.scenario)})


class NewEnv(gym.Wrapper):
    def reset(self, **keywords):
        self.env = small_env()
        return self.env.reset(**keywords)


def test_a_wrapper_that_replaces_the_channels_draws_a_warning():
    policy = (model_on(small_env()), OwnChannels(small_env()))
    with pytest.warns(UserWarning, match="OwnChannels.* changes the first slot's channels"):
        rates_of(policy, n_slots=2, episode_slots=1)


def test_a_wrapper_that_replaces_the_env_is_refused():
    policy = (model_on(small_env()), NewEnv(small_env()))
    with pytest.raises(InputError, match="do not step the env that they were given"):
        rates_of(policy, n_slots=2, episode_slots=1)


def test_a_subclass_of_the_env_draws_a_warning():
    class Rounding(JCSMCEnv):
        def step(self, action):
            return super().step(np.round(action))

    with pytest.warns(UserWarning, match="is run without Rounding"):
        rates_of(model_on(Rounding(**SMALL)))


def episode_slots_of(model):
    slots = agents.evaluate([model], n_slots=30, workers=1).slots()
    return (slots["episode"] == 0).sum()


def test_a_wrapper_that_delays_observations_gets_the_episodes_of_its_training():
    env = wrappers.DelayObservation(small_env(max_episode_steps=25), 2)
    assert episode_slots_of(model_on(env)) == 25


def test_a_recurrent_model_under_a_wrapper_gets_the_episodes_of_its_training():
    env = frozen_normaliser(small_env(max_episode_steps=25))
    assert episode_slots_of(RecurrentPPO("MlpLstmPolicy", env, n_steps=16, batch_size=16, seed=0)) == 25


class RepeatsAndCatches(gym.Wrapper):
    def step(self, action):
        try:
            self.env.step(action)
            self.env.step(action)
            return self.env.step(action)
        except Exception as error:
            raise RuntimeError("the simulation failed") from error


def test_a_wrapper_that_catches_errors_does_not_catch_the_end_of_the_slots():
    assert len(rates_of(model_on(RepeatsAndCatches(small_env())), n_slots=10)) == 10
