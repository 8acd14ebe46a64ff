"""What a unit beam needs to meet the sensing floor: enough power or, failing that, a turn toward the target."""

import math

from jcsmc_gym.compiling import kernel
from jcsmc_gym.system.algebra import TINY, Complex, abs2, add_scaled, inner, norm2, phase, scale, set_scaled, times
from jcsmc_gym.system.links import sense
from jcsmc_gym.system.sensing import sinr_of
from jcsmc_gym.system.state import Slot, System, Work

_HALVINGS = 12


@kernel
def headroom_of(system: System, slot: Slot, floor: float) -> float:
    """The SINR of the aimed beam at full power with no clutter, over the floor."""
    return abs2(slot.echo_gain[0]) * len(slot.target) ** 2 * slot.budget_w / (system.noise_w * floor)


@kernel
def power_at_w(least_w: float, budget_w: float, level: float) -> float:
    """The least at a `level` of −1 and the budget at 1. Steps are finer near the least, where most good beams are."""
    return least_w + (budget_w - least_w) * ((level + 1) / 2) ** 3


@kernel
def least_power_w(system: System, slot: Slot, direction: Complex, floor: float, work: Work) -> float:
    """The power ρ at which a unit beam just meets the floor: the root of ρT − ρ²|X|²/(1 + ρC) = floor."""
    signal, cross, loudness = sense(system, slot, direction, work)
    square, linear = max(signal * loudness - abs2(cross), 0.0), signal - floor * loudness
    root = math.sqrt(linear * linear + 4 * square * floor)
    return 2 * floor / (linear + root) if linear > 0 else (root - linear + TINY) / (2 * square + TINY * TINY)


@kernel
def fall_back(system: System, slot: Slot, floor: float, best: Complex, work: Work, beam: Complex) -> None:
    """Turn a unit beam toward the `best` sensing beam just until it meets the floor at full power, by bisection.

    If not even that one meets it, that one is taken.
    """
    start, turn = work.beam, phase(inner(beam, best))
    set_scaled(start, times(turn, math.sqrt(slot.budget_w)), beam)
    short, enough = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (short + enough) / 2
        _blend(start, best, middle, slot.budget_w, beam)
        if sinr_of(system, slot, beam, work) >= floor:
            enough = middle
        else:
            short = middle
    _blend(start, best, enough, slot.budget_w, beam)


@kernel
def _blend(start: Complex, end: Complex, share: float, power_w: float, out: Complex) -> None:
    set_scaled(out, 1 - share + 0j, start)
    add_scaled(out, share + 0j, end)
    scale(out, math.sqrt(power_w / (norm2(out) + TINY)))
