"""(P1.2) with its receivers and weights fixed: the convex step of WMMSE-AO and ADMM-AO."""

import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from baselines.solvers.convex import Repeated
from baselines.solvers.problem import Assignment, SlotProblem
from jcsmc_gym.physics.algebra import Complex, Real

# In bit/s/Hz. The solver cannot resolve the constraint of a cloud link that carries less, so that is scaled up.
_WEAK_LINK_BITS = 0.05
_LEAST_LINK_BITS = 1e-13  # with exactly 0, the constraint would have no interior


class StepSolution(NamedTuple):
    """The beam and both tiers' rates in bit/s/Hz, as a convex step has solved them."""

    z: Complex
    bs_bits: Real
    cloud_bits: Real


def mmse_terms(problem: SlotProblem, z: Complex) -> tuple[Complex, Real, Real]:
    """The MMSE receivers and weights for the beam z, as bounds on the rates in nats at any beam y.

    With v = |rows·y − offsets|², rate i is at least tops[i] − v[i], with equality at y = z. The rates are the
    users', the cloud link's and the sensing rate, which loses the last row's v as well.
    """
    k, (uplink_bits, link_bits, sinr) = problem.n_users, problem.links(z)
    weight_d, weight_s = 2**link_bits, 1 + max(sinr, 0)
    rows, offsets, rows_at_z = np.empty((k + 3, problem.size), complex), np.zeros(k + 3), z.conj() @ problem.forms

    echo_rows = rows_at_z[k : 2 * k]
    echo, filtered = 1 + np.maximum((echo_rows @ z).real, 0), problem.filtered_echo_rows @ z
    per_kept = 2 ** ((problem.echo_free_bits - uplink_bits) / 2)
    rows[:k] = (problem.filtered_echo_rows - (filtered / echo)[:, None] * echo_rows) * per_kept[:, None]

    cloud_row, clutter_row, target_row, real_row, imaginary_row = rows_at_z[2 * k :]
    rows[k], offsets[k] = cloud_row / math.sqrt(weight_d), math.sqrt(weight_d)

    cross_row = real_row + 1j * imaginary_row
    cancelled = cross_row @ z / (1 + abs(clutter_row @ z))
    rows[k + 1] = (target_row - cancelled * (real_row - 1j * imaginary_row)) / math.sqrt(weight_s)
    rows[k + 2], offsets[k + 1] = (cross_row - cancelled * clutter_row) / math.sqrt(weight_s), math.sqrt(weight_s)

    errors = abs(rows @ z - offsets) ** 2
    tops = errors[:-1]
    tops[:k] += math.log(2) * uplink_bits
    tops[k] += math.log(weight_d)
    tops[k + 1] += math.log(weight_s) + errors[-1]
    return rows, offsets, tops


def link_magnification(problem: SlotProblem) -> float:
    """The factor on both sides of the cloud link's constraint. It is 1 unless the link is weak."""
    return max(_WEAK_LINK_BITS / max(problem.link_bits, _LEAST_LINK_BITS), 1.0)


def magnified_link(problem: SlotProblem, z: Complex, row: Complex, offset: float) -> tuple[Complex, float, float]:
    """The cloud link's row, offset and top in a bound on `link_magnification` times its rate.

    The bound keeps its value and its slope at z, times that factor. It curves more, so it is still a lower bound.
    """
    factor = link_magnification(problem)
    link_nats = math.log(2) * max(problem.links(z).cloud_bits, _LEAST_LINK_BITS)
    signal = float((row @ z).real)
    error = signal - offset
    return factor * row, factor * signal - error, factor * link_nats + error**2


class Surrogate:
    """Variables, parameters and constraints. Each tier's rates are in units of the most it can give a user."""

    program: Repeated

    def __init__(self, size: int, n_users: int) -> None:
        k = n_users
        self.beam, self.bs, self.cloud = cp.Variable(2 * size), cp.Variable(k), cp.Variable(k)
        self._rows, self._tops = cp.Parameter((2 * (k + 3), 2 * size + 1)), cp.Parameter(k + 2)
        self._users, self._scales = cp.Parameter((6, k)), cp.Parameter(3)
        self.gain = self._users[0] @ self.bs + self._users[1] @ self.cloud

        residuals = cp.reshape(self._rows[:, :-1] @ self.beam - self._rows[:, -1], (2, k + 3), order="C")
        errors, cubes = cp.Variable(k + 3), cp.Variable(k)
        used = self._scales[0] * self.bs + self._scales[1] * self.cloud
        self.constraints: list[cp.Constraint] = [
            self.bs >= 0,
            self.cloud >= 0,
            cp.SOC(errors + 1, cp.vstack([2 * residuals, cp.reshape(errors - 1, (1, k + 3), order="C")])),
            used <= self._tops[:k] - errors[:k],
            self._scales[2] * cp.sum(self.cloud) <= self._tops[k] - errors[k],
            errors[k + 1] + errors[k + 2] <= self._tops[k + 1],
            cp.power(self.bs, 3) <= cubes,
            cp.sum_squares(self.beam) + self._users[5] @ cubes <= 1,
            self.bs <= self._users[2],
            self.cloud <= self._users[3],
            used <= self._users[4],
        ]

    def set_slot(self, problem: SlotProblem, assignment: Assignment | None, unit_bits: float) -> None:
        """`gain` becomes the weighted rate in units of `unit_bits`."""
        scales = np.array([problem.bs_scale, problem.cloud_scale])
        allowed = np.ones((2, problem.n_users)) if assignment is None else np.array([assignment, ~assignment])
        gains = np.outer(scales / unit_bits, problem.weights)
        self.program.forget()
        cpu_costs = problem.cpu_cost * problem.bs_scale**3
        self.program[self._users][:] = np.vstack([gains, allowed, np.log(2) * problem.cap_bits, cpu_costs])
        link_scale = link_magnification(problem) * problem.cloud_scale
        self.program[self._scales][:] = np.log(2) * np.append(scales, link_scale)

    def set_beam(self, problem: SlotProblem, z: Complex) -> None:
        rows, offsets, tops = mmse_terms(problem, z)
        if problem.link_bits < _WEAK_LINK_BITS:
            link = problem.n_users
            rows[link], offsets[link], tops[link] = magnified_link(problem, z, rows[link], offsets[link])
        tops[-1] -= math.log1p(problem.threshold)
        self.program[self._tops][:] = tops
        (n_rows, size), matrix = rows.shape, self.program[self._rows]
        real, imaginary = matrix[:n_rows], matrix[n_rows:]
        real[:, :size], real[:, size:-1], real[:, -1] = rows.real, -rows.imag, offsets
        imaginary[:, :size], imaginary[:, size:-1], imaginary[:, -1] = rows.imag, rows.real, 0

    def read(self, problem: SlotProblem) -> StepSolution:
        beam = self.program.value(self.beam)
        z = beam[: problem.size] + 1j * beam[problem.size :]
        bs_bits = self.program.value(self.bs) * problem.bs_scale
        cloud_bits = self.program.value(self.cloud) * problem.cloud_scale
        return StepSolution(z, bs_bits, cloud_bits)
