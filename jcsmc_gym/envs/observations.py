"""Observations, and the way back from one to the slot it shows."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.channels import Channels
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.dynamics.queues import QueueState
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.summaries import Typical, summarise, summary_size
from jcsmc_gym.errors import InputError
from jcsmc_gym.system.algebra import TINY, Complex, Real
from jcsmc_gym.system.geometry import fixed_geometry
from jcsmc_gym.system.propagation import path_amplitude
from jcsmc_gym.system.scenario import Queue, Scenario
from jcsmc_gym.system.state import Batch, View, row, slot_at
from jcsmc_gym.system.subspace import aligned_cloud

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


class Observations:
    """[summaries, cloud, uplink, angles, echo gains, weights, distances, queues]."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario, self._full, self._typical = scenario, options.observation == "full", Typical.of(scenario)
        self._queue = (scenario.queue or Queue()) if options.queues else None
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
        raw_sizes = [2 * antennas, 2 * users * antennas, echoes, 2 * echoes, users, users] * self._full
        self._edges = list(accumulate([summary_size(scenario), *raw_sizes]))
        self._size = self._edges[-1] + (3 * users + 1 if options.queues else 0)
        # The weights, distances, buffers and battery.
        self._never_negative = [*range(self._edges[-3], self._edges[-1])] if self._full else []
        self._never_negative += [*range(self._edges[-1], self._edges[-1] + users), -1] * options.queues
        # Nothing is clipped, so that a solver can read any slot back.
        largest = float(np.finfo(np.float32).max)
        self.space = Box(-largest, largest, (self._size,), np.float32)

    def of(self, view: View, queues: QueueState | None = None) -> NDArray[np.float32]:
        out = np.empty((len(view.batch.slots), self._size), np.float32)
        _observe_each.unchecked(view.batch, self._typical, self._units, self._full, out)
        if self._queue is not None:
            scenario, queue = self._scenario, self._queue
            slot_mbit = self._typical.bits * scenario.bandwidth_mhz * scenario.slot_ms / 1e3 + TINY
            _show_queues.unchecked(queues, queue.buffer_mbit, queue.battery_j, slot_mbit, self._edges[-1], out)
        return out if view.shape else out[0]

    def could_show(self, observation: ArrayLike) -> bool:
        """Whether the users' ranks have their few possible values and no amount is negative, unlike once rescaled."""
        users = self._scenario.n_users
        n_stronger = (1 - np.asarray(observation)[..., 2 * users : 3 * users]) * (max(users - 1, 1) / 2)
        ranks_fit = (abs(n_stronger - np.minimum(abs(n_stronger.round()), users - 1)) < 1e-4).all()
        return bool(ranks_fit and (np.asarray(observation)[..., self._never_negative] >= 0).all())

    def read(self, observation: ArrayLike) -> tuple[Channels, QueueState | None]:
        """The slots that full observations show, to float32 precision, and their queues."""
        scenario, values = self._scenario, np.array(observation, float)
        if not self._full:
            raise InputError("observation: a summary does not hold the channels; expected observation='full'")
        if values.shape[-1:] != self.space.shape:
            raise InputError(f"observation: expected {self._size} values, got shape {values.shape}")
        values[..., self._never_negative] = abs(values[..., self._never_negative])  # `could_show` tells of any
        parts = zip(_Units._fields, self._units, self._edges, self._edges[1:], strict=False)
        fields = {name: values[..., first:end] * unit for name, unit, first, end in parts}
        for name in _COMPLEX:
            half = fields[name].shape[-1] // 2
            fields[name] = fields[name][..., :half] + 1j * fields[name][..., half:]
        fields["uplink"] = fields["uplink"].reshape(*values.shape[:-1], scenario.n_antennas, scenario.n_users).mT
        if self._queue is None:
            return Channels(**fields), None
        users, shown = scenario.n_users, values.reshape(-1, self._size)[:, self._edges[-1] :]
        backlog_mbit, energy_j = (
            shown[:, :users] / 2 * self._queue.buffer_mbit,
            shown[:, -1] / 2 * self._queue.battery_j,
        )
        state = QueueState(backlog_mbit, shown[:, users : 2 * users].copy(), energy_j)
        demand_mbps, budget_w = state.limits(scenario)
        fields |= {"demand_mbps": demand_mbps.reshape(*values.shape[:-1], users)}
        return Channels(**fields, budget_w=budget_w.reshape(values.shape[:-1])), state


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
def _observe_each(batch: Batch, typical: Typical, units: _Units, full: bool, observations: Real) -> None:
    system, place, work = batch.block.system, batch.block.geometry, batch.block.work
    cloud = work.basis[0]
    for i in range(len(observations)):
        slot, out, index = slot_at(batch, i), observations[i], batch.slots[i]
        aligned_cloud(slot, cloud)
        summarise(system, slot, cloud, typical, work, out)
        if full:
            at = _put_complex(out, 5 * len(slot.weights) + 4, cloud, units.cloud)
            at = _put_uplink(out, at, slot.uplink, units.uplink)
            out[at] = place.target_deg[row(len(place.target_deg), index)] / units.angles_deg
            at = _put(out, at + 1, place.clutter_deg[row(len(place.clutter_deg), index)], units.angles_deg)
            at = _put_complex(out, at, slot.echo_gain, units.echo_gain)
            at = _put(out, at, slot.weights, units.weights)
            _put(out, at, place.user_distance_m[row(len(place.user_distance_m), index)], units.user_distance_m)


@entry
def _show_queues(state: QueueState, buffer_mbit: float, battery_j: float, slot_mbit: float, at: int, out: Real) -> None:
    n_envs, n_users = state.backlog_mbit.shape
    for i in range(n_envs):
        for k in range(n_users):
            out[i, at + k] = state.backlog_mbit[i, k] * (2 / buffer_mbit)
            out[i, at + n_users + k] = state.bursting[i, k]
            # A buffer holds many slots' worth, but this slot's decision turns on the first of them.
            out[i, at + 2 * n_users + k] = 2 * min(state.backlog_mbit[i, k] / slot_mbit, 1.0) - 1
        out[i, at + 3 * n_users] = state.energy_j[i] * (2 / battery_j)
