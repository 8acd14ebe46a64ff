"""The built-in columns of the radar's own metrics, which are measured only if they are asked for.

Both follow the reported sensing SINR. If an extension changes that, the bound changes as if the target's echo had
become weaker or stronger by as much. For a change that has a direction, as a jammer has, this is an approximation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcsmc_gym import detection_probability
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.angle_bound import angle_bounds_rad2
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch

DETECTION = "detection"
ROOT_CRB = "crb_deg"
# The RMS error of guessing 0° for an angle that is uniform from −90° to 90°. No slot counts as worse than this, so a
# slot with an infinite bound raises the mean as much as any slot can, and leaves it finite.
BLIND_GUESS_DEG = 180 / math.sqrt(12)


class SensingColumn(NamedTuple):
    """How a column is named and explained."""

    name: str  # by which it is asked for
    heading: str
    highest: float  # of its possible values, of which the lowest is 0
    sentence: str  # in the caption


SENSING_COLUMNS = {
    DETECTION: SensingColumn(
        name="detection",
        heading="Detection (probability)",
        highest=1.0,
        sentence=(
            "Detection is the probability of detecting a steady target in one snapshot at a false-alarm probability "
            "of 1e-6, averaged over the slots, including violations."
        ),
    ),
    ROOT_CRB: SensingColumn(
        name="crb",
        heading="Root CRB (deg)",
        highest=BLIND_GUESS_DEG,
        sentence=(
            "Root CRB is the root of the Cramer-Rao bound of the target's angle for one snapshot at the reported "
            "sensing SINR, averaged over the slots, including violations. "
            f"A slot counts as at most {BLIND_GUESS_DEG:.2f} deg, the error of a blind guess."
        ),
    ),
}


def sensing_values(keys: Sequence[str], truth: SlotBatch, beams: Complex, info: Info) -> dict[str, Real]:
    """These columns' values, with one row a slot. `truth` has the users at the powers with which they have sent.

    Both follow the SINR in the info, so that they agree with an extension that has changed it.
    """
    sinr_db = np.ravel(info["sensing_sinr_db"])
    values = {}
    if DETECTION in keys:
        values[DETECTION] = detection_probability(sinr_db)
    if ROOT_CRB in keys:
        root_deg = np.degrees(np.sqrt(angle_bounds_rad2(truth, beams, sinr_db)))
        values[ROOT_CRB] = np.minimum(root_deg, BLIND_GUESS_DEG)
    return values
