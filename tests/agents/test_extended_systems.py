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


def table_of(policies, scenario=None, **keywords):
    """The table of a short evaluation, without the run times."""
    options = FEW | keywords
    return agents.evaluate(policies, scenario, **options).table().drop(columns="decision_ms")


def test_an_extension_that_does_nothing_changes_no_result():
    policies = ["heuristic", "general-partial", "random"]
    pd.testing.assert_frame_equal(table_of(policies, "sdma", extensions=[Idle()]), table_of(policies, "sdma"))


def test_halved_uplinks_equal_6_db_less_user_power_with_two_workers(caplog):
    policies = ["heuristic", "general-partial"]
    halved = table_of(policies, "paper", extensions=[Halved()], workers=2)
    with pytest.warns(UserWarning, match="outside its training family wide, in user_power_dbm"):
        weaker = table_of(policies, {"user_power_dbm": 15 - 20 * np.log10(2)})
    columns = ["score", "score_low", "rate_mbps", "rate_mbps_high", "power_w"]
    np.testing.assert_allclose(halved[columns], weaker[columns], rtol=1e-5)
    assert "not in workers" not in caplog.text


def test_a_random_rule_gives_the_same_results_with_two_workers(caplog):
    policies = {"random": ("heuristic", {"rule": Tilt.random})}
    in_workers = table_of(policies, extensions=[Tilt()], workers=2)
    pd.testing.assert_frame_equal(in_workers, table_of(policies, extensions=[Tilt()]))
    assert "not in workers" not in caplog.text


@pytest.fixture(scope="module")
def optimum_under_rules():
    policies = {"default": "optimum", "highest": ("optimum", {"rule": Tilt.highest}), "off": "optimum:rule=off"}
    return agents.evaluate(policies, extensions=[Tilt()], **FEW)


def test_baselines_are_run_under_the_default_action_or_a_rule(optimum_under_rules):
    scores = optimum_under_rules.table()["score"]
    assert scores["default"] == 1
    assert 1 < scores["off"] < scores["highest"]


def test_the_rule_off_gives_the_system_without_the_extension(optimum_under_rules):
    plain_mbps = table_of(["optimum"])["rate_mbps"].item()
    assert optimum_under_rules.table()["rate_mbps"]["off"] == pytest.approx(plain_mbps)


def test_the_caption_names_the_extension_and_the_rules(optimum_under_rules):
    for text in ("Tilt(spread=0.5", "keep their default", "under the rule Tilt.highest", "without the extensions"):
        assert text in optimum_under_rules.caption


def test_the_caption_of_the_rules_is_saved(optimum_under_rules, tmp_path):
    optimum_under_rules.save(tmp_path)
    assert agents.Comparison.load(tmp_path).caption == optimum_under_rules.caption


def test_the_caption_tells_of_an_extension_that_changes_the_info():
    assert "changes to the links or the info" in agents.evaluate(["optimum"], extensions=[Leak()], **FEW).caption


def test_a_column_that_needs_an_extension_is_refused_where_that_is_off():
    with pytest.raises(InputError, match=r"none: it runs without the extensions, so its info has no 'leak_mbps'"):
        table_of({"none": "heuristic:rule=off"}, extensions=[Leak()], columns={"leak": lambda info: info["leak_mbps"]})


def test_a_state_that_links_slots_makes_episodes_the_units_of_the_intervals():
    linked = agents.evaluate(["heuristic"], extensions=[Tilt(links_slots=None)], episode_slots=10, **FEW)
    assert "Too few episodes for intervals" in linked.caption
    assert "later slots" in linked.caption


