"""Users' channels in .npz, .npy and .mat files, in the forms that people save them in."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from jcsmc_gym.config.fields import Flag
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.errors import InputError, option
from jcsmc_gym.io import channel_axes
from jcsmc_gym.io.arrays import Arrays, open_variables
from jcsmc_gym.io.channel_axes import Layouts, SavedArray
from jcsmc_gym.io.channel_gains import Gains, Scaling
from jcsmc_gym.io.channel_names import LinkVariable, VariableFinder
from jcsmc_gym.io.dataset_files import dataset_geometry, dataset_scenario
from jcsmc_gym.io.variables import Variables, count_cell_axes, text_of
from jcsmc_gym.physics.algebra import Complex, Real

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
        if self.layout and channel_axes.parse_layout(self.layout) is None:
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


class FileContents(NamedTuple):
    """What has been read from a channel file."""

    arrays: Arrays  # the arguments of `Channels.from_arrays`, with slots on the first axis
    notes: list[str]  # what to warn of


class _SavedLinks(NamedTuple):
    links: Arrays  # the uplink and, unless it is to be drawn, the cloud channel, in the file's own scale
    slots_first: bool  # whether the file has the slots on the uplink's first axis


def stored_scenario(path: str | PathLike[str]) -> Scenario | None:
    """The scenario that a dataset was made with, or None for any other channel file."""
    with open_variables(Path(path).expanduser()) as variables:
        return dataset_scenario(variables)


def read_channels(scenario: Scenario, variables: Variables, options: ReadOptions) -> FileContents:
    """Find the channels among a file's variables, arrange their axes and scale them. A dataset also gives geometry."""
    made_with = dataset_scenario(variables)
    notes: list[str] = []
    saved = _read_links(scenario, variables, options, notes)
    n_slots = len(saved.links["uplink"])

    geometry = {}
    if made_with is not None:
        geometry = dataset_geometry(variables, n_slots, saved.slots_first)
        if geometry and made_with != scenario:
            notes.append(
                f"its own {', '.join(geometry)} are used, not the scenario's. For those, save only uplink and cloud."
            )
        if scenario.csi_delay_slots:
            notes.append("a dataset's slots are unrelated, so late estimates say nothing. Set csi_delay_slots to 0.")

    distance_m = _user_distance_m(scenario, geometry)
    gains = Gains(scenario, distance_m)
    scaling = _scaling_of(options)
    notes += gains.notes(saved.links, scaling)
    if options.path_loss and scenario.user_distance_range_m and "user_distance_m" not in geometry:
        notes.append(
            f"the path loss is that of {distance_m[0]:g} m, since a file's users keep their places. "
            "To choose the distances, set user_distance_range_m to none and set user_distance_m."
        )

    links = _scaled(saved.links, gains, scaling)
    if options.draw_cloud:
        links["cloud"] = gains.path_amplitude["cloud"] * _rayleigh(n_slots, scenario.n_antennas)
    return FileContents(links | geometry, notes)


def _user_distance_m(scenario: Scenario, geometry: Arrays) -> Real:
    """The users' distances: a dataset's own, or else the scenario's."""
    distance_m = geometry.get("user_distance_m", np.array(scenario.user_distance_m))
    if distance_m.shape[-1] not in (1, scenario.n_users) or not (distance_m > 0).all():
        raise InputError("user_distance_m: expected a positive distance for each user; save it so, or leave it out")
    return distance_m


def _scaling_of(options: ReadOptions) -> Scaling:
    if options.path_loss:
        return Scaling.PATH_LOSS
    if options.noise_normalised:
        return Scaling.NOISE_NORMALISED
    return Scaling.NONE


def _scaled(saved_links: Arrays, gains: Gains, scaling: Scaling) -> Arrays:
    """The links as amplitude gains that include the path loss."""
    links = {link: values * gains.factor(link, scaling) for link, values in saved_links.items()}
    for link, values in links.items():
        if abs(values).max() > 1e9:
            raise InputError(
                f"{link}: expected values of at most 1e9; save amplitude gains, with the path loss applied"
            )
    return links


