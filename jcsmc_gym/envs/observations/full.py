"""`observation="full"` and `observation="summary"`, and the way back from a full observation to its slot.

The full one adds these to the summary, with all real parts of a quantity before its imaginary parts:

    2N        the cloud channel, turned so that its inner product with the target beamformer is real
    2NK       the uplinks, scaled by 0.3, with the user's index varying fastest
    3(1 + M)  the angles and the echo gains of the target and the clutter
    2K        the users' weights and distances

With queues, both end in 3K + 1 more. They say how full each buffer is, whether each user is in a burst, how much of one
slot's traffic waits at each, and how full the battery is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.beamforming.subspace import aligned_cloud
from jcsmc_gym.channels import Channels
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.summary import USER_SUMMARY, TypicalValues, name_summary, summarise, summary_size
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.parts import Parts, PartsInOrder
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


def _field_slices(scenario: Scenario) -> dict[str, slice]:
    """Where a full observation shows each field of `Channels`, in the order in which they follow the summary."""
    n_echoes = 1 + scenario.n_clutter
    sizes = {
        "cloud": 2 * scenario.n_antennas,
        "uplink": 2 * scenario.n_users * scenario.n_antennas,
        "angles_deg": n_echoes,
        "echo_gain": 2 * n_echoes,
        "weights": scenario.n_users,
        "user_distance_m": scenario.n_users,
    }
    slices = {}
    start = summary_size(scenario)
    for name, size in sizes.items():
        slices[name] = slice(start, start + size)
        start += size
    return slices


class FullObservations(ObservationBuilder):
    """The summary, then the slot's channels unless `observation="summary"`."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario = scenario
        self._full = options.observation == "full"
        self._typical = TypicalValues.of(scenario)
        mean_distance_m = float(np.mean(scenario.user_distance_m))
        strongest_echo = abs(fixed_geometry(scenario)["echo_gain"]).max()
        self._units = _Units(
            cloud=float(path_amplitude(scenario.cloud_distance_m)),
            uplink=float(path_amplitude(mean_distance_m) / _UPLINK_SCALE),
            angles_deg=90.0,
            echo_gain=float(2 * strongest_echo),
            weights=2 * self._typical.weight,
            user_distance_m=2 * mean_distance_m,
        )

        self._summary_size = summary_size(scenario)
        self._slices = _field_slices(scenario)  # in a summary alone, they lie past the end and select nothing
        full_size = self._slices["user_distance_m"].stop
        self._never_negative = slice(self._slices["weights"].start, full_size)
        super().__init__(full_size if self._full else self._summary_size)

    def observe_rows(self, batch: SlotBatch) -> NDArray[np.float32]:
        out = np.empty((len(batch.arrays.indices), self.size), np.float32)
        _observe_each.unchecked(batch.arrays, self._typical, self._units, self._full, self._summary_size, out)
        return out

    def parts(self) -> Parts:
        n_users = self._scenario.n_users
        named = PartsInOrder(n_users)
        name_summary(named)
        if not self._full:
            return named.parts
        raw = {name: np.arange(where.start, where.stop) for name, where in self._slices.items()}
        return named.parts | {
            "cloud_channel": raw["cloud"],
            "user_channel": raw["uplink"].reshape(-1, n_users).T,
            "angles": raw["angles_deg"],
            "echo_gains": raw["echo_gain"],
            "user_raw_weight": raw["weights"][:, None],
            "user_distance": raw["user_distance_m"][:, None],
        }

    def could_show(self, observation: ArrayLike) -> bool:
        """Whether the users' ranks are whole, one of them is the first, and no weight or distance is negative."""
        values = np.asarray(observation)
        n_users = self._scenario.n_users
        first_rank = USER_SUMMARY.rank * n_users
        rank_entries = values[..., first_rank : first_rank + n_users]
        n_stronger = (1 - rank_entries) * (max(n_users - 1, 1) / 2)
        nearest_possible = np.minimum(abs(n_stronger.round()), n_users - 1)
        ranks_fit = (abs(n_stronger - nearest_possible) < 1e-4).all()
        has_first = (n_stronger.min(-1) < 1e-4).all()  # normalising turns ranks that never change into the middle one
        signs_fit = (values[..., self._never_negative] >= 0).all()
        return bool(ranks_fit and has_first and signs_fit)

    def read(self, observation: ArrayLike) -> SlotBatch:
        scenario = self._scenario
        values = self._checked(observation)
        values[..., self._never_negative] = abs(values[..., self._never_negative])  # `could_show` reports a wrong sign
        fields = {name: values[..., self._slices[name]] * unit for name, unit in self._units._asdict().items()}
        for name in _COMPLEX:
            real, imaginary = np.split(fields[name], 2, axis=-1)
            fields[name] = real + 1j * imaginary
        batch_shape = values.shape[:-1]
        fields["uplink"] = fields["uplink"].reshape(*batch_shape, scenario.n_antennas, scenario.n_users).mT
        return to_slot_batch(scenario, Channels(**fields))


@kernel
def _put(out: Real, at: int, values: Real, unit: float) -> int:
    """Write the values in this unit to `out`, from the index `at` on. Returns the index after the last."""
    part = out[at:]
    for i in range(len(values)):
        part[i] = values[i] * (1 / unit)
    return at + len(values)


@kernel
def _put_complex(out: Real, at: int, values: Complex, unit: float) -> int:
    """As `_put`, with all real parts and then all imaginary parts."""
    real = out[at:]
    imaginary = out[at + len(values) :]
    for i in range(len(values)):
        real[i] = values[i].real * (1 / unit)
        imaginary[i] = values[i].imag * (1 / unit)
    return at + 2 * len(values)


@kernel
def _put_uplink(out: Real, at: int, uplink: Complex, unit: float) -> int:
    """As `_put_complex`, with all users of the first antenna, then all of the second, and so on."""
    n_users, n_antennas = uplink.shape
    real = out[at:]
    imaginary = out[at + uplink.size :]
    for k in range(n_users):
        for n in range(n_antennas):
            i = np.uintp(n * n_users + k)  # unsigned, so that no check for a negative index is needed
            real[i] = uplink[k, n].real * (1 / unit)
            imaginary[i] = uplink[k, n].imag * (1 / unit)
    return at + 2 * uplink.size


@entry
def _observe_each(
    arrays: BatchArrays, typical: TypicalValues, units: _Units, full: bool, summary_end: int, rows: Real
) -> None:
    """Write each slot's summary to its row and, if `full`, its channels in the order of `_field_slices`."""
    geometry = arrays.block.geometry
    scratch = scratch_of(arrays)
    cloud = scratch.vector
    for i in range(len(rows)):
        slot = slot_at(arrays, i)
        out = rows[i]
        aligned_cloud(slot, cloud)
        summarise(arrays.block.system, slot, cloud, typical, scratch, out)
        if not full:
            continue

        in_block = arrays.indices[i]
        target_deg = geometry.target_deg[row(len(geometry.target_deg), in_block)]
        clutter_deg = geometry.clutter_deg[row(len(geometry.clutter_deg), in_block)]
        user_distance_m = geometry.user_distance_m[row(len(geometry.user_distance_m), in_block)]
        at = _put_complex(out, summary_end, cloud, units.cloud)
        at = _put_uplink(out, at, slot.uplink, units.uplink)
        out[at] = target_deg / units.angles_deg
        at = _put(out, at + 1, clutter_deg, units.angles_deg)
        at = _put_complex(out, at, slot.echo_gain, units.echo_gain)
        at = _put(out, at, slot.weights, units.weights)
        _put(out, at, user_distance_m, units.user_distance_m)
