"""Every kind of policy plays in the world that it was made for, and is timed over the same work."""

import io
import time
import warnings
from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecCheckNan, VecFrameStack, VecNormalize
from support import IDS

import agents
import baselines
from baselines.evaluation.evaluation_set import EvaluationSet
from jcsmc_gym import Channels, Decision, Family, InputError, JCSMCEnv, Scenario, simulate
from jcsmc_gym.envs.actions.direct import DirectActions
from jcsmc_gym.envs.observations.full import FullObservations
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.slot import simulate_batch
from jcsmc_gym.slot_batches import to_channels, to_slot_batch

SMALL = {"beam": "subspace", "observation": "summary"}
N_SLOTS = 8  # within one episode

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def small_env(env_id=IDS[0], **keywords):
    return gym.make(f"jcsmc_gym:{env_id}", **SMALL | keywords)


def model_on(env):
    """Untrained, but with actions that depend strongly on the observation."""
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, seed=0)
    model.policy.action_net.weight.data *= 30
    return model


def rates_of(policy, *arguments, **keywords):
    comparison = agents.evaluate({"it": policy}, *arguments, **{"n_slots": N_SLOTS, "workers": 1} | keywords)
    return comparison.slots()["rate_mbps"].to_numpy()


def rates_in(env, model):
    """The truth: the model stepped in its own SB3 env, on the evaluation's first episode."""
    env.seed(EvaluationSet(Scenario(), N_SLOTS).episodes[0].seed)
    observation, rates = env.reset(), []
    for _ in range(N_SLOTS):
        observation, _, _, infos = env.step(model.predict(observation, deterministic=True)[0])
        rates.append(infos[0]["rate_mbps"])
    return rates


class WithLastReward(gym.Wrapper):
    """Neither an observation nor an action wrapper: it has memory, and reads the env under it."""

    def __init__(self, env):
        super().__init__(env)
        self.base = env.unwrapped

    def reset(self, **keywords):
        self.last, info = self.env.reset(**keywords)
        return self.last, info

    def step(self, action):
        self.last, reward, *rest = self.env.step(action + 0.1 * self.last[0] + 1e3 * self.base.estimate.cloud[0].real)
        return self.last + np.float32(reward), reward, *rest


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


def test_a_model_plays_through_sb3s_wrappers_with_frozen_statistics():
    def stack(envs):
        return VecNormalize(VecFrameStack(VecCheckNan(envs), 2))

    model = model_on(stack(agents.JCSMCVecEnv(4, **SMALL))).learn(64)
    single, mean = stack(DummyVecEnv([small_env])), model.env.obs_rms.mean.copy()
    single.obs_rms, single.training = model.env.obs_rms, False
    np.testing.assert_allclose(rates_of(model), rates_in(single, model), rtol=1e-4)
    assert model.env.training
    np.testing.assert_array_equal(model.env.obs_rms.mean, mean)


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
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_model_plays_through_gymnasiums_vector_wrappers(wrap, mode):
    inner = {"wrappers": [WithLastReward]} if mode == "sync" else {}
    envs, model, expected = wrap(gym.make_vec(IDS[0], 3, mode, **inner, **SMALL)), model_on(small_env()), []
    policy = SimpleNamespace(predict=lambda observation: model.predict(observation, deterministic=True)[0])
    envs.reset(seed=1)
    for _ in range(10):
        envs.step(envs.action_space.sample())
    found = rates_of((policy, envs))
    envs.update_running_mean = False
    observations = envs.reset(seed=[EvaluationSet(Scenario(), N_SLOTS).episodes[0].seed, 1, 2])[0]
    for _ in range(N_SLOTS):
        observations, *_, info = envs.step(policy.predict(observations))
        expected.append(info["rate_mbps"][0])
    np.testing.assert_allclose(found, expected, rtol=1e-4)


class HalvedRate(gym.Wrapper):
    def step(self, action):
        *rest, info = self.env.step(action)
        info["rate_mbps"] /= 2
        return *rest, info