def _read_links(scenario: Scenario, variables: Variables, options: ReadOptions, notes: list[str]) -> _SavedLinks:
    """Find the links and put their slots first. What to warn of is added to `notes`."""
    finder = VariableFinder(variables, scenario.n_antennas, notes)
    given = _layouts_in(options.layout or "")
    stored = _layouts_in(text_of(variables.get("layout")))

    uplink_sizes = channel_axes.uplink_sizes(scenario)
    uplink_variable = finder.find("uplink", options.uplink_name, uplink_sizes)
    saved_uplink = _read(uplink_variable)
    uplink_axes = channel_axes.uplink_layout(scenario, saved_uplink, given.uplink, stored.uplink)
    uplink = saved_uplink.arranged(uplink_axes, "TKN")
    if _is_purely_real(uplink):
        notes.append(_purely_real_note(saved_uplink, uplink_sizes))
    slots_first = uplink_axes.startswith("T")

    if options.draw_cloud:
        own_clouds = finder.by_default_name("cloud", uplink_variable.stem)
        readable = [variable for variable in own_clouds if variable.shape is not None]
        if readable:
            notes.append(f"its own {readable[0].name} is not used. To use it, leave out {option('draw_cloud')}.")
        return _SavedLinks({"uplink": uplink}, slots_first)

    stated_cloud_axes = given.cloud
    if not given.uplink and not given.cloud:  # any layout of the user's replaces both of the file's
        stated_cloud_axes = stored.cloud

    n_slots = len(uplink)
    cloud_sizes = channel_axes.cloud_sizes(scenario, n_slots)
    cloud_variable = finder.find("cloud", options.cloud_name, cloud_sizes, uplink_variable.stem)
    saved_cloud = _without_copies(_read(cloud_variable), cloud_sizes)
    cloud_axes = channel_axes.cloud_layout(saved_cloud, cloud_sizes, stated_cloud_axes, saved_uplink, uplink_axes)
    cloud = np.broadcast_to(saved_cloud.arranged(cloud_axes, "TN"), (n_slots, scenario.n_antennas))
    if _is_purely_real(cloud):
        notes.append(_purely_real_note(saved_cloud, cloud_sizes, layout_prefix=f"{uplink_axes},"))
    return _SavedLinks({"uplink": uplink, "cloud": cloud}, slots_first)


def _layouts_in(text: str) -> Layouts:
    """The layouts that a text states. Other text states none, since a file may use the name `layout` for anything."""
    layouts = channel_axes.parse_layout(text)
    if layouts is None:
        return Layouts()
    return layouts


def _read(link: LinkVariable) -> SavedArray:
    values = link.read()
    if not np.isfinite(values).all():
        raise InputError(f"{link.name}: expected finite values, got NaN or infinity; save it without those slots")
    return SavedArray(link.name, values, count_cell_axes(link.variable))


def _without_copies(cloud: SavedArray, sizes: dict[str, int]) -> SavedArray:
    """The cloud channel once, where a struct array with a struct for each user repeats it in all of them."""
    if not cloud.n_cell_axes or cloud.layouts(sizes):
        return cloud
    all_cells_are_equal = (cloud.values == cloud.values[..., :1]).all()
    if not all_cells_are_equal:
        return cloud
    return replace(cloud, values=cloud.values[..., 0], n_cell_axes=cloud.n_cell_axes - 1)


def _is_purely_real(values: Complex) -> bool:
    """Whether the values have real parts but no imaginary ones. Values that are all zero get another warning."""
    return bool(values.any() and not values.imag.any())


def _purely_real_note(saved: SavedArray, sizes: dict[str, int], layout_prefix: str = "") -> str:
    note = (
        f"{saved.name} is purely real, as magnitudes, powers or real parts alone would be. "
        f"Save complex amplitudes, or save the imaginary parts beside it as {saved.name}_im."
    )
    with_parts = [layout for layout in saved.layouts(sizes) if "C" in layout]
    if with_parts:
        note += f" If an axis of length 2 holds the two parts, pass {option('layout', layout_prefix + with_parts[0])}."
    return note


def _rayleigh(n_slots: int, n_antennas: int) -> Complex:
    """Fading from CN(0, 1). It is drawn slot by slot, so that a longer file starts with the same slots."""
    rng = np.random.default_rng(_CLOUD_SEED)
    parts = rng.standard_normal((n_slots, n_antennas, 2))
    return (parts[..., 0] + 1j * parts[..., 1]) / np.sqrt(2)
