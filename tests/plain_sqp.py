"""A plain rival for the solvers: SciPy's SLSQP from many starts, on the dense equations with numerical gradients.

It shares no code with the solvers or the kernels. Its variables are the beamformer's 2N real parts, as shares of the
root of the budget, and each user's two rates in bit/s/Hz.
"""

from itertools import product

import numpy as np
from scipy.optimize import minimize

from jcsmc_gym import Decision
from jcsmc_gym.physics import reference

STEP = 1e-7  # of the numerical gradients


def dense_sinrs(signals, covariance, echoes):
    """sᴴ(A + eeᴴ)⁻¹s for each row of the (beams, N) echoes."""
    covariances = covariance + echoes[:, :, None] * echoes.conj()[:, None, :]
    signals = np.broadcast_to(signals, echoes.shape)
    filters = np.linalg.solve(covariances, signals[..., None])[..., 0]
    return np.vecdot(signals, filters).real


class DenseLinks:
    """The links of `reference.py` in one slot, for many beamformers at once."""

    n_targets = 1

    def __init__(self, scenario, channels):
        self.scenario = scenario
        self.channels = channels
        powers_w = reference.user_powers_w(scenario, None)
        self.band_share = reference.band_share(scenario, powers_w)
        self.signals = np.sqrt(reference.density_gain(scenario, powers_w) * powers_w)[:, None] * channels.uplink

        order = reference.decoding_order(scenario, channels)
        self.covariances = []
        for k in range(scenario.n_users):
            shares = np.array([reference.share_heard_by_user(scenario, order, k, j) for j in range(scenario.n_users)])
            self.covariances.append(reference.interference_covariance(scenario, channels.uplink, shares * powers_w))
        heard_by_radar_w = reference.share_heard_by_radar(scenario) * powers_w
        self.radar_covariance = reference.interference_covariance(scenario, channels.uplink, heard_by_radar_w)

        self.steering = np.array([reference.steering_vector(each, scenario.n_antennas) for each in channels.angles_deg])

    def echoes(self, beams):
        """Each reflector's echo, shape (beams, 1 + M, N)."""
        amplitudes = self.channels.echo_gain * (beams @ self.steering.T)
        return amplitudes[:, :, None] * self.steering

    def with_more_noise(self, covariance, beams):
        """The paper's noise does not depend on the beamformers."""
        return covariance

    def uplink_bits(self, beams):
        """Shape (beams, K)."""
        echo = self.echoes(beams).sum(1)
        sinrs = []
        for signal, covariance in zip(self.signals, self.covariances, strict=True):
            sinrs.append(dense_sinrs(signal, self.with_more_noise(covariance, beams), echo))
        return self.band_share * np.log2(1 + np.transpose(sinrs))

    def sensing_sinrs(self, beams):
        """Shape (beams, targets)."""
        echoes = self.echoes(beams)
        covariance = self.with_more_noise(self.radar_covariance, beams)
        sinrs = []
        for target in range(self.n_targets):
            others = np.delete(echoes, target, axis=1).sum(1)
            sinrs.append(dense_sinrs(echoes[:, target], covariance, others))
        return np.transpose(sinrs)

    def cloud_bits(self, beams):
        return np.log2(1 + abs(beams @ self.channels.cloud.conj()) ** 2 / self.scenario.noise_w)


class SelfInterferenceLinks(DenseLinks):
    """The base station's noise grows by `residual` times the beamformer's power."""

    def __init__(self, scenario, channels, residual):
        super().__init__(scenario, channels)
        self.residual = residual

    def with_more_noise(self, covariance, beams):
        added_w = self.residual * np.vecdot(beams, beams).real
        return covariance + added_w[:, None, None] * np.eye(self.scenario.n_antennas)


class SeveralTargetsLinks(DenseLinks):
    """The first `n_targets` reflectors are all sensed, each against all others."""

    def __init__(self, scenario, channels, n_targets):
        super().__init__(scenario, channels)
        self.n_targets = n_targets


