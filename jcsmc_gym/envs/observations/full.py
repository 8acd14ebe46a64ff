"""Observations, and the way back from one to the slot it shows."""

from itertools import accumulate, pairwise, starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.beamforming.subspace import aligned_cloud
from jcsmc_gym.channels import Channels
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.summary import USER_SUMMARY, TypicalValues, summarise, summary_size
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.geometry import fixed_geometry
from jcsmc_gym.physics.propagation import path_amplitude
from jcsmc_gym.physics.state import BatchArrays, SlotBatch, row, scratch_of, slot_at
from jcsmc_gym.slot_batches import to_slot_batch

_COMPLEX = ("cloud", "uplink", "echo_gain")  # shown as all real parts, then all imaginary parts
_UPLINK_SCALE = 0.3  # the many raw uplink inputs would otherwise drown the summaries


class _Units(NamedTuple):
    """For each raw field of `Channels`, the value that is shown as 1."""

    cloud: float
    uplink: float
    angles_deg: float
    echo_gain: float
    weights: float
    user_distance_m: float


class _Layout(NamedTuple):
    """Where each part begins, after the summary. A part that the observation lacks has no entries."""

    cloud: int
    uplink: int
    angles_deg: int
    echo_gain: int
    weights: int
    user_distance_m: int
    end: int


class FullObservations(ObservationBuilder):
    """The summary, then the slot's channels unless `observation="summary"`."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario, self._full, self._typical = scenario, options.observation == "full", TypicalValues.of(scenario)
        users, antennas, echoes = scenario.n_users, scenario.n_antennas, scenario.n_clutter + 1
        mean_distance_m = float(np.mean(scenario.user_distance_m))
        self._units = _Units(
            cloud=float(path_amplitude(scenario.cloud_distance_m)),
            uplink=float(path_amplitude(mean_distance_m) / _UPLINK_SCALE),
            angles_deg=90.0,
            echo_gain=float(2 * abs(fixed_geometry(scenario)["echo_gain"]).max()),
            weights=2 * self._typical.weight,
            user_distance_m=2 * mean_distance_m,
        )
        sizes = [size * self._full for size in (2 * antennas, 2 * users * antennas, echoes, 2 * echoes, users, users)]
        self._layout = layout = _Layout(*accumulate(sizes, initial=summary_size(scenario)))
        self._parts = dict(zip(layout._fields, starmap(slice, pairwise(layout)), strict=False))
        self._never_negative = slice(layout.weights, layout.end)
        super().__init__(layout.end)

    def observe_rows(self, batch: SlotBatch) -> NDArray[np.float32]:
        out = np.empty((len(batch.arrays.indices), self.size), np.float32)
        _observe_each.unchecked(batch.arrays, self._typical, self._units, self._full, self._layout.cloud, out)
        return out

    def could_show(self, observation: ArrayLike) -> bool:
        """The users' ranks must have their few possible values, one being the first. No amount may be negative."""
        users, values = self._scenario.n_users, np.asarray(observation)
        n_stronger = (1 - values[..., USER_SUMMARY.rank * users :][..., :users]) * (max(users - 1, 1) / 2)
        ranks_fit = (abs(n_stronger - np.minimum(abs(n_stronger.round()), users - 1)) < 1e-4).all()
        has_first = (n_stronger.min(-1) < 1e-4).all()  # normalising turns ranks that never change into the middle one
        return bool(ranks_fit and has_first and (values[..., self._never_negative] >= 0).all())

    def read(self, observation: ArrayLike) -> SlotBatch:
        scenario, values = self._scenario, self._checked(observation)
        values[..., self._never_negative] = abs(values[..., self._never_negative])  # `could_show` tells of any
        shape, parts = values.shape[:-1], {name: values[..., where] for name, where in self._parts.items()}
        fields = {name: parts[name] * unit for name, unit in self._units._asdict().items()}
        for name in _COMPLEX:
            real, imaginary = np.split(fields[name], 2, axis=-1)
            fields[name] = real + 1j * imaginary
        fields["uplink"] = fields["uplink"].reshape(*shape, scenario.n_antennas, scenario.n_users).mT
        return to_slot_batch(scenario, Channels(**fields))


@kernel
def _put(out: Real, at: int, values: Real, unit: float) -> int:
    part = out[at:]
    for i in range(len(values)):
        part[i] = values[i] * (1 / unit)
    return at + len(values)


@kernel
def _put_complex(out: Real, at: int, values: Complex, unit: float) -> int:
    real, imaginary = out[at:], out[at + len(values) :]
    for i in range(len(values)):
        real[i], imaginary[i] = values[i].real * (1 / unit), values[i].imag * (1 / unit)
    return at + 2 * len(values)


@kernel
def _put_uplink(out: Real, at: int, uplink: Complex, unit: float) -> int:
    """Users vary fastest."""
    n_users, n_antennas = uplink.shape
    real, imaginary = out[at:], out[at + uplink.size :]
    for k in range(n_users):
        for n in range(n_antennas):
            i = np.uintp(n * n_users + k)  # unsigned, so that no check for a negative index is needed
            real[i], imaginary[i] = uplink[k, n].real * (1 / unit), uplink[k, n].imag * (1 / unit)
    return at + 2 * uplink.size


@entry
def _observe_each(
    arrays: BatchArrays, typical: TypicalValues, units: _Units, full: bool, start: int, rows: Real
) -> None:
    system, geometry, scratch = arrays.block.system, arrays.block.geometry, scratch_of(arrays)
    cloud = scratch.vector
    for i in range(len(rows)):
        slot, out, index = slot_at(arrays, i), rows[i], arrays.indices[i]
        aligned_cloud(slot, cloud)
        summarise(system, slot, cloud, typical, scratch, out)
        if full:
            at = _put_complex(out, start, cloud, units.cloud)
            at = _put_uplink(out, at, slot.uplink, units.uplink)
            out[at] = geometry.target_deg[row(len(geometry.target_deg), index)] / units.angles_deg
            at = _put(out, at + 1, geometry.clutter_deg[row(len(geometry.clutter_deg), index)], units.angles_deg)
            at = _put_complex(out, at, slot.echo_gain, units.echo_gain)
            at = _put(out, at, slot.weights, units.weights)
            _put(out, at, geometry.user_distance_m[row(len(geometry.user_distance_m), index)], units.user_distance_m)
