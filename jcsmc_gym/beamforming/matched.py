"""The matched beamformer: the least power that meets the sensing threshold and carries a given rate to the cloud.

It is x·u + y·v. The unit beam u senses, and v is the part of the cloud's channel that is orthogonal to u. Sensing needs
x² ≥ P_s, and the cloud receives the amplitude a·x + b·y, relative to the noise.
"""

import math
from typing import NamedTuple

from jcsmc_gym.beamforming.best_sensing import best_sensing_beam, target_like_direction
from jcsmc_gym.beamforming.subspace import target_beam
from jcsmc_gym.beamforming.threshold import least_power_w, rotate_toward_best
from jcsmc_gym.compiling import kernel
from jcsmc_gym.physics.access import WHOLE_BAND
from jcsmc_gym.physics.algebra import TINY, Complex, add_scaled, copy, inner, norm2, normalise, phase, scale, set_scaled
from jcsmc_gym.physics.links import needed_snr
from jcsmc_gym.physics.state import Scratch, Slot, System

_MOST_CLOUD_SHARE = 0.9  # of the power that sensing leaves; the rest is room for what clutter adds


class Plane(NamedTuple):
    sensing_w: float  # P_s
    along: float  # a = |h_dᴴu|/σ
    across: float  # b = |h_dᴴv|/σ


@kernel
def least_amplitudes(plane: Plane, received: float) -> tuple[float, float]:
    """The x and y of least power with which the cloud gets the amplitude `received`."""
    sensing_w, a, b = plane
    x_for_cloud = received * a / (a * a + b * b + TINY)
    x = max(x_for_cloud, math.sqrt(sensing_w))
    missing = max(received - a * x, 0.0)
    y = missing * b / (b * b + TINY)
    return x, y


@kernel
def most_received(plane: Plane, power_w: float) -> float:
    """The inverse of `least_amplitudes`, for a power of at least P_s."""
    sensing_w, a, b = plane
    x2 = max(power_w * a * a / (a * a + b * b + TINY), sensing_w)
    return a * math.sqrt(x2) + b * math.sqrt(max(power_w - x2, 0.0))


@kernel
def matched_power_w(system: System, plane: Plane, cloud_mbps: float) -> float:
    """The power of the matched beamformer that carries this rate to the cloud."""
    cloud_snr = needed_snr(system, WHOLE_BAND, max(cloud_mbps, 0.0))
    x, y = least_amplitudes(plane, math.sqrt(cloud_snr))
    return x * x + y * y


@kernel
def matched_beam(
    system: System,
    slot: Slot,
    threshold: float,
    cloud_snr: float,
    suppression: float,
    power_share: float,
    scratch: Scratch,
    out: Complex,
) -> None:
    """u and v lose the share `suppression` of their part whose clutter echo resembles the target's echo.

    The cloud gets at most `power_share` of what sensing leaves. Any clutter that v adds is left to `meet_threshold`.
    """
    target_like = scratch.vector
    u = scratch.mvdr  # both are borrowed
    v = scratch.last_gradient
    target_like_direction(system, slot, target_like)
    normalise(target_like)
    target_beam(slot, u)
    add_scaled(u, -suppression * inner(target_like, u), target_like)
    normalise(u)
    copy(v, slot.cloud)
    add_scaled(v, -suppression * inner(target_like, v), target_like)
    add_scaled(v, -inner(u, v), u)
    normalise(v)

    sensing_w = min(least_power_w(system, slot, u, threshold, scratch), slot.budget_w)
    along = inner(slot.cloud, u)
    across = 0j  # a single antenna has no second direction
    if len(v) > 1:
        across = inner(slot.cloud, v)
    noise = math.sqrt(system.noise_w)
    plane = Plane(sensing_w, abs(along) / noise, abs(across) / noise)

    most_w = sensing_w + power_share * _MOST_CLOUD_SHARE * (slot.budget_w - sensing_w)
    received = min(math.sqrt(cloud_snr), most_received(plane, most_w))
    x, y = least_amplitudes(plane, received)
    set_scaled(out, x + 0j, u)
    add_scaled(out, y * phase(along) * phase(across).conjugate(), v)


@kernel
def meet_threshold(
    system: System, slot: Slot, threshold: float, scratch: Scratch, best: Complex, beam: Complex
) -> None:
    """Raise a beam's power until it meets the threshold. If the budget is not enough, rotate it too."""
    power_w = min(norm2(beam), slot.budget_w)
    normalise(beam)
    least_w = least_power_w(system, slot, beam, threshold, scratch)
    if least_w > slot.budget_w:
        best_sensing_beam(system, slot, scratch, best)
        normalise(best)
        power_w = rotate_toward_best(system, slot, threshold, best, scratch, beam)
    else:
        power_w = max(power_w, least_w)
    scale(beam, math.sqrt(power_w))
