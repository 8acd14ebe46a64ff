"""The links of one slot as Hermitian forms zᴴQz in the beam's coordinates z. Amplitudes are relative to σ.

With the values of the forms that `Forms` names, and the user's share b of the band:

    user k's rate      its echo-free rate + b·log₂((1 + leftover_k) / (1 + echo_k))
    the cloud link     log₂(1 + cloud)
    the sensing SINR   target − (cross_real² + cross_imaginary²) / (1 + clutter)

The forms hold for any access scheme, because they are made from the receivers' factors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jcsmc_gym.compiling import kernel
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.links import leftover_rows
from jcsmc_gym.physics.state import Slot, System


class Forms(NamedTuple):
    """One item for each form, such as its matrix, its value or its gradient. The first two have one for each user."""

    leftover: Any  # the echo that resembles none of the users that a filter receives
    echo: Any  # that, and the echo that passes the filter
    cloud: Any  # |h_dᴴp|²
    clutter: Any  # cᴴA_s⁻¹c
    target: Any  # tᴴA_s⁻¹t
    cross_real: Any  # of tᴴA_s⁻¹c
    cross_imaginary: Any

    def stacked(self) -> Any:
        """All items in one array, which `named_forms` takes apart again."""
        leftover, echo, *others = self
        return np.concatenate([leftover, echo, others])


def n_forms(n_users: int) -> int:
    return len(Forms._fields) + 2 * (n_users - 1)


@kernel
def named_forms(stacked: Any, n_users: int) -> Forms:
    """The rows of an array, or of a CVXPY expression, that has one for each form."""
    others = stacked[2 * n_users :]
    return Forms(
        leftover=stacked[:n_users],
        echo=stacked[n_users : 2 * n_users],
        cloud=others[0],
        clutter=others[1],
        target=others[2],
        cross_real=others[3],
        cross_imaginary=others[4],
    )


class LinkForms(NamedTuple):
    """A slot's forms for D coordinates, and the amplitudes from which some of them are made."""

    matrices: Forms  # each (D, D)
    cross: Complex  # (D, D): tᴴA_s⁻¹c = zᴴ·this·z, which is not Hermitian
    cloud_row: Complex  # (D,): h_dᴴp = this·z
    filtered_echo_rows: Complex  # (K, D): f_k·e = this·z


def link_forms(system: System, slot: Slot, to_beam: Complex) -> LinkForms:
    """The forms for the beamformer p = z·to_beam."""
    beams = to_beam.T / math.sqrt(system.noise_w)  # each column of these (N, D) matrices belongs to one coordinate
    target = slot.target[:, None] * (slot.echo_gain[0] * (slot.target @ beams))
    clutter = (slot.clutter.T * slot.echo_gain[1:]) @ (slot.clutter @ beams)
    echo = target + clutter
    cloud_row = slot.cloud.conj() @ beams
    filtered_echo_rows = slot.filters @ echo

    rows, counts = leftover_rows(system, slot)
    absorbed = (_outer(rows @ echo).T @ counts.T).T
    leftover = echo.conj().T @ echo - absorbed
    cross = _sensing_form(system, slot, target, clutter)
    matrices = Forms(
        leftover=leftover,
        echo=leftover + _outer(filtered_echo_rows),
        cloud=_outer(cloud_row),
        clutter=_sensing_form(system, slot, clutter, clutter),
        target=_sensing_form(system, slot, target, target),
        cross_real=(cross + cross.conj().T) / 2,
        cross_imaginary=(cross - cross.conj().T) / 2j,
    )
    return LinkForms(matrices, cross, cloud_row, filtered_echo_rows)


def in_real_variables(forms: Complex) -> Real:
    """Stacked forms for the 2D − 1 variables [Re z, Im z] of a beam whose z₀ is real."""
    n_stacked, size, _ = forms.shape
    real_forms = np.empty((n_stacked, 2 * size - 1, 2 * size - 1))
    real_forms[:, :size, :size] = forms.real
    real_forms[:, :size, size:] = -forms.imag[:, :, 1:]
    real_forms[:, size:, :size] = forms.imag[:, 1:]
    real_forms[:, size:, size:] = forms.real[:, 1:, 1:]
    return real_forms


def _sensing_form(system: System, slot: Slot, left: Complex, right: Complex) -> Complex:
    """leftᴴ·A_s⁻¹·right"""
    form = left.conj().T @ right
    if system.access.radar_hears_users:
        form -= (slot.radar_factor @ left).conj().T @ (slot.radar_factor @ right)
    return form


def _outer(rows: Complex) -> Complex:
    """rᴴr for each row r."""
    return rows.conj()[..., :, None] * rows[..., None, :]
