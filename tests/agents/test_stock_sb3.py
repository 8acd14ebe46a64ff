"""Stable-Baselines3 as it comes: the Structured ids, the callback, and the files that it saves."""

import pickle
import zipfile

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

PARTIAL, BINARY = "JCSMC-Structured-Partial-v0", "JCSMC-Structured-Binary-v0"
OWN = {"beam": "structured", "observation": "structured", "one_slot_episodes": True}
SHORT = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}


def callback(*baselines, **keywords):
    return agents.TensorBoardCallback(
        *baselines, **{"eval_slots": 3, "eval_every_steps": 64, "progress": False} | keywords
    )


@pytest.mark.parametrize("make", [lambda: make_vec_env(PARTIAL, 3), lambda: agents.JCSMCVecEnv(3, **OWN)])
def test_sb3_is_told_that_each_slot_ends_the_episode_for_good(make):
    envs = make()
    envs.reset()
    _, rewards, dones, infos = envs.step(np.zeros((3, 8)))
    assert dones.all() and not any(info["TimeLimit.truncated"] for info in infos)
    assert [info["episode"]["r"] for info in infos] == pytest.approx(rewards, abs=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.NormalizeObservation(gym.make(PARTIAL)),
        lambda: VecNormalize(make_vec_env(PARTIAL, 2)),
        lambda: agents.JCSMCVecEnv(2, "mobile", **OWN),
    ],
)
def test_a_model_of_one_slot_episodes_is_evaluated_as_its_env_runs_it(make):
    model = PPO("MlpPolicy", make(), **SHORT).learn(32)
    table = agents.evaluate([model], n_slots=12, workers=1).table()
    assert 0.75 < table["score"].iloc[0] < 0.99 and table["miss_rate"].iloc[0] == 0


def test_the_callback_shows_the_means_of_the_infos_and_the_baselines_on_the_same_slots(tmp_path):
    env = gym.wrappers.RecordEpisodeStatistics(gym.make(PARTIAL))
    steps = []
    step, env.step = env.step, lambda action: steps.append(step(action)) or steps[-1]
    shown = callback()
    PPO("MlpPolicy", VecNormalize(make_vec_env(lambda: env)), tensorboard_log=tmp_path, **SHORT).learn(64, shown)
    agent = scalars(tmp_path / "PPO_1")
    for name in ("rate_mbps", "bs_rate_mbps", "cloud_rate_mbps", "sensing_sinr_db", "beam_power_w", "cpu_power_w"):
        assert agent[f"env/{name}"][32] == pytest.approx(
            np.mean([np.sum(each[4][name]) for each in steps[:32]]), rel=1e-5
        )
    assert agent["env/reward"][64] == pytest.approx(np.mean([each[1] for each in steps[32:]]), rel=1e-5)
    assert agent["env/miss_rate"][64] == 0 and agent["eval/score"] == pytest.approx(shown.scores)
    lines = {each.name: scalars(each)["eval/score"] for each in (tmp_path / "PPO_1").glob("*/")}
    assert set(lines) == {"optimum", "heuristic", "WMMSE-AO"} and lines["optimum"] == {0: 1, 64: 1}
    assert shown.scores[0] < lines["WMMSE-AO"][0] < 1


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
    plain = PPO("MlpPolicy", gym.make(PARTIAL), **SHORT).learn(96).policy.parameters_to_vector()
    with pytest.warns(UserWarning, match="tensorboard_log"):
        watched = PPO("MlpPolicy", gym.make(PARTIAL), **SHORT).learn(96, callback([]))
    assert np.array_equal(plain, watched.policy.parameters_to_vector())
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


def test_the_command_takes_a_plain_file_only_with_its_env(jcsmc):
    model = PPO("MlpPolicy", gym.make("JCSMC-Binary-v0", beam="subspace", scenario="sdma"), **SHORT)
    model.save("model.zip")
    assert "--env" in jcsmc("evaluate", "model.zip")[0]
    assert "fit no env" in jcsmc("evaluate", "model.zip", "--env", BINARY)[0]
    assert f"did you mean '{BINARY}'" in jcsmc("evaluate", "model.zip", "--env", "JCSMC-Structured-Binary")[0]
    assert "leave it out" in jcsmc("evaluate", "heuristic", "--env", BINARY)[0]
    code, output = jcsmc(
        "evaluate",
        "model.zip",
        "--env",
        "JCSMC-Binary-v0:beam=subspace",
        "--scenario",
        "sdma",
        "--slots",
        5,
        "--workers",
        1,
    )
    assert code == 0 and f"{agents.evaluate([model], n_slots=5, workers=1).table()['rate_mbps'].iloc[0]:.1f}" in output


