"""A user's reward, channels, algorithm and network, and the choice of tiers alone."""

import json
import pickle
import sys
import warnings
import zipfile

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.sac.policies import SACPolicy
from support import IDS, tiny_training

import agents
import baselines
from agents.storage.model_files import read_record
from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.text import summary_cells
from jcsmc_gym import Decision, InputError, Scenario, simulate
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.physics.propagation import steering_vectors
from jcsmc_gym.sionna import urban_micro
from jcsmc_gym.user_code import load_module

IDEA = """
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy

def cloud_only(info):
    return info["cloud_rate_mbps"].sum(axis=-1) / 100 - info["cost"]

def flat(scenario, n_slots, rng):
    links = 5e-5 * np.exp(2j * np.pi * rng.random((n_slots, scenario.n_users + 1, scenario.n_antennas)))
    return links[:, 1:], links[:, 0]

class Mine(PPO):
    def __init__(self, *arguments, depth=1, **keywords):
        self.depth = depth
        super().__init__(*arguments, **keywords)

class Net(ActorCriticPolicy):
    pass
"""
OWN = {}
exec(IDEA, OWN)
cloud_only, flat = OWN["cloud_only"], OWN["flat"]


def one_step(kind, env_id=IDS[0], **keywords):
    """The rewards and the infos, with envs on the first axis."""
    if kind == "single":
        env = gym.make(env_id, **keywords)
    else:
        env = gym.make_vec(env_id, 4, **keywords) if kind == "vector" else agents.JCSMCVecEnv(4, **keywords)
    env.reset() if kind == "sb3" else env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (4, *env.action_space.shape)[kind != "sb3" :])
    _, reward, *_, info = env.step(actions)
    return reward, {key: np.array([each[key] for each in info]) for key in info[0]} if kind == "sb3" else info


@pytest.mark.parametrize("kind", ["single", "vector", "sb3"])
def test_every_env_takes_a_reward_and_channels(kind):
    reward, info = one_step(kind, reward=cloud_only, channels=flat)
    np.testing.assert_allclose(reward, cloud_only(info), rtol=1e-6)
    np.testing.assert_array_equal(info["cost"], np.logical_not(info["sensing_ok"]))
    reward, info = one_step(kind, reward="energy-efficiency", beam="structured")
    power_w = info["beam_power_w"] + info["cpu_power_w"] + 3 * 10**-1.5
    np.testing.assert_allclose(reward, info["rate_mbps"] / power_w / 1e3, rtol=1e-6)
    assert np.all(one_step(kind, reward="energy-efficiency", scenario={"min_sensing_sinr_db": 60})[0] <= -1)


def test_a_channel_function_is_seeded_and_draws_every_slot_anew():
    env = gym.make(IDS[0], channels=flat, scenario="mobile")
    slots = []
    for seed in (0, 0, 1):
        env.reset(seed=seed)
        slots.append(env.unwrapped.channels)
    env.step(env.action_space.sample())
    slots.append(env.unwrapped.channels)
    np.testing.assert_allclose(abs(slots[0].uplink), 5e-5)
    assert [np.array_equal(each.uplink, slots[0].uplink) for each in slots] == [True, True, False, False]
    assert len({each.angles_deg[0] for each in slots}) == 3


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
def test_bad_functions_are_named(tmp_path, keywords, message):
    for work in (
        lambda: one_step("single", **keywords),
        lambda: one_step("vector", **keywords),
        lambda: agents.evaluate(["heuristic"], n_slots=2, workers=1, **keywords),
        lambda: agents.sweep("n_users", [2], ["heuristic"], tmp_path, draws=1, workers=1, **keywords),
    ):
        with pytest.raises(InputError, match=message):
            work()


def test_a_reward_that_fails_for_a_batch_is_refused_before_a_run_is_made(tmp_path):
    with pytest.raises(InputError, match=r"summed returned shape \(\); expected \(16,\)"):
        agents.train(tiny_training(env={"reward": summed}), tmp_path / "run", workers=1)
    assert not (tmp_path / "run").exists()


