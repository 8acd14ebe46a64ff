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

_N_MAIN = 2  # the subspace's first coordinates, toward the target and the cloud
_CENTRE = 0.5  # on the main coordinates, so that the zero action is already a sound beam
_CLUTTER_SCALE = 0.3  # good beams have small clutter coordinates; exploring them at full size costs rate


@kernel
def antenna_direction(action: Real, out: Complex) -> None:
    """The direction whose real and then imaginary parts are the action's first 2N entries."""
    n_antennas = len(out)
    for n in range(n_antennas):
        out[n] = complex(action[n], action[n_antennas + n])


@kernel
def subspace_direction(slot: Slot, action: Real, scratch: Scratch, out: Complex) -> None:
    """The direction whose coordinates in the orthonormalised basis [target, cloud, clutter] the action gives."""
    beam_basis(slot, scratch.basis)
    size = len(scratch.basis)
    fill(out, 0j)
    for d in range(size):
        coordinate = complex(action[d], action[size + d])
        if d < _N_MAIN:
            coordinate += _CENTRE
        else:
            coordinate *= _CLUTTER_SCALE
        add_scaled(out, coordinate, scratch.basis[d])


@kernel
def set_power(system: System, slot: Slot, level: float, beam: Complex) -> None:
    """Scale the beam to a power from 0 at a `level` of −1 to P_b at 1, but at most the slot's budget.

    A beam with no direction is aimed at the target.
    """
    if norm2(beam) <= TINY:
        target_beam(slot, beam)
    power_w = min((level + 1) / 2 * system.bs_power_w, slot.budget_w)
    scale(beam, math.sqrt(power_w / norm2(beam)))


class DirectActions(BoxActions):
    """The direction is given by its real and then its imaginary parts, for each antenna or in the beam subspace."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._subspace = options.beam == "subspace"
        n_coordinates = scenario.n_antennas
        if self._subspace:
            n_coordinates = _N_MAIN + scenario.n_clutter
        super().__init__(scenario, options, n_direction=2 * n_coordinates)

    def _decode_rows(self, actions: Real, batch: SlotBatch, out: DecisionBatch) -> bool:
        # There are two entries so that an env compiles only the one that it uses.
        if self._subspace:
            return _decode_in_subspace.unchecked(batch.arrays, actions, self.layout, out)
        return _decode_per_antenna.unchecked(batch.arrays, actions, self.layout, out)

    def encode(self, decision: Decision, batch: SlotBatch) -> NDArray[np.float32]:
        layout = self.layout
        refuse_powers(decision)
        batch, wanted = checked(batch, decision, layout.binary)
        coordinates = wanted.beam
        if self._subspace:  # power outside it reaches nothing, so it is not sent
            coordinates = np.vecdot(bases_of(batch), wanted.beam[:, None, :])
        power_w = np.vecdot(coordinates, coordinates).real
        direction = coordinates / np.sqrt(power_w[:, None] + TINY)
        if self._subspace:
            direction = _subspace_entries(direction)

        action = np.empty((len(direction), *self._shape), np.float32)
        action[:, : layout.power] = np.hstack([direction.real, direction.imag])
        # Near −1 a float32 step is a large part of the power, and rounding down would violate the sensing threshold.
        action[:, layout.power] = _rounded_up(2 * power_w / self._scenario.bs_power_w - 1)
        action[:, self._users] = 2 * wanted.bs_share - 1
        if layout.cpu != ABSENT:
            action[:, layout.cpu] = self._cpu_entry(wanted.cpu_limit_w)
        return action.clip(-1, 1).reshape(batch.shape + self._shape)


def _rounded_up(levels: Real) -> NDArray[np.float32]:
    """Entries of an action as float32, rounded toward 1."""
    nearest = levels.astype(np.float32)
    return np.where(nearest < levels, np.nextafter(nearest, np.float32(1)), nearest)


def _subspace_entries(coordinates: Complex) -> Complex:
    """The inverse of `subspace_direction`, for (slots, 2 + M) coordinates of length 1.

    A direction's length has no effect. It gets that of the zero action, or less if an entry would leave [−1, 1].
    """
    is_main = np.arange(coordinates.shape[-1]) < _N_MAIN
    centre = np.where(is_main, _CENTRE, 0)
    reach = np.where(is_main, 1, _CLUTTER_SCALE)  # how far an entry can move a coordinate from its centre
    real_reach = reach + np.sign(coordinates.real) * centre
    real_excess = abs(coordinates.real) / real_reach
    imaginary_excess = abs(coordinates.imag) / reach
    excess = np.maximum(real_excess, imaginary_excess).max(-1, keepdims=True)
    zero_action_length = np.hypot(_CENTRE, _CENTRE)
    scaled = coordinates / np.maximum(excess, 1 / zero_action_length)
    return (scaled - centre) / reach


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
