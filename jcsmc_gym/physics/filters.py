"""The users' MMSE filters with no echo, for one slot. Amplitudes are relative to the noise amplitude σ.

Let g_k = √(P_k/σ²)·h_k, and let A_k = I + Σ_j c_kj·g_j g_jᴴ be the covariance of the noise and of what user k's filter
hears of the other users. User k's own signal is s_k = √g·g_k, where g is its gain in power density. Then

    echo_free_gain[k] = 1 + s_kᴴA_k⁻¹s_k                 1 + the SINR that user k would have with no echo
    filters[k]        = s_kᴴA_k⁻¹ / √echo_free_gain[k]   its MMSE filter f_k then, as a row

The inverse of a covariance is held as a *factor* W of shape (K, N), for which A⁻¹ = I − WᴴW.
"""

import math
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel, large_kernel
from jcsmc_gym.physics.access import Heard
from jcsmc_gym.physics.algebra import (
    TINY,
    Complex,
    Indices,
    Real,
    abs2,
    add_scaled,
    copy,
    fill,
    inner,
    norm2,
    scale,
    set_conjugate,
)


@kernel
def perfect_sic_filters(
    amplitudes: Real, uplink: Complex, order: Indices, filters: Complex, tails: Complex, gain: Real
) -> None:
    """The filters where A_k holds the users decoded after k. Together, they are also the factor of all in `order`.

    With G = [g_1 ... g_K], this is Gram–Schmidt on the rows of [Gᴴ, I], from the user decoded last to the one decoded
    first, which never forms GᴴG and so keeps the precision. A row's first N entries are its `head`, and the other K its
    `tail`. Once the later users' rows are projected out, user k's row has the squared length 1 + g_kᴴA_k⁻¹g_k, and its
    normalised head is f_k.
    """
    for i in range(len(order)):
        k = order[-1 - i]
        head = filters[k]
        tail = tails[i]
        set_conjugate(head, amplitudes[k], uplink[k])
        fill(tail, 0j)
        tail[i] = 1
        for j in range(i):
            later_head = filters[order[-1 - j]]
            overlap = inner(later_head, head) + inner(tails[j, : j + 1], tail)
            add_scaled(head, -overlap, later_head)
            add_scaled(tail[: j + 1], -overlap, tails[j])
        gain[k] = norm2(head) + norm2(tail)
        scale(head, 1 / math.sqrt(gain[k]))
        scale(tail, 1 / math.sqrt(gain[k]))


@kernel
def no_sic_filters(order: Indices, factor: Complex, tails: Complex, filters: Complex, gain: Real) -> None:
    """The filters where A_k holds all other users, from the factor W and the tails T of `perfect_sic_filters`.

    TᴴT = (I + GᴴG)⁻¹ has 1/echo_free_gain on its diagonal, and f_k is user k's row of TᴴW, times √echo_free_gain.
    """
    for i in range(len(order)):
        k = order[-1 - i]
        diagonal = TINY
        fill(filters[k], 0j)
        for j in range(i, len(order)):
            add_scaled(filters[k], tails[j, i].conjugate(), factor[order[-1 - j]])
            diagonal += abs2(tails[j, i])
        gain[k] = 1 / diagonal
        scale(filters[k], math.sqrt(gain[k]))


class Workspace(NamedTuple):
    """The arrays in which the general kernels work on one receiver."""

    amplitudes: Real  # (K,), with which the receiver hears each user
    users: Indices  # (K,); it starts with those that the receiver hears at all
    gain: Real  # (K,)
    tails: Complex  # (K, K)

    @classmethod
    def empty(cls, n_users: int) -> "Workspace":
        return cls(
            amplitudes=np.empty(n_users),
            users=np.empty(n_users, np.intp),
            gain=np.empty(n_users),
            tails=np.empty((n_users, n_users), complex),
        )


@kernel
def general_filters(
    heard: Heard,
    density_gain: float,
    amplitudes: Real,
    uplink: Complex,
    order: Indices,
    work: Workspace,
    user_factors: Complex,
    filters: Complex,
    gain: Real,
) -> None:
    """The filters for any shares c_kj. `user_factors[k]` becomes the factor of A_k + s_k s_kᴴ.

    User k is received as if it were decoded first, before other users whose powers are scaled by c_kj.
    """
    for place, k in enumerate(order):
        work.users[0] = k
        work.amplitudes[k] = math.sqrt(density_gain) * amplitudes[k]
        _factor_of_heard(heard.by_users[place], amplitudes, uplink, order, 1, work, user_factors[k])
        copy(filters[k], user_factors[k, k])
        gain[k] = work.gain[k]


@kernel
def general_radar_factor(
    heard: Heard, amplitudes: Real, uplink: Complex, order: Indices, work: Workspace, factor: Complex
) -> None:
    """The factor of the radar's covariance, A_s = I + Σ_j c_j·g_j g_jᴴ."""
    _factor_of_heard(heard.by_radar, amplitudes, uplink, order, 0, work, factor)


@large_kernel
def _factor_of_heard(
    shares: Real, amplitudes: Real, uplink: Complex, order: Indices, n_listed: int, work: Workspace, factor: Complex
) -> None:
    """Add the users that one receiver hears to the `n_listed` users of the workspace, and compute the factor of all."""
    for place, j in enumerate(order):
        fill(factor[j], 0j)
        if shares[place] > 0 and amplitudes[j] > 0:
            work.users[n_listed] = j
            work.amplitudes[j] = math.sqrt(shares[place]) * amplitudes[j]
            n_listed += 1
    perfect_sic_filters(work.amplitudes, uplink, work.users[:n_listed], factor, work.tails, work.gain)