class HalvedReward(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, rewards, *rest = self.env.step(actions)
        return observations, rewards / 2, *rest


def test_a_wrapper_that_changes_the_outcome_is_named_in_a_warning_and_the_caption(tmp_path):
    model = model_on(small_env())
    for env, changed in (
        (HalvedRate(small_env()), "rate_mbps"),
        (HalvedReward(gym.make_vec(IDS[0], 2, **SMALL)), "reward"),
    ):
        with pytest.warns(UserWarning, match=f"{type(env).__name__} changes {changed}, but"):
            comparison = agents.evaluate({"it": (model, env)}, n_slots=2, episode_slots=1, workers=1)
        comparison.save(tmp_path)
        assert f"CHANGES TO {changed} ARE IGNORED" in agents.Comparison.load(tmp_path).caption
    with pytest.warns(UserWarning, match="HalvedRate changes rate_mbps"):
        agents.sweep(
            "bs_power_dbm", [30], {"it": (model, HalvedRate(small_env(max_episode_steps=1)))}, tmp_path, draws=1
        )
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


def test_a_wrapper_that_replaces_the_channels_or_the_env_is_noticed():
    model = model_on(small_env())
    with pytest.warns(UserWarning, match="OwnChannels.* changes the first slot's channels"):
        agents.evaluate({"it": (model, OwnChannels(small_env()))}, n_slots=2, episode_slots=1, workers=1)
    with pytest.raises(InputError, match="do not step the env that they were given"):
        agents.evaluate({"it": (model, NewEnv(small_env()))}, n_slots=2, episode_slots=1, workers=1)


def test_a_family_that_one_policy_brings_is_announced():
    with pytest.warns(UserWarning, match="general-partial was trained on the family wide, so all policies"):
        moved = agents.evaluate(["heuristic", "general-partial"], n_slots=2, workers=1)
    assert moved.family == Family.load("wide")
    assert "The family is the one that general-partial was trained on." in moved.caption
    assert agents.evaluate(["heuristic", "general-partial"], "paper", n_slots=2, workers=1).family is None


def test_a_function_knows_what_an_agent_observes_of_the_queues():
    seen, observed = [], []

    def mine(scenario, channels):
        seen.append([*channels.bursting, channels.energy_j])
        return env.decode(zeros)

    def predict(observation):
        observed.append([*observation[-7:-4], observation[-1] / 2 * 0.01])
        return zeros

    env = gym.make(IDS[2]).unwrapped
    zeros = np.append(np.zeros(20), -0.5)
    env.reset(seed=0)
    rates_of(SimpleNamespace(predict=predict), "bursty", n_slots=20)
    rates_of(mine, "bursty", n_slots=20)
    assert np.ptp(seen, axis=0)[:3].any() and np.ptp(seen, axis=0)[3] > 0
    np.testing.assert_allclose(seen, observed, rtol=1e-5)


def test_running_statistics_do_not_move_in_an_evaluation():
    env = frozen_normaliser(small_env())
    model = model_on(env)
    expected = rates_in(model.env, model)
    env.update_running_mean = True
    np.testing.assert_allclose(rates_of(model), expected, rtol=1e-4)


def test_a_wrapped_model_goes_to_the_workers_of_a_sweep(tmp_path):
    model = model_on(VecNormalize(DummyVecEnv([lambda: WithLastReward(small_env(max_episode_steps=3))]))).learn(16)
    table = agents.sweep("bs_power_dbm", [30], [model], tmp_path, draws=4, workers=2)
    expected = agents.evaluate([model], n_slots=12, workers=1).table()["rate_mbps"].item()
    assert table["mean"][0] == pytest.approx(expected)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_reloaded_model_warns_until_it_is_given_its_env(algorithm):
    def saved(env):
        file = io.BytesIO()
        sizes = {"n_steps": 16, "batch_size": 16} if algorithm is PPO else {"buffer_size": 100}
        model = algorithm("MlpPolicy", env, seed=0, **sizes).learn(16)
        model.save(file)
        return model, algorithm.load(io.BytesIO(file.getvalue()))

    live, loaded = saved(VecNormalize(DummyVecEnv([small_env])))
    told = SMALL | {"offloading": "partial", "scenario": "paper"}
    with pytest.warns(UserWarning, match="normalised"):
        rates_of((loaded, told))
    np.testing.assert_allclose(rates_of((loaded, live.env)), rates_of(live))

    live, loaded = saved(VecNormalize(DummyVecEnv([small_env]), norm_obs=False))
    np.testing.assert_allclose(rates_of((loaded, told)), rates_of(live))
    with pytest.warns(UserWarning, match=r"not known; pass \(policy, env\)"):
        rates_of(loaded, "paper", offloading="partial")
    with pytest.warns(UserWarning, match="scenario is not known"):
        rates_of((loaded, SMALL | {"offloading": "partial"}))


def test_envs_in_other_processes_tell_their_scenario_and_hidden_wrappers_warn():
    keywords = {"env_kwargs": SMALL | {"scenario": "sdma"}, "vec_env_kwargs": {"start_method": "fork"}}
    envs = make_vec_env(IDS[1], 1, vec_env_cls=SubprocVecEnv, wrapper_class=wrappers.NormalizeObservation, **keywords)
    try:
        with pytest.warns(UserWarning) as said:
            comparison = agents.evaluate([model_on(envs)], n_slots=2, workers=1)
    finally:
        envs.close()
    assert "without NormalizeObservation, since wrappers in other processes" in str(said[0].message)
    assert (comparison.scenario.access, comparison.table()["offloading"].item()) == ("sdma", "binary")


def test_each_seed_and_each_baseline_object_brings_its_world():
    made = baselines.make_policy("heuristic", gym.make(IDS[1], scenario="close-clutter"), margin_db=0.5)
    np.testing.assert_array_equal(
        rates_of(made), rates_of("heuristic:margin_db=0.5", "close-clutter", offloading="binary")
    )
    first, other_spaces = model_on(small_env()), model_on(gym.make(IDS[0]))
    np.testing.assert_array_equal(rates_of([first, other_spaces]), np.append(rates_of(first), rates_of(other_spaces)))
    with pytest.raises(InputError, match="seeds differ in their offloading"):
        rates_of([first, model_on(small_env(IDS[1]))])
    with pytest.raises(InputError, match="different ones"):
        rates_of([first, model_on(small_env(scenario="sdma"))])


def test_queues_and_the_episode_length_come_from_the_env():
    with_queues = agents.evaluate([model_on(small_env(IDS[2], max_episode_steps=4))], n_slots=8, workers=1).slots()
    assert with_queues["episode"].tolist() == [0] * 4 + [1] * 4
    assert "backlog_mbit" in with_queues
    with pytest.warns(UserWarning, match="has no queues.*use JCSMC-Queue-Partial-v0"):
        without = WithLastReward(small_env(scenario="bursty"))
    np.testing.assert_allclose(rates_of(model_on(without)), rates_of(model_on(WithLastReward(small_env()))))


def test_a_baseline_on_a_wrapped_env_says_that_it_cannot_and_is_scored_unwrapped():
    env = wrappers.NormalizeObservation(gym.make(IDS[0]))
    with pytest.warns(UserWarning, match="cannot undo what NormalizeObservation"):
        policy = baselines.make_policy("heuristic", env)
    np.testing.assert_array_equal(rates_of(policy), rates_of("heuristic"))
    with pytest.warns(UserWarning, match="observation was changed"):
        baselines.make_policy("heuristic", env.unwrapped).predict(env.reset(seed=0)[0])
    baselines.make_policy("heuristic", wrappers.RecordEpisodeStatistics(wrappers.ClipAction(gym.make(IDS[0]))))


@pytest.mark.parametrize(("preset", "mode"), [("paper", "binary"), ("imperfect-csi", "partial"), ("bursty", "partial")])
def test_a_function_is_given_what_the_base_station_knows(preset, mode):
    def mine(scenario, channels):
        solution = baselines.solve("heuristic", scenario, channels, mode)
        channels.uplink[:] = channels.weights[:] = 0  # its own copy
        return solution

    expected = rates_of("heuristic", preset, offloading=mode)
    np.testing.assert_allclose(rates_of(mine, preset, offloading=mode), expected, rtol=1e-12)
    np.testing.assert_allclose(rates_of(lambda *slot: mine(*slot).decision, preset, offloading=mode), expected)
    system = EnvOptions(queues=preset == "bursty")
    slot = EvaluationSet(Scenario.load(preset), 1, system=system).episodes[0].start(system).now
    decision = baselines.solve("heuristic", preset, to_channels(slot.estimate), mode).decision
    assert expected[0] == pytest.approx(simulate(Scenario.load(preset), to_channels(slot.truth), decision).rate_mbps)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((np.zeros(8), np.ones(3)), r"it: expected it to return Decision\(beam, bs_share\)"),
        (Decision(np.ones(8), np.ones(3)), "it: beam: its power of 8 W is over"),
        (Decision(np.zeros((8, 1)), np.ones(3)), r"it: beam: expected shape \(8,\)"),
        (Decision(np.zeros(8), np.full(3, 0.5)), "it: bs_share: binary offloading takes only 0 and 1"),
    ],
)
def test_a_wrong_answer_is_named(answer, message):
    with pytest.raises(InputError, match=message):
        rates_of(lambda *_: answer, offloading="binary")


