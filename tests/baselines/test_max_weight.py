import gymnasium as gym
import numpy as np
import pytest
from support import IDS

import agents
import baselines
from baselines.solvers.options import MaxWeightOptions
from jcsmc_gym import Decision, simulate

RELEASED = "max-weight:backlog_weight=2,burst_weight=0,energy_price=100,base_price=100,fit_to_tiers=no,save_energy=no"


def steps_of(env_id, scenario, n_steps, **options):
    """Each slot as the policy saw it, its decision and the info."""
    env = gym.make(env_id, scenario=scenario).unwrapped
    policy, (observation, _) = baselines.make_policy("max-weight", env, **options), env.reset(seed=0)
    for _ in range(n_steps):
        action = policy.predict(observation)[0]
        slot, decision = env.channels, env.decode(action)
        observation, _, _, _, info = env.step(action)
        yield env.scenario, slot, decision, info


def test_max_weight_saves_energy_that_the_one_slot_optimum_spends():
    energy_j = {}
    for name in ("optimum", "max-weight"):
        env = gym.make(IDS[2], scenario="bursty")
        policy, (observation, _) = baselines.make_policy(name, env), env.reset(seed=0)
        energy_j[name] = 0
        for _ in range(60):
            observation, _, _, _, info = env.step(policy.predict(observation)[0])
            energy_j[name] += info["energy_j"]
            assert info["sensing_ok"]
    assert energy_j["max-weight"] > energy_j["optimum"]


@pytest.mark.parametrize(("env_id", "weights"), [(IDS[2], 1), (IDS[2], [1, 1.5, 0.7]), (IDS[3], 1)])
def test_no_other_shares_or_cpu_limit_do_better_on_its_objective(env_id, weights):
    own, rng, gains = MaxWeightOptions(), np.random.default_rng(0), []
    for scenario, slot, decision, _ in steps_of(env_id, {"weights": weights, "queue": {}}, 40, starts=1):
        queue = scenario.queue
        buffer_fill = slot.demand_mbps * 1e-3 / queue.buffer_mbit
        weighted = slot.weights + own.backlog_weight * buffer_fill + own.burst_weight * slot.bursting
        price = own.base_price + own.energy_price * (1 - slot.energy_j / queue.battery_j)
        noise = rng.normal(size=(3000, 4)) * (rng.random((3000, 4)) < 0.6) * 10 ** rng.uniform(-2, 0, (3000, 1))
        noise[0] = 0
        shares = np.clip(decision.bs_share + noise[:, :3], 0, 1)
        shares = shares.round() if "Binary" in env_id else shares
        out = simulate(scenario, slot, Decision(decision.beam, shares, decision.cpu_limit_w * np.exp(noise[:, 3])))
        values = (out.bs_rate_mbps + out.cloud_rate_mbps) @ weighted - price * (out.cpu_power_w + out.beam_power_w)
        gains.append((values.max() - values[0]) / abs(values[0]))
    assert max(gains) < 0.01


def test_it_lets_a_low_battery_refill():
    """The threshold takes about 0.16 W."""
    infos = [info for *_, info in steps_of(IDS[2], {"queue": {"recharge_w": 0.1, "battery_j": 1e-3}}, 60, starts=1)]
    violations = [info for info in infos if not info["sensing_ok"]]
    assert 10 < len(violations) < 35
    assert all(info["spent_j"] == 0 for info in violations)


def test_the_released_rule_is_still_there_and_earns_less():
    table = agents.evaluate([RELEASED, "max-weight:starts=1"], "bursty", n_slots=200, workers=1).table()
    assert table["reward"][RELEASED] == pytest.approx(0.2842686, rel=1e-5)  # measured with release 0.2.0
    assert table["reward"]["max-weight:starts=1"] > table["reward"][RELEASED]


def test_tuning_leaves_a_bad_start_for_settings_off_any_grid(monkeypatch):
    monkeypatch.setattr("baselines.experiments.tuning._MOST_TRIES", 14)
    table = baselines.tune("max-weight:starts=1,base_price=1500", "bursty", n_slots=20, seed=1, workers=1)
    start = table.loc[np.isclose(table["base_price"], 1500), "merit"].min()
    assert list(table) == ["backlog_weight", "burst_weight", "energy_price", "base_price", "merit"]
    assert table["merit"][0] > start + 0.01
    assert table["base_price"][0] < 1000
