"""What a unit beam needs to meet the sensing threshold: enough power or else a rotation toward the target."""

import math

from jcsmc_gym.compiling import kernel, large_kernel
from jcsmc_gym.physics.algebra import TINY, Complex, abs2, add_scaled, inner, normalise, phase, set_scaled
from jcsmc_gym.physics.links import sensing_terms_of
from jcsmc_gym.physics.state import Scratch, Slot, System

_HALVINGS = 12


@kernel
def headroom_of(system: System, slot: Slot, threshold: float) -> float:
    """The SINR of the target beamformer at full power with no clutter, over the threshold."""
    return abs2(slot.echo_gain[0]) * len(slot.target) ** 2 * slot.budget_w / (system.noise_w * threshold)


@kernel
def power_at_w(least_w: float, budget_w: float, level: float) -> float:
    """The power for a `level`: `least_w` at −1 and `budget_w` at 1.

    Steps are finer near the least power, where most good beams are.
    """
    return least_w + (budget_w - least_w) * ((level + 1) / 2) ** 3


@kernel
def least_power_w(system: System, slot: Slot, direction: Complex, threshold: float, scratch: Scratch) -> float:
    """The power P at which a unit-norm direction just meets the threshold. It is huge if no power is enough.

    Let S, X and C be the direction's `sensing_terms`. By the Sherman–Morrison formula, its SINR is
    P·S − P²·|X|²/(1 + P·C). So for the threshold γ, P is the positive root of (SC − |X|²)·P² + (S − γC)·P − γ = 0.
    Each of the two forms of that root is used where it has no cancellation.
    """
    signal, cross, clutter_to_noise = sensing_terms_of(system, slot, direction, scratch)
    square = max(signal * clutter_to_noise - abs2(cross), 0.0)
    linear = signal - threshold * clutter_to_noise
    root = math.sqrt(linear * linear + 4 * square * threshold)
    if linear > 0:
        return 2 * threshold / (linear + root)
    return (root - linear + TINY) / (2 * square + TINY * TINY)


@large_kernel
def rotate_toward_best(
    system: System, slot: Slot, threshold: float, best: Complex, scratch: Scratch, beam: Complex
) -> float:
    """Rotate a unit beam toward the `best` unit beam for sensing. It then meets the threshold at the power returned.

    That power is (P_min + P_b)/2, where `best` needs P_min, because at P_b the CPU would get nothing.
    If not even `best` meets the threshold, it is taken, at the budget.
    """
    best_needs_w = least_power_w(system, slot, best, threshold, scratch)
    power_w = min((best_needs_w + slot.budget_w) / 2, slot.budget_w)
    start = scratch.beam
    set_scaled(start, phase(inner(beam, best)), beam)

    # Bisect the share of `best` in the blend.
    too_little = 0.0
    enough = 1.0
    for _ in range(_HALVINGS):
        middle = (too_little + enough) / 2
        _blend(start, best, middle, beam)
        if least_power_w(system, slot, beam, threshold, scratch) <= power_w:
            enough = middle
        else:
            too_little = middle
    _blend(start, best, enough, beam)
    return power_w


@kernel
def _blend(start: Complex, end: Complex, share: float, out: Complex) -> None:
    """out = unit((1 − share)·start + share·end)"""
    set_scaled(out, 1 - share + 0j, start)
    add_scaled(out, share + 0j, end)
    normalise(out)