def test_a_binary_function_is_not_scored_as_partial_in_silence():
    with pytest.warns(UserWarning, match="all its shares are 0 or 1"):
        rates_of(lambda scenario, channels: baselines.solve("heuristic", scenario, channels, "binary"))


def test_a_function_that_cannot_be_pickled_is_played_here(tmp_path):
    with (tmp_path / "log").open("w") as log:

        def mine(scenario, channels):
            log.write(".")
            return baselines.solve("heuristic", scenario, channels)

        np.testing.assert_array_equal(rates_of(mine, n_slots=20, workers=2), rates_of("heuristic", n_slots=20))
    assert (tmp_path / "log").read_text() == "." * 20


@pytest.mark.parametrize("wrap", [lambda env: env, WithLastReward])
def test_the_time_runs_from_channels_to_decision(monkeypatch, wrap):
    """On a clock that only these steps move, each by its own digit."""
    clock = [0.0]

    def slowed(function, step_s):
        def slow(*arguments, **keywords):
            clock[0] += step_s
            return function(*arguments, **keywords)

        return slow

    model = model_on(wrap(small_env()))
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(FullObservations, "observe", slowed(FullObservations.observe, 0.001))
    monkeypatch.setattr(model, "predict", slowed(model.predict, 0.01))
    monkeypatch.setattr(DirectActions, "decode", slowed(DirectActions.decode, 0.1))
    monkeypatch.setattr("jcsmc_gym.rate.problem.simulate_batch", slowed(simulate_batch, 1))
    monkeypatch.setattr("baselines.evaluation.policy.to_slot_batch", slowed(to_slot_batch, 0.0001))  # the filters
    np.testing.assert_allclose(agents.evaluate([model], n_slots=N_SLOTS, workers=1).slots()["decision_ms"], 111.1)


