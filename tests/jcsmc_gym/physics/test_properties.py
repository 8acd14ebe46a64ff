"""What must hold over the whole range of valid scenarios and actions."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import IDS

import baselines
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.config.scenario import _RANGE_OF

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def ranges(values):
    return st.tuples(values, values).map(sorted)


ANGLES = st.floats(-90, 90)
DISTANCES = decades(-1, 9)
SLACK = 1 + 1e-9  # for rounding errors
OPTIONAL = {
    "access": st.sampled_from(["noma", "sdma", "fdma", "tdma"]),
    "sic_residual": st.floats(0, 1),
    "target_angle_deg": ANGLES,
    "clutter_angles_deg": st.lists(ANGLES, max_size=5),
    **dict.fromkeys(["user_distance_m", "cloud_distance_m", "target_distance_m", "clutter_distance_m"], DISTANCES),
    **dict.fromkeys(["bs_power_dbm", "user_power_dbm"], st.floats(-200, 200)),
    "noise_dbm": st.floats(-300, 100),
    "bandwidth_mhz": decades(-6, 6),
    "min_sensing_sinr_db": st.floats(-90, 200),
    "cycles_per_bit": decades(-3, 9),
    "kappa": decades(-44.9, -10),
    **dict.fromkeys(
        ["user_distance_range_m", "target_distance_range_m", "clutter_distance_range_m"], ranges(DISTANCES)
    ),
    "target_angle_range_deg": ranges(ANGLES),
    "weight_range": ranges(decades(-6, 6)),
    "random_reflection_phases": st.booleans(),
    **dict.fromkeys(["fading_speed_mps", "target_speed_mps"], st.floats(0, 1e4)),
    "slot_ms": decades(-3, 6),
    "rician_k_db": st.floats(-100, 100),
    "csi_error_variance": st.floats(0, 100),
    "csi_delay_slots": st.integers(0, 3),
    "target_angle_error_deg": st.floats(0, 90),
    "queue": st.fixed_dictionaries(
        {
            "arrival_mbps": decades(-6, 6),
            "buffer_mbit": decades(-6, 9),
            "battery_j": decades(-9, 12),
            "recharge_w": st.floats(0, 1e9),
        }
    ),
}


@st.composite
def scenarios(draw):
    n_users = draw(st.integers(1, 6))
    any_weights = st.lists(st.floats(0, 1e6), min_size=n_users, max_size=n_users)
    weights = draw(any_weights.filter(lambda weights: max(weights) >= 1e-6))
    fields = draw(st.fixed_dictionaries({"n_antennas": st.integers(1, 12)}, optional=OPTIONAL))
    fields["weights"] = weights
    if fields.get("access", "noma") != "noma":
        fields.pop("sic_residual", None)
    for fixed, drawn in _RANGE_OF.items():
        if drawn in fields:
            fields.pop(fixed, None)
    return Scenario(n_users=n_users, **fields)


def assert_keeps_the_limits(scenario, slot, info):
    bs_mbps = info["bs_rate_mbps"]
    cloud_mbps = info["cloud_rate_mbps"]
    assert bs_mbps.min() >= 0
    assert cloud_mbps.min() >= 0
    assert (bs_mbps + cloud_mbps <= info["uplink_rate_mbps"] * SLACK).all()
    assert cloud_mbps.sum() <= info["cloud_link_mbps"] * SLACK + 1e-100
    if slot.demand_mbps is not None:
        assert (bs_mbps + cloud_mbps <= slot.demand_mbps * SLACK).all()

    budget_w = scenario.bs_power_w
    if slot.budget_w is not None:
        budget_w = slot.budget_w
    cpu_w = np.sum(scenario.kappa * (scenario.cycles_per_bit * 1e6 * bs_mbps) ** 3)
    assert cpu_w + info["beam_power_w"] <= budget_w * SLACK


@pytest.mark.filterwarnings("ignore:No beam meets", "ignore:queue. .* has no queues")
@settings(max_examples=600)
@given(scenarios(), st.sampled_from(IDS), st.sampled_from(["antenna", "subspace", "structured"]), st.data())
def test_results_are_finite_and_no_limit_is_broken(scenario, env_id, beam, data):
    options = {"beam": beam}
    if beam == "structured":
        options["observation"] = "structured"
    env = gym.make(env_id, scenario=scenario, disable_env_checker=True, **options)
    observation, _ = env.reset(seed=0)
    (size,) = env.action_space.shape
    for _ in range(3):
        assert observation in env.observation_space
        action = data.draw(st.lists(st.floats(-2, 2, width=32), min_size=size, max_size=size))
        slot = env.unwrapped.channels
        observation, reward, _, _, info = env.step(np.array(action, np.float32))
        assert np.isfinite(reward)
        assert all(np.isfinite(value).all() for value in info.values())
        assert_keeps_the_limits(scenario, slot, info)


@settings(max_examples=120)
@given(
    scenarios(),
    st.sampled_from(["partial", "binary"]),
    st.sampled_from(["optimum", "heuristic", "random", "structured-search"]),
)
def test_solvers_give_finite_results(scenario, offloading, solver):
    solution = baselines.solve(solver, scenario, Channels.draw(scenario), offloading)
    assert all(np.isfinite(value).all() for value in vars(solution.outcome).values())
    if offloading == "binary":
        assert set(solution.decision.bs_share) <= {0, 1}


@pytest.mark.parametrize("field, value", [("target_angle_range_deg", (0.0, -0.0)), ("target_angle_error_deg", -0.0)])
def test_minus_zero_is_zero(field, value):
    def first_observation(value):
        scenario = Scenario(csi_error_variance=0.1, **{field: value})
        return gym.make(IDS[0], scenario=scenario).reset(seed=0)[0]

    assert np.array_equal(first_observation(value), first_observation(np.abs(value)))
