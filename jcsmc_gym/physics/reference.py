"""The model's equations as printed, one short function for each, in plain NumPy with N×N matrices.

The model is that of Wang et al., "NOMA-aided Joint Communication, Sensing, and Multi-tier Computing Systems", IEEE
JSAC 41(3), 2023, including its echo model and its decoding order. Its problem (P1) has partial offloading, and (P2)
binary offloading. docs/model.md has the same equations.

The environments run those compiled kernels, which start at `simulate_slot` in slot.py. They are much faster and harder
to read, and they divide all amplitudes by σ. The tests hold them to these functions, and both to SINRs that were
computed with the code that the paper's authors published.

There are N antennas, K users and M clutter sources. p is the beamformer, h_k user k's channel, h_d the cloud's, P_k a
user's power and σ² the noise power. ω_k is a user's weight, φ_k its CPU cycles for a bit, and κ the CPU's power
coefficient. Amplitudes are in √W, and powers in W.

The kernels that compute the same are in these files:

    steering vector, path loss     propagation.py
    decoding order                 geometry.py
    c_kj, c_j, b and g             access.py
    A_k, A_s and the MMSE filters  filters.py
    echoes, R_k, γ and R_d         links.py
    MVDR filter, beampattern       sensing.py
    r_b, r_c, R, the CPU's power   computing.py
    a whole slot                   slot.py
"""

import numpy as np

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario, only_senders_share
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.simulation import Decision, Outcome


def path_amplitude(distance_m: float) -> float:
    """The amplitude gain for a path loss of 30 + 30·log₁₀(d) dB. An echo travels twice its source's distance."""
    return 10 ** (-(30 + 30 * np.log10(distance_m)) / 20)


def steering_vector(angle_deg: float, n_antennas: int) -> Complex:
    """a(θ)_n = exp(jπ·n·sin θ) for n = 0 ... N − 1: a uniform linear array at half-wavelength spacing."""
    return np.exp(1j * np.pi * np.arange(n_antennas) * np.sin(np.radians(angle_deg)))


def echo(angles_deg: Real, gains: Complex, beam: Complex) -> Complex:
    """Σ_m β_m·a(θ_m)·a(θ_m)ᵀ·p. This is t for the target alone, and c for the clutter sources.

    Args:
        angles_deg: θ_m, one for each reflector.
        gains: β_m, the round-trip amplitude times the reflection factor, one for each reflector.
        beam: The beamformer p, shape (N,).
    """
    total = np.zeros(len(beam), complex)
    for angle_deg, gain in zip(angles_deg, gains, strict=True):
        a = steering_vector(angle_deg, len(beam))
        total += gain * np.outer(a, a) @ beam
    return total


def decoding_order(scenario: Scenario, channels: Channels) -> list[int]:
    """The users in SIC order: lower weights first, then more distant users, unless the scenario gives an order."""
    by_rule = sorted(range(scenario.n_users), key=lambda k: (channels.weights[k], -channels.user_distance_m[k], k))
    return list(scenario.decoding_order or by_rule)


def share_heard_by_user(scenario: Scenario, order: list[int], k: int, j: int) -> float:
    """c_kj: the share of user j's power that interferes with user k."""
    if j == k or scenario.access in ("fdma", "tdma"):
        return 0.0
    is_decoded_before = order.index(j) < order.index(k)
    if scenario.access == "noma" and is_decoded_before:
        return scenario.sic_residual
    return 1.0


def share_heard_by_radar(scenario: Scenario) -> float:
    """c_j: the share of each user's power that interferes with sensing."""
    shares = {"noma": scenario.sic_residual, "sdma": 1.0, "fdma": 0.0, "tdma": 0.0}
    return shares[scenario.access]


def n_sharing(scenario: Scenario, powers_w: Real) -> int:
    """n: the number of users among which FDMA and TDMA divide. With tasks, only those that send count."""
    if only_senders_share(scenario):
        return max(int(np.count_nonzero(powers_w)), 1)
    return scenario.n_users


def band_share(scenario: Scenario, powers_w: Real) -> float:
    """b: each user's share of the band under FDMA, or of the slot under TDMA."""
    if scenario.access in ("fdma", "tdma"):
        return 1 / n_sharing(scenario, powers_w)
    return 1.0


def density_gain(scenario: Scenario, powers_w: Real) -> float:
    """g: under FDMA, a user's power meets only the noise and the echo in its own part of the band."""
    if scenario.access == "fdma":
        return n_sharing(scenario, powers_w)
    return 1.0


