"""Every policy is timed over the same work."""

import time
from dataclasses import replace

import numpy as np
import pytest
from small_models import N_SLOTS, WithLastReward, model_on, small_env

import agents
import baselines
from jcsmc_gym.envs.actions.direct import DirectActions
from jcsmc_gym.envs.observations.full import FullObservations
from jcsmc_gym.physics.slot import simulate_batch
from jcsmc_gym.slot_batches import to_slot_batch


class Clock:
    """A clock that moves only when a test moves it."""

    now_s = 0.0

    def slowed(self, function, duration_s):
        def slow(*arguments, **keywords):
            self.now_s += duration_s
            return function(*arguments, **keywords)

        return slow


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now_s)
    return clock


@pytest.mark.parametrize("wrap", [lambda env: env, WithLastReward])
def test_the_time_runs_from_channels_to_decision(clock, monkeypatch, wrap):
    """Each step moves the clock by its own digit, so the total shows which of them count."""
    model = model_on(wrap(small_env()))
    monkeypatch.setattr("baselines.evaluation.policy.to_slot_batch", clock.slowed(to_slot_batch, 0.0001))  # the filters
    monkeypatch.setattr(FullObservations, "observe", clock.slowed(FullObservations.observe, 0.001))
    monkeypatch.setattr(model, "predict", clock.slowed(model.predict, 0.01))
    monkeypatch.setattr(DirectActions, "decode", clock.slowed(DirectActions.decode, 0.1))
    monkeypatch.setattr("jcsmc_gym.rate.problem.simulate_batch", clock.slowed(simulate_batch, 1))
    slots = agents.evaluate([model], n_slots=N_SLOTS, workers=1).slots()
    np.testing.assert_allclose(slots["decision_ms"], 111.1)


def test_the_time_leaves_out_slots_that_no_beam_can_serve(clock):
    def mine(scenario, channels):
        solution = baselines.solve("heuristic", scenario, channels)
        if solution.feasible:
            clock.now_s += 0.147
        else:
            clock.now_s += 0.001
        return replace(solution.decision)

    comparison = agents.evaluate([mine], {"access": "sdma", "min_sensing_sinr_db": 36.8}, n_slots=30, workers=1)
    assert 15 < comparison.n_unservable < 30
    assert comparison.table()["decision_ms"].item() == pytest.approx(147)
