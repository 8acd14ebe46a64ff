"""Actions in [-1, 1] and the decisions they stand for."""

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import InputError
from jcsmc_gym.system.algebra import HALF, ONE, TINY, Complex, apply, every, norm2, scaled
from jcsmc_gym.system.channels import Channels
from jcsmc_gym.system.scenario import Scenario
from jcsmc_gym.system.slot import Decision, simulate
from jcsmc_gym.system.subspace import aimed_beam, beam_basis

_LOWEST = np.array(-1.0)
_CENTRE = 0.5  # on the target and cloud coordinates, so that the zero action is already a sound beam
_CLUTTER_SCALE = 0.3  # good beams have small clutter coordinates; exploring them at full size costs rate


class Actions:
    """[real parts, imaginary parts, beam power, one offloading decision a user, CPU power (queues only)]."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario, self._options = scenario, options
        self._subspace = options.beam == "subspace"
        self._size = size = scenario.n_clutter + 2 if self._subspace else scenario.n_antennas
        self._centre, self._scale = np.zeros(size), np.ones(size)
        if self._subspace:
            self._centre[:2], self._scale[2:] = _CENTRE, _CLUTTER_SCALE
        self._users = slice(2 * size + 1, 2 * size + 1 + scenario.n_users)
        self.space = Box(-1, 1, (self._users.stop + options.queues,), np.float32)

    def _basis(self, channels: Channels) -> Complex | None:
        """The rows that the beam coordinates multiply; None for the antennas themselves."""
        return beam_basis(self._scenario, channels) if self._subspace else None

    def decode(self, action: ArrayLike, channels: Channels) -> Decision:
        action, basis = self._checked(action, channels), self._basis(channels)
        size, peak_w = self._size, self._scenario.bs_power_w
        direction = action[..., :size].astype(complex)
        direction.imag = action[..., size : 2 * size]
        if basis is not None:
            direction = apply(basis.mT, direction * self._scale + self._centre)
        length2 = norm2(direction)
        if not every(length2 > TINY):  # no direction given: aim at the target
            direction = np.where((length2 > TINY)[..., None], direction, aimed_beam(self._scenario, channels))
            length2 = norm2(direction)
        shares = HALF * action + HALF
        power_w = shares.T[2 * size].T * peak_w
        if channels.budget_w is not None:
            power_w = np.minimum(power_w, channels.budget_w)
        binary = self._options.offloading == "binary"
        return Decision(
            beam=scaled(direction, np.sqrt(power_w / length2)),
            bs_share=(action[..., self._users] > 0).astype(float) if binary else shares[..., self._users],
            # The rate grows as the cube root of the power, so this entry is linear in rate.
            cpu_limit_w=shares[..., -1] ** 3 * peak_w if self._options.queues else None,
        )

    def encode(self, decision: Decision, channels: Channels) -> NDArray[np.float32]:
        basis = self._basis(channels)
        outcome = simulate(self._scenario, channels, decision)  # checks the decision
        batch, peak_w = np.shape(outcome.rate_mbps), self._scenario.bs_power_w
        beam, share = np.asarray(decision.beam, complex), np.asarray(decision.bs_share, float)
        if self._options.offloading == "binary" and not np.isin(share, (0, 1)).all():
            raise InputError("bs_share: binary offloading takes only 0 and 1")
        unit = beam / np.sqrt(norm2(beam) + TINY)[..., None]
        if basis is None:
            coordinates = unit
        else:
            coordinates = np.vecdot(basis, unit[..., None, :])
            # Length carries no meaning. Take the zero action's, or less where the box needs it.
            room_real = self._scale + np.sign(coordinates.real) * self._centre
            excess = np.maximum(abs(coordinates.real) / room_real, abs(coordinates.imag) / self._scale)
            coordinates = coordinates / np.maximum(excess.max(-1, keepdims=True), 1 / np.hypot(_CENTRE, _CENTRE))
        coordinates = (coordinates - self._centre) / self._scale

        action = np.empty((*batch, *self.space.shape))
        action[..., : self._size], action[..., self._size : 2 * self._size] = (coordinates.real, coordinates.imag)
        # Power outside the subspace reaches nothing, so it is not sent.
        inside = 1 if basis is None else norm2(np.vecdot(basis, unit[..., None, :]))
        action[..., 2 * self._size] = 2 * inside * outcome.beam_power_w / peak_w - 1
        action[..., self._users] = 2 * share - 1
        if self._options.queues:
            action[..., -1] = 1 if decision.cpu_limit_w is None else 2 * np.cbrt(decision.cpu_limit_w / peak_w) - 1
        rounded = np.clip(action, -1, 1).astype(np.float32)
        # Near −1 a float32 step is a large part of the power, and rounding down would miss the floor.
        power = rounded[..., 2 * self._size]
        power[...] = np.where(power < action[..., 2 * self._size], np.nextafter(power, np.float32(1)), power)
        return rounded

    def _checked(self, action: ArrayLike, channels: Channels) -> NDArray[np.float64]:
        try:
            values = np.asarray(action).astype(float, order="F", casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"action: expected an array of real numbers, got {type(action).__name__}") from None
        if values.shape != channels.batch_shape + self.space.shape:
            raise InputError(f"action: expected shape {channels.batch_shape + self.space.shape}, got {values.shape}")
        if np.count_nonzero(np.isnan(values)):
            raise InputError(f"action: NaN at index {np.argwhere(np.isnan(values))[0].tolist()}")
        return np.maximum(np.minimum(values, ONE, out=values), _LOWEST, out=values)
