"""Stable-Baselines3 as it comes: the Structured ids, the callback, and the files that it saves."""

import pickle
import zipfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import CallbackList, EvalCallback, EveryNTimesteps
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from support import scalars

import agents
from jcsmc_gym import InputError

PARTIAL = "JCSMC-Structured-Partial-v0"
BINARY = "JCSMC-Structured-Binary-v0"
ONE_SLOT_STRUCTURED = {"beam": "structured", "observation": "structured", "one_slot_episodes": True}
SHORT = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}


def callback(*baselines, eval_slots=3):
    return agents.TensorBoardCallback(*baselines, eval_slots=eval_slots, eval_every_steps=64, progress=False)


def baseline_scores(run):
    """The scores of each baseline in a TensorBoard run, by its label and the step."""
    return {folder.name: scalars(folder)["eval/score"] for folder in run.glob("*/")}


@pytest.mark.parametrize(
    "make", [lambda: make_vec_env(PARTIAL, 3), lambda: agents.JCSMCVecEnv(3, **ONE_SLOT_STRUCTURED)]
)
def test_sb3_is_told_that_each_slot_ends_the_episode_for_good(make):
    envs = make()
    envs.reset()
    _, rewards, dones, infos = envs.step(np.zeros((3, 8)))
    assert dones.all()
    assert not any(info["TimeLimit.truncated"] for info in infos)
    assert [info["episode"]["r"] for info in infos] == pytest.approx(rewards, abs=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.NormalizeObservation(gym.make(PARTIAL)),
        lambda: VecNormalize(make_vec_env(PARTIAL, 2)),
        lambda: agents.JCSMCVecEnv(2, "mobile", **ONE_SLOT_STRUCTURED),
    ],
)
def test_a_model_of_one_slot_episodes_is_evaluated_as_its_env_runs_it(make):
    model = PPO("MlpPolicy", make(), **SHORT).learn(32)
    table = agents.evaluate([model], n_slots=12, workers=1).table()
    assert 0.75 < table["score"].iloc[0] < 0.99
    assert table["miss_rate"].iloc[0] == 0


class Recording(gym.Wrapper):
    """It keeps the reward and the info of each step."""

    def __init__(self, env):
        super().__init__(env)
        self.rewards = []
        self.infos = []

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.rewards.append(reward)
        self.infos.append(info)
        return observation, reward, terminated, truncated, info


