"""What a policy brings to an evaluation takes effect, is refused, or draws a warning."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from own_extensions import Halved

import agents
import baselines
from jcsmc_gym import Channels, InputError, Scenario

SLOTS = Channels.draw(Scenario(), 5)
SETTINGS = [{"scenario": "sdma"}, {"extensions": [Halved()]}, {"channels": SLOTS}, {"queues": True}]


def rates_mbps(policies, scenario=None, n_slots=5, **keywords):
    return agents.evaluate(policies, scenario, n_slots=n_slots, workers=1, **keywords).table()["rate_mbps"].tolist()


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_baselines_setting_is_not_forced_on_the_other_rows(setting):
    (name,) = setting
    with pytest.raises(InputError, match=f"own: the `{name}` in its pair would apply to all"):
        rates_mbps({"plain": "heuristic", "own": ("heuristic", setting)})


@pytest.mark.parametrize(
    ("setting", "of_evaluation"),
    [
        ({"scenario": "sdma"}, {"scenario": "paper"}),
        ({"extensions": []}, {"extensions": [Halved()]}),
        ({"extensions": [Halved()]}, {"extensions": []}),
        ({"channels": SLOTS}, {"channels": "drawn"}),
    ],
)
def test_a_baselines_setting_is_not_replaced(setting, of_evaluation):
    (name,) = setting
    with pytest.raises(InputError, match=f"own: its pair differs from the evaluation in `{name}`"):
        rates_mbps({"own": ("heuristic", setting)}, **of_evaluation)


def test_the_scenario_of_an_env_in_a_pair_is_not_replaced_in_a_sweep(tmp_path):
    policies = {"NOMA": "heuristic", "SDMA": ("heuristic", gym.make("JCSMC-Partial-v0", scenario="sdma"))}
    with pytest.raises(InputError, match="SDMA: its pair differs"):
        agents.sweep("n_users", [2], policies, tmp_path, "paper", draws=1)


@pytest.mark.parametrize("setting", SETTINGS[:3])
def test_a_setting_that_all_agree_on_takes_effect(setting):
    expected = rates_mbps(["heuristic"], **setting)
    assert expected != rates_mbps(["heuristic"])
    assert rates_mbps([("heuristic", setting)]) == expected
    assert rates_mbps({"plain": "heuristic", "own": ("heuristic", setting)}, **setting) == [*expected, *expected]


def test_a_baselines_setting_is_not_forced_on_the_agents_that_a_sweep_trains(tmp_path):
    policies = {"plain": "heuristic", "own": ("heuristic", {"extensions": [Halved()]})}
    with pytest.raises(InputError, match="would apply to all"):
        agents.sweep("n_users", [2], policies, tmp_path, train={"PPO": "ppo-partial"})


def made_for_sdma():
    return baselines.make_policy("heuristic", gym.make("JCSMC-Partial-v0", scenario="sdma"))


def test_a_policy_that_was_made_for_an_env_warns_if_its_scenario_is_replaced():
    with pytest.warns(UserWarning, match="made: it has its own `scenario`"):
        found = rates_mbps({"made": made_for_sdma()}, "paper")
    assert found == rates_mbps(["heuristic"], "paper")


def test_a_policy_that_was_made_for_an_env_warns_if_its_scenario_applies_to_others():
    with pytest.warns(UserWarning, match="made: its `scenario` applies to all"):
        found = rates_mbps({"made": made_for_sdma(), "plain": "heuristic"})
    assert found == rates_mbps(["heuristic"], "sdma") * 2


def test_a_pair_may_ask_for_drawn_channels():
    assert rates_mbps([("heuristic", {"channels": "drawn"})]) == rates_mbps(["heuristic"])


def test_an_agent_may_be_run_in_another_scenario_than_its_pairs_with_a_warning():
    with pytest.warns(UserWarning, match="run in that of the evaluation"):
        in_pair = rates_mbps([("general-partial", {"scenario": "sdma"})], "paper")
    assert in_pair == rates_mbps(["general-partial"], "paper")


@pytest.mark.parametrize(
    ("agent", "scenario", "fields"),
    [
        ("tasks-agent", Scenario.load("deadlines", slot_ms=2, **{"tasks.battery_j": 1}), "slot_ms, tasks.battery_j"),
        ("general-partial", Scenario(n_users=9), "n_users"),
        ("general-partial", Scenario(min_sensing_sinr_db=5), "min_sensing_sinr_db"),
        ("general-binary", Scenario(user_distance_range_m=(10, 50)), "user_distance_m"),
        ("ppo-partial", Scenario(access="sdma"), "access"),
    ],
)
def test_an_included_agent_names_the_fields_outside_its_training(agent, scenario, fields):
    message = f"{agent}: it is run outside its training .*, in {fields}, and may"
    n_slots = 2
    if scenario.tasks:
        n_slots = 100  # a whole episode
    with pytest.warns(UserWarning, match=message):
        rates_mbps([agent], scenario, n_slots=n_slots)
    with pytest.warns(UserWarning, match=message):
        agents.load(agent).make_env(scenario=scenario)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("agent", "where"),
    [
        ("tasks-agent", {"scenario": "deadlines-crowded", "n_slots": 100}),
        ("general-partial", {"scenario": "paper"}),
        ("general-binary", {"family": "wide"}),
        ("ppo-partial", {}),
    ],
)
def test_an_agent_inside_its_training_draws_no_warning(agent, where):
    assert rates_mbps([agent], **where)[0] > 0


def test_weights_in_the_channels_are_refused_with_tasks():
    weighted = replace(Channels.draw(Scenario.load("deadlines"), 100), weights=np.arange(6.0))
    with pytest.raises(InputError, match="weights: with tasks every bit counts the same"):
        agents.evaluate(["edf"], "deadlines", channels=weighted, workers=1)


def test_the_bound_is_refused_where_the_channels_raise_the_budget():
    with pytest.raises(InputError, match="bound: it does not hold"):
        rates_mbps(["heuristic"], "bursty", channels=replace(SLOTS, budget_w=5.0), bound=True)


WEIGHTS = np.random.default_rng(0).normal(size=(250, 38)) / 8


class ForBatches:
    def __init__(self):
        self.batch_shapes = set()

    def predict(self, observation):
        self.batch_shapes.add(observation.shape[:-1])
        return np.tanh(observation @ WEIGHTS), None


class ForOneSlot:
    def predict(self, observation):
        return np.tanh(WEIGHTS.T @ observation), None


class WrongInBatches:
    """It accepts a batch, but then scales every action by a factor that depends on the other observations."""

    def predict(self, observation):
        peaks = abs(observation).max(axis=-1)
        factor = peaks.min() / peaks.max()  # 1 for a single observation
        return np.tanh(observation @ WEIGHTS * factor), None


class MemoryAsState:
    def predict(self, observation, state=None):
        if state is None:
            state = observation
        return np.tanh(state @ WEIGHTS), observation


class MemoryAsAttribute:
    last = None

    def predict(self, observation):
        if self.last is None:
            self.last = observation
        action = np.tanh(self.last @ WEIGHTS)
        self.last = observation
        return action, None


class CountInState:
    def predict(self, observation, state=None):
        if state is None:
            state = 0
        return np.sin(state + np.arange(38)), state + 1


class CountInAttribute:
    n_slots = 0

    def predict(self, observation):
        self.n_slots += 1
        return np.sin(self.n_slots - 1 + np.arange(38)), None


def with_tasks(**policies):
    return agents.evaluate(policies, "deadlines", n_slots=300, workers=1)


@pytest.fixture(scope="module")
def for_batches():
    return ForBatches()


@pytest.fixture(scope="module")
def three_objects(for_batches):
    """A comparison of three objects that give the same action for a single observation."""
    return with_tasks(batches=for_batches, single=ForOneSlot(), wrong=WrongInBatches())


def test_an_object_is_batched_only_where_that_gives_the_same_actions(three_objects, for_batches):
    assert three_objects.table()["batched"].tolist() == [True, False, False]
    assert for_batches.batch_shapes == {(3,)}


def test_batching_does_not_change_the_return(three_objects):
    returns = three_objects.table()["episode_return"]
    np.testing.assert_allclose(returns, returns["batches"], rtol=1e-6)


def test_the_table_and_the_caption_name_an_object_that_is_not_batched(three_objects):
    assert "single (not batched)" in str(three_objects)
    assert "single: timed one slot at a time" in three_objects.caption


def test_an_object_with_a_memory_does_not_mix_up_the_episodes():
    rewards = with_tasks(state=MemoryAsState(), attribute=MemoryAsAttribute(), none=ForBatches()).table()["reward"]
    assert rewards["attribute"] == rewards["state"]
    assert rewards["state"] != rewards["none"]


def test_a_memory_inside_a_torch_module_does_not_mix_up_the_episodes():
    import torch

    class Network(torch.nn.Module, MemoryAsAttribute):
        pass

    class Holder:
        def __init__(self):
            self.network = Network()

        def predict(self, observation):
            return self.network.predict(observation)

    rewards = with_tasks(state=MemoryAsState(), module=Holder()).table()["reward"]
    assert rewards["module"] == rewards["state"]


def test_a_memory_that_cannot_be_copied_draws_a_warning():
    memory = MemoryAsAttribute()
    with pytest.warns(UserWarning, match="closure: its actions depend on earlier calls"):
        with_tasks(closure=(lambda observation: memory.predict(observation), gym.make("JCSMC-Tasks-v0")))


def test_an_object_with_its_own_generator_draws_no_warning():
    class Noisy:
        def __init__(self):
            self.rng = np.random.default_rng(0)

        def predict(self, observation):
            return self.rng.uniform(-1, 1, 38), None

    assert with_tasks(noisy=Noisy()).table()["rate_mbps"].item() > 0


def test_an_object_that_counts_the_slots_does_not_mix_up_the_episodes():
    returns = with_tasks(state=CountInState(), attribute=CountInAttribute()).table()["episode_return"]
    assert returns["attribute"] == returns["state"]
