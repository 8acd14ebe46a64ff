"""The least transmit powers at which the users' uplinks reach given SINRs.

The covariance A of the noise and the interference is relative to σ². Its inverse is held as rows w with
A⁻¹ = I − Σ wwᴴ, to which each interferer adds one by the Sherman–Morrison formula.
"""

import math

from jcsmc_gym.compiling import kernel, large_kernel
from jcsmc_gym.physics.access import NO_SIC, PERFECT_SIC, Heard
from jcsmc_gym.physics.algebra import TINY, Complex, Indices, Real, add_scaled, copy, inner, scale
from jcsmc_gym.physics.state import Slot, System

_NO_SIC_ROUNDS = 10
_MOST_ROUNDS = 30
_SETTLED = 1e-4  # the rounds end once no power falls by more than this share


@kernel
def filtered_gain(rows: Complex, n_rows: int, channel: Complex) -> float:
    """hᴴA⁻¹h for the first `n_rows` interferers. It leaves A⁻¹h in the next row."""
    out = rows[n_rows]
    copy(out, channel)
    for j in range(n_rows):
        add_scaled(out, -inner(rows[j], channel), rows[j])
    return max(inner(channel, out).real, 0.0)


@kernel
def add_interferer(rows: Complex, n_rows: int, gain: float, power: float) -> int:
    """A += power·hhᴴ, for the channel whose `filtered_gain` was taken last. Returns the new number of rows."""
    scale(rows[n_rows], math.sqrt(power / (1 + power * gain)))
    return n_rows + 1


@kernel
def lower_powers(
    system: System, slot: Slot, heard: Heard, order: Indices, sinr: Real, rows: Complex, power_w: Real
) -> None:
    """Lower each user's power to P_k = SINR_k·σ²/(h_kᴴA_k⁻¹h_k), if it has that much.

    The first of the `rows` is the echo's. `power_w` holds the most that each user may send, and is lowered in place.
    Lower powers only help the others, so a user that has reached its SINR keeps it when they follow.
    """
    if system.access.pattern == PERFECT_SIC:
        _perfect_sic_powers(system.noise_w, slot.uplink, order, sinr, rows, power_w)
    elif system.access.pattern == NO_SIC:
        _no_sic_powers(system.noise_w, slot.uplink, sinr, rows, power_w)
    else:
        _general_powers(system.noise_w, slot.uplink, heard, order, sinr, rows, power_w)


@large_kernel
def _general_powers(
    noise_w: float, uplink: Complex, heard: Heard, order: Indices, sinr: Real, rows: Complex, power_w: Real
) -> None:
    """In each round, one user after another takes what it needs, from the user decoded last to the first."""
    for _ in range(_MOST_ROUNDS):
        has_settled = True
        for place in range(len(order) - 1, -1, -1):
            k = order[place]
            if power_w[k] == 0:
                continue
            n_rows = 1
            for other_place, j in enumerate(order):
                heard_w = heard.by_users[place, other_place] * power_w[j]
                if heard_w > 0:
                    other_gain = filtered_gain(rows, n_rows, uplink[j])
                    n_rows = add_interferer(rows, n_rows, other_gain, heard_w / noise_w)
            gain = filtered_gain(rows, n_rows, uplink[k])
            needed_w = sinr[k] * noise_w / (gain + TINY)
            if needed_w < (1 - _SETTLED) * power_w[k]:
                has_settled = False
            power_w[k] = min(power_w[k], needed_w)
        if has_settled:
            return


@kernel
def _perfect_sic_powers(
    noise_w: float, uplink: Complex, order: Indices, sinr: Real, rows: Complex, power_w: Real
) -> None:
    """One round is enough, and each user's A_k is that of the user after it, with one more interferer."""
    n_rows = 1
    for later in range(len(order)):
        k = order[-1 - later]
        if power_w[k] > 0:
            gain = filtered_gain(rows, n_rows, uplink[k])
            needed_w = sinr[k] * noise_w / (gain + TINY)
            power_w[k] = min(power_w[k], needed_w)
            n_rows = add_interferer(rows, n_rows, gain, power_w[k] / noise_w)


@kernel
def _no_sic_powers(noise_w: float, uplink: Complex, sinr: Real, rows: Complex, power_w: Real) -> None:
    """In each round, all users lower their powers at once, since they can share one covariance that holds them all."""
    for _ in range(_NO_SIC_ROUNDS):
        n_rows = 1
        for k in range(len(power_w)):
            if power_w[k] > 0:
                gain = filtered_gain(rows, n_rows, uplink[k])
                n_rows = add_interferer(rows, n_rows, gain, power_w[k] / noise_w)
        for k in range(len(power_w)):
            if power_w[k] > 0:
                # A holds user k too, so this is its SINR / (1 + SINR).
                share = filtered_gain(rows, n_rows, uplink[k]) * power_w[k] / noise_w
                needed_over_present = sinr[k] * max(1 - share, 1e-12) / (share + TINY)
                power_w[k] *= min(needed_over_present, 1.0)
