"""One slot's physics against the paper's own code, the dense equations, exact arithmetic and a convex solver."""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import mpmath
import numpy as np
import pytest
from support import CASES, complex_of, random_decision, random_scenario, slot_of

from jcsmc_gym import Channels, Decision, InputError, Scenario, beampattern, simulate
from jcsmc_gym.physics import reference


class Sinrs(NamedTuple):
    uplink: np.ndarray
    sensing: float
    cloud: float


def sinrs_of(scenario, outcome):
    """The SINRs that an outcome's rates and decibels stand for."""
    return Sinrs(
        uplink=2 ** (outcome.uplink_rate_mbps / scenario.bandwidth_mhz) - 1,
        sensing=10 ** (outcome.sensing_sinr_db / 10),
        cloud=2 ** (outcome.cloud_link_mbps / scenario.bandwidth_mhz) - 1,
    )


def kernel_sinrs(scenario, channels, beam):
    outcome = simulate(scenario, channels, Decision(beam, np.ones(scenario.n_users)))
    return sinrs_of(scenario, outcome)


@pytest.mark.parametrize("model", [kernel_sinrs, reference.sinrs])
@pytest.mark.parametrize("name", CASES)
def test_sinrs_match_the_authors_code(name, model):
    case = CASES[name]
    scenario, channels = slot_of(name)
    found = model(scenario, channels, complex_of(case["beam"]))
    for link, sinr in zip(Sinrs._fields, found, strict=True):
        np.testing.assert_allclose(sinr, case["sinr"][link], rtol=1e-9)


@pytest.fixture(scope="module")
def random_slots():
    """Scenarios of all kinds, each with its channels and a decision."""
    rng = np.random.default_rng(0)
    slots = []
    for seed in range(200):
        scenario = random_scenario(rng, random_reflection_phases=True)
        if scenario.access == "noma" and seed % 3 == 0:
            scenario = scenario.replace(decoding_order=rng.permutation(scenario.n_users))
        channels = Channels.draw(scenario, seed=seed)
        decision = random_decision(rng, scenario)
        if seed % 2 == 1:  # as with queues
            channels = replace(channels, demand_mbps=rng.uniform(0, 300, scenario.n_users))
            decision = replace(decision, cpu_limit_w=rng.random() * scenario.bs_power_w)
        slots.append((scenario, channels, decision))
    return slots


def test_the_kernels_match_the_reference_equations(random_slots):
    for scenario, channels, decision in random_slots:
        found = simulate(scenario, channels, decision)
        expected = reference.simulate(scenario, channels, decision)
        for sinr, expected_sinr in zip(sinrs_of(scenario, found), sinrs_of(scenario, expected), strict=True):
            np.testing.assert_allclose(sinr, expected_sinr, rtol=1e-8, atol=1e-10)
        for name, expected_value in vars(expected).items():
            np.testing.assert_allclose(getattr(found, name), expected_value, rtol=1e-7, atol=1e-7, err_msg=name)


def test_the_beampattern_matches_the_reference_equations(random_slots):
    angles_deg = np.linspace(-90, 90, 37)
    for scenario, channels, decision in random_slots:
        mvdr = reference.mvdr_filter(*reference.sensing_inputs(scenario, channels, decision.beam))
        gain = np.array([reference.beampattern(mvdr, decision.beam, angle_deg) for angle_deg in angles_deg])
        found = beampattern(scenario, channels, decision.beam, angles_deg)
        np.testing.assert_allclose(found, gain / gain.max(), atol=1e-6)


def test_the_users_path_losses_match_the_reference_equation():
    scenario = Scenario(user_distance_m=[40, 60, 90])
    channels = Channels.draw(scenario, 4000)
    mean_gains = np.mean(abs(channels.uplink) ** 2, axis=(0, 2))
    path_gains = [reference.path_amplitude(distance_m) ** 2 for distance_m in scenario.user_distance_m]
    np.testing.assert_allclose(mean_gains, path_gains, rtol=0.03)


def test_the_echo_has_the_path_loss_of_twice_the_distance():
    scenario = Scenario()
    target_gain = Channels.draw(scenario).echo_gain[0]
    assert abs(target_gain) == pytest.approx(reference.path_amplitude(2 * scenario.target_distance_m))


def test_an_index_never_reaches_past_the_batchs_axes():
    channels = Channels.draw(Scenario(), 4)
    np.testing.assert_array_equal(channels[..., 1].uplink, channels.uplink[1])
    with pytest.raises(IndexError):
        channels[:, 1]


