"""Which axis of a saved channel is which.

A layout has a letter for each axis: T for slots, K for users, N for antennas and C for real and imaginary parts.
"""

import re
from dataclasses import dataclass
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import InputError, option
from jcsmc_gym.physics.algebra import Complex

_MEANINGS = {"T": "slot", "K": "user", "N": "antenna", "C": "real or imaginary part"}


class Layouts(NamedTuple):
    """The layouts that a user or a file states. One that is not stated is empty."""

    uplink: str = ""
    cloud: str = ""


@dataclass(frozen=True)
class SavedArray:
    """A link's values as the file has them, with no axis of length 1."""

    name: str
    values: NDArray[Any]
    n_cell_axes: int  # how many of the last axes count cells or structs

    def layouts(self, sizes: dict[str, int]) -> list[str]:
        """Every layout that fits the values, given the lengths of the axes."""
        return layouts_of(self.values.shape, sizes, np.isrealobj(self.values))

    def inner_axes(self, layout: str) -> str:
        """The axes of a layout that lie inside one cell. Without cells, these are all."""
        return layout[: len(layout) - self.n_cell_axes]

    def cell_axes(self, layout: str) -> str:
        """The axes of a layout that count the cells."""
        return layout[len(layout) - self.n_cell_axes :]

    def is_usual(self, layout: str) -> bool:
        """Whether people commonly save channels in this layout."""
        inner_axes = self.inner_axes(layout)
        cell_axes = self.cell_axes(layout)
        parts_come_last = "C" not in inner_axes[:-1] and "C" not in cell_axes[:-1]
        slots_are_in_the_middle = "T" in inner_axes.removesuffix("C")[1:-1]
        has_cell_for_each_antenna = "N" in cell_axes
        return parts_come_last and not slots_are_in_the_middle and not has_cell_for_each_antenna

    def describe(self, layouts: list[str]) -> str:
        """These layouts as alternatives in a message, with the meaning of their letters."""
        alternatives = " or ".join(self._describe_one(layout) for layout in layouts)
        legend = "T slots, K users, N antennas"
        if any("C" in layout for layout in layouts):
            legend += ", C real and imaginary parts"
        return f"{alternatives}, with {legend}"

    def _describe_one(self, layout: str) -> str:
        meanings = [_MEANINGS[axis] for axis in self.cell_axes(layout)]
        if not meanings:
            return layout
        return f"{layout} (a cell or struct for each {' and '.join(meanings)})"

    def arranged(self, layout: str, wanted_axes: str) -> Complex:
        """The complex values, read in this layout and put on the wanted axes. Those that it lacks have length 1."""
        values = self.values
        if "C" in layout:
            real, imaginary = np.moveaxis(values, layout.index("C"), 0).astype(float)
            values = real + 1j * imaginary
        saved_axes = layout.replace("C", "")
        axis_order = [saved_axes.index(axis) for axis in wanted_axes if axis in saved_axes]
        missing_axes = [place for place, axis in enumerate(wanted_axes) if axis not in saved_axes]
        in_order = np.asarray(values, complex).transpose(axis_order)
        return np.expand_dims(in_order, missing_axes)


def parse_layout(text: str) -> Layouts | None:
    """Read the uplink's layout and, after a comma, the cloud's, as in "NKT,TN". Any other text gives None."""
    match = re.fullmatch(r"([TKNC]*)(?:, ?([TNC]+))?", text.strip().upper())
    if not match:
        return None
    layouts = Layouts(*match.groups(default=""))
    for layout in layouts:
        repeats_an_axis = len(set(layout)) < len(layout)
        if repeats_an_axis:
            return None
    return layouts


def uplink_sizes(scenario: Scenario) -> dict[str, int]:
    """The lengths that the uplink's axes must have. It may have any number of slots."""
    return {"K": scenario.n_users, "N": scenario.n_antennas}


def cloud_sizes(scenario: Scenario, n_slots: int) -> dict[str, int]:
    """The lengths that the cloud channel's axes must have, beside an uplink with this many slots."""
    return {"T": n_slots, "K": 1, "N": scenario.n_antennas}


def layouts_of(shape: tuple[int, ...], sizes: dict[str, int], is_real: bool = True) -> list[str]:
    """Every layout that fits a shape. T may be missing, and has any length unless `sizes` gives one."""
    sizes = sizes | {"C": 2}
    letters = "TKN"
    if is_real:
        letters += "C"
    required_axes = {axis for axis in "KN" if sizes[axis] != 1}

    layouts = []
    for axes in permutations(letters, len(shape)):
        lengths = zip(axes, shape, strict=True)
        lengths_fit = all(axis not in sizes or sizes[axis] == length for axis, length in lengths)
        if lengths_fit and required_axes.issubset(axes):
            layouts.append("".join(axes))
    return layouts