def test_the_time_leaves_out_slots_that_no_beam_can_serve(monkeypatch):
    clock = [0.0]

    def mine(scenario, channels):
        solution = baselines.solve("heuristic", scenario, channels)
        clock[0] += 0.147 if solution.feasible else 0.001
        return replace(solution.decision)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    with warnings.catch_warnings(action="ignore"):
        comparison = agents.evaluate([mine], {"access": "sdma", "min_sensing_sinr_db": 36.8}, n_slots=30, workers=1)
    assert 15 < comparison.n_unservable < 30
    assert comparison.table()["decision_ms"].item() == pytest.approx(147)


def test_a_saved_agent_takes_the_wrappers_that_it_is_given_and_their_noise_differs_between_episodes():
    class Noisy(gym.ActionWrapper):
        def action(self, action):
            noises.append(self.np_random.random())
            return np.round(action)

    agent, noises = agents.load("ppo-partial"), []
    by_name = rates_of(("ppo-partial", Noisy(agent.make_env())), n_slots=30)
    assert len(set(noises)) == 30
    rounding = SimpleNamespace(predict=lambda observation: np.round(agent.predict(observation)[0]))
    np.testing.assert_array_equal(by_name, rates_of((rounding, SMALL), n_slots=30))
    np.testing.assert_array_equal(rates_of(agent.predict), rates_of("ppo-partial"))


def test_a_subclass_and_empty_statistics_warn():
    class Rounding(JCSMCEnv):
        def step(self, action):
            return super().step(np.round(action))

    with pytest.warns(UserWarning, match="is run without Rounding"):
        rates_of(model_on(Rounding(**SMALL)))
    with pytest.warns(UserWarning, match="VecNormalize has seen no observation"):
        rates_of((model_on(small_env()), VecNormalize(DummyVecEnv([small_env]))))
