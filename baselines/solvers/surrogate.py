"""(P1.2) with its receivers and weights fixed: the convex step of WMMSE-AO and ADMM-AO."""

import cvxpy as cp
import numpy as np

from baselines.problem import Assignment, Problem
from jcsmc_gym.system.algebra import Complex, Real


def mmse_terms(problem: Problem, z: Complex) -> tuple[Complex, Real, Real]:
    """The MMSE receivers and weights for the beam z, as bounds on the rates in nats at any beam y.

    With v = |rows·y − offsets|², rate i is at least tops[i] − v[i], with equality at y = z. The rates are the
    users', the cloud link's and the sensing rate, which loses the last row's v as well.
    """
    uplink_bits, link_bits, sinr = problem.links(z)
    weight_d, weight_s = 2**link_bits, 1 + max(sinr, 0)

    echo_rows = z.conj() @ problem.echo_forms
    echo, leaks = 1 + np.maximum((echo_rows @ z).real, 0), problem.leak_rows @ z
    kept = 2 ** (uplink_bits - problem.clear_bits)
    users = (problem.leak_rows - (leaks / echo)[:, None] * echo_rows) / np.sqrt(kept)[:, None]

    cloud = np.conj(problem.cloud_row @ z) * problem.cloud_row / np.sqrt(weight_d)

    cross_row, clutter_row = z.conj() @ problem.cross_form, z.conj() @ problem.clutter_form
    cancelled = cross_row @ z / (1 + abs(clutter_row @ z))
    target = (z.conj() @ problem.target_form - cancelled * (problem.cross_form @ z).conj()) / np.sqrt(weight_s)
    clutter = (cross_row - cancelled * clutter_row) / np.sqrt(weight_s)

    rows = np.vstack([users, cloud, target, clutter])
    offsets = np.concatenate([np.zeros(problem.n_users), np.sqrt([weight_d, weight_s, 0])])
    errors = abs(rows @ z - offsets) ** 2
    tops = np.log(2) * np.concatenate([uplink_bits, [link_bits, np.log2(weight_s)]]) + errors[:-1]
    tops[-1] += errors[-1]
    return rows, offsets, tops


class Surrogate:
    """Variables, parameters and constraints. Each tier's rates are in units of the most it can give a user."""

    def __init__(self, size: int, n_users: int) -> None:
        k = n_users
        self.beam, self.bs, self.cloud = (
            cp.Variable(2 * size),
            cp.Variable(k, nonneg=True),
            cp.Variable(k, nonneg=True),
        )
        # Few, large parameters: CVXPY's cost at each solve grows with their number.
        self._rows = cp.Parameter((2 * (k + 3), 2 * size + 1))
        self._tops = cp.Parameter(k + 2)
        self._users = cp.Parameter((5, k))
        self._scales = cp.Parameter(3, nonneg=True)
        self.gain = self._users[0] @ self.bs + self._users[1] @ self.cloud

        residuals = cp.reshape(self._rows[:, :-1] @ self.beam - self._rows[:, -1], (2, k + 3), order="C")
        errors, cubes = cp.Variable(k + 3), cp.Variable(k)
        used = self._scales[0] * self.bs + self._scales[1] * self.cloud
        self.constraints: list[cp.Constraint] = [
            cp.SOC(errors + 1, cp.vstack([2 * residuals, cp.reshape(errors - 1, (1, k + 3), order="C")])),
            used <= self._tops[:k] - errors[:k],
            self._scales[1] * cp.sum(self.cloud) <= self._tops[k] - errors[k],
            errors[k + 1] + errors[k + 2] <= self._tops[k + 1],
            cp.power(self.bs, 3) <= cubes,
            cp.sum_squares(self.beam) + self._scales[2] * cp.sum(cubes) <= 1,
            self.bs <= self._users[2],
            self.cloud <= self._users[3],
            used <= self._users[4],
        ]

    def set_slot(self, problem: Problem, assignment: Assignment | None, unit_bits: float) -> None:
        """`gain` becomes the weighted rate in units of `unit_bits`."""
        scales = np.array([problem.bs_scale, problem.cloud_scale])
        allowed = np.ones((2, problem.n_users)) if assignment is None else np.array([assignment, ~assignment])
        gains = np.outer(scales / unit_bits, problem.weights)
        self._users.value = np.vstack([gains, allowed, np.log(2) * problem.cap_bits])
        self._scales.value = np.append(np.log(2) * scales, problem.cpu_cost * problem.bs_scale**3)

    def set_beam(self, problem: Problem, z: Complex) -> None:
        rows, offsets, tops = mmse_terms(problem, z)
        tops[-1] -= np.log1p(problem.floor)
        self._rows.value = np.block([
            [rows.real, -rows.imag, offsets[:, None]],
            [rows.imag, rows.real, np.zeros((len(rows), 1))],
        ])  # fmt: skip
        self._tops.value = tops

    def read(self, problem: Problem) -> tuple[Complex, Real, Real]:
        """The solved beam and both tiers' rates in bit/s/Hz."""
        real, imaginary = np.split(np.asarray(self.beam.value), 2)
        bs, cloud = np.asarray(self.bs.value), np.asarray(self.cloud.value)
        return real + 1j * imaginary, bs * problem.bs_scale, cloud * problem.cloud_scale
