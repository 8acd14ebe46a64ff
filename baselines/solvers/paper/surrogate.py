"""(P1.2) with its receivers and weights fixed: the convex step of WMMSE-AO and ADMM-AO."""

import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from baselines.solvers.convex import Repeated
from baselines.solvers.forms import named_forms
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


# The rows of `MmseTerms`, counted from the end. The sensing rate loses the errors of the last two.
USERS = slice(-3)
CLOUD_LINK = -3
TARGET = -2
CLUTTER = -1
_N_OTHER_ROWS = 3


class MmseTerms(NamedTuple):
    """Lower bounds on the rates in nats at any beam y: each is its top less its error, |row·y − offset|²."""

    rows: Complex  # (K + 3, D)
    offsets: Real  # (K + 3,)
    tops: Real  # (K + 3,); the sensing rate's is in the row TARGET


def mmse_terms(problem: SlotProblem, z: Complex) -> MmseTerms:
    """The MMSE receivers and weights for the beam z, as bounds that are exact at y = z."""
    links = problem.links(z)
    at_z = named_forms(z.conj() @ problem.stacked_forms, problem.n_users)  # zᴴQ for each form Q
    rows = np.empty((problem.n_users + _N_OTHER_ROWS, problem.size), complex)
    offsets = np.zeros(len(rows))

    # A user's error is the echo that passes its filter, once that filter has adapted to the echo of z.
    echo_and_noise = 1 + np.maximum((at_z.echo @ z).real, 0)
    filtered_echo = problem.filtered_echo_rows @ z
    adapted_rows = problem.filtered_echo_rows - (filtered_echo / echo_and_noise)[:, None] * at_z.echo
    lost_bits = (problem.echo_free_bits - links.uplink_bits) / problem.band_share  # in the user's part of the band
    root_weights = math.sqrt(problem.band_share) * 2 ** (lost_bits / 2)
    rows[USERS] = adapted_rows * root_weights[:, None]

    cloud_weight = 2**links.cloud_bits
    rows[CLOUD_LINK] = at_z.cloud / math.sqrt(cloud_weight)
    offsets[CLOUD_LINK] = math.sqrt(cloud_weight)

    sensing_weight = 1 + max(links.sensing_sinr, 0)
    target_to_clutter = at_z.cross_real + 1j * at_z.cross_imaginary
    clutter_to_target = at_z.cross_real - 1j * at_z.cross_imaginary
    cancelled = target_to_clutter @ z / (1 + abs(at_z.clutter @ z))
    rows[TARGET] = (at_z.target - cancelled * clutter_to_target) / math.sqrt(sensing_weight)
    rows[CLUTTER] = (target_to_clutter - cancelled * at_z.clutter) / math.sqrt(sensing_weight)
    offsets[TARGET] = math.sqrt(sensing_weight)

    errors = abs(rows @ z - offsets) ** 2
    tops = np.zeros(len(rows))
    tops[USERS] = errors[USERS] + math.log(2) * links.uplink_bits
    tops[CLOUD_LINK] = errors[CLOUD_LINK] + math.log(cloud_weight)
    tops[TARGET] = errors[TARGET] + (math.log(sensing_weight) + errors[CLUTTER])
    return MmseTerms(rows, offsets, tops)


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
        n_rows = n_users + _N_OTHER_ROWS
        self.beam = cp.Variable(2 * size)  # Re z, then Im z
        self.bs = cp.Variable(n_users)
        self.cloud = cp.Variable(n_users)
        errors = cp.Variable(n_rows)
        cubes = cp.Variable(n_users)

        # These change with the beam. The rows give the real parts of `MmseTerms`, and then the imaginary parts.
        self._rows = cp.Parameter((2 * n_rows, 2 * size))
        self._offsets = cp.Parameter(2 * n_rows)
        self._tops = cp.Parameter(n_rows)
        # These change with the slot.
        self._bs_gains = cp.Parameter(n_users)
        self._cloud_gains = cp.Parameter(n_users)
        self._may_use_bs = cp.Parameter(n_users)
        self._may_use_cloud = cp.Parameter(n_users)
        self._cap_nats = cp.Parameter(n_users)
        self._cpu_costs = cp.Parameter(n_users)
        self._bs_nats = cp.Parameter()  # in one unit of a rate variable
        self._cloud_nats = cp.Parameter()
        self._link_nats = cp.Parameter()  # the same in the cloud link's constraint, which may be magnified

        self.gain = self._bs_gains @ self.bs + self._cloud_gains @ self.cloud
        sent_nats = self._bs_nats * self.bs + self._cloud_nats * self.cloud
        deviations = cp.reshape(self._rows @ self.beam - self._offsets, (2, n_rows), order="C")
        errors_less_one = cp.reshape(errors - 1, (1, n_rows), order="C")
        self.constraints: list[cp.Constraint] = [
            self.bs >= 0,
            self.cloud >= 0,
            cp.SOC(errors + 1, cp.vstack([2 * deviations, errors_less_one])),  # |deviation|² ≤ error
            sent_nats <= self._tops[USERS] - errors[USERS],
            self._link_nats * cp.sum(self.cloud) <= self._tops[CLOUD_LINK] - errors[CLOUD_LINK],
            errors[TARGET] + errors[CLUTTER] <= self._tops[TARGET],
            cp.power(self.bs, 3) <= cubes,
            cp.sum_squares(self.beam) + self._cpu_costs @ cubes <= 1,
            self.bs <= self._may_use_bs,
            self.cloud <= self._may_use_cloud,
            sent_nats <= self._cap_nats,
        ]

    def set_slot(self, problem: SlotProblem, assignment: Assignment | None, unit_bits: float) -> None:
        """`gain` becomes the weighted rate in units of `unit_bits`."""
        program = self.program
        program.forget()
        program[self._bs_gains][:] = problem.bs_scale / unit_bits * problem.weights
        program[self._cloud_gains][:] = problem.cloud_scale / unit_bits * problem.weights
        if assignment is None:
            program[self._may_use_bs][:] = 1
            program[self._may_use_cloud][:] = 1
        else:
            program[self._may_use_bs][:] = assignment
            program[self._may_use_cloud][:] = ~assignment
        program[self._cap_nats][:] = np.log(2) * problem.cap_bits
        program[self._cpu_costs][:] = problem.cpu_cost * problem.bs_scale**3
        program[self._bs_nats][...] = np.log(2) * problem.bs_scale
        program[self._cloud_nats][...] = np.log(2) * problem.cloud_scale
        program[self._link_nats][...] = np.log(2) * (link_magnification(problem) * problem.cloud_scale)

    def set_beam(self, problem: SlotProblem, z: Complex) -> None:
        rows, offsets, tops = mmse_terms(problem, z)
        if problem.link_bits < _WEAK_LINK_BITS:
            magnified = magnified_link(problem, z, rows[CLOUD_LINK], offsets[CLOUD_LINK])
            rows[CLOUD_LINK], offsets[CLOUD_LINK], tops[CLOUD_LINK] = magnified
        tops[TARGET] -= math.log1p(problem.threshold)
        self.program[self._tops][:] = tops

        n_rows, size = rows.shape
        real_rows = self.program[self._rows]
        real_rows[:n_rows, :size] = rows.real
        real_rows[:n_rows, size:] = -rows.imag
        real_rows[n_rows:, :size] = rows.imag
        real_rows[n_rows:, size:] = rows.real
        real_offsets = self.program[self._offsets]
        real_offsets[:n_rows] = offsets
        real_offsets[n_rows:] = 0

    def read(self, problem: SlotProblem) -> StepSolution:
        beam = self.program.value(self.beam)
        z = beam[: problem.size] + 1j * beam[problem.size :]
        bs_bits = self.program.value(self.bs) * problem.bs_scale
        cloud_bits = self.program.value(self.cloud) * problem.cloud_scale
        return StepSolution(z, bs_bits, cloud_bits)