def test_a_reward_cannot_mix_the_envs_of_a_batch_or_change_their_info():
    with pytest.raises(InputError, match=r"in a batch but .* alone"):
        one_step("vector", reward=lambda info: info["rate_mbps"] - info["cloud_rate_mbps"].sum())

    def in_place(info):
        info["rate_mbps"] /= 100
        return info["rate_mbps"]

    reward, info = one_step("vector", reward=in_place)
    np.testing.assert_allclose(100 * reward, info["rate_mbps"])


def test_a_stored_name_finds_its_own_file_and_nothing_that_the_file_imports(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())
    for value, name in enumerate("ab"):
        (tmp_path / f"{name}.py").write_text(f"import numpy\nPRICE = 1\nreward = lambda info: {value}")
    modules = [load_module(str(tmp_path / f"{name}.py")) for name in "ab"]
    assert CallableRef("b.py:reward").found_in(modules).value(None) == 1
    assert CallableRef("c.py:reward").found_in(modules[:1]).name == "a.py:reward"
    with pytest.raises(InputError, match="could be any of"):
        CallableRef("c.py:reward").found_in(modules)
    for name in ("numpy.sum", "PRICE", "reward.__class__"):
        assert CallableRef(f"a.py:{name}").found_in(modules).value is None


def test_workers_get_the_reward_as_it_is_now():
    price = [1]
    config = agents.TrainConfig(env={"reward": lambda info: price[0] + 0 * info["cost"]})
    for price[0] in (1, 5):
        assert (
            agents.evaluate(["heuristic"], n_slots=20, reward=config.env.reward, workers=2).table()["reward"].item()
            == price[0]
        )


def test_a_function_that_repeats_its_slots_draws_a_warning():
    with pytest.warns(UserWarning, match="same slots twice"):
        agents.evaluate(
            ["heuristic"], n_slots=20, channels=lambda s, n, _: flat(s, n, np.random.default_rng(0)), workers=1
        )


def test_channels_without_path_loss_draw_a_warning():
    with pytest.warns(UserWarning, match="path loss"):
        gym.make(IDS[0], channels=lambda *given: [2e4 * each for each in flat(*given)]).reset()


def test_comparisons_report_the_reward_and_pair_slots_even_for_a_function_that_ignores_its_generator(tmp_path):
    own_rng = np.random.default_rng(0)
    policies = {"a": "heuristic", "b": "heuristic"}
    keywords = {"reward": cloud_only, "channels": lambda scenario, n, _: flat(scenario, n, own_rng), "workers": 1}
    agents.evaluate(policies, n_slots=20, **keywords).save(tmp_path)
    comparison = agents.Comparison.load(tmp_path)
    slots = comparison.slots()
    np.testing.assert_allclose(slots["reward"], slots["cloud_rate_mbps"] / 100)
    np.testing.assert_allclose(slots["rate_mbps"], slots["bs_rate_mbps"] + slots["cloud_rate_mbps"])
    assert (slots["beam_power_w"] + slots["cpu_power_w"]).between(0.5, 1 + 1e-9).all()
    assert comparison.difference("a", "b")["reward"] == 0
    assert summary_cells(comparison)[0][2] == "Reward"
    assert "cloud_only" in caption(comparison)
    assert "drawn by" in caption(comparison)


def test_two_rewards_of_one_name_are_never_mixed_up(tmp_path):
    rewards = [lambda info: 0 * info["cost"] - 1, lambda info: 0 * info["cost"] - 2]
    for level, reward in zip((-1, -2), rewards, strict=True):
        assert agents.evaluate(["optimum"], n_slots=2, reward=reward, workers=1).table()["reward"].item() == level
        with warnings.catch_warnings(action="ignore"):
            table = agents.sweep("n_users", [2], ["heuristic"], tmp_path, draws=3, reward=reward, workers=1)
        assert table["mean"].tolist() == table["low"].tolist() == [level] * 2


