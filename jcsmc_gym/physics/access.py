"""The multiple access scheme as data: who hears whom, and how the users share the band.

This is the only file of the physics that knows the schemes by name. The kernels, the beamformers, the observations,
the task planner, the solvers and the bounds all read what it gives. docs/model.md has the equations.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.config.scenario import Scenario, only_senders_share
from jcsmc_gym.physics.algebra import Real

# Two patterns of `Heard` have faster kernels of their own.
PERFECT_SIC = 0  # a user hears only those that are decoded after it, and the radar hears nobody
NO_SIC = 1  # every receiver hears every user in full
GENERAL = 2

# What is divided among the users in equal shares.
_NOTHING = 0
_BAND = 1
_SLOT = 2
_DIVIDED = {"noma": _NOTHING, "sdma": _NOTHING, "fdma": _BAND, "tdma": _SLOT}


class Heard(NamedTuple):
    """The share of each user's power that interferes at each receiver, from 0 to 1.

    Users are numbered by their places in the decoding order, with the first decoded at place 0.
    """

    by_users: Real  # (K, K): c_kj, what the filter at place k hears of the user at place j; 0 on the diagonal
    by_radar: Real  # (K,): c_j


@lru_cache(64)  # it is asked for in every slot, so callers must not change the arrays
def heard_shares(scenario: Scenario) -> Heard:
    """Who hears whom under the scenario's access scheme."""
    n_users = scenario.n_users
    of_later_users = 1.0
    of_decoded_users = scenario.sic_residual
    if scenario.access == "sdma":  # nobody is cancelled
        of_decoded_users = 1.0
    elif scenario.access in ("fdma", "tdma"):  # each user is decoded alone, and cancelled before sensing
        of_later_users = 0.0

    is_earlier = np.tri(n_users, k=-1)
    is_later = is_earlier.T
    by_users = of_decoded_users * is_earlier + of_later_users * is_later
    by_radar = np.full(n_users, of_decoded_users, float)
    return Heard(by_users, by_radar)


class Access(NamedTuple):
    """What every kernel is told of the scheme. The few that need all the shares are given `Heard` as well."""

    pattern: int
    radar_hears_users: bool
    divided: int
    only_senders_share: bool  # with tasks, a user that sends nothing takes no share

    @classmethod
    @lru_cache(64)
    def of(cls, scenario: Scenario) -> "Access":
        heard = heard_shares(scenario)
        divided = _DIVIDED[scenario.access]
        return cls(
            pattern=_pattern_of(heard, divided),
            radar_hears_users=bool(heard.by_radar.any()),
            divided=divided,
            only_senders_share=only_senders_share(scenario),
        )


def _pattern_of(heard: Heard, divided: int) -> int:
    """Which kernels can compute the links. This follows from the shares, so a changed scheme gets the right ones."""
    if divided != _NOTHING:
        return GENERAL
    is_later = np.tri(len(heard.by_radar), k=-1).T
    if (heard.by_users == is_later).all() and (heard.by_radar == 0).all():
        return PERFECT_SIC
    is_other = is_later + is_later.T
    if (heard.by_users == is_other).all() and (heard.by_radar == 1).all():
        return NO_SIC
    return GENERAL


class Band(NamedTuple):
    """One user's part of the uplink. Its rate is b·B·log₂(1 + g·SINR)."""

    share: float  # b, of the band or of the slot
    gain: float  # g, in power density, for a user that puts all its power into its part of the band
    airtime: float  # the share of the slot for which it sends, and so draws its power


WHOLE_BAND = Band(1.0, 1.0, 1.0)


@kernel
def band_among(access: Access, n_sharing: float) -> Band:
    """Each user's part, if this many users share the uplink."""
    if access.divided == _NOTHING or n_sharing <= 1:
        return WHOLE_BAND
    share = 1 / n_sharing
    if access.divided == _BAND:
        return Band(share, float(n_sharing), 1.0)
    return Band(share, 1.0, share)


@kernel
def band_at(access: Access, user_power_w: Real) -> Band:
    """Each user's part in a slot with these (K,) powers."""
    if access.divided == _NOTHING:
        return WHOLE_BAND
    n_sharing = 0
    for k in range(len(user_power_w)):
        if user_power_w[k] > 0 or not access.only_senders_share:
            n_sharing += 1
    return band_among(access, n_sharing)


def airtimes(access: Access, user_power_w: Real) -> Real | float:
    """The `Band.airtime` in slots with these (..., K) powers, in a shape that broadcasts against them."""
    if access.divided != _SLOT:
        return 1.0
    if not access.only_senders_share:
        return 1 / user_power_w.shape[-1]
    n_senders = np.count_nonzero(user_power_w, axis=-1, keepdims=True)
    return 1 / np.maximum(n_senders, 1)
