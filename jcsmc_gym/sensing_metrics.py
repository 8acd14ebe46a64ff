"""The radar's own metrics as users call them, with their input checked. docs/model.md has the equations."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import InputError, as_numbers, unknown
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.angle_bound import angle_bounds_rad2
from jcsmc_gym.simulation import checked_beams

_TARGETS = ("steady", "swerling1")
_SINR_LIMIT_DB = 300  # beyond ±300 dB, neither probability changes within the precision of a float
_CERTAIN_MARGIN = 7  # an amplitude this far above the threshold's is missed with a probability below 1e-21


def detection_probability(
    sinr_db: ArrayLike,
    false_alarm_probability: ArrayLike = 1e-6,
    target: Literal["steady", "swerling1"] = "steady",
) -> Real:
    """Compute the probability that the radar detects the target in one snapshot.

    The detector compares the power at the output of the radar's filter with a threshold, which is set for the given
    probability of a false alarm. Noise, clutter and interference are taken to be Gaussian.

    Args:
        sinr_db: The sensing SINR in dB, such as `Outcome.sensing_sinr_db`, in any shape.
        false_alarm_probability: The probability of a detection where there is no target, between 0 and 1. An array
            broadcasts against `sinr_db`, as in NumPy.
        target: The echo of a "steady" target has a fixed power. That of a "swerling1" target has Rayleigh fading,
            and `sinr_db` is then its mean SINR.

    Returns:
        The probabilities, with the broadcast shape.

    Raises:
        InputError: If the target is unknown, the shapes do not match, or a value is NaN or out of range.

    Example:
        >>> detection_probability([10, 13]).round(3)
        array([0.248, 0.874])
    """
    if not isinstance(target, str) or target not in _TARGETS:
        raise unknown("target", target, _TARGETS)
    sinr_db = as_numbers("sinr_db", sinr_db, float)
    false_alarm = as_numbers("false_alarm_probability", false_alarm_probability, float)
    _check_detector(sinr_db, false_alarm)

    sinr = 10 ** (np.clip(sinr_db, -_SINR_LIMIT_DB, _SINR_LIMIT_DB) / 10)
    if target == "swerling1":
        return false_alarm ** (1 / (1 + sinr))
    return _steady_probability(sinr, false_alarm)


def angle_crb_rad2(
    scenario: Scenario, channels: Channels, beam: ArrayLike, user_power_w: ArrayLike | None = None
) -> Real:
    """Compute the Cramér–Rao bound (CRB): the least variance of an unbiased estimate of the target's angle.

    It holds for one snapshot with the slot's clutter and interference, if the echo's complex gain is unknown.

    Args:
        scenario: The system's fixed parameters.
        channels: One slot or a batch of slots.
        beam: The beamformer in √W, shape (..., N). Its batch axes broadcast against those of the channels.
        user_power_w: The users' powers in watts, shape (..., K), if they are lowered. They matter only where users
            interfere with sensing.

    Returns:
        The bound in rad², with the broadcast batch shape. It is infinite with one antenna, for a target at ±90°, and
        with no echo, which is a sensing SINR of −100 dB or less.

    Raises:
        InputError: If a shape does not fit, a value is not finite, or a user's power is out of range.

    Example:
        >>> scenario = Scenario()
        >>> bound_rad2 = angle_crb_rad2(scenario, Channels.draw(scenario, 100), np.full(8, 0.25))
        >>> np.degrees(np.sqrt(bound_rad2)).shape
        (100,)
    """
    batch, beams = checked_beams(Scenario.load(scenario), channels, beam, user_power_w)
    bounds_rad2 = angle_bounds_rad2(batch, beams)
    return bounds_rad2.reshape(batch.shape)[()]  # a number for a single slot


def _check_detector(sinr_db: Real, false_alarm: Real) -> None:
    if np.isnan(sinr_db).any():
        raise InputError("sinr_db: expected values in dB, got NaN; for no echo at all, pass -np.inf")
    is_probability = (false_alarm > 0) & (false_alarm < 1)
    if not is_probability.all():
        wrong = false_alarm[~is_probability][0]
        raise InputError(f"false_alarm_probability: expected a value above 0 and below 1, such as 1e-6; got {wrong:g}")
    try:
        np.broadcast_shapes(sinr_db.shape, false_alarm.shape)
    except ValueError:
        raise InputError(
            f"the shapes of sinr_db and false_alarm_probability do not match: {sinr_db.shape, false_alarm.shape}; "
            "for every pair of their values, give one of them a new last axis"
        ) from None


def _steady_probability(sinr: Real, false_alarm: Real) -> Real:
    """Marcum's Q₁(√(2γ), √(−2·ln P_fa)), which is the tail of a noncentral χ² distribution."""
    from scipy.stats import ncx2  # slow to import, and only this needs it

    threshold = -np.log(false_alarm)  # relative to the power of the noise
    certain_sinr = (np.sqrt(threshold) + _CERTAIN_MARGIN) ** 2
    sinr = np.minimum(sinr, certain_sinr)  # SciPy's series fails for a far higher one
    return ncx2.sf(2 * threshold, df=2, nc=2 * sinr)
