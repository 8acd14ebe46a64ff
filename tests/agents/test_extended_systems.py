"""Evaluation, sweeps, tuning and training with extensions."""

import runpy
import shutil

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from own_extensions import Halved, Idle, Leak, Tilt
from stable_baselines3 import PPO
from support import ROOT, STRUCTURED, tiny_training

import agents
import baselines
from agents.training.learner_env import LearnerEnv
from baselines.evaluation.evaluation_set import EvaluationSet
from jcsmc_gym import InputError, Scenario

FEW = {"n_slots": 20, "workers": 1}
SHARED = {"env": STRUCTURED, "policy": "shared"}


def table_of(*arguments, **keywords):
    return agents.evaluate(*arguments, **FEW | keywords).table().drop(columns="decision_ms")


def test_an_extension_that_does_nothing_changes_no_result():
    policies = ["heuristic", "general-partial", "random"]
    pd.testing.assert_frame_equal(table_of(policies, "sdma", extensions=[Idle()]), table_of(policies, "sdma"))


def test_halved_uplinks_equal_6_db_less_user_power_with_two_workers(caplog):
    policies, weaker = ["heuristic", "general-partial"], {"user_power_dbm": 15 - 20 * np.log10(2)}
    halved = table_of(policies, "paper", extensions=[Halved()], workers=2)
    columns = ["score", "score_low", "rate_mbps", "rate_mbps_high", "power_w"]
    np.testing.assert_allclose(halved[columns], table_of(policies, weaker)[columns], rtol=1e-5)
    rule = {"random": ("heuristic", {"rule": Tilt.random})}
    pd.testing.assert_frame_equal(table_of(rule, extensions=[Tilt()], workers=2), table_of(rule, extensions=[Tilt()]))
    assert "not in workers" not in caplog.text


def test_baselines_are_run_under_the_default_action_or_a_rule(tmp_path):
    policies = {"default": "optimum", "highest": ("optimum", {"rule": Tilt.highest}), "off": "optimum:rule=off"}
    comparison = agents.evaluate(policies, extensions=[Tilt()], **FEW)
    table = comparison.table()
    assert table["score"]["default"] == 1 < table["score"]["off"] < table["score"]["highest"]
    assert table["rate_mbps"]["off"] == pytest.approx(table_of(["optimum"])["rate_mbps"].item())
    for text in ("Tilt(spread=0.5", "keep their default", "under the rule Tilt.highest", "without the extensions"):
        assert text in comparison.caption
    comparison.save(tmp_path)
    assert agents.Comparison.load(tmp_path).caption == comparison.caption
    assert "changes to the info" in agents.evaluate(["heuristic"], extensions=[Leak()], **FEW).caption


def test_a_column_that_needs_an_extension_is_refused_where_that_is_off():
    with pytest.raises(InputError, match=r"none: it runs without the extensions, so its info has no 'leak_mbps'"):
        table_of({"none": "heuristic:rule=off"}, extensions=[Leak()], columns={"leak": lambda info: info["leak_mbps"]})


