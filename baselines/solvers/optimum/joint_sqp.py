"""Local optimisation of the users' powers together with the beamformer and the rates, by SLSQP.

The receive filters change with the powers, so the fixed quadratic forms of `SlotProblem` do not apply. Every link is
written as in the model instead, with amplitudes relative to the noise. User k has the SINR p_k·g_kᴴw_k and the radar
tᴴw, where p_k is the user's power as a share of its highest, and each filter is w = C⁻¹·signal for the covariance C of
all that interferes. A change dC lowers the SINR's form by wᴴ·dC·w, which gives every gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.solvers.optimum.slsqp import slsqp
from baselines.solvers.problem import Assignment, Point, SlotProblem
from jcsmc_gym.config.scenario import full_powers_w
from jcsmc_gym.physics.algebra import TINY, Complex, Real
from jcsmc_gym.physics.state import slot_at

_BITS = 1 / math.log(2)
_ABOVE_THRESHOLD = 1 + 1e-6  # so that the solver's tolerance leaves the result feasible


class JointPoint(NamedTuple):
    z: Complex
    power_shares: Real  # (K,), of each user's highest power
    bs_bits: Real
    cloud_bits: Real


class JointSqp:
    """Variables: Re z, Im z, each user's power level, and the rates at the base station and in the cloud.

    A level is the user's rate without any interference, as a share of the highest. The rates are then nearly linear.
    """

    def __init__(self, problem: SlotProblem) -> None:
        """`problem` is that of the slot at full power."""
        slot, scenario, k = slot_at(problem.batch.arrays, 0), problem.scenario, problem.n_users
        self._problem, per_noise = problem, 1 / math.sqrt(scenario.noise_w)
        # All signals lie in the span of these vectors, so the size of the array does not matter.
        to_span = np.linalg.qr(np.vstack([slot.uplink, slot.target, slot.clutter]).T)[0].conj().T
        self._users = (slot.uplink * np.sqrt(full_powers_w(scenario))[:, None] * per_noise) @ to_span.T  # g_k, in rows
        self._outers = (self._users[:, :, None] * self._users.conj()[:, None, :]).reshape(k, -1)
        beams = problem.to_beam.T * per_noise
        self._target = np.outer(to_span @ slot.target, slot.echo_gain[0] * (slot.target @ beams))  # t = this·z
        self._clutter = to_span @ (slot.clutter.T * slot.echo_gain[1:]) @ (slot.clutter @ beams)
        # For each receiver, the users' and then the radar's: which users interfere, and which echo.
        self._interferes = np.vstack([problem.remaining - np.eye(k), np.full(k, scenario.access == "sdma")])
        self._echoes = np.array([*[self._target + self._clutter] * k, self._clutter])
        self._snrs = np.maximum(np.vecdot(self._users, self._users).real, 1e-9)
        self._demand_bits = slot.demand_mbps / scenario.bandwidth_mhz
        self._unit_bits = float(np.minimum(np.log2(1 + self._snrs), self._demand_bits).max()) + 1e-12

    def solve_from(
        self, start: Point, power_shares: Real, assignment: Assignment | None, tolerance: float
    ) -> tuple[JointPoint, int]:
        """The local optimum from a point and its powers, and the iterations. An assignment ties users to tiers."""
        k = self._problem.n_users
        size = self._problem.size
        levels = np.log1p(power_shares * self._snrs) / np.log1p(self._snrs)
        rates = np.append(start.bs_bits, start.cloud_bits) / self._unit_bits
        first = np.concatenate([start.z.real, start.z.imag, levels, rates])

        highest_rates = np.ones(2 * k)
        if assignment is not None:
            highest_rates = np.append(assignment, ~assignment).astype(float)
        low = np.concatenate([np.full(2 * size, -1.0), np.zeros(3 * k)])
        high = np.concatenate([np.ones(2 * size + k), highest_rates + 1e-12])

        found = slsqp(self._evaluate, first, low, high, tolerance)
        if not np.isfinite(found.x).all():
            return self._point(first), found.iterations
        return self._point(np.clip(found.x, low, high)), found.iterations

    def _point(self, x: Real) -> JointPoint:
        size = self._problem.size
        z = x[:size] + 1j * x[size : 2 * size]
        levels, bs, cloud = x[2 * size :].reshape(3, -1)
        power_shares = np.clip(np.expm1(levels * np.log1p(self._snrs)) / self._snrs, 0, 1)
        return JointPoint(z, power_shares, bs * self._unit_bits, cloud * self._unit_bits)

    def _sinrs(self, z: Complex, powers: Real) -> tuple[Real, Complex, Real]:
        """The users' and the radar's SINRs, and their gradients: dSINR = Re(by_beam·dz) + by_power·dp."""
        k, n = self._users.shape
        echoes, signals = self._echoes @ z, np.vstack([self._users, self._target @ z])
        covariances = ((self._interferes * powers) @ self._outers).reshape(k + 1, n, n) + np.eye(n)
        covariances += echoes[:, :, None] * echoes.conj()[:, None, :]
        filters = np.linalg.solve(covariances, signals[:, :, None])[:, :, 0]
        gains, own_powers = np.vecdot(signals, filters).real, np.append(powers, 1.0)

        by_power = -own_powers[:, None] * self._interferes * abs(filters.conj() @ self._users.T) ** 2
        by_power[:k] += np.diag(gains[:k])
        passed = (filters.conj()[:, None, :] @ self._echoes)[:, 0]  # wᴴ·echo = passed·z
        by_beam = (-2 * own_powers * (passed @ z).conj())[:, None] * passed
        by_beam[k] += 2 * filters[k].conj() @ self._target
        return np.maximum(own_powers * gains, 0), by_beam, by_power

    def _evaluate(self, x: Real) -> tuple[float, Real, Real, Real]:
        """The constraints are each uplink, sensing, the cloud link, the power budget and each user's demand."""
        problem, unit, k = self._problem, self._unit_bits, self._problem.n_users
        z, powers, bs_bits, cloud_bits = self._point(x)
        sinrs, by_beam, by_power = self._sinrs(z, powers)
        at_cloud, sent_bits = problem.cloud_row @ z, bs_bits + cloud_bits
        root_sinr, sensing_scale = math.sqrt(sinrs[k] + TINY), 1 / math.sqrt(problem.best_sinr)
        spare = 1 - np.vdot(z, z).real - problem.cpu_cost @ bs_bits**3
        values = np.concatenate([
            (np.log2(1 + sinrs[:k]) - sent_bits) / unit,
            [(root_sinr - math.sqrt(problem.threshold * _ABOVE_THRESHOLD)) * sensing_scale],
            [(math.log2(1 + abs(at_cloud) ** 2) - cloud_bits.sum()) / unit, spare],
            (self._demand_bits - sent_bits)[np.isfinite(self._demand_bits)] / unit,
        ])  # fmt: skip

        per_sinr = np.append(_BITS / (1 + sinrs[:k]) / unit, sensing_scale / (2 * root_sinr))[:, None]
        of_link = 2 * _BITS * at_cloud.conjugate() * problem.cloud_row / (1 + abs(at_cloud) ** 2) / unit
        of_beam = np.vstack([per_sinr * by_beam, of_link, -2 * z.conj()])
        jacobian = np.zeros((len(values), len(x)), order="F")
        real, imaginary, levels, bs, cloud = np.split(jacobian, np.cumsum([problem.size, problem.size, k, k]), axis=1)
        real[: k + 3], imaginary[: k + 3] = of_beam.real, -of_beam.imag
        levels[: k + 1] = per_sinr * by_power * (powers + 1 / self._snrs) * np.log1p(self._snrs)
        bs[:k] = cloud[:k] = -np.eye(k)
        bs[k + 3 :] = cloud[k + 3 :] = -np.eye(k)[np.isfinite(self._demand_bits)]
        cloud[k + 1], bs[k + 2] = -1, -3 * unit * problem.cpu_cost * bs_bits**2

        gradient = -problem.price / unit * jacobian[k + 2]
        gradient[-2 * k :] -= np.tile(problem.weights, 2)
        return (problem.price * (1 - spare) - problem.weights @ sent_bits) / unit, gradient, values, jacobian
