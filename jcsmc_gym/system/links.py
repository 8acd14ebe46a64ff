"""What a beam does to the radio links: uplink rates, sensing SINR and the beampattern."""

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym.system.algebra import ONE, TINY, ZERO, Complex, Real, abs2, apply, at_least, column, inner, norm2, scaled
from jcsmc_gym.system.channels import Channels, receiver_of
from jcsmc_gym.system.propagation import steering
from jcsmc_gym.system.receiver import Receiver
from jcsmc_gym.system.scenario import Scenario

PATTERN_ANGLES_DEG = np.linspace(-90, 90, 361)
_LOWEST_SINR = 1e-10  # -100 dB stands for no echo at all


def measure(receiver: Receiver, beam: Complex) -> tuple[Real, Real]:
    """Each user's MMSE rate in bit/s/Hz, and the sensing SINR in dB after the MVDR filter.

    The echo is e = x·a + c, with a the target's direction. It has rank one, so by Sherman–Morrison it is a
    correction to the clear rates, and the SINR is |x|²·aᴴ(B + ccᴴ)⁻¹a.
    """
    look = receiver.array.target
    x, clutter = _echo(receiver, beam)
    x2, look2, clutter2, cross = abs2(x), look.shape[-1], norm2(clutter), inner(look, clutter)
    echo2 = x2 * look2 + 2 * (x.real * cross.real + x.imag * cross.imag) + clutter2
    absorbed = leaked = abs2(apply(receiver.filters, clutter) + scaled(receiver.target_leak, x))
    if receiver.whitener is not None:  # with no SIC, B holds the users as well as the noise
        users_look, users_clutter = apply(receiver.whitener, look), apply(receiver.whitener, clutter)
        absorbed = abs2(users_clutter + scaled(users_look, x))
        look2, clutter2 = look2 - norm2(users_look), abs(clutter2 - norm2(users_clutter))
        cross = cross - inner(users_look, users_clutter)
    residual = np.maximum(column(1 + echo2) - apply(receiver.priorities.remaining, absorbed), ONE)
    bits = np.maximum(receiver.clear_bits + np.log2(residual / (residual + leaked)), ZERO)
    sinr = x2 * (look2 - abs2(cross) / (1 + clutter2))
    return bits, 10 * np.log10(at_least(sinr, _LOWEST_SINR))


def _echo(receiver: Receiver, beam: Complex) -> tuple[Complex, Complex]:
    """The amplitude of the target's echo, and the clutter's echo H_c·p at the array."""
    amplitudes = apply(receiver.array.steering, beam) * receiver.echo_gain
    return amplitudes.T[0].T, apply(receiver.array.clutter, amplitudes[..., 1:])


def _without_users(receiver: Receiver, vector: Complex) -> Complex:
    """B⁻¹x, where B is the covariance of noise and the users that sensing still hears: none after SIC."""
    if receiver.whitener is None:
        return vector
    return vector - apply(receiver.whitener.mT, apply(receiver.whitener, vector).conj()).conj()


def beampattern(scenario: Scenario, channels: Channels, beam: ArrayLike, angles_deg: ArrayLike) -> Real:
    """The transmit-receive gain |w_sᴴ a(θ) a(θ)ᵀ p|² at each angle, with a peak of 1."""
    beam = np.asarray(beam, complex)
    receiver = receiver_of(scenario, channels)
    clutter = _echo(receiver, beam)[1]
    look, clean_clutter = _without_users(receiver, receiver.array.target), _without_users(receiver, clutter)
    mvdr = look - scaled(clean_clutter, inner(clutter, look) / (1 + inner(clutter, clean_clutter).real))
    grid = steering(np.atleast_1d(angles_deg), scenario.n_antennas)
    gain = abs2(apply(grid, mvdr.conj()) * apply(grid, beam))
    return gain / (gain.max(-1, keepdims=True) + TINY)