def interference_covariance(scenario: Scenario, uplinks: Complex, heard_w: Real) -> Complex:
    """σ²·I + Σ_j c_j·P_j·h_j·h_jᴴ. `uplinks` has the shape (K, N), and `heard_w` holds the K products c_j·P_j."""
    covariance: Complex = np.diag(np.full(scenario.n_antennas, scenario.noise_w, complex))
    for uplink, power_w in zip(uplinks, heard_w, strict=True):
        covariance += power_w * np.outer(uplink, uplink.conj())
    return covariance


def uplink_sinr(signal_w: float, uplink: Complex, whole_echo: Complex, covariance: Complex) -> float:
    """A user's SINR after the MMSE filter: g·P_k·h_kᴴ·(A_k + e·eᴴ)⁻¹·h_k.

    Args:
        signal_w: g·P_k.
        uplink: h_k, shape (N,).
        whole_echo: e = t + c, shape (N,).
        covariance: A_k, shape (N, N): the noise and what the filter hears of the other users.
    """
    interference = covariance + np.outer(whole_echo, whole_echo.conj())
    return signal_w * np.vdot(uplink, np.linalg.solve(interference, uplink)).real


def mvdr_filter(target_echo: Complex, clutter_echo: Complex, covariance: Complex) -> Complex:
    """The radar's receive filter, up to a factor: w = (A_s + c·cᴴ)⁻¹·t.

    Args:
        target_echo: t, shape (N,).
        clutter_echo: c, shape (N,).
        covariance: A_s, shape (N, N): the noise and what the radar hears of the users.
    """
    return np.linalg.solve(covariance + np.outer(clutter_echo, clutter_echo.conj()), target_echo)


def sensing_sinr(target_echo: Complex, clutter_echo: Complex, covariance: Complex) -> float:
    """The radar's SINR after that filter: γ = tᴴ·(A_s + c·cᴴ)⁻¹·t. The arguments are those of `mvdr_filter`."""
    return float(np.vdot(target_echo, mvdr_filter(target_echo, clutter_echo, covariance)).real)


def beampattern(receive_filter: Complex, beam: Complex, angle_deg: float) -> float:
    """The gain of transmission and reception together at one angle: |wᴴ·a(θ)·a(θ)ᵀ·p|²."""
    a = steering_vector(angle_deg, len(beam))
    return float(abs(np.vdot(receive_filter, a) * (a @ beam)) ** 2)


def cloud_snr(cloud: Complex, beam: Complex, noise_w: float) -> float:
    """The SNR at the cloud server: |h_dᴴ·p|² / σ²."""
    return abs(np.vdot(cloud, beam)) ** 2 / noise_w


def rate_mbps(bandwidth_mhz: float, sinr: Real) -> Real:
    """A link's rate: B·log₂(1 + SINR). An uplink has the bandwidth b·B."""
    return bandwidth_mhz * np.log2(1 + sinr)


def cpu_power_w(scenario: Scenario, bs_mbps: Real) -> float:
    """The power that the base station's CPU needs for the rates r_b,k: Σ_k κ·(φ_k·r_b,k)³."""
    return float(np.sum(scenario.kappa * (np.array(scenario.cycles_per_bit) * 1e6 * bs_mbps) ** 3))


def bs_rates_mbps(scenario: Scenario, weights: Real, offered_mbps: Real, power_w: float) -> Real:
    """Water-filling: r_b,k = min(offered_k, ℓ·√(ω_k/φ_k³)), with the highest level ℓ that the CPU's power allows.

    A user of weight 0 is served with the power that the others leave.
    """
    roots = np.maximum(np.sqrt(weights), 1e-40) / np.array(scenario.cycles_per_bit) ** 1.5
    low = 1e-80
    high = 1e80
    for _ in range(200):  # bisection on log ℓ
        level = np.sqrt(low * high)
        if cpu_power_w(scenario, np.minimum(offered_mbps, level * roots)) <= power_w:
            low = level
        else:
            high = level
    return np.minimum(offered_mbps, low * roots)


def cloud_rates_mbps(weights: Real, offered_mbps: Real, link_mbps: float) -> Real:
    """The cloud link carries users by descending weight. Users of equal weight get the same share of their offers."""
    rates_mbps = np.zeros(len(weights))
    for weight in sorted(set(weights), reverse=True):
        users = weights == weight
        left_mbps = max(link_mbps - rates_mbps.sum(), 0)
        wanted_mbps = offered_mbps[users].sum()
        rates_mbps[users] = offered_mbps[users]
        if wanted_mbps > left_mbps:
            rates_mbps[users] *= left_mbps / wanted_mbps
    return rates_mbps


