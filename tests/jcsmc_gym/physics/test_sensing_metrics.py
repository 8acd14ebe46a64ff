"""The detection probability and the Cramér–Rao bound, against other libraries, dense equations and simulations."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import SCHEMES, random_decision, random_scenario

from jcsmc_gym import Channels, Decision, InputError, Scenario, angle_crb_rad2, detection_probability, simulate
from jcsmc_gym.physics.reference import share_heard_by_radar

TARGETS = ["steady", "swerling1"]
BEAM = np.full(8, 0.25)


def gaussians(rng, *shape):
    """Complex Gaussian numbers of power 1."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


# Detection.


@pytest.mark.parametrize(("sinr_db", "expected"), [(10, 0.248049), (13, 0.874441)])
def test_a_steady_target_is_detected_as_the_library_sdr_says(sinr_db, expected):
    assert detection_probability(sinr_db) == pytest.approx(expected, abs=1e-6)


def test_a_swerling_1_target_has_its_known_value():
    assert detection_probability(16, 1e-4, "swerling1") == pytest.approx(0.7980, abs=1e-4)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("sinr_db", [0, 6, 10])
def test_the_probability_is_that_of_a_simulated_detector(target, sinr_db):
    rng = np.random.default_rng(0)
    n_trials = 400_000
    false_alarm_probability = 0.02
    threshold = np.quantile(abs(gaussians(rng, n_trials)) ** 2, 1 - false_alarm_probability)
    echo = 10 ** (sinr_db / 20)
    if target == "swerling1":
        echo = echo * gaussians(rng, n_trials)
    is_detected = abs(echo + gaussians(rng, n_trials)) ** 2 > threshold
    expected = detection_probability(sinr_db, false_alarm_probability, target)
    assert is_detected.mean() == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("sinr_db", [-100, -3100, -np.inf])
def test_without_an_echo_only_false_alarms_are_left(target, sinr_db):
    false_alarms = np.array([1e-30, 1e-6, 0.5, 1 - 1e-12])
    assert detection_probability(sinr_db, false_alarms, target) == pytest.approx(false_alarms, rel=1e-7, abs=0)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("sinr_db", [200, 4000, np.inf])
def test_a_very_strong_echo_is_always_detected(target, sinr_db):
    false_alarms = [1e-300, 1e-6, 0.5, 1 - 1e-12]
    assert detection_probability(sinr_db, false_alarms, target) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("target", TARGETS)
def test_the_probability_rises_with_the_sinr_and_with_the_false_alarms(target):
    sinr_db = np.arange(-100, 200, 0.5)
    probabilities = detection_probability(sinr_db[:, None], [1e-12, 1e-6, 1e-2], target)
    assert np.diff(probabilities, axis=0).min() > -1e-15
    assert np.diff(probabilities, axis=1).min() > -1e-15


@pytest.mark.parametrize("target", TARGETS)
def test_one_sinr_gives_a_number(target):
    assert isinstance(detection_probability(10, target=target), float)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.nan,), "sinr_db: .* NaN"),
        (("10 dB",), "sinr_db: expected an array of real numbers"),
        ((10, 0), "false_alarm_probability: .* got 0"),
        ((10, [0.1, 1]), "false_alarm_probability: .* got 1"),
        ((10, np.nan), "false_alarm_probability: .* got nan"),
        (([10, 13], [0.1, 0.2, 0.3]), "do not match"),
        ((10, 1e-6, "Swerling 1"), "did you mean 'swerling1'"),
    ],
)
def test_a_bad_detector_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        detection_probability(*arguments)


def test_importing_the_package_does_not_load_scipys_distributions():
    code = "import sys, jcsmc_gym; assert 'scipy.stats' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


# The bound.


def steering(angle_rad, n_antennas):
    return np.exp(1j * np.pi * np.multiply.outer(np.sin(angle_rad), np.arange(n_antennas)))


def echo(gain, angle_rad, beam):
    """β·a(θ)·a(θ)ᵀp"""
    vector = steering(angle_rad, len(beam))
    return gain * vector * (vector @ beam)


def disturbances(scenario, channels, beam, user_power_w):
    """The rows are the clutter's echo and the signal of each user that the radar hears."""
    clutter = np.zeros(scenario.n_antennas, complex)
    for gain, angle_deg in zip(channels.echo_gain[1:], channels.angles_deg[1:], strict=True):
        clutter += echo(gain, np.radians(angle_deg), beam)
    heard_w = share_heard_by_radar(scenario) * user_power_w
    return np.vstack([clutter, np.sqrt(heard_w)[:, None] * channels.uplink])


