"""`simulate`: the physics of a slot as users call it, with their input checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario, full_powers_w
from jcsmc_gym.errors import InputError, as_numbers, warn
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.receiver import USER_POWER, at_powers
from jcsmc_gym.physics.sensing import beampatterns
from jcsmc_gym.physics.slot import DecisionBatch, simulate_batch
from jcsmc_gym.physics.state import SlotBatch, repeated
from jcsmc_gym.registry import DEFAULT, PROBLEMS, how_to_remove, problem_name
from jcsmc_gym.slot_batches import to_slot_batch

_POWER_TOLERANCE = 1 + 1e-6  # room for a beam that was rounded to float32
_LARGEST_AMPLITUDE = 1e10  # in √W


@dataclass(frozen=True, eq=False)
class Decision:
    """What the base station chooses in one slot, or in each slot of a batch.

    Attributes:
        beam: The complex transmit beamformer p in √W, shape (..., N). Its power ‖p‖² must be within the budget.
        bs_share: The share of each user's bits that is offered to the base station's CPU, from 0 to 1, shape (..., K).
            The rest is offered to the cloud. In binary offloading, each share is 0 or 1.
        cpu_limit_w: A limit on the CPU's power in watts, shape (...). With None, the CPU may use all the power that
            the beamformer leaves.
        user_power_w: Each user's transmit power in watts, shape (..., K), from 0 to the scenario's `user_power_w`.
            With None, every user sends at that full power.
    """

    beam: Complex
    bs_share: Real
    cpu_limit_w: Real | None = None
    user_power_w: Real | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a decision achieves in a slot.

    Attributes:
        rate_mbps: The weighted computation rate in Mbit/s, shape (...), whether or not the sensing threshold is met.
        bs_rate_mbps: The rate at which the base station computes each user's bits, shape (..., K).
        cloud_rate_mbps: The rate at which the cloud computes them, shape (..., K).
        uplink_rate_mbps: The rate that each user's uplink can carry, shape (..., K).
        cloud_link_mbps: The rate that the cloud link can carry, shape (...).
        sensing_sinr_db: The radar's SINR in dB, shape (...). It is never reported below −100.
        sensing_ok: Whether that SINR meets the sensing threshold to within 0.001 dB, shape (...).
        beam_power_w: The beamformer's power in watts, shape (...).
        cpu_power_w: The CPU's power in watts, shape (...).
    """

    rate_mbps: Real
    bs_rate_mbps: Real
    cloud_rate_mbps: Real
    uplink_rate_mbps: Real
    cloud_link_mbps: Real
    sensing_sinr_db: Real
    sensing_ok: NDArray[np.bool_]
    beam_power_w: Real
    cpu_power_w: Real


def simulate(scenario: Scenario, channels: Channels, decision: Decision) -> Outcome:
    """Compute what a decision achieves. This function has no state and draws nothing at random.

    Each user sends at its uplink rate, and its share decides how much of that is offered to each tier. Each tier
    serves what it can, so the sensing threshold is the only constraint that a decision can violate.

    This is the paper's problem, which has no tasks with deadlines. A scenario that has them gives a warning.

    Args:
        scenario: The system's fixed parameters.
        channels: One slot or a batch of slots.
        decision: One decision or a batch. Its batch axes broadcast against those of the channels, as in NumPy.

    Returns:
        The outcome, with the broadcast batch shape.

    Raises:
        InputError: If a shape does not fit, a value is out of range, or the beamformer exceeds the power budget.

    Example:
        >>> scenario = Scenario()
        >>> decision = Decision(beam=np.full(8, 0.25), bs_share=np.full(3, 0.6))
        >>> simulate(scenario, Channels.draw(scenario, 100), decision).rate_mbps.shape
        (100,)
    """
    scenario = Scenario.load(scenario)
    batch, decisions = checked(to_slot_batch(scenario, channels), decision)
    warn_if_other_problem("simulate", scenario)
    return Outcome(**simulate_batch(batch, decisions))


def warn_if_other_problem(caller: str, scenario: Scenario) -> None:
    """For a function that knows only the paper's problem. It only warns, since a scheduler may ask for its links."""
    section = problem_name(scenario)
    if section != DEFAULT:
        warn(
            f"{caller}: it leaves out the scenario's {section}. The links and the sensing SINR hold for users at the "
            "decision's powers, but the computation rates are those of the paper's endless streams of bits. For the "
            f"rates of {PROBLEMS[section].title}, use {PROBLEMS[section].env_id} or agents.evaluate. If you need only "
            f"the links, {how_to_remove(section)}"
        )


def beampattern(
    scenario: Scenario,
    channels: Channels,
    beam: ArrayLike,
    angles_deg: ArrayLike,
    user_power_w: ArrayLike | None = None,
) -> Real:
    """Compute the combined gain of a beamformer p and the radar's MVDR filter w at each angle θ: `|wᴴa(θ)a(θ)ᵀp|²`.

    Args:
        scenario: The system's fixed parameters.
        channels: One slot or a batch of slots.
        beam: The beamformer in √W, shape (..., N).
        angles_deg: The angles in degrees, shape (A,).
        user_power_w: The users' powers in watts, shape (..., K), if they are lowered. They shape the filter
            if the radar hears them.

    Returns:
        The linear gains, shape (..., A), scaled so that the highest in each slot is 1.

    Raises:
        InputError: If a shape does not fit or a value is not finite.
    """
    scenario = Scenario.load(scenario)
    angles_deg = as_numbers("angles_deg", angles_deg, float).ravel()
    if not (angles_deg.size and np.isfinite(angles_deg).all()):
        raise InputError("angles_deg: expected one or more finite angles")
    batch, beams = checked_beams(scenario, channels, beam, user_power_w)
    gain = beampatterns(batch, beams, angles_deg)
    return gain.reshape(*batch.shape, gain.shape[-1])


