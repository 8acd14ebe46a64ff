"""The rates and the sensing SINR under a beamformer p.

Amplitudes are relative to σ. "Bits" are bit/s for each Hz of the whole band, also where a user has only a part of it.
"""

import math

import numpy as np

from jcsmc_gym.compiling import kernel, large_kernel
from jcsmc_gym.physics.access import GENERAL, NO_SIC, PERFECT_SIC, Band
from jcsmc_gym.physics.algebra import Complex, Real, abs2, dot, inner, norm2, times
from jcsmc_gym.physics.state import Scratch, Slot, System

SENSING_TOLERANCE_DB = 1e-3
# The fraction of the threshold that `simulate` accepts, with room for rounding.
THRESHOLD_SLACK = 10 ** (-SENSING_TOLERANCE_DB / 10) * (1 + 1e-6)
LOWEST_SINR = 1e-10  # -100 dB stands for no echo at all
_MOST_BITS = 200.0  # far out of reach, and its SNR is still finite


@kernel
def echoes(system: System, slot: Slot, beam: Complex, scratch: Scratch) -> None:
    """t = β₀·a(θ₀)·a(θ₀)ᵀp and c = Σ β_m·a(θ_m)·a(θ_m)ᵀp, which are left in `scratch` with their sum e."""
    per_noise = 1 / math.sqrt(system.noise_w)
    target_amplitude = times(slot.echo_gain[0] * dot(slot.target, beam), per_noise)
    clutter_amplitudes = scratch.amplitudes
    for m in range(len(clutter_amplitudes)):
        clutter_amplitudes[m] = times(slot.echo_gain[1 + m] * dot(slot.clutter[m], beam), per_noise)
    for n in range(len(beam)):
        target = target_amplitude * slot.target[n]
        clutter = 0j
        for m in range(len(clutter_amplitudes)):
            clutter += clutter_amplitudes[m] * slot.clutter[m, n]
        scratch.target_echo[n] = target
        scratch.clutter_echo[n] = clutter
        scratch.echo[n] = target + clutter


@kernel
def uplink_bits(system: System, slot: Slot, echo: Complex, scratch: Scratch) -> None:
    """b·log₂(1 + s_kᴴ(A_k + eeᴴ)⁻¹s_k) for each user, which is left in `scratch.bits`.

    filters.py defines s_k, A_k and the filters f_k. By the Sherman–Morrison formula, the echo e only scales the
    echo-free gain, by ρ_k / (ρ_k + |f_k·e|²). The *leftover* ρ_k = 1 + eᴴ(A_k + s_k s_kᴴ)⁻¹e counts the echo that
    resembles none of the users that the filter receives. It is left in `scratch.leftover_echo`.
    """
    n_users = len(scratch.bits)
    whole = 1 + norm2(echo)
    if system.access.pattern == PERFECT_SIC:  # each ρ_k is that of the user decoded next, minus |f_k·e|²
        leftover = whole
        for later in range(n_users):
            k = slot.order[-1 - later]
            filtered = abs2(dot(slot.filters[k], echo))
            leftover = max(leftover - filtered, 1.0)
            _set_bits(slot, k, leftover, filtered, scratch)
    else:
        _bits_without_perfect_sic(system, slot, echo, whole, scratch)


@large_kernel
def _bits_without_perfect_sic(system: System, slot: Slot, echo: Complex, whole: float, scratch: Scratch) -> None:
    """The rest of `uplink_bits`. Copied into every caller, it would slow down the path of perfect SIC."""
    n_users = len(scratch.bits)
    leftover = whole
    if system.access.pattern == NO_SIC:  # every filter receives all users, so they share one ρ
        leftover = _leftover(slot.full_factor, echo, whole)
    for k in range(n_users):
        if system.access.pattern == GENERAL:
            leftover = _leftover(slot.user_factors[k], echo, whole)
        filtered = abs2(dot(slot.filters[k], echo))
        _set_bits(slot, k, leftover, filtered, scratch)


@kernel
def _set_bits(slot: Slot, k: int, leftover: float, filtered: float, scratch: Scratch) -> None:
    gain = slot.echo_free_gain[k] * leftover / (leftover + filtered)
    scratch.bits[k] = slot.band.share * np.log2(max(gain, 1.0))
    scratch.leftover_echo[k] = leftover


@kernel
def _leftover(factor: Complex, echo: Complex, whole: float) -> float:
    """ρ = 1 + ‖e‖² − ‖We‖² for a factor W, given the `whole`, which is 1 + ‖e‖²."""
    remaining = whole
    for row in factor:
        remaining -= abs2(dot(row, echo))
    return max(remaining, 1.0)  # only rounding can take it lower


