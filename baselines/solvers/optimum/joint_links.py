"""The SINRs and their gradients where the users' powers are variables too.

The receive filters change with the powers, so the fixed forms of forms.py do not apply. Every link is written as in the
model instead, with amplitudes relative to the noise. User k has the SINR g·p_k·g_kᴴw_k and the radar tᴴw, where p_k is
the user's power as a share of its highest, and each filter is w = C⁻¹·signal for the covariance C of all that
interferes. A change dC lowers the SINR's form by wᴴ·dC·w, which gives every gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.solvers.problem import SlotProblem
from jcsmc_gym.config.scenario import full_powers_w
from jcsmc_gym.physics.access import heard_shares
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.state import slot_at

# Arrays over the receivers have the users' first, and then the radar's.
USERS = slice(-1)
RADAR = -1


class Sinrs(NamedTuple):
    """Each receiver's SINR, and its gradients: dSINR = Re(by_beam·dz) + by_power·dp."""

    values: Real  # (K + 1,)
    by_beam: Complex  # (K + 1, D)
    by_power: Real  # (K + 1, K)


class JointLinks:
    """The links of one slot, as functions of the beam's coordinates z and the users' powers."""

    def __init__(self, problem: SlotProblem) -> None:
        """`problem` is that of the slot at full power."""
        scenario = problem.scenario
        slot = slot_at(problem.batch.arrays, 0)
        per_noise = 1 / math.sqrt(scenario.noise_w)

        # All signals lie in the span of these vectors, so the size of the array does not matter.
        span, _ = np.linalg.qr(np.vstack([slot.uplink, slot.target, slot.clutter]).T)
        to_span = span.conj().T
        at_full_power = slot.uplink * np.sqrt(full_powers_w(scenario))[:, None] * per_noise
        self._users = at_full_power @ to_span.T  # g_k, in rows
        outers = self._users[:, :, None] * self._users.conj()[:, None, :]
        self._flat_outers = outers.reshape(problem.n_users, -1)  # g_k g_kᴴ
        self._density_gain = slot.band.gain
        self.snrs = self._density_gain * np.vecdot(self._users, self._users).real  # with no interference

        # An echo is one of these matrices times z.
        beams = problem.to_beam.T * per_noise
        self._target = np.outer(to_span @ slot.target, slot.echo_gain[0] * (slot.target @ beams))
        clutter = to_span @ (slot.clutter.T * slot.echo_gain[1:]) @ (slot.clutter @ beams)

        # What interferes at each receiver.
        heard = heard_shares(scenario)
        places = slot.order.argsort()
        self._heard = np.vstack([heard.by_users[np.ix_(places, places)], heard.by_radar[places]])
        self._echoes = np.empty((len(self._heard), *clutter.shape), complex)
        self._echoes[USERS] = self._target + clutter
        self._echoes[RADAR] = clutter

    def sinrs(self, z: Complex, power_shares: Real) -> Sinrs:
        n_receivers, size, _ = self._echoes.shape
        echoes = self._echoes @ z
        of_users = (self._heard * power_shares) @ self._flat_outers
        covariances = of_users.reshape(n_receivers, size, size) + np.eye(size)
        covariances += echoes[:, :, None] * echoes.conj()[:, None, :]

        signals = np.vstack([self._users, self._target @ z])
        filters = np.linalg.solve(covariances, signals[:, :, None])[:, :, 0]
        gains = np.vecdot(signals, filters).real
        own_powers = np.append(self._density_gain * power_shares, 1.0)
        values = np.maximum(own_powers * gains, 0)

        passed_users = abs(filters.conj() @ self._users.T) ** 2
        by_power = -own_powers[:, None] * self._heard * passed_users
        by_power[USERS] += np.diag(self._density_gain * gains[USERS])

        passed_echo = (filters.conj()[:, None, :] @ self._echoes)[:, 0]  # wᴴ·echo = this·z
        by_beam = (-2 * own_powers * (passed_echo @ z).conj())[:, None] * passed_echo
        by_beam[RADAR] += 2 * filters[RADAR].conj() @ self._target
        return Sinrs(values, by_beam, by_power)