def computation_rate_mbps(weights: Real, bs_mbps: Real, cloud_mbps: Real) -> float:
    """The objective of (P1) and (P2): Σ_k ω_k·(r_b,k + r_c,k)."""
    return float(weights @ (bs_mbps + cloud_mbps))


def user_powers_w(scenario: Scenario, chosen_w: Real | None) -> Real:
    """P_k, shape (K,): the powers that a decision has chosen, or else the scenario's."""
    if chosen_w is None:
        return np.full(scenario.n_users, scenario.user_power_w)
    return np.full(scenario.n_users, chosen_w)


def sensing_inputs(
    scenario: Scenario, channels: Channels, beam: Complex, chosen_w: Real | None = None
) -> tuple[Complex, Complex, Complex]:
    """t, c and A_s for one slot. The target is the first reflector."""
    target_echo = echo(channels.angles_deg[:1], channels.echo_gain[:1], beam)
    clutter_echo = echo(channels.angles_deg[1:], channels.echo_gain[1:], beam)
    heard_w = share_heard_by_radar(scenario) * user_powers_w(scenario, chosen_w)
    covariance = interference_covariance(scenario, channels.uplink, heard_w)
    return target_echo, clutter_echo, covariance


def sinrs(
    scenario: Scenario, channels: Channels, beam: Complex, chosen_w: Real | None = None
) -> tuple[Real, float, float]:
    """For one slot: the users' SINRs, shape (K,), the radar's SINR, and the cloud's SNR."""
    target_echo, clutter_echo, sensing_covariance = sensing_inputs(scenario, channels, beam, chosen_w)
    powers_w = user_powers_w(scenario, chosen_w)
    signals_w = density_gain(scenario, powers_w) * powers_w
    order = decoding_order(scenario, channels)
    users = np.empty(scenario.n_users)
    for k, uplink in enumerate(channels.uplink):
        shares = np.array([share_heard_by_user(scenario, order, k, j) for j in range(scenario.n_users)])
        covariance = interference_covariance(scenario, channels.uplink, shares * powers_w)
        users[k] = uplink_sinr(signals_w[k], uplink, target_echo + clutter_echo, covariance)
    radar = sensing_sinr(target_echo, clutter_echo, sensing_covariance)
    return users, radar, cloud_snr(channels.cloud, beam, scenario.noise_w)


def simulate(scenario: Scenario, channels: Channels, decision: Decision) -> Outcome:
    """What `jcsmc_gym.simulate` gives for one slot and one decision. Nothing is checked."""
    user_sinrs, radar_sinr, cloud_link_snr = sinrs(scenario, channels, decision.beam, decision.user_power_w)
    share = band_share(scenario, user_powers_w(scenario, decision.user_power_w))
    uplink_mbps = rate_mbps(share * scenario.bandwidth_mhz, user_sinrs)
    link_mbps = float(rate_mbps(scenario.bandwidth_mhz, np.array(cloud_link_snr)))

    # With queues, a user sends no more than it has, and the battery may hold less than the budget P_b.
    sent_mbps = uplink_mbps
    if channels.demand_mbps is not None:
        sent_mbps = np.minimum(uplink_mbps, channels.demand_mbps)
    budget_w = scenario.bs_power_w
    if channels.budget_w is not None:
        budget_w = float(channels.budget_w)

    beam_power_w = np.vdot(decision.beam, decision.beam).real
    for_cpu_w = budget_w - beam_power_w
    if decision.cpu_limit_w is not None:
        for_cpu_w = min(for_cpu_w, float(decision.cpu_limit_w))
    bs_mbps = bs_rates_mbps(scenario, channels.weights, decision.bs_share * sent_mbps, for_cpu_w)
    cloud_mbps = cloud_rates_mbps(channels.weights, (1 - decision.bs_share) * sent_mbps, link_mbps)
    sinr_db = 10 * np.log10(max(radar_sinr, 1e-10))  # −100 dB stands for no echo at all
    return Outcome(
        rate_mbps=np.array(computation_rate_mbps(channels.weights, bs_mbps, cloud_mbps)),
        bs_rate_mbps=bs_mbps,
        cloud_rate_mbps=cloud_mbps,
        uplink_rate_mbps=uplink_mbps,
        cloud_link_mbps=np.array(link_mbps),
        sensing_sinr_db=sinr_db,
        sensing_ok=sinr_db >= scenario.min_sensing_sinr_db - 1e-3,
        beam_power_w=np.array(beam_power_w),
        cpu_power_w=np.array(cpu_power_w(scenario, bs_mbps)),
    )