def test_a_run_holds_names_alone_and_says_in_one_line_what_it_needs(jcsmc, tmp_path):
    (tmp_path / "idea.py").write_text(IDEA)
    (tmp_path / "tiny.json").write_text(json.dumps(tiny_training()))
    parts = ["--reward", "idea.py:cloud_only", "--channels", "idea.py:flat", "--algorithm", "idea.py:Mine"]
    parts += ["--policy", "idea.py:Net", "--set", "hyperparameters.depth=3", "--set", "policy_kwargs.ortho_init=false"]
    status, said = jcsmc("train", "tiny.json", *parts, "--out", "run", "--workers", 1)
    assert status == 0
    assert said.startswith("Training Mine on paper")
    assert said.endswith("--code idea.py\n")
    assert str(tmp_path) not in json.dumps(read_record(tmp_path / "run" / "best.zip")[1]["config"])
    assert "policy_class" not in json.loads(zipfile.ZipFile(tmp_path / "run" / "best.zip").read("data"))

    (tmp_path / "idea.py").write_text(IDEA + "open('ran', 'w').close()")
    for command in ("evaluate run", "train --resume run", "train run/config.yaml", "sweep kappa run --values 1e-32"):
        error = jcsmc(*command.split())[0]
        assert "idea.py:Mine as algorithm" in error
        assert "--code idea.py" in error
        assert "\n" not in error
    with pytest.raises(InputError, match="cloud_only as env"):
        agents.load("run")
    assert not (tmp_path / "ran").exists()

    assert jcsmc("train", "--resume", "run", "--steps", 768, "--code", "idea.py", "--workers", 1)[0] == 0
    status, table = jcsmc("evaluate", "run", "heuristic", "--code", "idea.py", "--slots", 10, "--workers", 1)
    assert "drawn by idea.py:flat" in table
    assert "The reward is idea.py:cloud_only" in table
    agent = agents.load("run/last.zip", code=[cloud_only, flat, OWN["Mine"], OWN["Net"]])
    assert (agent.model.depth, agent.model.gamma, agent.model.policy.ortho_init) == (3, 0, False)
    assert agent.model.num_timesteps == 768
    assert agent.model.learning_rate == pytest.approx(1e-4)
    assert jcsmc("solve", "--channels", "idea.py:flat")[0] == 0


def test_a_run_can_be_scored_without_its_reward_if_that_is_asked_for(tmp_path):
    run = agents.train(tiny_training(env={"reward": cloud_only}, channels=flat), tmp_path, workers=1)
    with pytest.raises(InputError, match="--channels drawn"):
        agents.evaluate([run], reward="default")
    text = caption(agents.evaluate([run], reward="default", channels="drawn", n_slots=2, workers=1))
    assert "drawn from the scenario" in text
    assert "cloud_only" not in text


class Tempered(SAC):
    """It learns its entropy weight, which is a tensor outside any module."""


@pytest.mark.parametrize(
    "changes",
    [
        {"algorithm": "ddpg"},
        {"algorithm": "tqc"},
        {"algorithm": "crossq"},
        {"algorithm": "recurrent-ppo", "policy_kwargs": {"lstm_hidden_size": 4}},
        {"algorithm": "dqn", "offloading_only": "discrete", "env": {"offloading": "binary"}},
        {"algorithm": "a2c", "offloading_only": "multi-binary", "env": {"offloading": "binary"}, "twin_envs": True},
        {"algorithm": Tempered, "policy": SACPolicy, "hyperparameters": {"ent_coef": "auto", "learning_starts": 64}},
    ],
    ids=lambda changes: str(changes["algorithm"]),
)
def test_each_algorithm_trains_resumes_and_loads_without_pickle(tmp_path, monkeypatch, changes):
    code, config = [Tempered, SACPolicy], tiny_training(**changes | {"total_steps": 256, "eval_slots": 2})
    if changes["algorithm"] == "recurrent-ppo":
        config["hyperparameters"] = {"n_steps": 8, "batch_size": 64}
    run = agents.train(config, tmp_path, workers=1)
    for module in (pickle, cloudpickle):
        monkeypatch.setattr(module, "loads", None)
    before = agents.load(run / "last.zip", code=code).model
    agents.resume(run, total_steps=384, code=code, workers=1)
    agent = agents.load(run / "last.zip", code=code)
    assert agent.model.num_timesteps == 384
    assert (agent.model.policy.parameters_to_vector() != before.policy.parameters_to_vector()).any()
    if changes["algorithm"] is Tempered:
        assert torch.all(agent.model.log_ent_coef < before.log_ent_coef) and before.log_ent_coef < 0
    env = agent.make_env()
    action, state = agent.predict(env.reset(seed=0)[0])
    assert (state is not None) == (changes["algorithm"] == "recurrent-ppo")
    assert np.isfinite(env.step(action)[1])
    assert agents.evaluate([agent], n_slots=3, workers=1).table()["score"].item() >= 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm": "dqn"}, "offloading_only: discrete"),
        ({"algorithm": "dqm"}, "recurrent-ppo"),
        ({"algorithm": dict, "hyperparameters": {}}, "BaseAlgorithm"),
        ({"algorithm": Tempered, "hyperparameters": {"gama": 0}}, "did you mean 'gamma'"),
        ({"policy_kwargs": {"net_arc": [4]}}, "did you mean 'net_arch'"),
        ({"policy_kwargs": {"net_arch": object()}}, "expected finite numbers"),
        ({"offloading_only": "discrete", "env": {}}, "env.offloading: binary"),
        ({"beam_solver": "optimum"}, "no effect"),
    ],
)
def test_bad_algorithms_and_keywords_are_refused_before_a_run_is_made(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        agents.train(tiny_training(**changes), tmp_path / "run", workers=1)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("solver", "least"), [("optimum", 0.9999), ("structured-search", 0.99)])
def test_the_best_choice_of_tiers_is_the_binary_optimum(solver, least):
    env, rates = agents.offloading_only(gym.make(IDS[1]), "discrete", solver), []
    for action in range(8):
        env.reset(seed=0)
        channels, info = env.unwrapped.channels, env.step(action)[4]
        assert (info["bs_rate_mbps"] > 0).tolist() == [bool(action >> user & 1) for user in range(3)]
        assert info["sensing_ok"]
        rates.append(info["rate_mbps"])
    assert least < max(rates) / baselines.solve("optimum", Scenario(), channels, "binary").outcome.rate_mbps < 1.0001
    for action in (8, -1, 0.5, [1, 0, 1]):
        with pytest.raises(InputError, match="whole numbers from 0 to 7"):
            env.step(action)


