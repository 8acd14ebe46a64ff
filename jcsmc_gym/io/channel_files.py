"""Users' channels in .npz, .npy and .mat files, in the forms that people save them in."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import model_validator

from jcsmc_gym.config.fields import Flag
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.errors import InputError, option
from jcsmc_gym.io import channel_axes
from jcsmc_gym.io.arrays import Arrays, open_variables
from jcsmc_gym.io.channel_gains import Gains
from jcsmc_gym.io.channel_names import Source, VariableFinder
from jcsmc_gym.io.dataset_files import dataset_geometry, dataset_scenario
from jcsmc_gym.io.variables import Variables, count_cell_axes, text_of
from jcsmc_gym.physics.algebra import Complex

_CLOUD_SEED = 2205_08272  # not a small number, from which the uplink itself may have been drawn


class ReadOptions(Settings):
    """How to read a channel file. docs/files.md has each option."""

    layout: str | None = None
    noise_normalised: Flag = False
    path_loss: Flag = False
    uplink_name: str | None = None
    cloud_name: str | None = None
    draw_cloud: Flag = False

    @model_validator(mode="after")
    def _check_reading(self) -> Self:
        if self.layout and not channel_axes.parse_layout(self.layout):
            raise ValueError(
                "layout: expected the axes of uplink, from T (slots), K (users), N (antennas) and C (real and "
                f"imaginary parts), as in {option('layout', 'NKT')}, got {self.layout!r}"
            )
        if self.noise_normalised and self.path_loss:
            raise ValueError(
                f"expected only one of {option('path_loss')}, for unit-variance fading, and "
                f"{option('noise_normalised')}, for channels divided by the noise amplitude"
            )
        if self.draw_cloud and self.cloud_name:
            raise ValueError(f"expected only one of {option('cloud_name', self.cloud_name)} and {option('draw_cloud')}")
        return self


def stored_scenario(path: str | PathLike[str]) -> Scenario | None:
    """The scenario that a dataset was made with; None for other channel files."""
    with open_variables(Path(path).expanduser()) as variables:
        return dataset_scenario(variables)


def read_channels(scenario: Scenario, variables: Variables, options: ReadOptions) -> tuple[Arrays, list[str]]:
    """The arguments of `Channels.from_arrays`, with slots first, and what to warn of."""
    made_with = dataset_scenario(variables)
    notes: list[str] = []
    links, slots_first = _read_links(scenario, variables, options, notes)
    n_slots = len(links["uplink"])
    geometry = dataset_geometry(variables, n_slots, slots_first) if made_with else {}
    if geometry and made_with != scenario:
        notes.append(
            f"its own {', '.join(geometry)} are used, not the scenario's. For those, save only uplink and cloud."
        )
    if made_with and scenario.csi_delay_slots:
        notes.append("a dataset's slots are unrelated, so late estimates say nothing. Set csi_delay_slots to 0.")

    distance_m = geometry.get("user_distance_m", np.array(scenario.user_distance_m))
    if distance_m.shape[-1] not in (1, scenario.n_users) or not (distance_m > 0).all():
        raise InputError("user_distance_m: expected a positive distance for each user; save it so, or leave it out")
    gains = Gains(scenario, distance_m)
    scaling = "path_loss" if options.path_loss else "noise_normalised" if options.noise_normalised else ""
    notes += gains.notes(links, scaling)
    if options.path_loss and scenario.user_distance_range_m and "user_distance_m" not in geometry:
        notes.append(
            f"the path loss is that of {distance_m[0]:g} m, since a file's users keep their places. "
            "To choose the distances, set user_distance_range_m to none and set user_distance_m."
        )
    links = {link: values * gains.factor(link, scaling) for link, values in links.items()}
    for link, values in links.items():
        if abs(values).max() > 1e9:
            raise InputError(
                f"{link}: expected values of at most 1e9; save amplitude gains, with the path loss applied"
            )
    if options.draw_cloud:
        links["cloud"] = gains.path["cloud"] * _rayleigh(n_slots, scenario.n_antennas)
    return links | geometry, notes


def _read_links(
    scenario: Scenario, variables: Variables, options: ReadOptions, notes: list[str]
) -> tuple[Arrays, bool]:
    """The unscaled uplink and, unless it is drawn, cloud channel; and whether the file has its slots first."""
    finder = VariableFinder(variables, scenario.n_antennas, notes)
    given, given_cloud = channel_axes.parse_layout(options.layout or "") or ("", "")
    stored, stored_cloud = channel_axes.parse_layout(text_of(variables.get("layout"))) or ("", "")

    sizes = channel_axes.uplink_sizes(scenario)
    source = finder.find("uplink", options.uplink_name, lambda shape: bool(channel_axes.layouts_of(shape, sizes)))
    uplink = _saved(source)
    axes = channel_axes.uplink_layout(scenario, uplink, given, stored)
    links = {"uplink": uplink.arranged(axes, "TKN")}
    notes += _only_real(uplink, links["uplink"], uplink.layouts(sizes))
    n_slots = len(links["uplink"])

    if options.draw_cloud:
        if own := [each.name for each in finder.by_default("cloud", source.stem) if each.shape is not None]:
            notes.append(f"its own {own[0]} is not used. To use it, leave out {option('draw_cloud')}.")
        return links, axes.startswith("T")

    sizes = channel_axes.cloud_sizes(scenario, n_slots)
    source = finder.find(
        "cloud", options.cloud_name, lambda shape: bool(channel_axes.layouts_of(shape, sizes)), source.stem
    )
    cloud = _without_copies(_saved(source), sizes)
    cloud_axes = channel_axes.cloud_layout(
        scenario, cloud, given_cloud or ("" if given else stored_cloud), uplink, axes, n_slots
    )
    links["cloud"] = np.broadcast_to(cloud.arranged(cloud_axes, "TN"), (n_slots, scenario.n_antennas))
    notes += _only_real(cloud, links["cloud"], [f"{axes},{each}" for each in cloud.layouts(sizes)])
    return links, axes.startswith("T")


def _saved(source: Source) -> channel_axes.SavedArray:
    values = source.read()
    if not np.isfinite(values).all():
        raise InputError(f"{source.name}: expected finite values, got NaN or infinity; save it without those slots")
    return channel_axes.SavedArray(source.name, values, count_cell_axes(source.variable))


def _without_copies(cloud: channel_axes.SavedArray, sizes: dict[str, int]) -> channel_axes.SavedArray:
    """A struct array by user may repeat the cloud channel for every user."""
    if cloud.n_cell_axes and not cloud.layouts(sizes) and (cloud.values == cloud.values[..., :1]).all():
        return replace(cloud, values=cloud.values[..., 0], n_cell_axes=cloud.n_cell_axes - 1)
    return cloud


def _only_real(saved: channel_axes.SavedArray, values: Complex, layouts: list[str]) -> list[str]:
    if values.imag.any() or not values.any():
        return []
    note = (
        f"{saved.name} is purely real, as magnitudes, powers or real parts alone would be. "
        f"Save complex amplitudes, or save the imaginary parts beside it as {saved.name}_im."
    )
    with_parts = [layout for layout in layouts if "C" in layout.rpartition(",")[2]]
    if with_parts:
        note += f" If an axis of length 2 holds the two parts, pass {option('layout', with_parts[0])}."
    return [note]


def _rayleigh(n_slots: int, n_antennas: int) -> Complex:
    """CN(0, 1), drawn slot by slot, so that a longer file starts with the same slots."""
    parts = np.random.default_rng(_CLOUD_SEED).standard_normal((n_slots, n_antennas, 2))
    return (parts[..., 0] + 1j * parts[..., 1]) / np.sqrt(2)
