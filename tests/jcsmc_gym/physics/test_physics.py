from dataclasses import replace

import cvxpy as cp
import mpmath
import numpy as np
import pytest
from support import CASES, complex_of, random_decision, random_scenario, slot_of

from jcsmc_gym import Channels, Decision, InputError, Scenario, beampattern, simulate
from jcsmc_gym.physics import reference


def sinrs(scenario, outcome):
    def of(rate_mbps):
        return 2 ** (rate_mbps / scenario.bandwidth_mhz) - 1

    return of(outcome.uplink_rate_mbps), 10 ** (outcome.sensing_sinr_db / 10), of(outcome.cloud_link_mbps)


@pytest.mark.parametrize("name", CASES)
def test_sinrs_match_the_authors_code(name):
    scenario, channels = slot_of(name)
    outcome = simulate(scenario, channels, Decision(complex_of(CASES[name]["beam"]), np.ones(scenario.n_users)))
    for model in (sinrs(scenario, outcome), reference.sinrs(scenario, channels, complex_of(CASES[name]["beam"]))):
        for found, key in zip(model, ("uplink", "sensing", "cloud"), strict=True):
            np.testing.assert_allclose(found, CASES[name]["sinr"][key], rtol=1e-9)


def test_the_kernels_match_the_reference_equations():
    rng, angles_deg = np.random.default_rng(0), np.linspace(-90, 90, 37)
    for seed in range(200):
        scenario = random_scenario(rng, random_reflection_phases=True)
        if scenario.access == "noma" and seed % 3 == 0:
            scenario = scenario.replace(decoding_order=rng.permutation(scenario.n_users))
        channels, decision = Channels.draw(scenario, seed=seed), random_decision(rng, scenario)
        if seed % 2:  # as with queues
            channels = replace(channels, demand_mbps=rng.uniform(0, 300, scenario.n_users))
            decision = replace(decision, cpu_limit_w=rng.random() * scenario.bs_power_w)
        outcome, expected = simulate(scenario, channels, decision), reference.simulate(scenario, channels, decision)
        for found, truth in zip(sinrs(scenario, outcome), sinrs(scenario, expected), strict=True):
            np.testing.assert_allclose(found, truth, rtol=1e-8, atol=1e-10)
        for name, truth in vars(expected).items():
            np.testing.assert_allclose(getattr(outcome, name), truth, rtol=1e-7, atol=1e-7, err_msg=name)
        mvdr = reference.mvdr_filter(*reference.sensing_inputs(scenario, channels, decision.beam))
        gain = np.array([reference.beampattern(mvdr, decision.beam, angle_deg) for angle_deg in angles_deg])
        np.testing.assert_allclose(
            beampattern(scenario, channels, decision.beam, angles_deg), gain / gain.max(), atol=1e-6
        )


def test_path_losses_match_the_reference_equation():
    scenario = Scenario(user_distance_m=[40, 60, 90])
    channels = Channels.draw(scenario, 4000)
    user_gains = [reference.path_amplitude(distance_m) ** 2 for distance_m in scenario.user_distance_m]
    np.testing.assert_allclose(np.mean(abs(channels.uplink) ** 2, (0, 2)), user_gains, rtol=0.03)
    assert abs(channels[0].echo_gain[0]) == pytest.approx(reference.path_amplitude(2 * scenario.target_distance_m))


def test_an_index_never_reaches_past_the_batchs_axes():
    channels = Channels.draw(Scenario(), 4)
    np.testing.assert_array_equal(channels[..., 1].uplink, channels.uplink[1])
    with pytest.raises(IndexError):
        channels[:, 1]


@pytest.mark.parametrize("access", ["noma", "sdma"])
@pytest.mark.parametrize("echo_db", [60, 90, 120])
def test_precision_at_strong_echoes_against_exact_arithmetic(access, echo_db):
    """docs/model.md gives the error as about 1e-16 times the echo's SNR."""
    scenario = Scenario(access=access, n_antennas=4, n_users=2, noise_dbm=-48 - echo_db)
    channels, decision = Channels.draw(scenario), random_decision(np.random.default_rng(0), scenario)
    with mpmath.workdps(60):
        steer = [
            mpmath.matrix([mpmath.expjpi(n * mpmath.sin(mpmath.radians(angle))) for n in range(4)])
            for angle in channels.angles_deg
        ]
        beam, noise = mpmath.matrix(decision.beam.tolist()), scenario.noise_w * mpmath.eye(4)
        target, *clutter = (
            complex(gain) * (a.T * beam)[0] * a for gain, a in zip(channels.echo_gain, steer, strict=True)
        )
        clutter = sum(clutter[1:], clutter[0])
        first, last = (mpmath.sqrt(scenario.user_power_w) * mpmath.matrix(each.tolist()) for each in channels.uplink)

        def sinr(signal, *others):
            return float((signal.H * mpmath.lu_solve(sum((v * v.H for v in others), noise), signal))[0].real)

        exact = [sinr(first, last, target + clutter), sinr(target, clutter, *[first, last] * (access == "sdma"))]
    uplink, sensing, _ = sinrs(scenario, simulate(scenario, channels, decision))
    np.testing.assert_allclose([uplink[0], sensing], exact, rtol=1e-15 * 10 ** (echo_db / 10))


