"""What a unit beam needs to meet the sensing floor: enough power or, failing that, a turn toward the target."""

import math

from jcsmc_gym.compiling import kernel
from jcsmc_gym.physics.algebra import TINY, Complex, abs2, add_scaled, inner, normalise, phase, set_scaled
from jcsmc_gym.physics.links import sense
from jcsmc_gym.physics.state import Scratch, Slot, System

_HALVINGS = 12


@kernel
def headroom_of(system: System, slot: Slot, threshold: float) -> float:
    """The SINR of the aimed beam at full power with no clutter, over the floor."""
    return abs2(slot.echo_gain[0]) * len(slot.target) ** 2 * slot.budget_w / (system.noise_w * threshold)


@kernel
def power_at_w(least_w: float, budget_w: float, level: float) -> float:
    """The least at a `level` of −1 and the budget at 1. Steps are finer near the least, where most good beams are."""
    return least_w + (budget_w - least_w) * ((level + 1) / 2) ** 3


@kernel
def least_power_w(system: System, slot: Slot, direction: Complex, threshold: float, scratch: Scratch) -> float:
    """The power ρ at which a unit beam just meets the floor: the root of ρT − ρ²|X|²/(1 + ρC) = floor."""
    signal, cross, clutter_to_noise = sense(system, slot, direction, scratch)
    square, linear = max(signal * clutter_to_noise - abs2(cross), 0.0), signal - threshold * clutter_to_noise
    root = math.sqrt(linear * linear + 4 * square * threshold)
    return 2 * threshold / (linear + root) if linear > 0 else (root - linear + TINY) / (2 * square + TINY * TINY)


@kernel
def rotate_toward_best(
    system: System, slot: Slot, threshold: float, best: Complex, scratch: Scratch, beam: Complex
) -> float:
    """Turn a unit beam toward the `best` unit beam for sensing, by bisection. It meets the floor at the power returned.

    That is halfway from what `best` needs to the budget, since at the budget the CPU would get nothing.
    If not even `best` meets the floor, it is taken, at the budget.
    """
    power_w = min((least_power_w(system, slot, best, threshold, scratch) + slot.budget_w) / 2, slot.budget_w)
    start = scratch.beam
    set_scaled(start, phase(inner(beam, best)), beam)
    short, enough = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (short + enough) / 2
        _blend(start, best, middle, beam)
        if least_power_w(system, slot, beam, threshold, scratch) <= power_w:
            enough = middle
        else:
            short = middle
    _blend(start, best, enough, beam)
    return power_w


@kernel
def _blend(start: Complex, end: Complex, share: float, out: Complex) -> None:
    set_scaled(out, 1 - share + 0j, start)
    add_scaled(out, share + 0j, end)
    normalise(out)
