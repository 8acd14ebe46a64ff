"""The access schemes: NOMA with a residual of SIC, SDMA, FDMA and TDMA."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_tasks import eager_actions
from support import GENERAL_SCHEMES, SCHEMES, forget_access, random_decision, random_scenario, started

import agents
from jcsmc_gym import Channels, Family, InputError, JCSMCVectorEnv, Scenario, beampattern, simulate
from jcsmc_gym.beamforming.feasibility import is_feasible
from jcsmc_gym.physics import access, reference
from jcsmc_gym.slot_batches import to_slot_batch

SEEDS = st.integers(0, 2**32)
ANY_SCHEME = st.one_of(
    st.sampled_from(list(SCHEMES.values())),
    st.fixed_dictionaries({"access": st.just("noma"), "sic_residual": st.floats(0, 1)}),
)


def random_slot(seed, **fields):
    """A scenario, its channels, and a decision in which some users lower their powers or are silent."""
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, random_reflection_phases=True, **fields)
    power_shares = rng.choice([0, 0.01, 0.4, 1, 1], scenario.n_users)
    decision = replace(random_decision(rng, scenario), user_power_w=power_shares * scenario.user_power_w)
    return scenario, Channels.draw(scenario, seed=seed), decision


def assert_same_outcome(found, expected):
    for name, value in vars(expected).items():
        np.testing.assert_allclose(getattr(found, name), value, rtol=1e-7, atol=1e-6, err_msg=name)


@contextmanager
def general_kernels():
    """Inside, every scheme is computed by the general kernels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(access, "_pattern_of", lambda heard, divided: access.GENERAL)
        forget_access()
        yield
    forget_access()


@settings(max_examples=400)
@given(SEEDS, ANY_SCHEME)
def test_the_kernels_match_the_reference_equations(seed, fields):
    slot = random_slot(seed, **fields)
    assert_same_outcome(simulate(*slot), reference.simulate(*slot))


@given(SEEDS, ANY_SCHEME)
def test_the_beampattern_matches_the_reference_equations(seed, fields):
    scenario, channels, decision = random_slot(seed, **fields)
    angles_deg = np.linspace(-90, 90, 19)
    mvdr = reference.mvdr_filter(*reference.sensing_inputs(scenario, channels, decision.beam, decision.user_power_w))
    gain = np.array([reference.beampattern(mvdr, decision.beam, angle_deg) for angle_deg in angles_deg])
    found = beampattern(scenario, channels, decision.beam, angles_deg, decision.user_power_w)
    np.testing.assert_allclose(found, gain / gain.max(), atol=1e-6)


@given(SEEDS, st.sampled_from(["noma", "sdma"]))
def test_the_fast_kernels_match_the_general_ones(seed, name):
    slot = random_slot(seed, access=name)
    with general_kernels():
        expected = simulate(*slot)
    assert_same_outcome(simulate(*slot), expected)


@pytest.mark.parametrize("name", ["noma", "sdma"])
def test_the_fast_kernels_plan_the_powers_of_the_general_ones(name):
    def powers_w():
        scenario = Scenario.load("deadlines", access=name, **{"tasks.size_range_mbit": [0.05, 0.2]})
        envs = JCSMCVectorEnv(50, scenario, tasks=True)
        envs.reset(seed=0)
        rng = np.random.default_rng(0)
        infos = [envs.step(eager_actions(rng, 50, scenario.n_users))[-1] for _ in range(8)]
        return np.array([info["user_power_w"] for info in infos])

    with general_kernels():
        expected_w = powers_w()
    assert (np.count_nonzero(expected_w, axis=-1) > 2).any()
    np.testing.assert_allclose(powers_w(), expected_w, rtol=0.01)  # SDMA's ten rounds may stop a little short


@pytest.mark.parametrize(("name", "pattern"), [("noma", access.PERFECT_SIC), ("sdma", access.NO_SIC)])
def test_the_papers_schemes_take_the_fast_kernels(name, pattern):
    assert access.Access.of(Scenario(access=name)).pattern == pattern


@given(SEEDS, st.sampled_from([1, 1 - 1e-13]))  # the second takes the general kernels
def test_a_residual_of_one_is_sdma(seed, residual):
    with_residual = random_slot(seed, access="noma", sic_residual=residual)
    assert_same_outcome(simulate(*with_residual), simulate(*random_slot(seed, access="sdma")))


