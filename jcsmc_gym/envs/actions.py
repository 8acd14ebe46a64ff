"""Actions in [-1, 1] and the decisions they stand for."""

import math

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import InputError, as_numbers
from jcsmc_gym.simulation import Decision, checked
from jcsmc_gym.system.algebra import TINY, Complex, Real, add_scaled, fill, norm2, scale
from jcsmc_gym.system.scenario import Scenario
from jcsmc_gym.system.slot import Choices
from jcsmc_gym.system.state import Batch, Slot, System, View, Work, slot_at
from jcsmc_gym.system.subspace import aimed_beam, bases_of, beam_basis

_CENTRE = 0.5  # on the target and cloud coordinates, so that the zero action is already a sound beam
_CLUTTER_SCALE = 0.3  # good beams have small clutter coordinates; exploring them at full size costs rate


@kernel
def clip(action: Real) -> bool:
    """To [−1, 1]. False if it holds NaN."""
    n_nans = 0
    for j in range(len(action)):
        n_nans += math.isnan(action[j])
        action[j] = -1.0 if action[j] < -1 else 1.0 if action[j] > 1 else action[j]
    return n_nans == 0


@kernel
def antenna_direction(action: Real, out: Complex) -> None:
    for n in range(len(out)):
        out[n] = complex(action[n], action[len(out) + n])


@kernel
def subspace_direction(slot: Slot, action: Real, work: Work, out: Complex) -> None:
    """The entries are coordinates in the orthonormalised basis [target, cloud, clutter]."""
    beam_basis(slot, work.basis)
    fill(out, 0j)
    for d in range(len(work.basis)):
        coordinate = complex(action[d], action[len(work.basis) + d])
        add_scaled(out, coordinate + _CENTRE if d < 2 else coordinate * _CLUTTER_SCALE, work.basis[d])


@kernel
def set_power(system: System, slot: Slot, level: float, beam: Complex) -> None:
    """From none at −1 to the whole budget at 1. With no direction given, the beam aims at the target."""
    if norm2(beam) <= TINY:
        aimed_beam(slot, beam)
    scale(beam, math.sqrt(min((level + 1) / 2 * system.bs_power_w, slot.budget_w) / norm2(beam)))


@kernel
def set_shares(levels: Real, binary: bool, out: Real) -> None:
    for k in range(len(out)):
        out[k] = (1.0 if levels[k] > 0 else 0.0) if binary else (levels[k] + 1) / 2


@kernel
def cpu_limit_w(system: System, level: float) -> float:
    """The rate grows as the cube root of the power, so the entry is linear in rate."""
    return ((level + 1) / 2) ** 3 * system.bs_power_w


class Actions:
    """[real parts, imaginary parts, beam power, one offloading decision a user, CPU power (queues only)]."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario, self._subspace = scenario, options.beam == "subspace"
        self._binary, self._queues = options.offloading == "binary", options.queues
        self._size = scenario.n_clutter + 2 if self._subspace else scenario.n_antennas
        self.space = Box(-1, 1, (2 * self._size + 1 + scenario.n_users + options.queues,), np.float32)
        self._shape = self.space.shape

    def decode(self, action: ArrayLike, view: View, out: Choices | None = None) -> Choices:
        choices, rows = out or Choices.empty(view), action_rows(action, view, self._shape)
        if not _decode_each.unchecked(view.batch, rows, self._subspace, self._binary, self._queues, choices):
            raise nan_in(action)
        return choices

    def encode(self, decision: Decision, view: View) -> NDArray[np.float32]:
        view, (beam, share, limit_w) = checked_for(view, decision, self._binary)
        if self._subspace:  # power outside it reaches nothing, so it is not sent
            beam = np.vecdot(bases_of(view), beam[:, None, :])
        power_w, peak_w = np.vecdot(beam, beam).real[:, None], self._scenario.bs_power_w
        direction = beam / np.sqrt(power_w + TINY)
        if self._subspace:
            direction = _subspace_entries(direction)
        level = 2 * power_w / peak_w - 1
        parts = [direction.real, direction.imag, level, 2 * share - 1, 2 * np.cbrt(limit_w[:, None] / peak_w) - 1]
        action = np.concatenate(parts[: 4 + self._queues], 1).clip(-1, 1).astype(np.float32)
        # Near −1 a float32 step is a large part of the power, and rounding down would miss the floor.
        rounded = action[:, 2 * self._size, None]
        rounded[...] = np.where(rounded < level, np.nextafter(rounded, np.float32(1)), rounded)
        return action.reshape(view.shape + self._shape)


def action_rows(action: ArrayLike, view: View, shape: tuple[int, ...]) -> Real:
    """A copy with one row a slot."""
    values = as_numbers("action", action, float).copy()
    if values.shape != view.shape + shape:
        raise InputError(f"action: expected shape {view.shape + shape}, got {values.shape}")
    return values if view.shape else values[None]


def nan_in(action: ArrayLike) -> InputError:
    return InputError(f"action: NaN at index {np.argwhere(np.isnan(np.array(action, float)))[0].tolist()}")


def checked_for(view: View, decision: Decision, binary: bool) -> tuple[View, Choices]:
    view, choices = checked(view, decision)
    if binary and choices.splits:
        raise InputError("bs_share: binary offloading takes only 0 and 1; round the shares, or use partial offloading")
    return view, choices


def _subspace_entries(coordinates: Complex) -> Complex:
    """Length carries no meaning. Take the zero action's, or less where the box needs it."""
    main = np.arange(coordinates.shape[-1]) < 2
    centre, reach = np.where(main, _CENTRE, 0), np.where(main, 1, _CLUTTER_SCALE)
    room_real = reach + np.sign(coordinates.real) * centre
    excess = np.maximum(abs(coordinates.real) / room_real, abs(coordinates.imag) / reach).max(-1, keepdims=True)
    return (coordinates / np.maximum(excess, 1 / np.hypot(_CENTRE, _CENTRE)) - centre) / reach


@entry
def _decode_each(batch: Batch, actions: Real, subspace: bool, binary: bool, queues: bool, out: Choices) -> bool:
    """False if an action holds NaN."""
    system, work = batch.block.system, batch.block.work
    for i in range(len(actions)):
        slot, action, beam = slot_at(batch, i), actions[i], out.beam[i]
        if not clip(action):
            return False
        if subspace:
            subspace_direction(slot, action, work, beam)
        else:
            antenna_direction(action, beam)
        rest = action[2 * (len(work.basis) if subspace else len(beam)) :]
        set_power(system, slot, rest[0], beam)
        set_shares(rest[1:], binary, out.bs_share[i])
        out.cpu_limit_w[i] = cpu_limit_w(system, rest[-1]) if queues else math.inf
    return True
