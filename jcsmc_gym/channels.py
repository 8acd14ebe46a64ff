"""Slots as users hold them, and the way to and from what the kernels work on."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym import limits
from jcsmc_gym.config.scenario import Scenario, check_batch
from jcsmc_gym.dynamics.fading import Fading
from jcsmc_gym.errors import InputError, as_numbers
from jcsmc_gym.io.arrays import open_variables
from jcsmc_gym.io.channel_files import ReadOptions, read_channels
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.geometry import GEOMETRY, fixed_geometry, lay_out
from jcsmc_gym.physics.receiver import Receivers
from jcsmc_gym.physics.state import SlotArrays, SlotBatch

# The axes of one slot. A field with no more is shared by the whole batch.
_RANKS = {"uplink": 2, "cloud": 1, **dict.fromkeys(GEOMETRY, 1), "demand_mbps": 1, "budget_w": 0}
_RANKS |= {"bursting": 1, "energy_j": 0}
_COMPLEX = ("uplink", "cloud", "echo_gain")
_LARGEST = 1e9  # of any amplitude or distance, so that no product of a few overflows


@dataclass(frozen=True, eq=False)
class Channels:
    """Channels, echo geometry and weights. Amplitudes include path loss. Index it to pick slots."""

    uplink: Complex  # (..., n_users, n_antennas)
    cloud: Complex  # (..., n_antennas); the cloud hears cloudᴴ·beam
    angles_deg: Real  # (..., 1 + n_clutter), the target first
    echo_gain: Complex  # (..., 1 + n_clutter), round-trip amplitude times reflection factor
    weights: Real  # (..., n_users)
    user_distance_m: Real  # (..., n_users); breaks ties in the decoding order
    demand_mbps: Real | None = None  # (..., n_users), the most that each queue can send
    budget_w: Real | None = None  # (...), where an energy store holds less than `bs_power_dbm`
    # What a policy may know of the queues besides. These two do not change the slot's outcome.
    bursting: Real | None = None  # (..., n_users), 1 for a user who is in a burst of arrivals
    energy_j: Real | None = None  # (...), in the battery

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            if not (values is None or isinstance(values, np.ndarray | float)):
                vars(self)[name] = as_numbers(name, values, complex if name in _COMPLEX else float)

    @classmethod
    def from_arrays(
        cls,
        scenario: Scenario,
        uplink: ArrayLike,
        cloud: ArrayLike,
        *,
        angles_deg: ArrayLike | None = None,
        echo_gain: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        user_distance_m: ArrayLike | None = None,
    ) -> Self:
        """Checked, read-only copies of the arrays. What is left out comes from the scenario."""
        scenario = Scenario.load(scenario)
        users, antennas, echoes = scenario.n_users, scenario.n_antennas, scenario.n_clutter + 1
        uplink = _checked("uplink", uplink, complex, (users, antennas))
        batch = uplink.shape[:-2]
        cloud = _checked("cloud", cloud, complex, (antennas,), [batch])
        geometry = fixed_geometry(scenario)
        for name, values, kind, size, low, high in (
            ("angles_deg", angles_deg, float, echoes, -90, 90),
            ("echo_gain", echo_gain, complex, echoes, None, None),
            ("weights", weights, float, users, 0, 1e6),
            ("user_distance_m", user_distance_m, float, users, 0.1, 1e9),
        ):
            if values is not None:
                geometry[name] = array = _checked(name, values, kind, (size,), [batch, ()])
                if low is not None and not ((low <= array) & (array <= high)).all():
                    raise InputError(f"{name}: expected values from {low:g} to {high:g}")
        return cls(uplink, cloud, **geometry)

    @classmethod
    def draw(cls, scenario: Scenario, n_slots: int | None = None, *, seed: int = 0) -> "Channels":
        """One random slot, or a batch of independent ones, each with its own random geometry."""
        scenario = Scenario.load(scenario)
        n_drawn = 1 if n_slots is None else limits.check_count("n_slots", n_slots, limits.SLOTS)
        check_batch(scenario, n_drawn, "n_slots")
        fading = Fading(scenario, n_drawn, np.random.default_rng(limits.check_seed(seed)))
        links = _frozen(fading.take(1).links)
        drawn = cls(links[:, :-1], links[:, -1], **fading.placement.fields)
        return drawn[0] if n_slots is None else drawn

    @classmethod
    def load(
        cls,
        scenario: Scenario,
        path: str | PathLike[str],
        *,
        layout: str | None = None,
        noise_normalised: bool = False,
        path_loss: bool = False,
        uplink_name: str | None = None,
        cloud_name: str | None = None,
        draw_cloud: bool = False,
    ) -> "Channels":
        """The slots in a .npz, .npy or .mat file, on one leading axis. docs/files.md has the forms that are read.

        `layout` names the axes of the uplink, such as "NKT" (antennas, users, slots), where sizes cannot.
        `noise_normalised` is for channels divided by the noise amplitude, and `path_loss` for unit-variance fading.
        `uplink_name` and `cloud_name` pick variables, and `draw_cloud` draws the cloud channel from a fixed seed.
        """
        scenario = Scenario.load(scenario)
        options = ReadOptions(
            layout=layout,
            noise_normalised=noise_normalised,
            path_loss=path_loss,
            uplink_name=uplink_name,
            cloud_name=cloud_name,
            draw_cloud=draw_cloud,
        )
        with open_variables(Path(path).expanduser()) as variables:
            arrays, doubts = read_channels(scenario, variables, options)
            channels = cls.from_arrays(scenario, **arrays)
        for doubt in doubts:
            warnings.warn(f"{path}: {doubt}", stacklevel=2)
        return channels

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.cloud.shape[:-1]

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("a single slot has no length")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Channels":
        if self.cloud.ndim == 1:
            raise TypeError("a single slot cannot be indexed")
        own = {name: getattr(self, name) for name, rank in _RANKS.items() if np.ndim(getattr(self, name)) > rank}
        # An axis of length 1 stands for the whole batch.
        whole = {name: self.batch_shape + values.shape[values.ndim - _RANKS[name] :] for name, values in own.items()}
        own |= {name: np.broadcast_to(own[name], shape) for name, shape in whole.items() if own[name].shape != shape}
        batch_axes = np.index_exp[index]
        return replace(self, **{name: own[name][batch_axes + (slice(None),) * _RANKS[name]] for name in own})


def stack(slots: Sequence[Channels]) -> Channels:
    """Single slots as a batch."""
    names = [name for name in _RANKS if getattr(slots[0], name) is not None]
    return Channels(**{name: np.array([getattr(slot, name) for slot in slots]) for name in names})


def to_slot_arrays(scenario: Scenario, channels: Channels) -> SlotArrays:
    """Copies of the arrays, with all leading axes as one. They must have passed `check_channels`."""
    shape, n_users, n_antennas = channels.batch_shape, scenario.n_users, scenario.n_antennas
    links = np.empty((*shape, n_users + 1, n_antennas), complex)
    links[..., :-1, :], links[..., -1, :] = channels.uplink, channels.cloud

    def rows(name: str, one: tuple[int, ...], kind: type = float) -> Any:
        values = getattr(channels, name)
        if values is None:
            return None
        values = np.array(values, kind, order="C")
        if values.shape == one:
            return values[None]
        return np.broadcast_to(values, shape + one).reshape(math.prod(shape), *one).copy()

    echoes = scenario.n_clutter + 1
    angles_deg, echo_gain = rows("angles_deg", (echoes,)), rows("echo_gain", (echoes,), complex)
    geometry = lay_out(
        scenario, angles_deg, echo_gain, rows("weights", (n_users,)), rows("user_distance_m", (n_users,))
    )
    return SlotArrays(
        links.reshape(-1, n_users + 1, n_antennas), geometry, rows("demand_mbps", (n_users,)), rows("budget_w", ())
    )


def to_slot_batch(scenario: Scenario, channels: Channels, trusted: bool = False, queues: Any = None) -> SlotBatch:
    """The slots with their receivers worked out, ready for any kernel. `trusted` ones need no check."""
    if not trusted:
        check_channels(scenario, channels)
    slots = to_slot_arrays(scenario, channels)
    (batch,) = Receivers(scenario).batches(slots, [np.arange(len(slots.links))], channels.batch_shape)
    return batch if queues is None else batch._replace(queues=queues)


def to_channels(batch: SlotBatch) -> Channels:
    """Copies of a view's slots, with the state of their queues."""
    arrays, place, shape, queues = batch.arrays, batch.arrays.block.geometry, batch.shape, batch.queues

    def picked(values: Any, index: Any = arrays.indices) -> Any:
        return values[index % len(values)].reshape((*shape, *values.shape[1:]))

    links, in_order = picked(arrays.block.links), np.arange(len(arrays.indices))
    fields = {name: picked(getattr(place, name)) for name in GEOMETRY[1:]}
    fields["angles_deg"] = np.concatenate([picked(place.target_deg)[..., None], picked(place.clutter_deg)], -1)
    if shape:  # what the scenario fixes is given once for the batch
        fields |= {
            name: fixed for name, fixed in fixed_geometry(batch.scenario).items() if (fields[name] == fixed).all()
        }
    fields["demand_mbps"] = picked(arrays.demand_mbps, in_order) if batch.has_demand else None
    fields["budget_w"] = picked(arrays.budget_w, in_order)[()] if batch.has_budget else None
    if queues is not None:
        fields |= {"bursting": picked(queues.bursting, in_order), "energy_j": picked(queues.energy_j, in_order)[()]}
    return Channels(links[..., :-1, :], links[..., -1, :], **fields)


