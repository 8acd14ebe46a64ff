"""One slot's optimisation problem, in the form that the iterative solvers work on."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.solvers.forms import in_real_variables, link_forms
from baselines.solvers.objective import Objective, Rates, objective_mbps, try_beam
from jcsmc_gym.beamforming.best_sensing import feasible_beams
from jcsmc_gym.beamforming.subspace import bases_of
from jcsmc_gym.compiling import entry, layout_of
from jcsmc_gym.physics.algebra import TINY, Complex, Real, combine, copy, norm2, scale
from jcsmc_gym.physics.computing import cpu_power_w
from jcsmc_gym.physics.links import SENSING_TOLERANCE_DB, THRESHOLD_SLACK, cloud_link_bits, evaluate_links
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import BatchArrays, SlotBatch, scratch_of, slot_at

Assignment = NDArray[np.bool_]  # (..., n_users), True for the base station
_PER_USER = layout_of("bs_share", "bs_bits", "cloud_bits")


class Point(NamedTuple):
    """A decision in the problem's units, with what it is worth."""

    z: Complex
    bs_share: Real
    bs_bits: Real
    cloud_bits: Real
    value: float  # -inf where the sensing threshold is violated

    @property
    def assignment(self) -> Assignment:
        """The tier that gets most of each user's bits."""
        return self.bs_share > 0.5


class Links(NamedTuple):
    """What a beam leaves of each link. Rates are in bit/s/Hz."""

    uplink_bits: Real  # (n_users,)
    cloud_bits: float
    sensing_sinr: float


class SearchResult(NamedTuple):
    """What an iterative algorithm returns for one `SlotProblem`."""

    point: Point
    converged: bool = True
    iterations: int = 0
    history: tuple[float, ...] = ()  # values
    message: str = ""


class SolverResult(NamedTuple):
    """What any solver returns for a batch of slots."""

    decisions: DecisionBatch
    converged: bool = True
    iterations: int = 0
    history_mbps: Real | None = None
    message: str = ""
    controls: Mapping[str, Real] = {}  # what it has chosen for the extensions, such as the users' powers