def covariance_of(scenario, rows):
    return scenario.noise_w * np.eye(scenario.n_antennas) + rows.T @ rows.conj()


def dense_bound_rad2(scenario, channels, beam, user_power_w):
    """From the Fisher matrix of the angle and both parts of β₀. The whole echo is differentiated numerically."""
    gain = channels.echo_gain[0]
    angle_rad = np.radians(channels.angles_deg[0])
    step_rad = 1e-6
    by_angle = (echo(gain, angle_rad + step_rad, beam) - echo(gain, angle_rad - step_rad, beam)) / (2 * step_rad)
    by_real_part = echo(abs(gain), angle_rad, beam)
    by_imaginary_part = echo(1j * abs(gain), angle_rad, beam)
    jacobian = np.column_stack([by_angle, by_real_part, by_imaginary_part])
    covariance = covariance_of(scenario, disturbances(scenario, channels, beam, user_power_w))
    fisher = 2 * (jacobian.conj().T @ np.linalg.solve(covariance, jacobian)).real
    return np.linalg.inv(fisher)[0, 0]


def white_noise_bound_rad2(n_antennas, angle_rad, sinr_db):
    """The function's bound without clutter and interference, under a beamformer that gives this SINR."""
    scenario = Scenario(n_antennas=n_antennas, target_angle_deg=np.degrees(angle_rad), clutter_angles_deg=())
    channels = Channels.draw(scenario, seed=0)
    beam = steering(angle_rad, n_antennas).conj() / n_antennas
    outcome = simulate(scenario, channels, Decision(beam, np.zeros(scenario.n_users)))
    missing_db = sinr_db - outcome.sensing_sinr_db
    return angle_crb_rad2(scenario, channels, beam * 10 ** (missing_db / 20))


def test_the_bound_is_that_of_crb_det_farfield_1d_in_the_library_doatools():
    assert white_noise_bound_rad2(8, angle_rad=0.4, sinr_db=30) == pytest.approx(1.13745487e-5, rel=1e-8)


def test_the_root_of_the_bound_at_the_papers_threshold():
    bound_rad2 = white_noise_bound_rad2(8, angle_rad=0, sinr_db=30)
    assert np.degrees(np.sqrt(bound_rad2)) == pytest.approx(0.17798, abs=1e-5)


@pytest.mark.parametrize("n_antennas", [2, 5, 64])
@pytest.mark.parametrize(("angle_rad", "sinr_db"), [(0, -99), (-0.7, 12), (1.57, 150)])
def test_in_white_noise_the_bound_has_its_closed_form(n_antennas, angle_rad, sinr_db):
    sinr = 10 ** (sinr_db / 10)
    phase_slope = np.pi * np.cos(angle_rad)  # of the phase between neighbouring antennas, against the angle
    index_variance = (n_antennas**2 - 1) / 12
    fisher_information = 2 * sinr * phase_slope**2 * index_variance
    expected = 1 / fisher_information
    assert white_noise_bound_rad2(n_antennas, angle_rad, sinr_db) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("seed", range(10))
def test_the_bound_is_that_of_the_dense_fisher_matrix(scheme, seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, random_reflection_phases=True, **SCHEMES[scheme])
    channels = Channels.draw(scenario, seed=seed)
    beam = random_decision(rng, scenario).beam
    user_power_w = rng.random(scenario.n_users) * scenario.user_power_w
    expected = dense_bound_rad2(scenario, channels, beam, user_power_w)
    assert angle_crb_rad2(scenario, channels, beam, user_power_w) == pytest.approx(expected, rel=1e-6, abs=0)


def most_likely_angles_rad(snapshots, covariance):
    """The angle that maximises |aᴴC⁻¹y|² / aᴴC⁻¹a for each snapshot y, on ever finer grids over all angles."""
    inverse = np.linalg.inv(covariance)
    whitened = snapshots @ inverse.T
    best_rad = np.zeros(len(snapshots))
    reach_rad = np.pi / 2
    for n_steps in (20, 5, 5, 5, 5, 5):
        angles_rad = best_rad[:, None] + np.linspace(-reach_rad, reach_rad, 2 * n_steps + 1)
        vectors = steering(angles_rad, len(covariance))
        likelihood = abs(np.vecdot(vectors, whitened[:, None])) ** 2 / np.vecdot(vectors, vectors @ inverse.T).real
        best_rad = angles_rad[np.arange(len(snapshots)), likelihood.argmax(1)]
        reach_rad /= n_steps
    return best_rad


