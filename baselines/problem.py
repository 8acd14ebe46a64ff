"""One slot's optimisation problem, in the form that every solver works on."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym import Channels, Decision, Scenario
from jcsmc_gym.system.algebra import TINY, Complex, Real, column, norm2, total
from jcsmc_gym.system.channels import receiver_of
from jcsmc_gym.system.computing import serve_bs, serve_cloud
from jcsmc_gym.system.layout import priorities
from jcsmc_gym.system.scenario import cpu_w_per_mbps3
from jcsmc_gym.system.slot import SENSING_TOLERANCE_DB
from jcsmc_gym.system.subspace import beam_basis

Assignment = NDArray[np.bool_]  # (..., n_users), True for the base station


class Point(NamedTuple):
    """A decision in the problem's units, with what it is worth."""

    z: Complex
    bs_share: Real
    bs_bits: Real
    cloud_bits: Real
    value: float  # -inf where the sensing floor is missed


class Result(NamedTuple):
    point: Point
    converged: bool = True
    iterations: int = 0
    history: tuple[float, ...] = ()  # values
    message: str = ""


class Problem:
    """(P1) in the beam subspace and in units of order 1; in SI units solvers misjudge feasibility.

    The beam is √budget · z·basis with ‖z‖ ≤ 1, rates are in bit/s/Hz and the largest weight is 1. Every
    link is then a function of a few Hermitian forms zᴴQz, whatever the number of antennas.
    """

    def __init__(
        self,
        scenario: Scenario,
        channels: Channels,
        margin_db: float = 0.0,
        weights: Real | None = None,
        price_mbps_per_w: float = 0.0,
    ) -> None:
        """`weights` replace the slot's in the objective only; the price is charged on all power."""
        self.scenario, self.channels, self.n_users = scenario, channels, scenario.n_users
        self.margin_db = margin_db
        self.floor = 10 ** ((scenario.min_sensing_sinr_db + margin_db) / 10)
        self.lowest_sinr = self.floor * 10 ** (-SENSING_TOLERANCE_DB / 10)
        self.budget_w = scenario.bs_power_w if channels.budget_w is None else float(channels.budget_w)
        weights = channels.weights if weights is None else weights
        self.unit_mbps = scenario.bandwidth_mhz * (float(weights.max()) or 1.0)  # of a value
        self.weights = weights * (scenario.bandwidth_mhz / self.unit_mbps)
        self.price = price_mbps_per_w * self.budget_w / self.unit_mbps
        self.cpu_cost = cpu_w_per_mbps3(scenario) * scenario.bandwidth_mhz**3 / (self.budget_w + TINY)

        receiver = receiver_of(scenario, channels)
        self.clear_bits, self.remaining = receiver.clear_bits, receiver.priorities.remaining
        self.cap_bits = self.clear_bits
        if channels.demand_mbps is not None:
            self.cap_bits = np.minimum(self.clear_bits, channels.demand_mbps / scenario.bandwidth_mhz)
        basis = beam_basis(scenario, channels)
        self.to_beam = basis[norm2(basis) > 0.5].T * np.sqrt(self.budget_w)
        self.size = self.to_beam.shape[1]

        amplitudes = receiver.echo_gain[:, None] * (receiver.array.steering @ self.to_beam)
        target, clutter = (np.outer(receiver.array.target, amplitudes[0]), receiver.array.clutter @ amplitudes[1:])
        echo = target + clutter
        self.cloud_row = channels.cloud.conj() @ self.to_beam / np.sqrt(scenario.noise_w)
        self.leak_rows = receiver.filters @ echo

        def sensed(left: Complex, right: Complex) -> Complex:
            rows = receiver.whitener
            return left.conj().T @ right - (0 if rows is None else (rows @ left).conj().T @ (rows @ right))

        # User k's rate is clear_k + log2((1 + residual_k) / (1 + echo_k)).
        absorbed = _outer(self.leak_rows if receiver.whitener is None else receiver.whitener @ echo)
        self.residual_forms = echo.conj().T @ echo - np.tensordot(self.remaining, absorbed, 1)
        self.echo_forms = self.residual_forms + _outer(self.leak_rows)
        # The sensing SINR is target − |cross|² / (1 + clutter).
        self.target_form, self.clutter_form = sensed(target, target), sensed(clutter, clutter)
        self.cross_form = sensed(target, clutter)
        self.forms = np.concatenate([
            self.residual_forms,
            self.echo_forms,
            [_outer(self.cloud_row), self.clutter_form, self.target_form, *_hermitian_parts(self.cross_form)],
        ])  # fmt: skip

        self.best_sinr = max(self.target_form[0, 0].real, TINY)  # aimed, at full power, with no clutter
        self.link_bits = float(np.log2(1 + norm2(self.cloud_row)))
        # The most that each tier can compute for one user: the scale of a solver's rate variables.
        self.bs_scale = max(min(self.cpu_cost ** (-1 / 3), self.cap_bits.max()), 1e-12)
        self.cloud_scale = max(min(self.link_bits, self.cap_bits.max()), 1e-12)
        self._tiers = priorities(scenario, self.weights, channels.user_distance_m)

    @cached_property
    def aimed(self) -> Complex:
        return np.eye(self.size, dtype=complex)[0]

    def links(self, z: Complex) -> tuple[Real, Any, Any]:
        """Uplink rates, the cloud link and the sensing SINR for (..., size) beams."""
        values = (_outer(z).reshape(*z.shape[:-1], -1) @ self.forms.reshape(len(self.forms), -1).T).real
        powers = 1 + np.maximum(values[..., :-3], 0)
        k, (target, real, imaginary) = self.n_users, values.T[-3:]
        uplink_bits = np.maximum(self.clear_bits + np.log2(powers[..., :k] / powers[..., k : 2 * k]), 0)
        return uplink_bits, np.log2(powers[..., -2]), target.T - (real**2 + imaginary**2).T / powers[..., -1]

    def serve(self, bs_demand: Real, cloud_demand: Real, link_bits: Real, spare: Real) -> tuple[Real, Real]:
        """What each tier computes, with `spare` of the budget left for the CPU."""
        if self.price:  # past this rate a bit costs more than it is worth
            bs_demand = np.minimum(bs_demand, np.sqrt(self.weights / (3 * self.price * self.cpu_cost)))
        bs_bits = serve_bs(self._tiers, bs_demand, np.maximum(spare, 0) / self.cpu_cost)
        return bs_bits, serve_cloud(self._tiers, cloud_demand, link_bits)

    def worth(self, bs_bits: Real, cloud_bits: Real, beam_power: Real) -> Real:
        value = total(self.weights * (bs_bits + cloud_bits))
        return value - self.price * (beam_power + self.cpu_cost * total(bs_bits**3)) if self.price else value

    def settle(self, z: Complex, bs_share: Real | Assignment | None = None) -> Point:
        """The best of (..., size) beams, each with its shares. By default the CPU takes what it can."""
        z = z / column(np.sqrt(np.maximum(norm2(z), 1)))
        uplink_bits, link_bits, sinr = self.links(z)
        sent, power = np.minimum(uplink_bits, self.cap_bits), norm2(z)
        if bs_share is None:
            bs_share = self.serve(sent, sent, link_bits, 1 - power)[0] / (sent + TINY)
        share: Real = np.clip(np.asarray(bs_share, float), 0, 1)
        bs_bits, cloud_bits = self.serve(share * sent, (1 - share) * sent, link_bits, 1 - power)
        value = np.where(sinr >= self.lowest_sinr * (1 + 1e-6), self.worth(bs_bits, cloud_bits, power), -np.inf)
        best = np.unravel_index(np.argmax(value), value.shape)
        z, share = np.broadcast_to(z, (*value.shape, self.size)), np.broadcast_to(share, bs_bits.shape)
        return Point(z[best], share[best], bs_bits[best], cloud_bits[best], float(value[best]))

    def settle_rates(self, z: Complex, bs_bits: Real, cloud_bits: Real, assignment: Assignment | None) -> Point:
        """The point for an optimiser's own rate variables. It is worth at least as much as they are."""
        bs_bits, cloud_bits = np.maximum(bs_bits, 0), np.maximum(cloud_bits, 0)
        return self.settle(z, bs_bits / (bs_bits + cloud_bits + TINY) if assignment is None else assignment)

    def decision(self, point: Point) -> Decision:
        cpu_w = np.float64(self.budget_w * self.cpu_cost * total(point.bs_bits**3))
        return Decision(self.to_beam @ point.z, np.array(point.bs_share, float), cpu_w if self.price else None)  # type: ignore[arg-type]


def all_assignments(n_users: int) -> Assignment:
    return (np.arange(2**n_users)[:, None] >> np.arange(n_users)) % 2 == 1


def _outer(rows: Complex) -> Complex:
    """rᴴr for each row r."""
    return rows.conj()[..., :, None] * rows[..., None, :]


def _hermitian_parts(form: Complex) -> tuple[Complex, Complex]:
    """The forms that give the real and the imaginary part of zᴴ·form·z."""
    return (form + form.conj().T) / 2, (form - form.conj().T) / 2j