def exact_echo(angle_deg, gain, beam):
    """β·a(θ)·a(θ)ᵀp"""
    sine = mpmath.sin(mpmath.radians(angle_deg))
    steering = mpmath.matrix([mpmath.expjpi(n * sine) for n in range(len(beam))])
    amplitude = (steering.T * mpmath.matrix(beam.tolist()))[0]
    return complex(gain) * amplitude * steering


def exact_sinr(signal, interferers, noise_w):
    covariance = noise_w * mpmath.eye(len(signal))
    for interferer in interferers:
        covariance += interferer * interferer.H
    sinr = signal.H * mpmath.lu_solve(covariance, signal)
    return float(sinr[0].real)


@pytest.mark.parametrize("access", ["noma", "sdma"])
@pytest.mark.parametrize("echo_db", [60, 90, 120])
def test_precision_at_strong_echoes_against_exact_arithmetic(access, echo_db):
    """docs/model.md gives the error as about 1e-16 times the echo's SNR."""
    scenario = Scenario(access=access, n_antennas=4, n_users=2, noise_dbm=-48 - echo_db)
    channels = Channels.draw(scenario)
    decision = random_decision(np.random.default_rng(0), scenario)
    with mpmath.workdps(60):
        reflectors = zip(channels.angles_deg, channels.echo_gain, strict=True)
        target, *clutter_echoes = [exact_echo(angle_deg, gain, decision.beam) for angle_deg, gain in reflectors]
        clutter = sum(clutter_echoes, mpmath.zeros(4, 1))
        amplitude = mpmath.sqrt(scenario.user_power_w)
        first_user, last_user = [amplitude * mpmath.matrix(uplink.tolist()) for uplink in channels.uplink]

        heard_by_radar = [clutter]
        if access == "sdma":
            heard_by_radar += [first_user, last_user]
        exact_uplink = exact_sinr(first_user, [last_user, target + clutter], scenario.noise_w)
        exact_sensing = exact_sinr(target, heard_by_radar, scenario.noise_w)

    found = sinrs_of(scenario, simulate(scenario, channels, decision))
    tolerance = 1e-15 * 10 ** (echo_db / 10)
    np.testing.assert_allclose([found.uplink[0], found.sensing], [exact_uplink, exact_sensing], rtol=tolerance)


def test_tiers_serve_as_well_as_a_convex_solver():
    rng = np.random.default_rng(1)
    for seed in range(25):
        scenario = random_scenario(rng)
        channels = Channels.draw(scenario, seed=seed)
        decision = random_decision(rng, scenario)
        outcome = simulate(scenario, channels, decision)

        bs_mbps = cp.Variable(scenario.n_users, nonneg=True)
        cloud_mbps = cp.Variable(scenario.n_users, nonneg=True)
        spare_w = scenario.bs_power_w - np.linalg.norm(decision.beam) ** 2
        constraints = [
            bs_mbps <= decision.bs_share * outcome.uplink_rate_mbps,
            cloud_mbps <= (1 - decision.bs_share) * outcome.uplink_rate_mbps,
            cp.sum(cloud_mbps) <= outcome.cloud_link_mbps,
            cp.pnorm(bs_mbps, 3) <= np.cbrt(spare_w / scenario.kappa) / scenario.cycles_per_bit / 1e6,
        ]
        objective = cp.Maximize(channels.weights @ (bs_mbps + cloud_mbps))
        best_mbps = cp.Problem(objective, constraints).solve(cp.CLARABEL)
        assert outcome.rate_mbps == pytest.approx(best_mbps, rel=1e-6)


@pytest.mark.parametrize("access", ["noma", "sdma"])
def test_scaling_channels_and_noise_together_changes_nothing(access):
    scenario = Scenario(access=access)
    channels = Channels.draw(scenario)
    decision = random_decision(np.random.default_rng(2), scenario)
    quiet = scenario.replace(noise_dbm=-200, target_distance_m=50e4, clutter_distance_m=50e4)
    faint = Channels.from_arrays(quiet, 1e-6 * channels.uplink, 1e-6 * channels.cloud)
    scaled = simulate(quiet, faint, decision)
    for name, value in vars(simulate(scenario, channels, decision)).items():
        np.testing.assert_allclose(getattr(scaled, name), value, rtol=1e-10)