def leftover_rows(system: System, slot: Slot) -> tuple[Complex, Real]:
    """For solvers that write ρ_k as a quadratic form: it is 1 + ‖e‖² − Σ_i counts[k, i]·|rows[i]·e|².

    Returns the rows, shape (R, N), and the counts, shape (K, R), which are 0 or 1.
    """
    n_users, n_antennas = slot.uplink.shape
    if system.access.pattern == PERFECT_SIC:
        place = slot.order.argsort()
        is_not_yet_cancelled = place >= place[:, None]
        return slot.full_factor, is_not_yet_cancelled.astype(float)
    if system.access.pattern == NO_SIC:
        return slot.full_factor, np.ones((n_users, n_users))
    is_in_own_factor = np.eye(n_users).repeat(n_users, axis=1)
    return slot.user_factors.reshape(-1, n_antennas), is_in_own_factor


@kernel
def sensing_terms(system: System, slot: Slot, target: Complex, clutter: Complex) -> tuple[float, complex, float]:
    """tᴴA_s⁻¹t, tᴴA_s⁻¹c and cᴴA_s⁻¹c, where A_s⁻¹ = I − WᴴW for the radar's factor W."""
    signal = 0.0
    cross = 0j
    clutter_to_noise = 0.0
    for n in range(len(target)):
        signal += abs2(target[n])
        cross += target[n].conjugate() * clutter[n]
        clutter_to_noise += abs2(clutter[n])
    if system.access.radar_hears_users:
        for row in slot.radar_factor:
            target_part = dot(row, target)
            clutter_part = dot(row, clutter)
            signal -= abs2(target_part)
            cross -= target_part.conjugate() * clutter_part
            clutter_to_noise -= abs2(clutter_part)
    return signal, cross, abs(clutter_to_noise)


@kernel
def sensing_sinr(signal: float, cross: complex, clutter_to_noise: float) -> float:
    """γ = tᴴ(A_s + ccᴴ)⁻¹t after the MVDR filter, by Sherman–Morrison."""
    return signal - abs2(cross) / (1 + clutter_to_noise)


@kernel
def cloud_link_bits(system: System, slot: Slot, beam: Complex) -> float:
    """log₂(1 + |h_dᴴp|²/σ²)"""
    return np.log2(1 + abs2(inner(slot.cloud, beam)) / system.noise_w)


@kernel
def link_mbps_at(system: System, band: Band, snr: float) -> float:
    """b·B·log₂(1 + g·SNR): the rate in a part of the band, for the SNR that the same power has in the whole band."""
    return band.share * system.bandwidth_mhz * np.log2(1 + band.gain * snr)


@kernel
def needed_snr(system: System, band: Band, rate_mbps: float) -> float:
    """(2^(r/(b·B)) − 1)/g, which is the inverse of `link_mbps_at`."""
    bits = min(rate_mbps / (band.share * system.bandwidth_mhz), _MOST_BITS)
    return math.expm1(bits * math.log(2)) / band.gain


@kernel
def echo_free_bits(slot: Slot, k: int) -> float:
    """User k's uplink with no echo."""
    return slot.band.share * np.log2(max(slot.echo_free_gain[k], 1.0))


@kernel
def echo_free_mbps(system: System, slot: Slot, k: int) -> float:
    """The same in Mbit/s."""
    return system.bandwidth_mhz * echo_free_bits(slot, k)


@kernel
def best_link_mbps(system: System, slot: Slot) -> float:
    """The cloud link with the whole budget aimed at it."""
    return system.bandwidth_mhz * np.log2(1 + norm2(slot.cloud) * slot.budget_w / system.noise_w)


@kernel
def sensing_terms_of(system: System, slot: Slot, beam: Complex, scratch: Scratch) -> tuple[float, complex, float]:
    """The `sensing_terms` of a beamformer. Its echoes are written to `scratch`."""
    echoes(system, slot, beam, scratch)
    return sensing_terms(system, slot, scratch.target_echo, scratch.clutter_echo)


@kernel
def evaluate_links(system: System, slot: Slot, beam: Complex, scratch: Scratch) -> float:
    """A beam's sensing SINR. The users' uplink rates, in bit/s/Hz, are left in `scratch.bits`."""
    signal, cross, clutter_to_noise = sensing_terms_of(system, slot, beam, scratch)
    uplink_bits(system, slot, scratch.echo, scratch)
    return sensing_sinr(signal, cross, clutter_to_noise)


@kernel
def decibels(sinr: float) -> float:
    return 10 * math.log10(2) * np.log2(max(sinr, LOWEST_SINR))