def test_a_state_that_links_no_slots_leaves_slots_the_units_of_the_intervals():
    table = table_of(["heuristic"], extensions=[Tilt()], episode_slots=10)
    assert table["rate_mbps_low"].notna().all()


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
    env = gym.make(
        "JCSMC-Partial-v0", scenario="imperfect-csi", extensions=[Tilt(), Leak()], power_control=True, **STRUCTURED
    )
    model = PPO("MlpPolicy", env, seed=0)
    model.policy.action_net.weight.data *= 50
    first_episode = EvaluationSet(Scenario(), 1).episodes[0]
    observation, _ = env.reset(seed=first_episode.seed)
    rewards = []
    for _ in range(3):
        action, _ = model.predict(observation, deterministic=True)
        observation, reward, *_ = env.step(action)
        rewards.append(reward)

    if wrapped:
        env = gym.wrappers.TransformAction(env, lambda action: action, None)
    slots = agents.evaluate({"model": (model, env)}, n_slots=3, workers=1).slots()
    np.testing.assert_allclose(slots["reward"], rewards, rtol=1e-6)


def first_step(envs, actions):
    """The observations and the rewards after one step from a fixed seed."""
    envs.seed(1)
    envs.reset()
    observations, rewards, _, _ = envs.step(actions)
    return observations, rewards


def test_each_env_of_a_group_gets_the_same_slot_and_its_own_actions_reward():
    options = {"extensions": [Tilt(), Leak()], "power_control": True, **STRUCTURED}
    grouped = LearnerEnv(agents.TrainConfig(env=options, n_envs=6, group_size=3), None, 0.0)
    plain = LearnerEnv(agents.TrainConfig(env=options, n_envs=2), None, 0.0)
    actions = np.random.default_rng(0).uniform(-1, 1, (6, *plain.action_space.shape))
    observations, rewards = first_step(grouped, actions)
    for place in range(3):
        expected_observations, expected_rewards = first_step(plain, actions[place::3])
        np.testing.assert_equal(observations[place::3], expected_observations)
        np.testing.assert_equal(rewards[place::3], expected_rewards)


@pytest.fixture(scope="module")
def tilt_run(tmp_path_factory):
    """The shared policy, trained with `Tilt(0.9)` for two and three users."""
    config = tiny_training(
        env=STRUCTURED,
        policy="shared",
        family={"n_users": [2, 3]},
        group_size=8,
        n_envs=128,
        total_steps=8192,
        learning_rate=1e-2,
        eval_every_steps=8192,
        checkpoint_every_steps=8192,
        eval_slots=3,
    )
    return agents.train(config, tmp_path_factory.mktemp("tilt"), extensions=[Tilt(0.9)], workers=1)


def test_a_run_needs_the_code_of_its_extension(tilt_run):
    with pytest.raises(InputError, match=r"needs your own code \(own_extensions:Tilt as env.extensions\)"):
        agents.load(tilt_run)


@pytest.mark.filterwarnings("ignore:the agent. it is run outside its training family")
def test_a_run_restores_the_settings_of_its_extension(tilt_run):
    env = agents.load(tilt_run, code=[Tilt]).make_env(scenario={"n_users": 5})
    assert env.unwrapped.extensions[0].spread == 0.9


def test_the_shared_policy_learns_an_extensions_entries_for_any_number_of_users(tilt_run):
    agent = agents.load(tilt_run, code=[Tilt])
    with pytest.warns(UserWarning, match="outside its training family .* in n_users"):
        env = agent.make_env(scenario={"n_users": 5})
    observation, _ = env.reset(seed=0)
    action, _ = agent.predict(observation)
    n_own_entries = 5 + 5
    n_tilt_entries = 1 + 5
    assert action.shape == (n_own_entries + n_tilt_entries,)
    assert (action[n_own_entries:] > 0.2).all()  # stronger links can only help


def test_the_caption_tells_of_other_settings_of_the_extension(tilt_run):
    comparison = agents.evaluate([tilt_run], extensions=[Tilt(0.1)], n_slots=3, workers=1)
    assert "in another scenario" in comparison.caption


def test_a_run_is_refused_with_another_extension(tilt_run):
    with pytest.raises(InputError, match=r"extensions is \['Leak'\], but it was trained with \['Tilt'\]"):
        table_of([tilt_run], extensions=[Leak()], code=[Tilt])


