"""The state of one slot, or of a batch of slots."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym.errors import InputError
from jcsmc_gym.files.arrays import open_variables
from jcsmc_gym.files.channel_files import ReadOptions, read_channels
from jcsmc_gym.system.algebra import Complex, Real
from jcsmc_gym.system.propagation import echo_amplitude
from jcsmc_gym.system.receiver import Receiver, build_receiver
from jcsmc_gym.system.scenario import Scenario

GEOMETRY = ("angles_deg", "echo_gain", "weights", "user_distance_m")
_RANKS = {**dict.fromkeys(GEOMETRY, 1), "demand_mbps": 1, "budget_w": 0}  # the axes of one slot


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
    _memo: list[tuple[Scenario, Receiver]] = field(default_factory=list, init=False, repr=False)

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
        from jcsmc_gym.dynamics.fading import draw_slots

        return draw_slots(Scenario.load(scenario), n_slots, seed)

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
        picked = object.__new__(Channels)  # a frozen __init__ would be a tenth of an env step
        values = vars(picked)
        values.update(vars(self), uplink=self.uplink[index], cloud=self.cloud[index])
        for name in self._varying:
            values[name] = values[name][index]
        values["_memo"] = [(scenario, receiver.take(index)) for scenario, receiver in self._memo]
        values.pop("_varying", None)
        return picked

    @cached_property
    def _varying(self) -> list[str]:
        """The optional fields that have batch axes; the others are shared by the whole batch."""
        return [name for name, rank in _RANKS.items() if np.ndim(getattr(self, name)) > rank]


def receiver_of(scenario: Scenario, channels: Channels) -> Receiver:
    """The slots' receiver. It is kept, so that work done for a block of slots serves each one."""
    for owner, receiver in channels._memo:
        if owner is scenario:
            return receiver
    check_fit(scenario, channels)
    receiver = build_receiver(scenario, channels)
    channels._memo[:] = [(scenario, receiver)]
    return receiver


def limited(channels: Channels, demand_mbps: Real | None, budget_w: Real | None) -> Channels:
    """The same slots under the limits of queues and an energy store, with their receiver kept."""
    result = object.__new__(Channels)
    vars(result).update(vars(channels), demand_mbps=demand_mbps, budget_w=budget_w)
    vars(result).pop("_varying", None)
    return result


def stack(slots: Sequence[Channels]) -> Channels:
    """Single slots as a batch."""
    names = [name for name in ("uplink", "cloud", *_RANKS) if getattr(slots[0], name) is not None]
    return Channels(**{name: np.array([getattr(slot, name) for slot in slots]) for name in names})


def check_fit(scenario: Scenario, channels: Channels) -> None:
    if not isinstance(channels, Channels):
        raise InputError(f"channels: expected Channels, got {type(channels).__name__}")
    found = (*channels.uplink.shape[-2:], channels.angles_deg.shape[-1] - 1)
    expected = (scenario.n_users, scenario.n_antennas, scenario.n_clutter)
    if found != expected:
        raise InputError(f"channels: (users, antennas, clutter) is {found}, but the scenario has {expected}")


def fixed_geometry(scenario: Scenario) -> dict[str, Any]:
    """The geometry fields of `Channels` as the scenario fixes them."""
    distances_m = [scenario.target_distance_m, *np.broadcast_to(scenario.clutter_distance_m, scenario.n_clutter)]
    return {
        "angles_deg": np.array([scenario.target_angle_deg, *scenario.clutter_angles_deg]),
        "echo_gain": echo_amplitude(distances_m).astype(complex),
        "weights": np.full(scenario.n_users, scenario.weights),
        "user_distance_m": np.full(scenario.n_users, scenario.user_distance_m),
    }


def _checked(
    name: str, values: ArrayLike, kind: type, core: tuple[int, ...], batches: list[tuple[int, ...]] | None = None
) -> Any:
    try:
        array: Any = np.asarray(values).astype(kind, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected an array of {'real ' if kind is float else ''}numbers") from None
    batch = array.shape[: -len(core)]
    if array.shape[-len(core) :] != core or (batches is not None and batch not in batches):
        expected = (*batches[0], *core) if batches else f"(..., {core[0]} users, {core[1]} antennas)"
        raise InputError(f"{name}: expected shape {expected}, got {array.shape}")
    if not (np.abs(array) <= 1e9).all():
        raise InputError(f"{name}: expected finite values of at most 1e9, got NaN, infinity or more")
    array.flags.writeable = False
    return array