class SlotProblem:
    """(P1) in the beam subspace and in units of order 1; in SI units solvers misjudge feasibility.

    The beam is z·to_beam with ‖z‖ ≤ 1, rates are in bit/s/Hz and the largest weight is 1. Points are scored by
    the kernels. Gradients and convex steps use the same links written as the Hermitian forms of forms.py, whose
    size does not depend on the number of antennas.
    """

    def __init__(
        self, batch: SlotBatch, margin_db: float = 0.0, weights: Real | None = None, price_mbps_per_w: float = 0.0
    ) -> None:
        """`weights` replace the slot's in the objective only; the price is charged on all power."""
        scenario = batch.scenario
        system = batch.arrays.block.system
        slot = slot_at(batch.arrays, 0)
        self.batch = batch
        self.scenario = scenario
        self.n_users = scenario.n_users
        self.margin_db = margin_db

        self.objective = Objective.of(scenario, margin_db, price_mbps_per_w)
        self.threshold = self.objective.threshold
        self.lowest_sinr = self.threshold * 10 ** (-SENSING_TOLERANCE_DB / 10)
        self.budget_w = float(slot.budget_w)
        self.objective_weights = slot.weights
        if weights is not None:
            self.objective_weights = np.array(weights, float)
        largest_weight = float(self.objective_weights.max())
        if largest_weight == 0:
            largest_weight = 1.0
        self.unit_mbps = scenario.bandwidth_mhz * largest_weight  # what a value of 1 stands for
        self.weights = self.objective_weights * (scenario.bandwidth_mhz / self.unit_mbps)
        self.price = price_mbps_per_w * self.budget_w / self.unit_mbps
        self.cpu_cost = system.cpu_load * (system.cpu_w_per_mbps3 * scenario.bandwidth_mhz**3 / (self.budget_w + TINY))

        self.band_share = slot.band.share
        self.echo_free_bits = self.band_share * np.log2(np.maximum(slot.echo_free_gain, 1))
        self.cap_bits = np.minimum(self.echo_free_bits, slot.demand_mbps / scenario.bandwidth_mhz)

        basis = bases_of(batch)[0]
        self._basis = basis[basis.any(1)]
        self.to_beam = self._basis * math.sqrt(self.budget_w)
        self.size = len(self._basis)
        self.forms, self.cross_form, self.cloud_row, self.filtered_echo_rows = link_forms(system, slot, self.to_beam)
        self.stacked_forms = self.forms.stacked()

        self.best_sinr = max(self.forms.target[0, 0].real, TINY)  # toward the target at full power, with no clutter
        self.link_bits = math.log2(1 + np.vdot(self.cloud_row, self.cloud_row).real)
        # The most that each tier can compute for one user: the scale of a solver's rate variables.
        self.bs_scale = max(min(self.cpu_cost.min() ** (-1 / 3), self.cap_bits.max()), 1e-12)
        self.cloud_scale = max(min(self.link_bits, self.cap_bits.max()), 1e-12)
        self._rates = Rates.empty(self.n_users)

    @cached_property
    def target_z(self) -> Complex:
        """The beam that points at the target with full power."""
        return np.eye(self.size, dtype=complex)[0]

    @cached_property
    def real_forms(self) -> Real:
        """The forms and then the beam's power, for the variables [Re z, Im z] of a beam whose z₀ is real."""
        power_form = np.eye(self.size)[None]
        return in_real_variables(np.concatenate([self.stacked_forms, power_form]))

    def coordinates(self, beams: Complex) -> Complex:
        """The z of (..., N) beams."""
        return beams @ self._basis.conj().T / math.sqrt(self.budget_w + TINY)

    def links(self, z: Complex) -> Links:
        uplink_bits = np.empty(self.n_users)
        cloud_bits, sensing_sinr = _links.unchecked(self.batch.arrays, z @ self.to_beam, uplink_bits)
        return Links(uplink_bits, cloud_bits, sensing_sinr)

    def evaluate_beam(self, z: Complex, bs_share: Real | Assignment | None = None, exact: bool = False) -> Point:
        """The best of (..., size) beams, with these shares. By default the CPU takes what it can.

        If `exact`, the threshold must be met without its tolerance.
        """
        objective = self.objective
        if exact:
            objective = objective._replace(threshold=self.threshold / THRESHOLD_SLACK)
        free_shares = bs_share is None
        if bs_share is not None:
            self._rates.bs_share[:] = np.minimum(np.maximum(bs_share, 0), 1)
        zs = np.array(z, complex, order="C", ndmin=2)
        users = np.empty((len(_PER_USER), self.n_users))
        best, value_mbps = _evaluate.unchecked(
            self.batch.arrays, objective, self.objective_weights, self.to_beam, zs, free_shares, self._rates, users
        )
        return Point(
            zs[best],
            users[_PER_USER.bs_share],
            users[_PER_USER.bs_bits],
            users[_PER_USER.cloud_bits],
            value_mbps / self.unit_mbps,
        )

    def evaluate_rates(self, z: Complex, bs_bits: Real, cloud_bits: Real, assignment: Assignment | None) -> Point:
        """The point for an optimiser's own rate variables. It is worth at least as much as they are."""
        if assignment is not None:
            return self.evaluate_beam(z, assignment)
        bs_bits = np.maximum(bs_bits, 0)
        cloud_bits = np.maximum(cloud_bits, 0)
        return self.evaluate_beam(z, bs_bits / (bs_bits + cloud_bits + TINY))

    def solve(self, run: Callable[[Complex], SearchResult], tiers: Assignment | None) -> SolverResult:
        """Run a solver from a feasible beam. With none, sense as well as possible and send users to `tiers`."""
        beams, sinrs = feasible_beams(self.batch, self.threshold)
        start = self.coordinates(beams[0])
        if sinrs[0] >= self.threshold:
            return self.to_result(run(start))
        point = self.evaluate_beam(start, tiers)
        if point.value > -np.inf:  # it misses the threshold by less than the tolerance
            return self.to_result(SearchResult(point))
        return self.to_result(SearchResult(point, message=infeasible_message(self.margin_db)))

    def to_result(self, result: SearchResult) -> SolverResult:
        """Convert a result from the problem's units to a decision and Mbit/s."""
        point = result.point
        cpu_limit_w = math.inf
        if self.price:  # without a limit, the CPU would also compute the bits that are not worth their power
            system = self.batch.arrays.block.system
            cpu_limit_w = cpu_power_w(system, point.bs_bits * system.bandwidth_mhz)
        beam = point.z @ self.to_beam
        decisions = DecisionBatch(beam[None], np.array([point.bs_share], float), np.array([cpu_limit_w]))
        history_mbps = None
        if result.history:
            history_mbps = np.array(result.history) * self.unit_mbps
        return SolverResult(decisions, result.converged, result.iterations, history_mbps, result.message)