def test_an_attribute_that_cannot_be_stored_is_not_silently_replaced():
    changed = Tilt()
    changed.table = np.arange(3)
    config = agents.TrainConfig(env={"extensions": [changed]})
    (stored,) = agents.TrainConfig(**config.model_dump(mode="json")).env.extensions
    with pytest.raises(InputError, match="does not give the stored value of table"):
        stored.found_in([Tilt])
    assert stored.found_in([Tilt(), changed]).value.table.tolist() == [0, 1, 2]


def swept_mbps(rule, extension, folder):
    policies = {"ruled": ("heuristic", {"rule": rule})}
    table = agents.sweep("n_users", [2], policies, folder, extensions=[extension], draws=3, workers=1)
    return table["mean"][0]


@pytest.mark.filterwarnings("ignore:No baseline here optimises")
def test_a_sweep_draws_again_for_another_rule(tmp_path):
    highest_mbps = swept_mbps(Tilt.highest, Tilt(), tmp_path)
    with pytest.warns(UserWarning, match="drawn again"):
        random_mbps = swept_mbps(Tilt.random, Tilt(), tmp_path)
    assert random_mbps < highest_mbps


@pytest.mark.filterwarnings("ignore:No baseline here optimises")
def test_a_sweep_is_not_continued_with_another_extension(tmp_path):
    swept_mbps(Tilt.random, Tilt(), tmp_path)
    with pytest.raises(InputError, match=r"other settings \(extensions"):
        swept_mbps(Tilt.random, Tilt(0.1), tmp_path)


def test_tuning_takes_extensions():
    plain = baselines.tune("heuristic", "paper", n_slots=3, extensions=[], workers=1)
    halved = baselines.tune("heuristic", "paper", n_slots=3, extensions=[Halved()], workers=1)
    assert halved["merit"][0] < plain["merit"][0]


def test_the_command_line_names_extensions_and_rules(jcsmc, tmp_path):
    shutil.copy(ROOT / "tests" / "own_extensions.py", tmp_path / "idea.py")
    short = (
        "--steps 64 --set n_envs=4 --set hyperparameters.batch_size=64 --set eval_slots=2 --set eval_every_steps=64 "
        "--workers 1"
    )
    status, printed = jcsmc("train", "demo", "--extension", "idea.py:Tilt:spread=0.2", "--out", "run", *short.split())
    assert not status
    assert "--code idea.py" in printed
    assert agents.TrainConfig.load("run/config.yaml").env.extensions[0].name == "idea.py:Tilt"

    ruled = "R=heuristic:margin_db=1,rule=idea.py:Tilt.highest"
    status, printed = jcsmc("evaluate", "run", ruled, "--code", "idea.py", "--slots", 3, "--workers", 1)
    assert not status
    assert "Tilt(spread=0.2" in printed
    assert "R: under the rule Tilt.highest" in printed


def test_the_command_line_refuses_an_extension_without_its_file(jcsmc):
    error, _ = jcsmc("evaluate", "heuristic", "--extension", "Tilt")
    assert "expected a file and a class" in error


def assert_rates_fall(rules, scenario, extension):
    """The heuristic's rate is lower under each rule than under the one before."""
    policies = {str(index): ("heuristic", {"rule": rule}) for index, rule in enumerate(rules)}
    rates_mbps = table_of(policies, scenario, extensions=[extension])["rate_mbps"]
    assert rates_mbps.is_monotonic_decreasing
    assert rates_mbps.is_unique


def test_the_ris_examples_default_beats_random_phases_which_beat_no_surface():
    example = runpy.run_path(str(ROOT / "examples" / "ris.py"))
    ris = example["Ris"]
    assert_rates_fall([None, ris.random_phases, "off"], example["SCENARIO"], ris())


def test_the_uav_examples_flight_beats_its_default():
    example = runpy.run_path(str(ROOT / "examples" / "uav.py"))
    uav = example["Uav"]
    assert_rates_fall([uav.fly_part_way, None], example["SCENARIO"], uav())