def check_channels(scenario: Scenario, channels: Channels) -> None:
    """Refuse shapes and values that the kernels cannot take. Arrays can be changed in place, so each use checks."""
    if not isinstance(channels, Channels):
        raise InputError(f"channels: expected Channels, got {type(channels).__name__}")
    users, antennas, echoes = scenario.n_users, scenario.n_antennas, scenario.n_clutter + 1
    shapes = np.shape(channels.uplink), np.shape(channels.angles_deg)
    found = (*shapes[0][-2:], *(size - 1 for size in shapes[1][-1:]))
    if found != (users, antennas, echoes - 1):
        raise InputError(
            f"channels: (users, antennas, clutter) is {found}, but the scenario has {users, antennas, echoes - 1}"
        )
    batch = shapes[0][:-2]
    # Estimation errors are relative to the path gain, which is infinite at a distance of 0.
    nearest_m = 0.099 if scenario.csi_error_variance else 0
    for name, one_slot, low, high in (
        ("uplink", (users, antennas), None, _LARGEST),
        ("cloud", (antennas,), None, _LARGEST),
        ("echo_gain", (echoes,), None, _LARGEST),
        ("angles_deg", (echoes,), -360, 360),
        ("weights", (users,), 0, _LARGEST),
        ("user_distance_m", (users,), nearest_m, 2 * _LARGEST),
        ("demand_mbps", (users,), 0, math.inf),
        ("budget_w", (), 0, 2 * _LARGEST**2),
    ):
        given = getattr(channels, name)
        if given is None and name in ("demand_mbps", "budget_w"):
            continue
        values = as_numbers(name, given, complex if low is None else float)
        if values.shape != batch + one_slot and (name == "cloud" or not _repeats_to(values.shape, batch + one_slot)):
            raise InputError(f"{name}: expected shape {batch + one_slot}, got {values.shape}")
        if low is None and not (abs(values) <= high).all():
            raise InputError(f"{name}: expected finite values of at most {high:g}, got NaN, infinity or more")
        if low is not None and not (valid := (low <= values) & (values <= high)).all():
            raise InputError(f"{name}: expected values from {low:g} to {high:g}, got {values[~valid].flat[0]:g}")


def _repeats_to(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return len(shape) <= len(whole) and all(
        size in (1, full) for size, full in zip(shape[::-1], whole[::-1], strict=False)
    )


def _checked(
    name: str, values: ArrayLike, kind: type, core: tuple[int, ...], batches: list[tuple[int, ...]] | None = None
) -> Any:
    array = as_numbers(name, values, kind).copy()
    batch = array.shape[: -len(core)]
    if array.shape[-len(core) :] != core or (batches is not None and batch not in batches):
        expected = (*batches[0], *core) if batches else f"(..., {core[0]} users, {core[1]} antennas)"
        raise InputError(f"{name}: expected shape {expected}, got {array.shape}")
    if not (np.abs(array) <= _LARGEST).all():
        raise InputError(f"{name}: expected finite values of at most 1e9, got NaN, infinity or more")
    return _frozen(array)


def _frozen(array: Any) -> Any:
    array.flags.writeable = False
    return array