def uplink_layout(scenario: Scenario, uplink: SavedArray, given: str, stored: str) -> str:
    """The one way to read the uplink. `given` is the user's layout and `stored` the file's. Both may be empty.

    Raises:
        InputError: If there are several ways, or none. The message says what to pass.
    """
    sizes = uplink_sizes(scenario)
    fitting = uplink.layouts(sizes)
    stated = given or stored
    if stated:
        meant = _meant_by(stated, fitting, sizes)
        if meant is not None:
            return meant

    usual = [layout for layout in fitting if uplink.is_usual(layout)]
    if len(usual) == 1 and not given:
        return usual[0]
    raise InputError(_why_uplink_is_unclear(scenario, uplink, given, fitting, usual))


def _why_uplink_is_unclear(
    scenario: Scenario, uplink: SavedArray, given: str, fitting: list[str], usual: list[str]
) -> str:
    found = f"{uplink.name}: shape {uplink.values.shape}"
    if uplink.n_cell_axes:
        found += " with its cells last"
    if usual and not given:
        return (
            f"{found} could be {uplink.describe(usual)}; "
            f"say which with the layout option, as with {option('layout', usual[0])}"
        )

    misfit = f"{found} does not fit {scenario.n_users} users (K) and {scenario.n_antennas} antennas (N)"
    if given:
        misfit += f" as {given}"
    resize = "set the scenario's n_users and n_antennas to the file's"
    if not fitting:
        return f"{misfit}; {resize}, and save it with at most one more axis, for the slots"
    suggested = usual or fitting
    return f"{misfit}. If it is {uplink.describe(suggested)}, pass {option('layout', suggested[0])}; or {resize}"


def cloud_layout(cloud: SavedArray, sizes: dict[str, int], stated: str, uplink: SavedArray, uplink_axes: str) -> str:
    """The one way to read the cloud channel. `stated` is its layout as the user or the file gives it, or is empty.

    Raises:
        InputError: If there are several ways, or none. The message says what to pass.
    """
    fitting = cloud.layouts(sizes)
    if not fitting:
        raise InputError(
            f"{cloud.name}: expected {sizes['N']} values for each of {sizes['T']} slots, or once for all, "
            f"got shape {cloud.values.shape}; save it so, name another with {option('cloud_name', 'NAME')} "
            f"or draw one with {option('draw_cloud')}"
        )

    if stated:
        meant = _meant_by(stated, fitting, sizes)
        if meant is not None:
            return meant
        suggested = fitting
    else:
        likely = _likely_cloud_layouts(cloud, fitting, uplink, uplink_axes)
        if len(likely) == 1:
            return likely[0]
        suggested = likely or fitting

    both_layouts = f"{uplink_axes},{suggested[0]}"
    raise InputError(
        f"{cloud.name}: shape {cloud.values.shape} could be {cloud.describe(suggested)}; "
        f"say which after a comma in the layout option, as with {option('layout', both_layouts)}"
    )


def _likely_cloud_layouts(cloud: SavedArray, fitting: list[str], uplink: SavedArray, uplink_axes: str) -> list[str]:
    """Narrow the fitting layouts down, by assuming that the cloud channel is saved in the same way as the uplink."""
    likely = [layout for layout in fitting if cloud.is_usual(layout) or _has_order_of(layout, uplink_axes)]

    uplink_has_parts = "C" in uplink_axes
    with_same_parts = [layout for layout in likely if ("C" in layout) == uplink_has_parts]
    if with_same_parts:
        likely = with_same_parts

    # An uplink with a cell for each slot does not show where the slots are in a matrix.
    if "T" in uplink.inner_axes(uplink_axes):
        with_same_order = [layout for layout in likely if _has_order_of(layout, uplink_axes)]
        if with_same_order:
            likely = with_same_order
    return likely


def _has_order_of(layout: str, other: str) -> bool:
    """Whether the other layout has all axes of this one, in the same order."""
    return layout == "".join(axis for axis in other if axis in layout)


def _meant_by(stated: str, fitting: list[str], sizes: dict[str, int]) -> str | None:
    """The fitting layout that a stated one means. It may name axes of length 1, and leave out a last C."""
    axes = "".join(axis for axis in stated if sizes.get(axis) != 1)
    axes_of_one_slot = axes.replace("T", "")
    for layout in (axes, axes_of_one_slot, f"{axes}C", f"{axes_of_one_slot}C"):
        if layout in fitting:
            return layout
    return None
