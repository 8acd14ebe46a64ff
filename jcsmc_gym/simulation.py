"""The physics as users call it: checked decisions on `Channels`, with leading axes that broadcast."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.channels import Channels, to_slot_batch
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import InputError, as_numbers
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.sensing import beampatterns
from jcsmc_gym.physics.slot import DecisionBatch, simulate_batch
from jcsmc_gym.physics.state import SlotBatch, repeated

_POWER_TOLERANCE = 1 + 1e-6  # room for a beam that was rounded to float32
_LARGEST_AMPLITUDE = 1e10  # in √W


@dataclass(frozen=True, eq=False)
class Decision:
    """What the base station chooses in one slot."""

    beam: Complex  # (..., n_antennas), √W
    bs_share: Real  # (..., n_users), the part of each uplink computed at the base station
    cpu_limit_w: Real | None = None  # (...), to save energy; None spends all that the beam leaves


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a decision achieves."""

    rate_mbps: Real  # (...), the weighted computation rate
    bs_rate_mbps: Real  # (..., n_users)
    cloud_rate_mbps: Real  # (..., n_users)
    uplink_rate_mbps: Real  # (..., n_users)
    cloud_link_mbps: Real  # (...)
    sensing_sinr_db: Real  # (...), never below -100
    sensing_ok: NDArray[np.bool_]  # (...), the floor is met to within 0.001 dB
    beam_power_w: Real  # (...)
    cpu_power_w: Real  # (...)


def simulate(scenario: Scenario, channels: Channels, decision: Decision) -> Outcome:
    """Play a decision. Pure; leading axes of the channels and the decision broadcast.

    User k sends at its uplink rate, the share m_k to the base station's CPU and the rest to the cloud.
    Each tier serves what it can, so power and causality always hold and only sensing can be missed.
    """
    return Outcome(**simulate_batch(*checked(to_slot_batch(Scenario.load(scenario), channels), decision)))


def beampattern(scenario: Scenario, channels: Channels, beam: ArrayLike, angles_deg: ArrayLike) -> Real:
    """The transmit-receive gain |w_sᴴ a(θ) a(θ)ᵀ p|² at each angle, with a peak of 1."""
    scenario, angles_deg = Scenario.load(scenario), as_numbers("angles_deg", angles_deg, float).ravel()
    beam = _beams(beam, scenario.n_antennas)
    if not (angles_deg.size and np.isfinite(angles_deg).all()):
        raise InputError("angles_deg: expected one or more finite angles")
    batch = _widened(to_slot_batch(scenario, channels), beam.shape[:-1])
    gain = beampatterns(batch, _rows(beam, batch.shape, scenario.n_antennas), angles_deg)
    return gain.reshape(*batch.shape, gain.shape[-1])


def checked(batch: SlotBatch, decision: Decision, binary: bool = False) -> tuple[SlotBatch, DecisionBatch]:
    """The slots and the decision as the kernels take them, broadcast against each other."""
    n_antennas, n_users = batch.scenario.n_antennas, batch.scenario.n_users
    if not (hasattr(decision, "beam") and hasattr(decision, "bs_share")):
        raise InputError(f"decision: expected Decision(beam, bs_share), got {type(decision).__name__}")
    beam = _beams(decision.beam, n_antennas)
    share = _vectors("bs_share", decision.bs_share, float, n_users)
    limit_w = as_numbers("cpu_limit_w", math.inf if decision.cpu_limit_w is None else decision.cpu_limit_w, float)
    batch = _widened(batch, beam.shape[:-1], share.shape[:-1], limit_w.shape)
    decisions = DecisionBatch(
        _rows(beam, batch.shape, n_antennas), _rows(share, batch.shape, n_users), _rows(limit_w, batch.shape)
    )
    if not ((share >= 0) & (share <= 1)).all():
        raise InputError("bs_share: expected values from 0 to 1")
    if not (limit_w >= 0).all():
        raise InputError("cpu_limit_w: expected 0 or more")
    power_w, budget_w = np.vecdot(decisions.beam, decisions.beam).real, batch.arrays.budget_w
    if not (power_w <= budget_w * _POWER_TOLERANCE).all():
        raise InputError(f"beam: its power of {power_w.max():.6g} W is over the budget of {budget_w.min():.6g} W")
    if binary and decisions.splits:
        raise InputError("bs_share: binary offloading takes only 0 and 1; round the shares, or use partial offloading")
    return batch, decisions


def decision_of(decisions: DecisionBatch, shape: tuple[int, ...]) -> Decision:
    limit_w = decisions.cpu_limit_w
    return Decision(
        decisions.beam.reshape(*shape, -1),
        decisions.bs_share.reshape(*shape, -1),
        None if limit_w[0] == math.inf else limit_w.reshape(shape)[()],
    )


def _beams(values: ArrayLike, n_antennas: int) -> Complex:
    beams = _vectors("beam", values, complex, n_antennas)
    if not (abs(beams) <= _LARGEST_AMPLITUDE).all():
        raise InputError("beam: expected finite values, got NaN, infinity or an amplitude that no budget allows")
    return beams


def _vectors(name: str, values: ArrayLike, kind: type, size: int) -> NDArray[Any]:
    array = as_numbers(name, values, kind)
    if array.shape[-1:] != (size,):
        raise InputError(f"{name}: expected shape (..., {size}), got {array.shape}")
    return array


def _rows(values: NDArray[Any], shape: tuple[int, ...], *size: int) -> NDArray[Any]:
    rows = np.empty((math.prod(shape), *size), values.dtype)
    rows.reshape((*shape, *size))[...] = values
    return rows


def _widened(batch: SlotBatch, *shapes: tuple[int, ...]) -> SlotBatch:
    """The view with each slot repeated for every decision that is played on it."""
    if all(shape in (batch.shape, ()) for shape in shapes):
        return batch
    try:
        shape = np.broadcast_shapes(batch.shape, *shapes)
    except ValueError:
        raise InputError(
            f"the batch shapes of the channels and the decision do not match: {batch.shape, *shapes}"
        ) from None
    own = _rows(np.arange(len(batch.arrays.indices)).reshape(batch.shape), shape)
    return repeated(batch, own)._replace(shape=shape)
