"""The least transmit powers at which the users' uplinks reach given SINRs.

The covariance A of the noise and the interference is relative to σ². Its inverse is held as rows w with
A⁻¹ = I − Σ wwᴴ, to which each interferer adds one by the Sherman–Morrison formula.
"""

import math

from jcsmc_gym.compiling import kernel
from jcsmc_gym.physics.algebra import TINY, Complex, Indices, Real, add_scaled, copy, inner, scale
from jcsmc_gym.physics.state import Slot, System

_SDMA_ROUNDS = 10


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
def noma_powers(system: System, slot: Slot, order: Indices, sinr: Real, rows: Complex, power_w: Real) -> None:
    """From the user decoded last to the first, each takes P = SINR·σ²/(hᴴA⁻¹h), and then interferes with the rest.

    The first row is the echo's. `power_w` holds the most that each user may send, and is lowered in place.
    """
    n_rows = 1
    for later in range(len(order)):
        k = order[-1 - later]
        if power_w[k] > 0:
            gain = filtered_gain(rows, n_rows, slot.uplink[k])
            power_w[k] = min(power_w[k], sinr[k] * system.noise_w / (gain + TINY))
            n_rows = add_interferer(rows, n_rows, gain, power_w[k] / system.noise_w)


@kernel
def sdma_powers(system: System, slot: Slot, sinr: Real, rows: Complex, power_w: Real) -> None:
    """As `noma_powers`, where all users interfere. In each round, all lower their powers to what they need.

    Lower powers only help the others, so a user that has reached its SINR keeps it in every later round.
    """
    for _ in range(_SDMA_ROUNDS):
        n_rows = 1
        for k in range(len(power_w)):
            if power_w[k] > 0:
                gain = filtered_gain(rows, n_rows, slot.uplink[k])
                n_rows = add_interferer(rows, n_rows, gain, power_w[k] / system.noise_w)
        for k in range(len(power_w)):
            if power_w[k] > 0:
                # A now holds user k too, so this is its SINR / (1 + SINR).
                share = filtered_gain(rows, n_rows, slot.uplink[k]) * power_w[k] / system.noise_w
                power_w[k] *= min(sinr[k] * max(1 - share, 1e-12) / (share + TINY), 1.0)