class Watched(NamedTuple):
    env: Recording
    callback: agents.TensorBoardCallback
    run: Path


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A training of two rollouts of 32 steps with the callback."""
    folder = tmp_path_factory.mktemp("tensorboard")
    env = Recording(gym.wrappers.RecordEpisodeStatistics(gym.make(PARTIAL)))
    shown = callback()
    PPO("MlpPolicy", VecNormalize(make_vec_env(lambda: env)), tensorboard_log=folder, **SHORT).learn(64, shown)
    return Watched(env, shown, folder / "PPO_1")


def test_the_callback_shows_the_means_of_the_infos(watched):
    logged = scalars(watched.run)
    first_rollout = watched.env.infos[:32]
    for name in ("rate_mbps", "bs_rate_mbps", "cloud_rate_mbps", "sensing_sinr_db", "beam_power_w", "cpu_power_w"):
        totals = [np.sum(info[name]) for info in first_rollout]
        assert logged[f"env/{name}"][32] == pytest.approx(np.mean(totals), rel=1e-5)
    assert logged["env/miss_rate"][64] == 0


def test_the_callback_shows_the_reward_before_it_is_normalised(watched):
    second_rollout = watched.env.rewards[32:64]
    assert scalars(watched.run)["env/reward"][64] == pytest.approx(np.mean(second_rollout), rel=1e-5)


def test_the_callback_shows_its_scores(watched):
    assert scalars(watched.run)["eval/score"] == pytest.approx(watched.callback.scores)


def test_the_callback_shows_the_baselines_on_the_same_slots(watched):
    scores = baseline_scores(watched.run)
    assert set(scores) == {"optimum", "heuristic", "WMMSE-AO"}
    assert scores["optimum"] == {0: 1, 64: 1}
    assert watched.callback.scores[0] < scores["WMMSE-AO"][0] < 1


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda log: SAC("MlpPolicy", gym.make(BINARY), tensorboard_log=log), {"ADMM-AO"}),
        (
            lambda log: A2C("MlpPolicy", gym.make("JCSMC-Queue-Partial-v0"), tensorboard_log=log),
            {"WMMSE-AO", "max-weight"},
        ),
        (
            lambda log: DQN("MlpPolicy", agents.offloading_only(gym.make("JCSMC-Binary-v0")), tensorboard_log=log),
            {"ADMM-AO"},
        ),
    ],
)
def test_the_callback_suits_any_algorithm_and_env(make, names, tmp_path):
    make(tmp_path).learn(10, callback(eval_slots=2))
    (run,) = tmp_path.iterdir()
    assert {each.name for each in run.glob("*/")} == {"optimum", "heuristic", *names}
    assert {"env/cpu_power_w", "eval/score"} <= set(scalars(run))


def test_the_callback_does_not_change_what_is_learnt_and_says_if_nothing_is_written():
    plain = PPO("MlpPolicy", gym.make(PARTIAL), **SHORT).learn(96)
    with pytest.warns(UserWarning, match="tensorboard_log"):
        with_callback = PPO("MlpPolicy", gym.make(PARTIAL), **SHORT).learn(96, callback([]))
    np.testing.assert_array_equal(with_callback.policy.parameters_to_vector(), plain.policy.parameters_to_vector())


def test_the_callback_refuses_an_env_of_another_package():
    with pytest.raises(InputError, match="expected a JCSMC environment"):
        PPO("MlpPolicy", "Pendulum-v1").learn(1, callback())


@pytest.mark.parametrize(
    ("algorithm", "keywords"),
    [
        (PPO, SHORT | {"policy_kwargs": {"activation_fn": torch.nn.SiLU, "net_arch": {"pi": [9], "vf": [7]}}}),
        (A2C, {"use_sde": True}),
        (SAC, {"policy_kwargs": {"net_arch": [16]}}),
        (TD3, {}),
    ],
)
def test_a_plain_file_scores_as_its_model_does_with_nothing_unpickled(algorithm, keywords, tmp_path, monkeypatch):
    model = algorithm("MlpPolicy", gym.make(BINARY), **keywords).learn(32)
    model.save(tmp_path / "model.zip")
    expected = agents.evaluate([model], n_slots=6, workers=1).table()
    monkeypatch.setattr("cloudpickle.loads", None)
    monkeypatch.setattr(pickle, "loads", None)
    found = agents.evaluate({"file": (tmp_path / "model.zip", gym.make(BINARY))}, n_slots=6, workers=1)
    assert found.table()["rate_mbps"].iloc[0] == expected["rate_mbps"].iloc[0]
    assert f"{algorithm.__name__} after {model.num_timesteps} steps" in found.caption


def save_subspace_model():
    model = PPO("MlpPolicy", gym.make("JCSMC-Binary-v0", beam="subspace", scenario="sdma"), **SHORT)
    model.save("model.zip")
    return model


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model.zip", "--env"),
        (f"model.zip --env {BINARY}", "fit no env"),
        ("model.zip --env JCSMC-Structured-Binary", f"did you mean '{BINARY}'"),
        (f"heuristic --env {BINARY}", "leave it out"),
    ],
)
def test_the_command_takes_a_plain_file_only_with_its_env(jcsmc, arguments, message):
    save_subspace_model()
    error, _ = jcsmc("evaluate", *arguments.split())
    assert message in error


def test_the_command_scores_a_plain_file_as_its_model(jcsmc):
    model = save_subspace_model()
    env = "JCSMC-Binary-v0:beam=subspace"
    status, printed = jcsmc("evaluate", "model.zip", "--env", env, "--scenario", "sdma", "--slots", 5, "--workers", 1)
    rate_mbps = agents.evaluate([model], n_slots=5, workers=1).table()["rate_mbps"].item()
    assert status == 0
    assert f"{rate_mbps:.1f}" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model.zip --env JCSMC-Partial-v0", "fit no env"),
        (f"model.zip:untrained=true --env {PARTIAL}", "store their seed"),
        (f"model.zip ppo-mobile --env {PARTIAL} --set n_users=3", "name one"),
    ],
)
def test_the_command_refuses_what_a_plain_file_and_its_id_cannot_give(jcsmc, arguments, message):
    PPO("MlpPolicy", gym.make(PARTIAL)).save("model.zip")
    error, _ = jcsmc("evaluate", *arguments.split())
    assert message in error


def printed_for_plain_file(jcsmc, env, *flags, n_slots=3):
    """What the command prints for an untrained model of `env`, given with that env's id."""
    PPO("MlpPolicy", env).save("model.zip")
    status, printed = jcsmc("evaluate", "model.zip", "--env", env.spec.id, *flags, "--slots", n_slots, "--workers", 1)
    assert status == 0
    return printed


def test_a_plain_file_keeps_the_spaces_of_its_id_under_power_control(jcsmc):
    assert "with all users at full power" in printed_for_plain_file(jcsmc, gym.make(PARTIAL), "--power-control")