@given(SEEDS, st.sampled_from(["fdma", "tdma"]))
def test_one_user_gets_the_rate_of_noma(seed, name):
    scenario = Scenario(n_users=1)
    channels = Channels.draw(scenario, seed=seed)
    decision = random_decision(np.random.default_rng(seed), scenario)
    alone = simulate(scenario.replace(access=name), channels, decision)
    assert_same_outcome(alone, simulate(scenario, channels, decision))


@given(SEEDS, st.floats(0, 0.5))
def test_a_larger_residual_helps_no_link(seed, residual):
    less = simulate(*random_slot(seed, access="noma", sic_residual=residual))
    more = simulate(*random_slot(seed, access="noma", sic_residual=2 * residual))
    assert (more.uplink_rate_mbps <= less.uplink_rate_mbps + 1e-6).all()
    assert more.sensing_sinr_db <= less.sensing_sinr_db + 1e-6


@pytest.mark.parametrize(("name", "snr_gain"), [("fdma", 3), ("tdma", 1)])
def test_with_no_echo_three_users_get_the_textbook_rates(name, snr_gain):
    scenario = Scenario(access=name)
    channels = Channels.draw(scenario)
    no_beam = replace(random_decision(np.random.default_rng(0), scenario), beam=np.zeros(8))
    snrs = scenario.user_power_w * np.linalg.norm(channels.uplink, axis=1) ** 2 / scenario.noise_w
    np.testing.assert_allclose(
        simulate(scenario, channels, no_beam).uplink_rate_mbps, 10 * np.log2(1 + snr_gain * snrs)
    )


@pytest.mark.filterwarnings("ignore:No beam meets")
@settings(max_examples=150)
@given(SEEDS, st.sampled_from(GENERAL_SCHEMES), st.sampled_from(["JCSMC-Partial-v0", "JCSMC-Binary-v0"]))
def test_the_structured_action_meets_the_threshold_whenever_a_beamformer_can(seed, scheme, env_id):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, **SCHEMES[scheme])
    env, _ = started(env_id, seed, scenario=scenario)
    for action in rng.uniform(-1, 1, (4, *env.action_space.shape)):
        (can_be_met,) = is_feasible(to_slot_batch(scenario, env.channels))
        *_, info = env.step(action)
        assert info["sensing_ok"] == can_be_met


def test_the_energy_efficiency_counts_a_tdma_users_power_for_its_share_of_the_slot():
    env, _ = started(scenario={"access": "tdma"}, reward="energy-efficiency")
    _, reward, _, _, info = env.step(np.zeros(env.action_space.shape))
    power_w = info["beam_power_w"] + info["cpu_power_w"] + env.scenario.user_power_w  # one user sends at a time
    assert reward == pytest.approx(info["rate_mbps"] / 1e3 / power_w)


@pytest.mark.parametrize("name", ["sdma", "fdma", "tdma"])
@pytest.mark.parametrize("fields", [{"sic_residual": 0.01}, {"decoding_order": [2, 1, 0]}])
def test_the_settings_of_sic_are_refused_without_it(name, fields):
    with pytest.raises(InputError, match=f"no effect under {name.upper()}.*access: noma"):
        Scenario(access=name, **fields)


@pytest.mark.parametrize("residual", [-0.01, 1.01, float("nan")])
def test_a_residual_outside_0_to_1_is_refused(residual):
    with pytest.raises(InputError, match="sic_residual"):
        Scenario(sic_residual=residual)


def test_a_family_gives_its_residual_to_its_scenarios_with_noma():
    family = Family(access=["NOMA", "fdma"], sic_residual={"range": [0.01, 0.1]})
    found = {(scenario.access, scenario.sic_residual > 0) for scenario in family.extremes(Scenario())}
    assert found == {("noma", True), ("fdma", False)}


def test_a_family_with_a_residual_and_no_noma_is_refused():
    with pytest.raises(InputError, match="sic_residual: it has no effect"):
        Family(access=["sdma", "fdma"], sic_residual=0.01).extremes(Scenario())


def test_a_family_replaces_only_sdma_where_antennas_are_few():
    family = Family(access=["sdma", "tdma"], n_users=8, sdma_spare_antennas=2)
    assert {scenario.access for scenario in family.extremes(Scenario())} == {"noma", "tdma"}


def test_a_general_agent_warns_of_a_residual_which_it_has_not_learnt():
    with pytest.warns(UserWarning, match="outside its training family .*, in sic_residual, and"):
        agents.evaluate(["general-partial"], Scenario(sic_residual=0.01), n_slots=5)