@pytest.mark.parametrize("preset", ["paper", "sdma", "mobile"])
def test_any_batch_equals_its_slots(preset):
    scenario = Scenario.load(preset)
    rng = np.random.default_rng(3)
    slots = Channels.draw(scenario, 6)
    decisions = [random_decision(rng, scenario) for _ in range(6)]
    beams = np.array([decision.beam for decision in decisions])
    shares = np.array([decision.bs_share for decision in decisions])
    all_decisions = Decision(beams, shares)

    def rate_mbps(channels, decision):
        return simulate(scenario, channels, decision).rate_mbps

    alone_mbps = np.empty((6, 6))  # by slot and decision
    for slot, choice in np.ndindex(6, 6):
        alone_mbps[slot, choice] = rate_mbps(slots[slot], decisions[choice])

    np.testing.assert_allclose(rate_mbps(slots, all_decisions), alone_mbps.diagonal())
    np.testing.assert_allclose(rate_mbps(slots, decisions[0]), alone_mbps[:, 0])
    np.testing.assert_allclose(rate_mbps(slots[0], all_decisions), alone_mbps[0])
    np.testing.assert_allclose(rate_mbps(slots[:, None], all_decisions), alone_mbps)
    grid_of_slots = slots[np.arange(6).reshape(2, 3)]
    grid_of_decisions = Decision(beams.reshape(2, 3, -1), shares.reshape(2, 3, -1))
    np.testing.assert_allclose(rate_mbps(grid_of_slots, grid_of_decisions).ravel(), alone_mbps.diagonal())


PEAK_SINR_DB = 10 * np.log10(64 * 1e-9 / 1e-11)  # N²·|β|²·P_b/σ²


def aimed_at_the_target(threshold_db):
    """The outcome with no clutter of the beam conj(a(θ₀)), at the whole budget."""
    scenario = Scenario(target_angle_deg=20, clutter_angles_deg=[], min_sensing_sinr_db=threshold_db)
    steering = np.exp(1j * np.pi * np.arange(8) * np.sin(np.radians(20)))
    return simulate(scenario, Channels.draw(scenario), Decision(steering.conj() / np.sqrt(8), np.ones(3)))


def test_the_conjugate_of_the_steering_vector_gives_the_peak_sinr():
    assert aimed_at_the_target(PEAK_SINR_DB).sensing_sinr_db == pytest.approx(PEAK_SINR_DB)


@pytest.mark.parametrize(("shortfall_db", "is_met"), [(0.0009, True), (0.0011, False)])
def test_the_sensing_threshold_has_its_tolerance(shortfall_db, is_met):
    assert aimed_at_the_target(PEAK_SINR_DB + shortfall_db).sensing_ok == is_met


def test_a_beam_that_takes_the_whole_budget_leaves_the_cpu_nothing():
    assert aimed_at_the_target(PEAK_SINR_DB).rate_mbps == pytest.approx(0, abs=0.01)


def test_printed_cpu_constants_allow_a_third_of_a_megabit():
    scenario = Scenario.load("printed-cpu")
    outcome = simulate(scenario, Channels.draw(scenario), Decision(np.zeros(8), np.ones(3)))
    assert outcome.rate_mbps == pytest.approx(0.32, abs=0.005)


@pytest.mark.parametrize(
    ("beam", "share", "message"),
    [
        (np.ones(8), np.ones(3), "beam.*over the budget"),
        (np.full(8, np.nan), np.ones(3), "beam.*NaN"),
        (np.zeros(7), np.ones(3), r"beam.*\(7,\)"),
        (np.zeros(8), [0, 1, 1.5], "bs_share"),
        (np.zeros(8), [0, 1, np.nan], "bs_share"),
        (np.zeros((2, 8)), np.ones((3, 3)), "batch shapes"),
    ],
)
def test_bad_decisions_are_named(beam, share, message):
    with pytest.raises(InputError, match=message):
        simulate(Scenario(), Channels.draw(Scenario()), Decision(beam, share))


@pytest.mark.parametrize(
    ("uplink", "cloud", "message"),
    [
        (np.ones((8, 3), complex), np.ones(8), r"uplink.*\(8, 3\)"),
        (np.ones((3, 8), complex), np.full(8, np.nan), r"cloud.*NaN"),
    ],
)
def test_bad_channels_are_named(uplink, cloud, message):
    with pytest.raises(InputError, match=message):
        Channels.from_arrays(Scenario(), uplink, cloud)


def test_good_channels_are_copied():
    uplink = np.ones((3, 8), complex)
    channels = Channels.from_arrays(Scenario(), uplink, np.ones(8))
    uplink[:] = 0
    assert channels.uplink.all()


def test_channels_of_another_scenario_are_refused():
    channels = Channels.from_arrays(Scenario(), np.ones((3, 8), complex), np.ones(8))
    with pytest.raises(InputError, match="scenario has"):
        simulate(Scenario(n_users=4), channels, Decision(np.zeros(8), np.ones(4)))
