"""The `max-weight` solver for queues."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from support import IDS

import agents
import baselines
from baselines.solvers.options import MaxWeightOptions
from jcsmc_gym import Channels, Decision, Scenario, simulate

RELEASED = "max-weight:backlog_weight=2,burst_weight=0,energy_price=100,base_price=100,fit_to_tiers=no,save_energy=no"


class Step(NamedTuple):
    scenario: Scenario
    slot: Channels  # as the policy saw it
    decision: Decision
    info: dict


def steps_of(solver, env_id, scenario, n_steps, **options):
    env = gym.make(env_id, scenario=scenario).unwrapped
    policy = baselines.make_policy(solver, env, **options)
    observation, _ = env.reset(seed=0)
    steps = []
    for _ in range(n_steps):
        action, _ = policy.predict(observation)
        slot = env.channels
        decision = env.decode(action)
        observation, _, _, _, info = env.step(action)
        steps.append(Step(env.scenario, slot, decision, info))
    return steps


def test_max_weight_saves_energy_that_the_one_slot_optimum_spends():
    stored_j = {}
    for solver in ("optimum", "max-weight"):
        steps = steps_of(solver, IDS[2], "bursty", 60)
        assert all(step.info["sensing_ok"] for step in steps)
        stored_j[solver] = sum(step.info["energy_j"] for step in steps)
    assert stored_j["max-weight"] > stored_j["optimum"]


def objective_mbps(scenario, slot, decisions):
    """Σ w_k·r_k − price·power for each decision, with the default options."""
    options = MaxWeightOptions()
    buffer_fill = slot.demand_mbps * 1e-3 / scenario.queue.buffer_mbit
    battery_fill = slot.energy_j / scenario.queue.battery_j
    weights = slot.weights + options.backlog_weight * buffer_fill + options.burst_weight * slot.bursting
    price = options.base_price + options.energy_price * (1 - battery_fill)

    outcome = simulate(scenario, slot, decisions)
    served_mbps = outcome.bs_rate_mbps + outcome.cloud_rate_mbps
    power_w = outcome.cpu_power_w + outcome.beam_power_w
    return served_mbps @ weights - price * power_w


def decisions_around(decision, binary, rng):
    """The decision itself, and then many with other shares and CPU limits."""
    n_decisions = 3000
    steps = rng.normal(size=(n_decisions, 4))  # of three shares and of the limit's logarithm
    is_changed = rng.random((n_decisions, 4)) < 0.6
    sizes = 10 ** rng.uniform(-2, 0, (n_decisions, 1))
    noise = np.where(is_changed, steps * sizes, 0)
    noise[0] = 0

    shares = np.clip(decision.bs_share + noise[:, :3], 0, 1)
    if binary:
        shares = shares.round()
    return Decision(decision.beam, shares, decision.cpu_limit_w * np.exp(noise[:, 3]))


@pytest.mark.parametrize(("env_id", "weights"), [(IDS[2], 1), (IDS[2], [1, 1.5, 0.7]), (IDS[3], 1)])
def test_no_other_shares_or_cpu_limit_do_better_on_its_objective(env_id, weights):
    rng = np.random.default_rng(0)
    for step in steps_of("max-weight", env_id, {"weights": weights, "queue": {}}, 40, starts=1):
        decisions = decisions_around(step.decision, "Binary" in env_id, rng)
        values_mbps = objective_mbps(step.scenario, step.slot, decisions)
        own_mbps = values_mbps[0]
        assert values_mbps.max() - own_mbps < 0.01 * abs(own_mbps)


def test_it_lets_a_low_battery_refill():
    scenario = {"queue": {"recharge_w": 0.1, "battery_j": 1e-3}}  # the threshold takes about 0.16 W
    steps = steps_of("max-weight", IDS[2], scenario, 60, starts=1)
    violations = [step.info for step in steps if not step.info["sensing_ok"]]
    assert 10 < len(violations) < 35
    assert all(info["spent_j"] == 0 for info in violations)


@pytest.fixture(scope="module")
def rewards():
    return agents.evaluate([RELEASED, "max-weight:starts=1"], "bursty", n_slots=200, workers=1).table()["reward"]


def test_the_released_rule_is_still_there(rewards):
    assert rewards[RELEASED] == pytest.approx(0.2842686, rel=1e-5)  # measured with release 0.2.0


def test_the_defaults_earn_more_than_the_released_rule(rewards):
    assert rewards["max-weight:starts=1"] > rewards[RELEASED]


def test_tuning_leaves_a_bad_start_for_settings_off_any_grid(monkeypatch):
    monkeypatch.setattr("baselines.rate.tuning._MOST_TRIES", 14)
    table = baselines.tune("max-weight:starts=1,base_price=1500", "bursty", n_slots=20, seed=1, workers=1)
    merit_at_start = table.loc[np.isclose(table["base_price"], 1500), "merit"].min()
    assert list(table) == ["backlog_weight", "burst_weight", "energy_price", "base_price", "merit"]
    assert table["merit"][0] > merit_at_start + 0.01
    assert table["base_price"][0] < 1000
