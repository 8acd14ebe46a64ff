"""Users' channels in .npz and .mat files, in the shapes that people save them in."""

import json
import warnings
from itertools import permutations
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.config.fields import Flag
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.errors import InputError
from jcsmc_gym.files.arrays import Arrays, read_arrays
from jcsmc_gym.files.versions import check_version
from jcsmc_gym.system.channels import GEOMETRY, Channels
from jcsmc_gym.system.propagation import path_amplitude
from jcsmc_gym.system.scenario import Scenario

_SUSPECT_DB = 45  # shadowing and other distances stay well inside this; a missing path loss does not
# T is slots, K users and N antennas. Slots come first or last; an axis of length 1 may be missing.
_LAYOUTS = [
    layout for size in (3, 2, 1) for axes in permutations("TKN", size) if (layout := "".join(axes))[1:-1] != "T"
]


class ReadOptions(Settings):
    """How to read a channel file. docs/files.md has each option."""

    layout: str | None = None
    noise_normalised: Flag = False
    path_loss: Flag = False
    uplink_name: str | None = None
    cloud_name: str | None = None
    draw_cloud: Flag = False


def load_channels(scenario: Scenario, path: str | PathLike[str], options: ReadOptions) -> Channels:
    layout, noise_normalised = options.layout, options.noise_normalised
    path = Path(path).expanduser()
    arrays, names = read_arrays(path, ("uplink", "cloud", "layout", "format_version", *GEOMETRY))
    try:
        channels = channels_from(scenario, arrays, names, layout, np.sqrt(scenario.noise_w) if noise_normalised else 1)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if "format_version" in arrays:
        if stored := [name for name in GEOMETRY if name in arrays and stored_scenario(path) != scenario]:
            warnings.warn(f"{path}: its own {', '.join(stored)} are used, not the scenario's.", stacklevel=3)
        if scenario.csi_delay_slots:
            warnings.warn(f"{path}: a dataset's slots are unrelated, so late estimates say nothing.", stacklevel=3)
    for name, distance_m in (("uplink", np.mean(scenario.user_distance_m)), ("cloud", scenario.cloud_distance_m)):
        power = np.mean(abs(getattr(channels, name)) ** 2)
        excess_db = 10 * np.log10(power / path_amplitude(distance_m) ** 2) if power else 0
        if excess_db > _SUSPECT_DB or (noise_normalised and excess_db < -_SUSPECT_DB):
            hint = "looks noise-normalised, or lacks path loss; see" if excess_db > 0 else "may not need"
            found = f"{path}: {name} is {excess_db:+.0f} dB from the scenario's path gain"
            warnings.warn(f"{found}. It {hint} the noise_normalised option.", stacklevel=3)
            break
    return channels


def stored_scenario(path: str | PathLike[str]) -> Scenario | None:
    """The scenario that a dataset was made with; None for other channel files."""
    arrays = read_arrays(Path(path).expanduser(), ("scenario", "format_version"))[0]
    if len(arrays) < 2:
        return None
    try:
        check_version("dataset", text_of(arrays["format_version"]))
        return Scenario(**json.loads(text_of(arrays["scenario"])))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: {error}") from None


def channels_from(scenario: Scenario, arrays: Arrays, names: list[str], layout: str | None, scale: float) -> Channels:
    if "format_version" in arrays:
        check_version("dataset", text_of(arrays["format_version"]))
    for name in ("uplink", "cloud"):
        if name not in arrays:
            raise InputError(f"expected a variable named {name}; the file has: {', '.join(names[:20]) or 'none'}")
        if arrays[name].dtype.kind not in "iufc" or not arrays[name].size:
            raise InputError(f"{name}: expected an array of numbers")
    layout = layout or (text_of(arrays["layout"]) if "layout" in arrays else None)
    uplink, slots_first = _arrange(scenario, arrays["uplink"], arrays["cloud"].size, layout)
    geometry = {
        name: per_slot(name, arrays[name], len(uplink), slots_first)
        for name in GEOMETRY
        if name in arrays and "format_version" in arrays  # other files may use these names for anything
    }
    cloud = per_slot("cloud", arrays["cloud"], len(uplink), slots_first)
    return Channels.from_arrays(scenario, uplink * scale, cloud * scale, **geometry)


def per_slot(name: str, values: NDArray[Any], n_slots: int, slots_first: bool) -> NDArray[Any]:
    """One vector a slot as (slots, size). Where both axes have the same length, slots are where the uplink's are."""
    values = values.squeeze()
    if values.ndim < 2 and values.size % n_slots == 0 and (n_slots == 1 or values.size == n_slots):
        return values.reshape(n_slots, -1)
    if values.ndim != 2 or n_slots not in values.shape:
        raise InputError(f"{name}: expected one vector for each of the {n_slots} slots, got shape {values.shape}")
    return values if values.shape[0] == n_slots and (slots_first or values.shape[1] != n_slots) else values.T


def text_of(values: NDArray[Any]) -> str:
    """A stored string or number. MATLAB's version 7.3 keeps characters as uint16."""
    return "".join(map(chr if values.dtype == np.uint16 else str, values.ravel()[:100_000].tolist()))


def _arrange(
    scenario: Scenario, uplink: NDArray[Any], cloud_size: int, layout: str | None
) -> tuple[NDArray[Any], bool]:
    """The uplink as (slots, users, antennas), and whether its slots came first."""
    if layout is not None and str(layout).upper() not in _LAYOUTS:
        raise InputError(f"layout: expected the axes of uplink, such as NKT, TKN or NK, got {layout!r}")
    sizes = {
        "T": uplink.size / (scenario.n_users * scenario.n_antennas),
        "K": scenario.n_users,
        "N": scenario.n_antennas,
    }
    # Axes of length 1 say nothing, and MATLAB drops or adds them freely.
    shape = uplink.squeeze().shape
    options = [
        "".join(axis for axis in each if sizes[axis] != 1) for each in ([layout.upper()] if layout else _LAYOUTS)
    ]
    fitting = list(dict.fromkeys(axes for axes in options if tuple(sizes[axis] for axis in axes) == shape))
    fitting = [axes for axes in fitting if all(sizes[axis] == 1 for axis in "TKN" if axis not in axes)]
    if not fitting:
        expected = f"{scenario.n_users} users (K) and {scenario.n_antennas} antennas (N)"
        raise InputError(f"uplink: shape {uplink.shape} does not fit {expected}" + f" as {layout}" * bool(layout))
    if len(fitting) > 1:
        raise InputError(
            f"uplink: shape {uplink.shape} could be {' or '.join(fitting)}; say which with the layout option"
        )
    if cloud_size != sizes["T"] * scenario.n_antennas:
        raise InputError(
            f"cloud: expected {scenario.n_antennas} values for each of {sizes['T']:g} slots, got {cloud_size}"
        )
    axes = fitting[0]
    ordered = uplink.squeeze().transpose([axes.index(axis) for axis in "TKN" if axis in axes])
    return ordered.reshape(-1, scenario.n_users, scenario.n_antennas), axes.startswith("T")
