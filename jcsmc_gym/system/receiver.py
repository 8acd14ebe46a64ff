"""The part of a slot's physics that does not depend on the beam. Amplitudes are relative to the noise."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.system.algebra import TINY, Complex, Real, apply, norm2, orthonormalise, scaled
from jcsmc_gym.system.layout import Array, Priorities, array_response, priorities
from jcsmc_gym.system.scenario import Scenario

if TYPE_CHECKING:
    from jcsmc_gym.system.channels import Channels


class Receiver(NamedTuple):
    """With g_k a user's channel and A_k the covariance of noise and the users that interfere with it."""

    array: Array
    priorities: Priorities
    echo_gain: Complex  # (..., 1 + n_clutter)
    clear_bits: Real  # (..., n_users): log2(1 + g_kᴴ A_k⁻¹ g_k), the rate with no echo
    filters: Complex  # (..., n_users, n_antennas): rows g_kᴴ A_k⁻¹ / √(1 + g_kᴴ A_k⁻¹ g_k)
    target_leak: Complex  # (..., n_users): each filter's response to the target's direction
    whitener: Complex | None  # SDMA: W with I − WᴴW = (I + Σ g_k g_kᴴ)⁻¹. Under NOMA, W is the filters

    def take(self, index: Any) -> "Receiver":
        return Receiver(
            self.array.take(index),
            self.priorities.take(index),
            self.echo_gain if self.echo_gain.ndim == 1 else self.echo_gain[index],
            self.clear_bits[index],
            self.filters[index],
            self.target_leak[index],
            None if self.whitener is None else self.whitener[index],
        )


def build_receiver(scenario: Scenario, channels: "Channels") -> Receiver:
    n_users, n_antennas = scenario.n_users, scenario.n_antennas
    array = array_response(channels.angles_deg, n_antennas)
    users = priorities(scenario, channels.weights, channels.user_distance_m)

    # Gram-Schmidt on [g_kᴴ, e_k], last decoded first, factors I + GᴴG without squaring its condition.
    rows = np.empty((*channels.batch_shape, n_users, n_antennas + n_users), complex, order="F")
    heads, tails = rows[..., :n_antennas], rows[..., n_antennas:]
    np.conjugate(_reorder(channels.uplink, users.last_first), out=heads)
    tails[...] = np.eye(n_users) * (scenario.noise_w / scenario.user_power_w) ** 0.5
    gains = orthonormalise(rows, triangular=True) * (scenario.user_power_w / scenario.noise_w)

    filters, whitener = heads, None
    if scenario.access == "sdma":
        gains = 1 / (norm2(tails.mT) + TINY)
        filters, whitener = scaled(tails.mT.conj() @ heads, np.sqrt(gains)), heads
    filters = _reorder(filters, users.place)
    return Receiver(
        array=array,
        priorities=users,
        echo_gain=channels.echo_gain * scenario.noise_w**-0.5,
        clear_bits=np.log2(np.maximum(_reorder(gains[..., None], users.place)[..., 0], 1.0)),
        filters=filters,
        target_leak=apply(filters, array.target),
        whitener=whitener,
    )


def _reorder(rows: NDArray[Any], order: NDArray[np.intp]) -> NDArray[Any]:
    """Pick (..., n_users, n) rows by one order for all slots, or by one for each."""
    if order.ndim == 1:
        reverse = order.tolist() == list(range(len(order) - 1, -1, -1))  # the usual case, and free
        return rows[..., ::-1, :] if reverse else rows.T.take(order, axis=1).T
    n_slots = order[..., 0].size
    flat_index = order.T.reshape(-1, n_slots) * n_slots + np.arange(n_slots)
    return rows.T.reshape(rows.shape[-1], -1).take(flat_index, axis=1).reshape(rows.T.shape).T