def test_a_state_that_links_slots_makes_episodes_the_units_of_the_intervals():
    linked = agents.evaluate(["heuristic"], extensions=[Tilt(links_slots=None)], episode_slots=10, **FEW)
    assert "Too few episodes for intervals" in linked.caption and "later slots" in linked.caption
    assert table_of(["heuristic"], extensions=[Tilt()], episode_slots=10)["rate_mbps_low"].notna().all()


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: table_of(["optimum"], "bursty", extensions=[Halved()], bound=True), "it would not hold"),
        (lambda: table_of(["optimum:rule=off"]), "there is none"),
        (lambda: table_of([("optimum", {"rule": Tilt.highest})], extensions=[Halved()]), "0 extensions have an action"),
        (
            lambda: table_of([("optimum", {"rule": Tilt.observe})], extensions=[Tilt()]),
            "take .extension, channels, rng",
        ),
        (lambda: baselines.make_policy("optimum", gym.make("JCSMC-Partial-v0", extensions=[Leak()])), "evaluate"),
        (lambda: agents.offloading_only(gym.make("JCSMC-Binary-v0", power_control=True)), "only the tiers"),
        (lambda: agents.load("general-partial").make_env(power_control=True), "power_control is True"),
        (lambda: agents.train(tiny_training(group_size=2), "x", extensions=[Tilt(0.5, True)]), "twin_envs"),
    ],
)
def test_what_cannot_be_honoured_is_refused(work, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        work()


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_model_earns_in_evaluation_what_it_earns_in_its_env(wrapped):
    keywords = {"scenario": "imperfect-csi", "extensions": [Tilt(), Leak()], "power_control": True, **STRUCTURED}
    model = PPO("MlpPolicy", env := gym.make("JCSMC-Partial-v0", **keywords), seed=0)
    model.policy.action_net.weight.data *= 50
    observation, rewards = env.reset(seed=EvaluationSet(Scenario(), 1).episodes[0].seed)[0], []
    for _ in range(3):
        observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
        rewards.append(reward)
    policy = model, gym.wrappers.TransformAction(env, lambda action: action, None) if wrapped else env
    np.testing.assert_allclose(
        agents.evaluate({"m": policy}, n_slots=3, workers=1).slots()["reward"], rewards, rtol=1e-6
    )


def test_each_env_of_a_group_gets_the_same_slot_and_its_own_actions_reward():
    options = {"extensions": [Tilt(), Leak()], "power_control": True, **STRUCTURED}
    grouped = LearnerEnv(agents.TrainConfig(env=options, n_envs=6, group_size=3), None, 0.0)
    plain = LearnerEnv(agents.TrainConfig(env=options, n_envs=2), None, 0.0)
    actions = np.random.default_rng(0).uniform(-1, 1, (6, *plain.action_space.shape))
    grouped.seed(1), grouped.reset()
    observations, rewards, *_ = grouped.step(actions)
    for place in range(3):
        plain.seed(1), plain.reset()
        np.testing.assert_equal(plain.step(actions[place::3])[:2], (observations[place::3], rewards[place::3]))


def test_the_shared_policy_learns_an_extensions_entries_for_any_number_of_users(tmp_path):
    config = tiny_training(family={"n_users": [2, 3]}, group_size=8, n_envs=128, total_steps=8192, **SHARED)
    config |= {"learning_rate": 1e-2, "eval_every_steps": 8192, "checkpoint_every_steps": 8192, "eval_slots": 3}
    run = agents.train(config, tmp_path, extensions=[Tilt(0.9)], workers=1)
    with pytest.raises(InputError, match=r"needs your own code \(own_extensions:Tilt as env.extensions\)"):
        agents.load(run)
    agent = agents.load(run, code=[Tilt])
    env = agent.make_env(scenario={"n_users": 5})
    action = agent.predict(env.reset(seed=0)[0])[0]
    assert env.unwrapped.extensions[0].spread == 0.9
    assert action.shape == (5 + 5 + 1 + 5,) and (action[-6:] > 0.2).all()  # stronger links can only help
    assert "in another scenario" in agents.evaluate([run], extensions=[Tilt(0.1)], n_slots=3, workers=1).caption
    with pytest.raises(InputError, match=r"extensions is \['Leak'\], but it was trained with \['Tilt'\]"):
        table_of([run], extensions=[Leak()], code=[Tilt])


def test_an_attribute_that_cannot_be_stored_is_not_silently_replaced():
    changed = Tilt()
    changed.table = np.arange(3)
    config = agents.TrainConfig(env={"extensions": [changed]})
    (stored,) = agents.TrainConfig(**config.model_dump(mode="json")).env.extensions
    with pytest.raises(InputError, match="does not give the stored value of table"):
        stored.found_in([Tilt])
    assert stored.found_in([Tilt(), changed]).value.table.tolist() == [0, 1, 2]


def test_a_sweep_notices_another_rule_or_extension_and_tuning_takes_them(tmp_path):
    def swept(rule, extension):
        policies = {"ruled": ("heuristic", {"rule": rule})}
        table = agents.sweep("n_users", [2], policies, tmp_path, extensions=[extension], draws=3, workers=1)
        return table["mean"][0]

    highest_mbps = swept(Tilt.highest, Tilt())
    with pytest.warns(UserWarning, match="drawn again"):
        assert swept(Tilt.random, Tilt()) < highest_mbps
    with pytest.raises(InputError, match=r"other settings \(extensions"):
        swept(Tilt.random, Tilt(0.1))
    tuned = [baselines.tune("heuristic", "paper", n_slots=3, extensions=each, workers=1) for each in ([], [Halved()])]
    assert tuned[1]["merit"][0] < tuned[0]["merit"][0]


def test_the_command_line_names_extensions_and_rules(jcsmc, tmp_path):
    shutil.copy(ROOT / "tests" / "own_extensions.py", tmp_path / "idea.py")
    short = [
        "--steps",
        64,
        "--set",
        "n_envs=4",
        "--set",
        "eval_slots=2",
        "--set",
        "eval_every_steps=64",
        "--workers",
        1,
    ]
    status, printed = jcsmc("train", "demo", "--extension", "idea.py:Tilt:spread=0.2", "--out", "run", *short)
    assert not status and "--code idea.py" in printed
    assert agents.TrainConfig.load("run/config.yaml").env.extensions[0].name == "idea.py:Tilt"
    ruled = "R=heuristic:margin_db=1,rule=idea.py:Tilt.highest"
    status, printed = jcsmc("evaluate", "run", ruled, "--code", "idea.py", "--slots", 3, "--workers", 1)
    assert not status and "Tilt(spread=0.2" in printed and "R: under the rule Tilt.highest" in printed
    assert "expected a file and a class" in jcsmc("evaluate", "heuristic", "--extension", "Tilt")[0]


@pytest.mark.parametrize("name", ["ris", "uav"])
def test_the_examples_benchmarks_are_in_the_expected_order(name):
    path = ROOT / "examples" / f"{name}.py"
    example = runpy.run_path(str(path))
    kind = example[name.title()]
    rules = {
        "ris": [None, getattr(kind, "random_phases", None), "off"],
        "uav": [getattr(kind, "fly_part_way", None), None],
    }
    policies = {str(index): ("heuristic", {"rule": rule}) for index, rule in enumerate(rules[name])}
    rates_mbps = table_of(policies, example["SCENARIO"], extensions=[kind()])["rate_mbps"]
    assert rates_mbps.is_monotonic_decreasing and rates_mbps.is_unique
    assert len(path.read_text("utf-8").splitlines()) < 80