def test_vector_envs_take_tiers_and_a_model_plays_through_the_wrapper():
    tiers = np.array([[1, 0, 1], [0, 1, 1]])
    for envs in (gym.make_vec(IDS[1], 2), gym.make_vec(IDS[1], 2, "sync")):
        envs = agents.offloading_only(envs, "multi-binary")
        envs.reset(seed=0)
        np.testing.assert_array_equal(envs.step(tiers)[4]["bs_rate_mbps"] > 0, tiers)
    for envs in (agents.JCSMCVecEnv(2, offloading="binary"), make_vec_env(IDS[1], 2)):
        model = DQN("MlpPolicy", agents.offloading_only(envs), buffer_size=100, seed=0).learn(8)
        row = agents.evaluate([model], {"bs_power_dbm": 33}, n_slots=4, workers=1).table().iloc[0]
        assert (row["offloading"], row["miss_rate"]) == ("binary", 0)
    with pytest.raises(InputError, match="Binary id"):
        agents.offloading_only(gym.make(IDS[0]))


def test_sionnas_line_of_sight_comes_out_at_its_angle_and_path_gain():
    scenario, state = Scenario(n_antennas=16, n_users=1), torch.get_rng_state()
    channels, again = (
        urban_micro(scenario, 100, np.random.default_rng(0), sector_deg=(25, 25), los=True, shadowing=False)
        for _ in range(2)
    )
    np.testing.assert_array_equal(channels.uplink, again.uplink)
    assert torch.equal(state, torch.get_rng_state())
    angles_deg = np.arange(-90, 91)
    steering = steering_vectors(angles_deg, 16)
    assert angles_deg[np.mean(abs(channels.uplink[:, 0] @ steering.conj().T) ** 2, 0).argmax()] == 25
    # TR 38.901, table 7.4.1-1, before the breakpoint.
    loss_db = 32.4 + 21 * np.log10(np.hypot(60, 10 - 1.5)) + 20 * np.log10(3.5)
    assert -10 * np.log10(np.mean(abs(channels.uplink) ** 2)) == pytest.approx(loss_db, abs=0.5)
    beams = steering.conj()[:, None] / 4  # each sends to its angle
    links_mbps = simulate(scenario, channels, Decision(beams, np.zeros(1))).cloud_link_mbps
    assert angles_deg[links_mbps.mean(1).argmax()] == 25
