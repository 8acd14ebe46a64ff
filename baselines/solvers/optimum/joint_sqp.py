"""Local optimisation of the users' powers together with the beamformer and the rates, by SLSQP.

With fixed powers, sqp.py solves the same problem about three times as fast, since its receive filters never change.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from baselines.solvers.optimum.constraints import BITS_PER_NAT, Rows
from baselines.solvers.optimum.joint_links import RADAR, USERS, JointLinks
from baselines.solvers.optimum.slsqp import slsqp
from baselines.solvers.problem import Assignment, Point, SlotProblem
from jcsmc_gym.physics.algebra import TINY, Complex, Real
from jcsmc_gym.physics.state import slot_at

_ABOVE_THRESHOLD = 1 + 1e-6  # so that the solver's tolerance leaves the result feasible


class JointPoint(NamedTuple):
    z: Complex
    power_shares: Real  # (K,), of each user's highest power
    bs_bits: Real
    cloud_bits: Real


class _Columns(NamedTuple):
    """Where each kind of variable is."""

    real: slice  # of z
    imaginary: slice
    levels: slice  # a user's rate with no interference, as a share of its highest; the rates are nearly linear in it
    bs: slice  # the rates at the base station
    cloud: slice

    @classmethod
    def of(cls, size: int, n_users: int) -> "_Columns":
        ends = np.cumsum([0, size, size, n_users, n_users, n_users]).tolist()
        return cls._make(slice(start, end) for start, end in pairwise(ends))


class JointSqp:
    """The problem of one slot in the variables of `_Columns`, with the constraints of `Rows`."""

    def __init__(self, problem: SlotProblem) -> None:
        """`problem` is that of the slot at full power."""
        self._problem = problem
        self._links = JointLinks(problem)
        self._snrs = np.maximum(self._links.snrs, 1e-9)
        self._rows = Rows.of(problem.n_users)
        self._columns = _Columns.of(problem.size, problem.n_users)

        demand_bits = slot_at(problem.batch.arrays, 0).demand_mbps / problem.scenario.bandwidth_mhz
        self._is_limited = np.isfinite(demand_bits)
        self._demand_bits = demand_bits[self._is_limited]
        most_bits = np.minimum(problem.band_share * np.log2(1 + self._snrs), demand_bits)
        self._unit_bits = float(most_bits.max()) + 1e-12  # of the rate variables, and of the rows of rates
        self._linear_jacobian = self._linear_terms()

    def solve_from(
        self, start: Point, power_shares: Real, assignment: Assignment | None, tolerance: float
    ) -> tuple[JointPoint, int]:
        """The local optimum from a point and its powers, and the iterations. An assignment ties users to tiers."""
        columns = self._columns
        first = np.empty(columns.cloud.stop)
        first[columns.real] = start.z.real
        first[columns.imaginary] = start.z.imag
        first[columns.levels] = np.log1p(power_shares * self._snrs) / np.log1p(self._snrs)
        first[columns.bs] = start.bs_bits / self._unit_bits
        first[columns.cloud] = start.cloud_bits / self._unit_bits

        low = np.zeros(len(first))
        low[columns.real] = -1
        low[columns.imaginary] = -1
        high = np.ones(len(first))
        if assignment is not None:
            high[columns.bs] = assignment
            high[columns.cloud] = ~assignment
        high[columns.bs] += 1e-12  # so that no variable's bounds are equal
        high[columns.cloud] += 1e-12

        found = slsqp(self._evaluate, first, low, high, tolerance)
        if not np.isfinite(found.x).all():
            return self._point(first), found.iterations
        return self._point(np.clip(found.x, low, high)), found.iterations

    def _point(self, x: Real) -> JointPoint:
        columns = self._columns
        z = x[columns.real] + 1j * x[columns.imaginary]
        snrs = np.expm1(x[columns.levels] * np.log1p(self._snrs))
        power_shares = np.clip(snrs / self._snrs, 0, 1)
        return JointPoint(z, power_shares, x[columns.bs] * self._unit_bits, x[columns.cloud] * self._unit_bits)

    def _linear_terms(self) -> Real:
        """The entries of the Jacobian that never change: each rate takes from its uplink, its backlog and its link."""
        rows = self._rows
        columns = self._columns
        own_rate = np.eye(rows.n_uplinks)
        jacobian = np.zeros((rows.first_backlog + len(self._demand_bits), columns.cloud.stop), order="F")
        for tier in (columns.bs, columns.cloud):
            jacobian[: rows.n_uplinks, tier] = -own_rate
            jacobian[rows.first_backlog :, tier] = -own_rate[self._is_limited]
        jacobian[rows.cloud_link, columns.cloud] = -1
        return jacobian

    def _evaluate(self, x: Real) -> tuple[float, Real, Real, Real]:
        """The cost, which is the price of the power less the weighted rate, and the constraints, with gradients."""
        problem = self._problem
        point = self._point(x)
        values, jacobian = self._constraints(point)

        used_power = 1 - values[self._rows.power]
        weighted_bits = problem.weights @ (point.bs_bits + point.cloud_bits)
        cost = (problem.price * used_power - weighted_bits) / self._unit_bits
        gradient = -problem.price / self._unit_bits * jacobian[self._rows.power]
        gradient[self._columns.bs] -= problem.weights
        gradient[self._columns.cloud] -= problem.weights
        return cost, gradient, values, jacobian

    def _constraints(self, point: JointPoint) -> tuple[Real, Real]:
        """The constraints' values and their Jacobian."""
        problem = self._problem
        rows = self._rows
        columns = self._columns
        unit_bits = self._unit_bits
        uplinks = slice(rows.n_uplinks)
        z, power_shares, bs_bits, cloud_bits = point
        sent_bits = bs_bits + cloud_bits
        sinrs = self._links.sinrs(z, power_shares)

        # A row changes by Re(by_beam·dz) + by_power·dp, and by the rates.
        jacobian = self._linear_jacobian.copy(order="F")
        values = np.empty(len(jacobian))
        by_beam = np.zeros((len(values), problem.size), complex)
        by_power = np.zeros((len(values), problem.n_users))

        uplink_bits = problem.band_share * np.log2(1 + sinrs.values[USERS])
        values[uplinks] = (uplink_bits - sent_bits) / unit_bits
        per_sinr = problem.band_share * BITS_PER_NAT / (1 + sinrs.values[USERS, None]) / unit_bits
        by_beam[uplinks] = per_sinr * sinrs.by_beam[USERS]
        by_power[uplinks] = per_sinr * sinrs.by_power[USERS]

        at_cloud = problem.cloud_row @ z
        received = 1 + abs(at_cloud) ** 2
        values[rows.cloud_link] = (math.log2(received) - cloud_bits.sum()) / unit_bits
        by_beam[rows.cloud_link] = 2 * BITS_PER_NAT * at_cloud.conjugate() * problem.cloud_row / received / unit_bits

        root_sinr = math.sqrt(sinrs.values[RADAR] + TINY)
        sensing_scale = 1 / math.sqrt(problem.best_sinr)
        values[rows.sensing] = (root_sinr - math.sqrt(problem.threshold * _ABOVE_THRESHOLD)) * sensing_scale
        per_radar_sinr = sensing_scale / (2 * root_sinr)
        by_beam[rows.sensing] = per_radar_sinr * sinrs.by_beam[RADAR]
        by_power[rows.sensing] = per_radar_sinr * sinrs.by_power[RADAR]

        values[rows.power] = 1 - np.vdot(z, z).real - problem.cpu_cost @ bs_bits**3
        by_beam[rows.power] = -2 * z.conj()
        jacobian[rows.power, columns.bs] = -3 * unit_bits * problem.cpu_cost * bs_bits**2

        values[rows.first_backlog :] = (self._demand_bits - sent_bits[self._is_limited]) / unit_bits

        power_per_level = (power_shares + 1 / self._snrs) * np.log1p(self._snrs)
        jacobian[:, columns.real] = by_beam.real
        jacobian[:, columns.imaginary] = -by_beam.imag
        jacobian[:, columns.levels] = by_power * power_per_level
        return values, jacobian