class PlainSqp:
    """Problem (P1) on the given links."""

    def __init__(self, links):
        self.links = links
        self.scenario = links.scenario
        self.threshold = 10 ** (self.scenario.min_sensing_sinr_db / 10)
        self.n_beam = 2 * self.scenario.n_antennas

    def parts(self, xs):
        """The beamformers and the two tiers' rates, for rows of variables."""
        beams = np.sqrt(self.scenario.bs_power_w) * xs[:, : self.n_beam].copy().view(complex)
        bs_bits, cloud_bits = np.hsplit(xs[:, self.n_beam :], 2)
        return beams, bs_bits, cloud_bits

    def slacks(self, xs):
        """Constraints (a) to (d), for rows of variables."""
        scenario = self.scenario
        beams, bs_bits, cloud_bits = self.parts(xs)
        cycles_hz = np.array(scenario.cycles_per_bit) * 1e6 * scenario.bandwidth_mhz * bs_bits
        power_w = np.vecdot(beams, beams).real + scenario.kappa * (cycles_hz**3).sum(1)
        slacks = [
            self.links.uplink_bits(beams) - bs_bits - cloud_bits,
            self.links.cloud_bits(beams) - cloud_bits.sum(1),
            np.log(np.maximum(self.links.sensing_sinrs(beams), 1e-12) / self.threshold),
            10 * (1 - power_w / scenario.bs_power_w),
        ]
        return np.column_stack(slacks)

    def jacobian(self, x):
        slacks = self.slacks(np.vstack([x, x + STEP * np.eye(len(x))]))
        return np.ascontiguousarray((slacks[1:] - slacks[0]).T / STEP)

    def local_optimum(self, start, at_bs):
        """The decision that SLSQP reaches from a beamformer. `at_bs` ties each user to a tier, unless it is None."""
        n_users = self.scenario.n_users
        highest_bits = np.full(2 * n_users, 60.0)
        if at_bs is not None:
            highest_bits[np.append(~at_bs, at_bs)] = 1e-12
        bounds = [(-1, 1)] * self.n_beam + [(0, highest) for highest in highest_bits]
        slope = -np.concatenate([np.zeros(self.n_beam), np.tile(self.links.channels.weights, 2)]) / 10
        x = minimize(
            lambda x: slope @ x,
            np.append(start.view(float), np.minimum(0.1, highest_bits)),
            jac=lambda x: slope,
            bounds=bounds,
            constraints={"type": "ineq", "fun": lambda x: self.slacks(x[None])[0], "jac": self.jacobian},
            method="SLSQP",
            options={"maxiter": 300, "ftol": 1e-9},
        ).x

        (beam,), (bs_bits,), (cloud_bits,) = self.parts(x[None])
        beam /= max(np.linalg.norm(beam) / np.sqrt(self.scenario.bs_power_w), 1)
        if at_bs is None:
            return Decision(beam, np.clip(bs_bits / (bs_bits + cloud_bits + 1e-30), 0, 1))
        return Decision(beam, at_bs.astype(float))

    def counted_mbps(self, decision):
        """The decision's rate, as the tiers serve it, or 0 for a violation."""
        scenario = self.scenario
        weights = self.links.channels.weights
        beams = decision.beam[None]
        if not self.links.sensing_sinrs(beams).min() >= self.threshold * 10**-1e-4:
            return 0.0
        sent_mbps = scenario.bandwidth_mhz * self.links.uplink_bits(beams)[0]
        link_mbps = scenario.bandwidth_mhz * self.links.cloud_bits(beams)[0]
        spare_w = scenario.bs_power_w - np.linalg.norm(decision.beam) ** 2
        bs_mbps = reference.bs_rates_mbps(scenario, weights, decision.bs_share * sent_mbps, spare_w)
        cloud_mbps = reference.cloud_rates_mbps(weights, (1 - decision.bs_share) * sent_mbps, link_mbps)
        return reference.computation_rate_mbps(weights, bs_mbps, cloud_mbps)

    def best_mbps(self, binary, n_starts, rng):
        """The best rate from this many starts, for each assignment if `binary`. The first points at the target."""
        assignments = [None]
        if binary:
            assignments = np.array(list(product([False, True], repeat=self.scenario.n_users)))
        aimed = self.links.steering[0].conj() / np.sqrt(self.scenario.n_antennas)
        best_mbps = 0.0
        for at_bs, spread in product(assignments, np.linspace(0, 2, n_starts)):
            noise = rng.standard_normal(self.n_beam).view(complex) / np.sqrt(self.n_beam)
            direction = aimed + spread * noise
            start = rng.uniform(0.3, 0.95) * direction / np.linalg.norm(direction)
            best_mbps = max(best_mbps, self.counted_mbps(self.local_optimum(start, at_bs)))
        return best_mbps
