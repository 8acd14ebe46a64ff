"""The rates and the sensing SINR under a beamformer p. Amplitudes are relative to σ, and "bits" are bit/s/Hz."""

import math

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.physics.algebra import Complex, Real, abs2, dot, inner, norm2, times
from jcsmc_gym.physics.state import Scratch, Slot, System

SENSING_TOLERANCE_DB = 1e-3
# The fraction of the threshold that `simulate` accepts, with room for rounding.
THRESHOLD_SLACK = 10 ** (-SENSING_TOLERANCE_DB / 10) * (1 + 1e-6)
_LOWEST_SINR = 1e-10  # -100 dB stands for no echo at all


@kernel
def echoes(system: System, slot: Slot, beam: Complex, scratch: Scratch) -> None:
    """t = β₀·a(θ₀)·a(θ₀)ᵀp and c = Σ β_m·a(θ_m)·a(θ_m)ᵀp, which are left in `scratch` with their sum e."""
    per_noise, amplitudes = 1 / math.sqrt(system.noise_w), scratch.amplitudes
    on_target = times(slot.echo_gain[0] * dot(slot.target, beam), per_noise)
    for m in range(len(amplitudes)):
        amplitudes[m] = times(slot.echo_gain[1 + m] * dot(slot.clutter[m], beam), per_noise)
    for n in range(len(beam)):
        target, clutter = on_target * slot.target[n], 0j
        for m in range(len(amplitudes)):
            clutter += amplitudes[m] * slot.clutter[m, n]
        scratch.target_echo[n], scratch.clutter_echo[n], scratch.echo[n] = target, clutter, target + clutter


@kernel
def noma_uplink_bits(system: System, slot: Slot, echo: Complex, out: Real) -> None:
    """log₂(1 + g_kᴴ(A_k + eeᴴ)⁻¹g_k), where A_k holds the users decoded after k.

    receiver.py defines g_k and the filters f_k. By the Sherman–Morrison formula, the echo e only scales the echo-free
    gain, by ρ_k / (ρ_k + |f_k·e|²), where the residual is ρ_k = 1 + eᴴ(A_k + g_k g_kᴴ)⁻¹e. Going from the user decoded
    last to the one decoded first, each ρ_k is the one before it minus |f_k·e|², starting from 1 + ‖e‖².
    """
    residual = 1 + norm2(echo)
    for later in range(len(out)):
        k = slot.order[-1 - later]
        filtered_echo = abs2(dot(slot.filters[k], echo))
        residual = max(residual - filtered_echo, 1.0)
        out[k] = np.log2(max(slot.echo_free_gain[k] * residual / (residual + filtered_echo), 1.0))


@kernel
def sdma_uplink_bits(system: System, slot: Slot, echo: Complex, out: Real) -> None:
    """The rates of `noma_uplink_bits`, where A_k holds all other users.

    A_k + g_k g_kᴴ is then the same for all users, so they share ρ = 1 + ‖e‖² − ‖We‖². Each `max` only undoes rounding.
    """
    residual = 1 + norm2(echo)
    for row in slot.inverse_factor:
        residual -= abs2(dot(row, echo))
    residual = max(residual, 1.0)
    for k in range(len(out)):
        filtered_echo = abs2(dot(slot.filters[k], echo))
        out[k] = np.log2(max(slot.echo_free_gain[k] * residual / (residual + filtered_echo), 1.0))


@kernel
def sensing_terms(system: System, slot: Slot, target: Complex, clutter: Complex) -> tuple[float, complex, float]:
    """tᴴA_s⁻¹t, tᴴA_s⁻¹c and cᴴA_s⁻¹c. Under NOMA, SIC leaves A_s = I. Under SDMA, A_s⁻¹ = I − WᴴW."""
    signal, cross, clutter_to_noise = 0.0, 0j, 0.0
    for n in range(len(target)):
        signal += abs2(target[n])
        cross += target[n].conjugate() * clutter[n]
        clutter_to_noise += abs2(clutter[n])
    if not system.noma:
        for row in slot.inverse_factor:
            target_part, clutter_part = dot(row, target), dot(row, clutter)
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
def echo_free_mbps(system: System, slot: Slot, k: int) -> float:
    """User k's uplink with no echo."""
    return system.bandwidth_mhz * np.log2(max(slot.echo_free_gain[k], 1.0))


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
    if system.noma:
        noma_uplink_bits(system, slot, scratch.echo, scratch.bits)
    else:
        sdma_uplink_bits(system, slot, scratch.echo, scratch.bits)
    return sensing_sinr(signal, cross, clutter_to_noise)


@kernel
def decibels(sinr: float) -> float:
    return 10 * math.log10(2) * np.log2(max(sinr, _LOWEST_SINR))