def test_the_id_tells_two_actions_of_one_size_apart(jcsmc):
    # With six antennas, the per-antenna action has the size of the subspace action.
    env = gym.make("JCSMC-Partial-v0", scenario={"n_antennas": 6})
    assert "another scenario" not in printed_for_plain_file(jcsmc, env, "--set", "n_antennas=6")


def test_the_id_gives_the_scenario_that_set_changes(jcsmc):
    printed = printed_for_plain_file(jcsmc, gym.make("JCSMC-Tasks-v0"), "--set", "bs_power_dbm=33", n_slots=100)
    assert "deadlines with bs_power_dbm=33" in printed


@pytest.fixture
def bursty_env_of_one_slot_episodes():
    with pytest.warns(UserWarning, match="beam='structured', observation='structured'"):
        return gym.make(PARTIAL, scenario="bursty")


def test_a_policy_of_one_slot_episodes_remembers_nothing(bursty_env_of_one_slot_episodes):
    calls = []

    class Counting:
        def predict(self, observation, state, episode_start):
            calls.append((state, bool(episode_start[0])))
            return np.zeros(8), len(calls)

    agents.evaluate([(Counting(), bursty_env_of_one_slot_episodes)], n_slots=5, workers=1)
    assert len(calls) >= 5
    assert set(calls) == {(None, True)}


def test_the_caption_says_that_one_slot_episodes_had_no_queues(bursty_env_of_one_slot_episodes):
    policy = SimpleNamespace(predict=lambda observation: np.zeros(8))
    comparison = agents.evaluate([(policy, bursty_env_of_one_slot_episodes)], n_slots=5, workers=1)
    assert "bursty, without its queues" in comparison.caption


def test_the_callbacks_scores_are_those_of_one_training(tmp_path):
    model = PPO("MlpPolicy", gym.make(PARTIAL), tensorboard_log=tmp_path, **SHORT)
    shown = callback([])
    model.learn(64, shown).learn(32, shown, reset_num_timesteps=False)
    assert list(shown.scores) == [0, 64, 96]
    model.learn(32, shown)
    assert list(shown.scores) == [0, 32]


@pytest.mark.parametrize(
    "nest",
    [
        lambda inner: EveryNTimesteps(8, inner),
        lambda inner: EveryNTimesteps(8, CallbackList([inner])),
        lambda inner: EvalCallback(make_vec_env(PARTIAL), callback_on_new_best=inner),
    ],
)
def test_the_callback_refuses_to_be_called_only_now_and_then(nest):
    with pytest.raises(InputError, match="would miss steps"):
        PPO("MlpPolicy", gym.make(PARTIAL), **SHORT).learn(1, nest(callback([])))


def test_each_baseline_gets_its_own_run_and_none_replaces_the_reference(tmp_path):
    shown = callback({"optimum": "random", "a/b": "random", "a:b": "heuristic"})
    PPO("MlpPolicy", gym.make(PARTIAL), tensorboard_log=tmp_path, **SHORT).learn(1, shown)
    scores = baseline_scores(tmp_path / "PPO_1")
    assert scores["optimum"][0] == 1
    assert scores["optimum-baseline"][0] == scores["a_b"][0]
    assert scores["a_b"][0] < scores["a_b_"][0] < 1


def test_a_policy_may_have_the_label_of_the_papers_algorithm_in_a_preset_that_shows_it(tmp_path):
    config = agents.TrainConfig.load("demo-partial", total_steps=1, eval_slots=2)
    run = agents.train(config, tmp_path / "run", eval_policies={"WMMSE-AO": "optimum"}, workers=1)
    assert scalars(run / "tensorboard" / "WMMSE-AO")["eval/score"][0] == pytest.approx(1)


class Extractor(FlattenExtractor):
    pass


def test_a_plain_file_with_a_class_of_ones_own_is_refused(tmp_path):
    env = gym.make(PARTIAL)
    PPO("MlpPolicy", env, policy_kwargs={"features_extractor_class": Extractor}).save(tmp_path / "model.zip")
    with pytest.raises(InputError, match=r"features_extractor_class.*load it with SB3"):
        agents.evaluate([(tmp_path / "model.zip", env)])


def test_a_plain_file_without_its_normaliser_draws_a_warning(tmp_path):
    SAC("MlpPolicy", VecNormalize(make_vec_env(PARTIAL))).learn(5).save(tmp_path / "model.zip")
    with pytest.warns(UserWarning, match="trained with normalised"):
        agents.evaluate([(tmp_path / "model.zip", gym.make(PARTIAL))], n_slots=2, workers=1)


def test_a_damaged_plain_file_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr("data", "{}")
    with pytest.raises(InputError, match="damaged"):
        agents.evaluate([(tmp_path / "model.zip", gym.make(PARTIAL))])
