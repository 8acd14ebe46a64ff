"""The few directions in which a beam has any effect."""

import numpy as np

from jcsmc_gym.system.algebra import TINY, Complex, inner, norm2, orthonormalise, scaled
from jcsmc_gym.system.channels import Channels, receiver_of
from jcsmc_gym.system.scenario import Scenario

DEPENDENT = 1e-12  # a unit vector with less than this left of its squared length adds no direction


def aimed_beam(scenario: Scenario, channels: Channels) -> Complex:
    """The unit beam conj(a(θ₀)), which puts most power on the target."""
    return receiver_of(scenario, channels).array.target.conj() * scenario.n_antennas**-0.5


def aligned_cloud(aimed: Complex, cloud: Complex) -> Complex:
    """The cloud channel, turned so that its overlap with the aimed beam is real. No rate changes."""
    overlap = inner(aimed, cloud).conjugate() + TINY
    return scaled(cloud, overlap / abs(overlap))


def beam_basis(scenario: Scenario, channels: Channels) -> Complex:
    """(..., 2 + n_clutter, n_antennas): [target, cloud, clutter] orthonormalised; dependent rows are 0."""
    directions = receiver_of(scenario, channels).array.steering.conj() * scenario.n_antennas**-0.5
    cloud = aligned_cloud(directions[..., 0, :], channels.cloud)
    rows = np.empty((*channels.batch_shape, scenario.n_clutter + 2, scenario.n_antennas), complex, order="F")
    rows[..., 0, :] = directions[..., 0, :]
    rows[..., 1, :] = scaled(cloud, 1 / np.sqrt(norm2(cloud) + TINY))
    rows[..., 2:, :] = directions[..., 1:, :]
    orthonormalise(rows, DEPENDENT)
    return rows
