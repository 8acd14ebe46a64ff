"""`beam="antenna"` and `beam="subspace"`: the action gives the beamformer's direction and power directly."""

import math

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.beamforming.subspace import bases_of, beam_basis, target_beam
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.actions.base import ABSENT, ActionLayout, BoxActions, clip, cpu_limit_w, refuse_powers, set_shares
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.algebra import TINY, Complex, Real, add_scaled, fill, norm2, scale
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import BatchArrays, Scratch, Slot, SlotBatch, System, scratch_of, slot_at
from jcsmc_gym.simulation import Decision, checked

_CENTRE = 0.5  # on the target and cloud coordinates, so that the zero action is already a sound beam
_CLUTTER_SCALE = 0.3  # good beams have small clutter coordinates; exploring them at full size costs rate


@kernel
def antenna_direction(action: Real, out: Complex) -> None:
    for n in range(len(out)):
        out[n] = complex(action[n], action[len(out) + n])


@kernel
def subspace_direction(slot: Slot, action: Real, scratch: Scratch, out: Complex) -> None:
    """The entries are coordinates in the orthonormalised basis [target, cloud, clutter]."""
    beam_basis(slot, scratch.basis)
    fill(out, 0j)
    for d in range(len(scratch.basis)):
        coordinate = complex(action[d], action[len(scratch.basis) + d])
        add_scaled(out, coordinate + _CENTRE if d < 2 else coordinate * _CLUTTER_SCALE, scratch.basis[d])


@kernel
def set_power(system: System, slot: Slot, level: float, beam: Complex) -> None:
    """From 0 at −1 to P_b at 1, but at most the slot's budget. With no direction given, it aims at the target."""
    if norm2(beam) <= TINY:
        target_beam(slot, beam)
    scale(beam, math.sqrt(min((level + 1) / 2 * system.bs_power_w, slot.budget_w) / norm2(beam)))


class DirectActions(BoxActions):
    """The direction is given by its real and then its imaginary parts, for each antenna or in the beam subspace."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._subspace = options.beam == "subspace"
        super().__init__(scenario, options, 2 * (scenario.n_clutter + 2 if self._subspace else scenario.n_antennas))

    def _decode_rows(self, actions: Real, batch: SlotBatch, out: DecisionBatch) -> bool:
        decode = _decode_in_subspace if self._subspace else _decode_per_antenna  # apart, to compile only one
        return decode.unchecked(batch.arrays, actions, self.layout, out)

    def encode(self, decision: Decision, batch: SlotBatch) -> NDArray[np.float32]:
        layout = self.layout
        refuse_powers(decision)
        batch, (beam, share, limit_w) = checked(batch, decision, layout.binary)
        if self._subspace:  # power outside it reaches nothing, so it is not sent
            beam = np.vecdot(bases_of(batch), beam[:, None, :])
        power_w = np.vecdot(beam, beam).real
        direction = beam / np.sqrt(power_w[:, None] + TINY)
        if self._subspace:
            direction = _subspace_entries(direction)
        action = np.empty((len(beam), *self._shape), np.float32)
        action[:, : layout.power], action[:, self._users] = np.hstack([direction.real, direction.imag]), 2 * share - 1
        # Near −1 a float32 step is a large part of the power, and rounding down would violate the sensing threshold.
        level = 2 * power_w / self._scenario.bs_power_w - 1
        rounded = level.astype(np.float32)
        action[:, layout.power] = np.where(rounded < level, np.nextafter(rounded, np.float32(1)), rounded)
        if layout.cpu != ABSENT:
            action[:, layout.cpu] = self._cpu_entry(limit_w)
        return action.clip(-1, 1).reshape(batch.shape + self._shape)


def _subspace_entries(coordinates: Complex) -> Complex:
    """Length carries no meaning. Take the zero action's, or less where the box needs it."""
    main = np.arange(coordinates.shape[-1]) < 2
    centre, reach = np.where(main, _CENTRE, 0), np.where(main, 1, _CLUTTER_SCALE)
    room_real = reach + np.sign(coordinates.real) * centre
    excess = np.maximum(abs(coordinates.real) / room_real, abs(coordinates.imag) / reach).max(-1, keepdims=True)
    return (coordinates / np.maximum(excess, 1 / np.hypot(_CENTRE, _CENTRE)) - centre) / reach


@entry
def _decode_per_antenna(arrays: BatchArrays, actions: Real, layout: ActionLayout, out: DecisionBatch) -> bool:
    for i in range(len(actions)):
        if not clip(actions[i]):
            return False
        antenna_direction(actions[i], out.beam[i])
        _complete(arrays.block.system, slot_at(arrays, i), layout, actions[i], i, out)
    return True


@entry
def _decode_in_subspace(arrays: BatchArrays, actions: Real, layout: ActionLayout, out: DecisionBatch) -> bool:
    for i in range(len(actions)):
        if not clip(actions[i]):
            return False
        slot = slot_at(arrays, i)
        subspace_direction(slot, actions[i], scratch_of(arrays), out.beam[i])
        _complete(arrays.block.system, slot, layout, actions[i], i, out)
    return True


@kernel
def _complete(system: System, slot: Slot, layout: ActionLayout, action: Real, i: int, out: DecisionBatch) -> None:
    """Give decision i, which has its direction, its power, shares and CPU limit."""
    set_power(system, slot, action[layout.power], out.beam[i])
    set_shares(layout, action, out.bs_share[i])
    out.cpu_limit_w[i] = cpu_limit_w(system, layout, action)