def test_the_id_gives_the_spaces_and_the_scenario_that_set_changes(jcsmc):
    short = "--slots", 3, "--workers", 1
    PPO("MlpPolicy", gym.make(PARTIAL)).save("structured.zip")
    assert "fit no env" in jcsmc("evaluate", "structured.zip", "--env", "JCSMC-Partial-v0")[0]
    assert "store their seed" in jcsmc("evaluate", "structured.zip:untrained=true", "--env", PARTIAL)[0]
    assert "name one" in jcsmc("evaluate", "structured.zip", "ppo-mobile", "--env", PARTIAL, "--set", "n_users=3")[0]
    code, output = jcsmc("evaluate", "structured.zip", "--env", PARTIAL, "--power-control", *short)
    assert code == 0 and "with all users at full power" in output
    # With six antennas, the per-antenna action has the size of the subspace action.
    PPO("MlpPolicy", gym.make("JCSMC-Partial-v0", scenario={"n_antennas": 6})).save("six.zip")
    code, output = jcsmc("evaluate", "six.zip", "--env", "JCSMC-Partial-v0", "--set", "n_antennas=6", *short)
    assert code == 0 and "another scenario" not in output
    PPO("MlpPolicy", gym.make("JCSMC-Tasks-v0")).save("tasks.zip")
    code, output = jcsmc("evaluate", "tasks.zip", "--env", "JCSMC-Tasks-v0", "--set", "bs_power_dbm=33", *short)
    assert code == 0 and "deadlines with bs_power_dbm=33" in output


def test_a_policy_of_one_slot_episodes_remembers_nothing_and_the_caption_says_that_queues_were_off():
    calls = []

    class Counting:
        def predict(self, observation, state, episode_start):
            calls.append((state, bool(episode_start[0])))
            return np.zeros(8), len(calls)

    with pytest.warns(UserWarning, match="beam='structured', observation='structured'"):
        env = gym.make(PARTIAL, scenario="bursty")
    assert "bursty, without its queues" in agents.evaluate([(Counting(), env)], n_slots=5, workers=1).caption
    assert len(calls) >= 5 and set(calls) == {(None, True)}


def test_the_callbacks_scores_are_those_of_one_training(tmp_path):
    model, shown = PPO("MlpPolicy", gym.make(PARTIAL), tensorboard_log=tmp_path, **SHORT), callback([])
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
    scores = {each.name: scalars(each)["eval/score"][0] for each in (tmp_path / "PPO_1").glob("*/")}
    assert scores["optimum"] == 1 and scores["optimum-baseline"] == scores["a_b"] < scores["a_b_"] < 1


def test_a_policy_may_have_the_label_of_the_papers_algorithm_in_a_preset_that_shows_it(tmp_path):
    config = agents.TrainConfig.load("demo-partial", total_steps=1, eval_slots=2)
    run = agents.train(config, tmp_path / "run", eval_policies={"WMMSE-AO": "optimum"}, workers=1)
    assert scalars(run / "tensorboard" / "WMMSE-AO")["eval/score"][0] == pytest.approx(1)


class Extractor(FlattenExtractor):
    pass


def test_a_plain_file_that_cannot_be_read_whole_says_so(tmp_path):
    path, env = tmp_path / "model.zip", gym.make(PARTIAL)
    PPO("MlpPolicy", env, policy_kwargs={"features_extractor_class": Extractor}).save(path)
    with pytest.raises(InputError, match=r"features_extractor_class.*load it with SB3"):
        agents.evaluate([(path, env)])
    SAC("MlpPolicy", VecNormalize(make_vec_env(PARTIAL))).learn(5).save(path)
    with pytest.warns(UserWarning, match="trained with normalised"):
        agents.evaluate([(path, env)], n_slots=2, workers=1)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data", "{}")
    with pytest.raises(InputError, match="damaged"):
        agents.evaluate([(path, env)])
