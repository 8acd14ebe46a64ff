"""A user's function from channels to a decision is given what the base station knows, and its answer is checked."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from small_models import rates_of
from support import IDS

import baselines
from baselines.evaluation.evaluation_set import EvaluationSet
from jcsmc_gym import Decision, InputError, Scenario, simulate
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.slot_batches import to_channels

SYSTEMS = [("paper", "binary"), ("imperfect-csi", "partial"), ("bursty", "partial")]


def test_a_function_knows_what_an_agent_observes_of_the_queues():
    env = gym.make(IDS[2]).unwrapped
    env.reset(seed=0)
    action = np.append(np.zeros(20), -0.5)
    given = []
    observed = []

    def mine(scenario, channels):
        given.append([*channels.bursting, channels.energy_j])
        return env.decode(action)

    def predict(observation):
        bursting = observation[-7:-4]
        energy_j = observation[-1] / 2 * 0.01
        observed.append([*bursting, energy_j])
        return action

    rates_of(SimpleNamespace(predict=predict), "bursty", n_slots=20)
    rates_of(mine, "bursty", n_slots=20)
    *bursting_varies, energy_varies = np.ptp(given, axis=0) > 0
    assert any(bursting_varies)
    assert energy_varies
    np.testing.assert_allclose(given, observed, rtol=1e-5)


def solve_and_overwrite(scenario, channels, offloading):
    """The heuristic's solution. The channels are the function's own copy, so it may overwrite them."""
    solution = baselines.solve("heuristic", scenario, channels, offloading)
    channels.uplink[:] = 0
    channels.weights[:] = 0
    return solution


@pytest.mark.parametrize(("preset", "offloading"), SYSTEMS)
def test_a_function_that_calls_a_solver_scores_as_that_solver(preset, offloading):
    def mine(scenario, channels):
        return solve_and_overwrite(scenario, channels, offloading)

    expected_mbps = rates_of("heuristic", preset, offloading=offloading)
    np.testing.assert_allclose(rates_of(mine, preset, offloading=offloading), expected_mbps, rtol=1e-12)


@pytest.mark.parametrize(("preset", "offloading"), SYSTEMS)
def test_a_function_may_return_the_decision_alone(preset, offloading):
    def mine(scenario, channels):
        return solve_and_overwrite(scenario, channels, offloading).decision

    expected_mbps = rates_of("heuristic", preset, offloading=offloading)
    np.testing.assert_allclose(rates_of(mine, preset, offloading=offloading), expected_mbps)


@pytest.mark.parametrize(("preset", "offloading"), SYSTEMS)
def test_a_policy_decides_on_the_estimate_and_is_scored_on_the_truth(preset, offloading):
    scenario = Scenario.load(preset)
    system = EnvOptions(queues=preset == "bursty")
    first_episode = EvaluationSet(scenario, 1, system=system).episodes[0]
    slot = first_episode.start(system).now
    decision = baselines.solve("heuristic", preset, to_channels(slot.estimate), offloading).decision
    outcome = simulate(scenario, to_channels(slot.truth), decision)
    assert rates_of("heuristic", preset, offloading=offloading)[0] == pytest.approx(outcome.rate_mbps)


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