def test_tiers_serve_as_well_as_a_convex_solver():
    rng = np.random.default_rng(1)
    for seed in range(25):
        scenario = random_scenario(rng)
        channels, decision = Channels.draw(scenario, seed=seed), random_decision(rng, scenario)
        outcome = simulate(scenario, channels, decision)
        bs, cloud = cp.Variable(scenario.n_users, nonneg=True), cp.Variable(scenario.n_users, nonneg=True)
        spare_w = scenario.bs_power_w - np.linalg.norm(decision.beam) ** 2
        constraints = [
            bs <= decision.bs_share * outcome.uplink_rate_mbps,
            cloud <= (1 - decision.bs_share) * outcome.uplink_rate_mbps,
            cp.sum(cloud) <= outcome.cloud_link_mbps,
            cp.pnorm(bs, 3) <= np.cbrt(spare_w / scenario.kappa) / scenario.cycles_per_bit / 1e6,
        ]
        best = cp.Problem(cp.Maximize(channels.weights @ (bs + cloud)), constraints).solve(cp.CLARABEL)
        assert outcome.rate_mbps == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("access", ["noma", "sdma"])
def test_scaling_channels_and_noise_together_changes_nothing(access):
    scenario, rng = Scenario(access=access), np.random.default_rng(2)
    channels, decision = Channels.draw(scenario), random_decision(rng, scenario)
    quiet = scenario.replace(noise_dbm=-200, target_distance_m=50e4, clutter_distance_m=50e4)
    scaled = simulate(quiet, Channels.from_arrays(quiet, 1e-6 * channels.uplink, 1e-6 * channels.cloud), decision)
    for name, value in vars(simulate(scenario, channels, decision)).items():
        np.testing.assert_allclose(getattr(scaled, name), value, rtol=1e-10)


@pytest.mark.parametrize("preset", ["paper", "sdma", "mobile"])
def test_any_batch_equals_its_slots(preset):
    scenario, rng = Scenario.load(preset), np.random.default_rng(3)
    flat = Channels.draw(scenario, 6)
    decisions = [random_decision(rng, scenario) for _ in range(6)]
    beams, shares = np.array([each.beam for each in decisions]), np.array([each.bs_share for each in decisions])
    each = np.array([[simulate(scenario, flat[i], decision).rate_mbps for decision in decisions] for i in range(6)])
    np.testing.assert_allclose(simulate(scenario, flat, Decision(beams, shares)).rate_mbps, each.diagonal())
    np.testing.assert_allclose(simulate(scenario, flat, decisions[0]).rate_mbps, each[:, 0])
    np.testing.assert_allclose(simulate(scenario, flat[0], Decision(beams, shares)).rate_mbps, each[0])
    np.testing.assert_allclose(simulate(scenario, flat[:, None], Decision(beams, shares)).rate_mbps, each)
    grid = flat[np.arange(6).reshape(2, 3)]
    found = simulate(scenario, grid, Decision(beams.reshape(2, 3, -1), shares.reshape(2, 3, -1))).rate_mbps
    np.testing.assert_allclose(found.ravel(), each.diagonal())


def test_the_aimed_beam_is_the_conjugate_and_the_floor_has_its_tolerance():
    scenario = Scenario(target_angle_deg=20, clutter_angles_deg=[])
    channels = Channels.draw(scenario)
    beam = np.exp(-1j * np.pi * np.arange(8) * np.sin(np.radians(20))) / np.sqrt(8)
    peak_db = 10 * np.log10(64 * 1e-9 / 1e-11)
    for excess_db, ok in ((0.0009, True), (0.0011, False)):
        outcome = simulate(
            scenario.replace(min_sensing_sinr_db=peak_db + excess_db), channels, Decision(beam, np.ones(3))
        )
        assert outcome.sensing_sinr_db == pytest.approx(peak_db)
        assert outcome.sensing_ok == ok
        assert outcome.rate_mbps == pytest.approx(0, abs=0.01)  # the beam took the whole budget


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


def test_bad_channels_are_named_and_good_ones_are_copied():
    scenario, uplink, cloud = Scenario(), np.ones((3, 8), complex), np.ones(8)
    with pytest.raises(InputError, match=r"uplink.*\(8, 3\)"):
        Channels.from_arrays(scenario, uplink.T, cloud)
    with pytest.raises(InputError, match=r"cloud.*NaN"):
        Channels.from_arrays(scenario, uplink, cloud * np.nan)
    channels = Channels.from_arrays(scenario, uplink, cloud)
    uplink[:] = 0
    assert channels.uplink.all()
    with pytest.raises(InputError, match="scenario has"):
        simulate(Scenario(n_users=4), channels, Decision(np.zeros(8), np.ones(4)))
