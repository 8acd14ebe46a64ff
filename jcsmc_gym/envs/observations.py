"""Observations, and the way back from one to the slot it shows."""

import math
from itertools import accumulate

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.dynamics.queues import QueueState
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.summaries import Summaries, weight_scale
from jcsmc_gym.errors import InputError
from jcsmc_gym.system.algebra import TINY
from jcsmc_gym.system.channels import Channels, fixed_geometry
from jcsmc_gym.system.propagation import path_amplitude
from jcsmc_gym.system.scenario import Queue, Scenario
from jcsmc_gym.system.subspace import aimed_beam, aligned_cloud

_COMPLEX = ("cloud", "uplink", "echo_gain")  # shown as all real parts, then all imaginary parts
_UPLINK_SCALE = 0.3  # the many raw uplink inputs would otherwise drown the summaries


class Observations:
    """[summaries, cloud, uplink, angles, echo gains, weights, distances, queues]."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario, self._full = scenario, options.observation == "full"
        self._summaries = Summaries(scenario)
        self._slot_mbit = self._summaries.typical_bits * scenario.bandwidth_mhz * scenario.slot_ms / 1e3 + TINY
        self._queue = (scenario.queue or Queue()) if options.queues else None
        users, antennas, echoes = scenario.n_users, scenario.n_antennas, scenario.n_clutter + 1
        mean_distance_m = float(np.mean(scenario.user_distance_m))
        # Each raw field of `Channels`: its number of real values, and the value that is shown as 1.
        self._raw = {
            "cloud": (2 * antennas, path_amplitude(scenario.cloud_distance_m)),
            "uplink": (2 * users * antennas, path_amplitude(mean_distance_m) / _UPLINK_SCALE),
            "angles_deg": (echoes, 90.0),
            "echo_gain": (2 * echoes, 2 * abs(fixed_geometry(scenario)["echo_gain"]).max()),
            "weights": (users, 2 * weight_scale(scenario)),
            "user_distance_m": (users, 2 * mean_distance_m),
        }
        sizes = [self._summaries.size, *(size for size, _ in self._raw.values() if self._full)]
        self._edges = list(accumulate(sizes))
        size = self._edges[-1] + (3 * users + 1 if options.queues else 0)
        # Nothing is clipped, so that a solver can read any slot back.
        largest = float(np.finfo(np.float32).max)
        self.space = Box(-largest, largest, (size,), np.float32)

    def of(self, channels: Channels, queues: QueueState | None = None) -> NDArray[np.float32]:
        observation = self._of_channels(channels)
        return observation if queues is None else self._with_queues(observation, queues)

    def could_show(self, observation: ArrayLike) -> bool:
        """Whether the users' ranks have their few possible values, as they no longer do once rescaled."""
        users = self._scenario.n_users
        n_stronger = (1 - np.asarray(observation)[..., 2 * users : 3 * users]) * max(users - 1, 1) / 2
        return bool(np.allclose(n_stronger, np.clip(n_stronger.round(), 0, users - 1), atol=1e-4))

    def _of_channels(self, channels: Channels) -> NDArray[np.float32]:
        aimed = aimed_beam(self._scenario, channels)
        cloud = aligned_cloud(aimed, channels.cloud)
        columns = self._summaries.columns(channels, aimed, cloud)
        if self._full:
            uplink = channels.uplink.reshape((*channels.batch_shape, -1), order="F")
            fields = vars(channels) | {"cloud": cloud, "uplink": uplink}
            for name, (_, unit) in self._raw.items():
                values = fields[name] * (1 / unit)
                columns += [values.real, values.imag] if name in _COMPLEX else [values]
        # Padded, because a stride of a power of two makes the final transposition several times slower.
        n_slots = math.prod(channels.batch_shape)
        table = np.empty((self._edges[-1], n_slots + 16), np.float32)[:, :n_slots]
        observation = table.reshape(-1, *channels.batch_shape[::-1]).T
        start = 0
        for column in columns:
            observation[..., start : start + column.shape[-1]] = column
            start += column.shape[-1]
        return np.ascontiguousarray(observation)

    def _with_queues(self, observation: NDArray[np.float32], state: QueueState) -> NDArray[np.float32]:
        assert self._queue is not None
        backlog = state.backlog_mbit * (2 / self._queue.buffer_mbit)
        energy = state.energy_j[..., None] * (2 / self._queue.battery_j)
        # A buffer holds many slots' worth, but this slot's decision turns on the first of them.
        ready = 2 * np.minimum(state.backlog_mbit / self._slot_mbit, 1) - 1
        return np.concatenate([observation, backlog, state.bursting, ready, energy], -1, dtype=np.float32)

    def read(self, observation: ArrayLike) -> Channels:
        """The slots that full observations show, to float32 precision."""
        scenario, values = self._scenario, np.asarray(observation, float)
        if not self._full:
            raise InputError("observation: a summary does not hold the channels; expected observation='full'")
        if values.shape[-1:] != self.space.shape or not np.isfinite(values).all():
            raise InputError(f"observation: expected {self.space.shape[0]} finite values, got shape {values.shape}")
        parts = np.split(values, self._edges, -1)[1:-1]
        fields = {name: part * unit for part, (name, (_, unit)) in zip(parts, self._raw.items(), strict=True)}
        for name in _COMPLEX:
            real, imaginary = np.split(fields[name], 2, -1)
            fields[name] = real + 1j * imaginary
        fields["uplink"] = fields["uplink"].reshape(*values.shape[:-1], scenario.n_antennas, scenario.n_users).mT
        channels = Channels(**fields)
        return channels if self._queue is None else self.read_queues(values).limit(scenario, channels)

    def read_queues(self, observation: ArrayLike) -> QueueState:
        assert self._queue is not None
        users, values = self._scenario.n_users, np.asarray(observation, float)[..., self._edges[-1] :]
        backlog_mbit = values[..., :users] / 2 * self._queue.buffer_mbit
        return QueueState(backlog_mbit, values[..., users : 2 * users], values[..., -1] / 2 * self._queue.battery_j)
