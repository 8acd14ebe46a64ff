"""`upper_bound`, for a slot and for an episode with queues."""

import gymnasium as gym
import numpy as np
import pytest
from support import CASES, FEASIBLE, IDS, slot_of

import agents
import baselines
from baselines import solve, upper_bound
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.rate.bound import reward_bounds
from jcsmc_gym import Channels, InputError, Scenario
from jcsmc_gym.channels import stack
from jcsmc_gym.envs.options import EnvOptions


@pytest.mark.parametrize("offloading", ["partial", "binary"])
@pytest.mark.parametrize("case", FEASIBLE)
def test_the_bound_is_above_the_best_known_rate(case, offloading):
    bound_mbps = upper_bound(*slot_of(case), offloading, max_pieces=15)
    assert bound_mbps >= CASES[case]["best_known_mbps"][offloading] - 1e-4


def test_the_bound_on_an_infeasible_slot_is_zero():
    assert upper_bound(*slot_of("infeasible")) == 0


def test_the_bound_certifies_the_optimum_on_the_defaults():
    scenario = Scenario()
    shares = []
    for slot in Channels.draw(scenario, 10):
        shares.append(solve("optimum", scenario, slot).outcome.rate_mbps / upper_bound(scenario, slot))
    assert np.mean(shares) >= 0.999


def test_more_pieces_tighten_the_bound_where_the_uplink_binds():
    best_mbps = CASES["overloaded"]["best_known_mbps"]["partial"]
    loose_mbps = upper_bound(*slot_of("overloaded"), max_pieces=1)
    assert best_mbps <= upper_bound(*slot_of("overloaded")) < loose_mbps


def mean_reward_and_bound(scenario, solver, n_slots):
    """Of one episode with queues."""
    env = gym.make(IDS[2], scenario=scenario)
    policy = baselines.make_policy(solver, env)
    observation, _ = env.reset(seed=0)
    slots = []
    arrived_mbit = []
    rewards = []
    for _ in range(n_slots):
        slots.append(env.unwrapped.channels)
        action, _ = policy.predict(observation)
        observation, reward, _, _, info = env.step(action)
        arrived_mbit.append(info["arrived_mbit"])
        rewards.append(reward)
    return np.mean(rewards), upper_bound(scenario, stack(slots), arrived_mbit=arrived_mbit)


def test_the_queue_bound_is_reached_where_the_future_does_not_matter():
    """Buffers are always full and energy is plentiful, so each slot's optimum is the best policy."""
    queue = {"burst_share": 1, "arrival_mbps": 1e5, "recharge_w": 2, "backlog_cost": 0, "drop_cost": 0}
    reward, bound = mean_reward_and_bound(Scenario(queue=queue, clutter_angles_deg=[]), "optimum", 12)
    assert reward <= bound <= 1.002 * reward


@pytest.mark.parametrize("solver", ["max-weight", "optimum"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"access": "sdma", "weights": [2, 1, 0.5]},
        {"queue.recharge_w": 0.05},
        pytest.param({"min_sensing_sinr_db": 40}, marks=pytest.mark.filterwarnings("ignore:No beam meets")),
    ],
)
def test_no_policy_passes_the_queue_bound(changes, solver):
    reward, bound = mean_reward_and_bound(Scenario.load("bursty", **changes), solver, 30)
    assert reward < bound


def test_the_queue_bound_is_found_where_the_solvers_long_steps_stall():
    eval_set = EvaluationSet(Scenario.load("bursty"), 15_000, seed=1, system=EnvOptions(queues=True))
    assert reward_bounds(eval_set.episodes[132]).sum() == pytest.approx(36.4488, abs=1e-4)


@pytest.fixture(scope="module")
def queue_comparison():
    return agents.evaluate(["max-weight", "heuristic"], "bursty", n_slots=60, episode_slots=20, bound=True, workers=1)


def test_a_queue_comparison_shows_what_is_left_to_win(queue_comparison):
    table = queue_comparison.table()
    np.testing.assert_allclose(table["left_to_win"], 1 - table["reward"] / table["reward_bound"])
    assert 0 < table["left_to_win"]["max-weight"] < table["left_to_win"]["heuristic"] < 0.3


def test_a_saved_comparison_reports_the_gap_to_the_bound(queue_comparison, tmp_path, jcsmc):
    queue_comparison.save(tmp_path)
    _, printed = jcsmc("report", tmp_path)
    assert "Gap to the bound" in printed


def test_a_comparison_without_queues_refuses_the_bound():
    with pytest.raises(InputError, match="it is for queues"):
        agents.evaluate(["heuristic"], bound=True)


def test_arrivals_of_the_wrong_shape_are_refused():
    with pytest.raises(InputError, match="arrived_mbit: expected a row of 3"):
        upper_bound("bursty", Channels.draw(Scenario(), 4), arrived_mbit=np.ones(4))