def squared_error_over_bound(access, n_trials):
    """The mean squared error of the maximum-likelihood angle, with clutter beside the target, over the bound."""
    rng = np.random.default_rng(0)
    scenario = Scenario(access=access, target_angle_deg=20, clutter_angles_deg=(28, -40))
    channels = Channels.draw(scenario, seed=0)
    angle_rad = np.radians(scenario.target_angle_deg)
    beam = steering(angle_rad, 8).conj() / np.sqrt(8)
    rows = disturbances(scenario, channels, beam, np.full(3, scenario.user_power_w))
    snapshots = np.sqrt(scenario.noise_w) * gaussians(rng, n_trials, 8)
    snapshots += gaussians(rng, n_trials, len(rows)) @ rows
    snapshots += echo(channels.echo_gain[0], angle_rad, beam)
    errors_rad = most_likely_angles_rad(snapshots, covariance_of(scenario, rows)) - angle_rad
    return np.mean(errors_rad**2) / angle_crb_rad2(scenario, channels, beam)


@pytest.mark.parametrize("access", ["noma", "sdma"])
def test_the_maximum_likelihood_estimate_reaches_the_bound_at_a_high_sinr(access):
    assert squared_error_over_bound(access, n_trials=10_000) == pytest.approx(1, abs=0.05)  # 3.5 standard errors


def test_the_bound_broadcasts_beams_against_slots_with_their_own_angles():
    rng = np.random.default_rng(0)
    scenario = Scenario(access="sdma")
    channels = replace(Channels.draw(scenario, 3, seed=0), angles_deg=rng.uniform(-80, 80, (3, 5)))
    beams = gaussians(rng, 4, 1, 8)
    bounds_rad2 = angle_crb_rad2(scenario, channels, beams)
    assert bounds_rad2.shape == (4, 3)
    for beam, slot in np.ndindex(4, 3):
        assert bounds_rad2[beam, slot] == pytest.approx(angle_crb_rad2(scenario, channels[slot], beams[beam, 0]))


@pytest.mark.parametrize("access", ["noma", "sdma"])
@pytest.mark.parametrize(
    ("fields", "beam"),
    [
        pytest.param({}, np.zeros(8), id="no beam"),
        pytest.param({}, steering(np.arcsin(1 / 4), 8), id="a null on the target"),
        pytest.param({"n_antennas": 1}, [1], id="one antenna"),
        pytest.param({"target_angle_deg": 90}, np.eye(8)[0], id="at 90"),
        pytest.param({"target_angle_deg": -90 + 1e-13}, np.eye(8)[0], id="at -90 but for rounding"),
    ],
)
def test_the_bound_is_infinite_where_the_echo_says_nothing_of_the_angle(access, fields, beam):
    scenario = Scenario(access=access, **fields)
    assert angle_crb_rad2(scenario, Channels.draw(scenario, seed=0), beam) == np.inf


@pytest.mark.parametrize("n_antennas", [2, 8])
@pytest.mark.parametrize("clutter_deg", [0, 1e-7, 30])
def test_the_bound_stays_positive_where_interference_and_clutter_drown_the_noise(n_antennas, clutter_deg):
    scenario = Scenario(access="sdma", n_antennas=n_antennas, n_users=8, clutter_angles_deg=clutter_deg)
    channels = Channels.draw(scenario, 200, seed=0)
    loud = replace(channels, uplink=channels.uplink * np.logspace(0, 3, 200)[:, None, None])
    beams = np.logspace(0, 9, 10)[:, None, None] * np.eye(n_antennas)[0]
    assert (angle_crb_rad2(scenario, loud, beams) > 0).all()


@pytest.mark.parametrize(
    ("beam", "user_power_w", "message"),
    [
        (np.ones(7), None, r"beam: expected shape \(..., 8\)"),
        (BEAM * np.nan, None, "beam: expected finite"),
        (np.ones((3, 8)), None, "do not match"),
        (BEAM, [15, 15, 15], "user_power_w: expected watts"),
    ],
)
def test_a_bad_argument_of_the_bound_is_named(beam, user_power_w, message):
    with pytest.raises(InputError, match=message):
        angle_crb_rad2(Scenario(), Channels.draw(Scenario(), 2), beam, user_power_w)