def infeasible_message(margin_db: float) -> str:
    if margin_db:
        return "no beam meets the sensing threshold plus the margin; this one comes nearest"
    return "no beam meets the sensing threshold; this one comes nearest"


def all_assignments(n_users: int) -> Assignment:
    """The 2ᴷ assignments as rows. In row i, user k has the bit 2ᵏ of i."""
    rows = np.arange(2**n_users)[:, None]
    return (rows >> np.arange(n_users)) % 2 == 1


def all_in_cloud(n_users: int) -> Assignment:
    return np.zeros(n_users, bool)


def stack_decisions(batches: list[DecisionBatch]) -> DecisionBatch:
    """One batch with the decisions of all these."""
    return DecisionBatch(
        np.concatenate([each.beam for each in batches]),
        np.concatenate([each.bs_share for each in batches]),
        np.concatenate([each.cpu_limit_w for each in batches]),
    )


@entry
def _links(arrays: BatchArrays, beam: Complex, uplink_bits: Real) -> tuple[float, float]:
    system = arrays.block.system
    slot = slot_at(arrays, 0)
    scratch = scratch_of(arrays)
    sinr = evaluate_links(system, slot, beam, scratch)
    copy(uplink_bits, scratch.bits)
    return cloud_link_bits(system, slot, beam), sinr


@entry
def _evaluate(
    arrays: BatchArrays,
    objective: Objective,
    weights: Real,
    to_beam: Complex,
    zs: Complex,
    free_shares: bool,
    rates: Rates,
    users: Real,
) -> tuple[int, float]:
    """The best beam's index and value; its shares and both tiers' bits go to `users`. Beams are cut to the budget."""
    system = arrays.block.system
    slot = slot_at(arrays, 0)
    scratch = scratch_of(arrays)
    best = 0
    best_mbps = -math.inf
    for i in range(len(zs)):
        scale(zs[i], 1 / math.sqrt(max(norm2(zs[i]), 1.0)))
        combine(zs[i], to_beam, scratch.beam)
        sinr, link_mbps, power_w = try_beam(system, slot, scratch.beam, scratch, rates)
        value_mbps = objective_mbps(system, objective, weights, link_mbps, power_w, slot.budget_w, free_shares, rates)
        if not sinr >= objective.threshold * THRESHOLD_SLACK:
            value_mbps = -math.inf
        if i == 0 or value_mbps > best_mbps:
            best = i
            best_mbps = value_mbps
            for k in range(len(weights)):
                users[_PER_USER.bs_share, k] = rates.bs_share[k]
                users[_PER_USER.bs_bits, k] = rates.bs_mbps[k] / system.bandwidth_mhz
                users[_PER_USER.cloud_bits, k] = rates.cloud_mbps[k] / system.bandwidth_mhz
    return best, best_mbps