def checked_beams(
    scenario: Scenario, channels: Channels, beam: ArrayLike, user_power_w: ArrayLike | None
) -> tuple[SlotBatch, Complex]:
    """Check a user's beamformers, which need not be within the budget, and broadcast them against the slots.

    Returns the slots at the users' powers, and the beamformers with one row a slot.
    """
    beam = _beams(beam, scenario.n_antennas)
    powers_w = _user_powers_w(user_power_w, scenario)
    batch = _broadcast(to_slot_batch(scenario, channels), _batch_shape(beam), _batch_shape(powers_w))
    if powers_w is not None:
        batch = at_powers(batch, _rows(powers_w, batch.shape, scenario.n_users))
    return batch, _rows(beam, batch.shape, scenario.n_antennas)


def checked(batch: SlotBatch, decision: Decision, binary: bool = False) -> tuple[SlotBatch, DecisionBatch]:
    """Check a user's decision, and broadcast it against the slots.

    Returns the slots at the decision's user powers, and the rest of the decision with one row a slot.
    """
    scenario = batch.scenario
    if not (hasattr(decision, "beam") and hasattr(decision, "bs_share")):
        raise InputError(f"decision: expected Decision(beam, bs_share), got {type(decision).__name__}")
    beam = _beams(decision.beam, scenario.n_antennas)
    bs_share = _vectors("bs_share", decision.bs_share, float, scenario.n_users)
    cpu_limit_w = np.array(math.inf)
    if decision.cpu_limit_w is not None:
        cpu_limit_w = as_numbers("cpu_limit_w", decision.cpu_limit_w, float)
    user_power_w = _user_powers_w(getattr(decision, "user_power_w", None), scenario)

    batch = _broadcast(batch, _batch_shape(beam), _batch_shape(bs_share), cpu_limit_w.shape, _batch_shape(user_power_w))
    decisions = DecisionBatch(
        beam=_rows(beam, batch.shape, scenario.n_antennas),
        bs_share=_rows(bs_share, batch.shape, scenario.n_users),
        cpu_limit_w=_rows(cpu_limit_w, batch.shape),
    )
    _check_limits(decisions, batch.arrays.budget_w, binary)
    if user_power_w is not None:
        batch = at_powers(batch, _rows(user_power_w, batch.shape, scenario.n_users))
    return batch, decisions


def decision_of(
    decisions: DecisionBatch, shape: tuple[int, ...], details: Mapping[str, Real] | None = None
) -> Decision:
    """The public form of the decisions, in this batch shape.

    `details` are those of the slots, or a solver's controls. They may hold the users' powers.
    """
    cpu_limit_w = None
    if decisions.cpu_limit_w[0] != math.inf:
        cpu_limit_w = decisions.cpu_limit_w.reshape(shape)[()]
    user_power_w = None
    if details and USER_POWER in details:
        user_power_w = details[USER_POWER].reshape(*shape, -1)
    beam = decisions.beam.reshape(*shape, -1)
    bs_share = decisions.bs_share.reshape(*shape, -1)
    return Decision(beam, bs_share, cpu_limit_w, user_power_w)


def _check_limits(decisions: DecisionBatch, budget_w: Real, binary: bool) -> None:
    if not ((decisions.bs_share >= 0) & (decisions.bs_share <= 1)).all():
        raise InputError("bs_share: expected values from 0 to 1")
    if not (decisions.cpu_limit_w >= 0).all():
        raise InputError("cpu_limit_w: expected 0 or more")
    power_w = np.vecdot(decisions.beam, decisions.beam).real
    if not (power_w <= budget_w * _POWER_TOLERANCE).all():
        raise InputError(f"beam: its power of {power_w.max():.6g} W is over the budget of {budget_w.min():.6g} W")
    if binary and decisions.splits:
        raise InputError("bs_share: binary offloading takes only 0 and 1; round the shares, or use partial offloading")


def _user_powers_w(values: ArrayLike | None, scenario: Scenario) -> Real | None:
    if values is None:
        return None
    powers_w = _vectors("user_power_w", values, float, scenario.n_users)
    most_w = full_powers_w(scenario) * _POWER_TOLERANCE
    if not ((powers_w >= 0) & (powers_w <= most_w)).all():
        most = np.array2string(np.array(scenario.user_power_w), precision=6)
        raise InputError(f"user_power_w: expected watts from 0 to the scenario's user_power_w of {most}")
    return powers_w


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


def _batch_shape(vectors: NDArray[Any] | None) -> tuple[int, ...]:
    if vectors is None:
        return ()
    return vectors.shape[:-1]


def _rows(values: NDArray[Any], shape: tuple[int, ...], *size: int) -> NDArray[Any]:
    """A copy of the values, broadcast to a batch shape, with one row a slot. `size` is the shape of a row."""
    rows = np.empty((math.prod(shape), *size), values.dtype)
    rows.reshape((*shape, *size))[...] = values
    return rows


def _broadcast(batch: SlotBatch, *shapes: tuple[int, ...]) -> SlotBatch:
    """The batch with each slot repeated for every decision that is applied to it."""
    if all(shape in (batch.shape, ()) for shape in shapes):
        return batch
    try:
        shape = np.broadcast_shapes(batch.shape, *shapes)
    except ValueError:
        message = f"the batch shapes of the channels and the decision do not match: {batch.shape, *shapes}"
        raise InputError(message) from None
    slots = np.arange(len(batch.arrays.indices)).reshape(batch.shape)
    return repeated(batch, _rows(slots, shape))._replace(shape=shape)
