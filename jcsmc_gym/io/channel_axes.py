"""Which axis of a saved channel is which.

A layout has a letter for each axis: T for slots, K for users, N for antennas and C for real and imaginary parts.
"""

import re
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import InputError, option
from jcsmc_gym.physics.algebra import Complex

_MEANINGS = {"T": "slot", "K": "user", "N": "antenna", "C": "real or imaginary part"}


@dataclass(frozen=True)
class SavedArray:
    """A link's values as the file has them, with no axis of length 1."""

    name: str
    values: NDArray[Any]
    n_cell_axes: int  # the last ones

    def layouts(self, sizes: dict[str, int]) -> list[str]:
        return layouts_of(self.values.shape, sizes, np.isrealobj(self.values))

    def split(self, layout: str) -> tuple[str, str]:
        """The axes inside a cell, and those of the cells."""
        n_inside = len(layout) - self.n_cell_axes
        return layout[:n_inside], layout[n_inside:]

    def is_usual(self, layout: str) -> bool:
        """Slots come first or last, parts come last, and no one keeps a cell for each antenna."""
        inside, cells = self.split(layout)
        parts_last = "C" not in inside[:-1] + cells[:-1]
        return parts_last and "T" not in inside.removesuffix("C")[1:-1] and "N" not in cells

    def describe(self, layouts: list[str]) -> str:
        def described(layout: str) -> str:
            each = " and ".join(_MEANINGS[axis] for axis in self.split(layout)[1])
            return f"{layout} (a cell or struct for each {each})" if each else layout

        key = "T slots, K users, N antennas" + ", C real and imaginary parts" * ("C" in "".join(layouts))
        return f"{' or '.join(map(described, layouts))}, with {key}"

    def arranged(self, layout: str, order: str) -> Complex:
        """Complex values with the axes of `order`; those that the layout lacks have length 1."""
        values = self.values
        if "C" in layout:
            real, imaginary = np.moveaxis(values, layout.index("C"), 0).astype(float)
            values, layout = real + 1j * imaginary, layout.replace("C", "")
        values = np.asarray(values, complex).transpose([layout.index(axis) for axis in order if axis in layout])
        return np.expand_dims(values, [at for at, axis in enumerate(order) if axis not in layout])


def parse_layout(text: str) -> tuple[str, str] | None:
    """The uplink's axes and, after a comma, the cloud's. None if the text is no layout."""
    match = re.fullmatch(r"([TKNC]*)(?:, ?([TNC]+))?", text.strip().upper())
    if not match or any(len(set(axes)) < len(axes) for axes in match.groups("")):
        return None
    return match[1], match[2] or ""


def uplink_sizes(scenario: Scenario) -> dict[str, int]:
    return {"K": scenario.n_users, "N": scenario.n_antennas}


def cloud_sizes(scenario: Scenario, n_slots: int) -> dict[str, int]:
    return {"T": n_slots, "K": 1, "N": scenario.n_antennas}


def layouts_of(shape: tuple[int, ...], sizes: dict[str, int], is_real: bool = True) -> list[str]:
    """Every layout that fits a shape. T may be missing, and has any length unless `sizes` gives one."""
    sizes = sizes | {"C": 2}
    return [
        "".join(axes)
        for axes in permutations("TKNC" if is_real else "TKN", len(shape))
        if all(sizes.get(axis, length) == length for axis, length in zip(axes, shape, strict=True))
        and all(axis in axes or sizes[axis] == 1 for axis in "KN")
    ]


def uplink_layout(scenario: Scenario, uplink: SavedArray, given: str, stored: str) -> str:
    """The one way to read the uplink. `given` is the user's layout, and `stored` the file's own."""
    fitting = uplink.layouts(uplink_sizes(scenario))
    usual = [layout for layout in fitting if uplink.is_usual(layout)]
    if (given or stored) and (chosen := _matching(given or stored, fitting, uplink_sizes(scenario))) is not None:
        return chosen
    if len(usual) == 1 and not given:
        return usual[0]
    found = f"{uplink.name}: shape {uplink.values.shape}" + " with its cells last" * bool(uplink.n_cell_axes)
    if usual and not given:
        raise InputError(
            f"{found} could be {uplink.describe(usual)}; "
            f"say which with the layout option, as with {option('layout', usual[0])}"
        )
    found += f" does not fit {scenario.n_users} users (K) and {scenario.n_antennas} antennas (N)"
    found += f" as {given}" * bool(given)
    resize = "set the scenario's n_users and n_antennas to the file's"
    if not fitting:
        raise InputError(f"{found}; {resize}, and save it with at most one more axis, for the slots")
    others = usual or fitting
    raise InputError(f"{found}. If it is {uplink.describe(others)}, pass {option('layout', others[0])}; or {resize}")


def cloud_layout(
    scenario: Scenario, cloud: SavedArray, given: str, uplink: SavedArray, beside: str, n_slots: int
) -> str:
    """The one way to read the cloud channel. Where sizes allow several, it is saved as the uplink is: `beside`."""
    sizes = cloud_sizes(scenario, n_slots)
    fitting = cloud.layouts(sizes)
    if not fitting:
        raise InputError(
            f"{cloud.name}: expected {scenario.n_antennas} values for each of {n_slots} slots, or once for all, "
            f"got shape {cloud.values.shape}; save it so, name another with {option('cloud_name', 'NAME')} "
            f"or draw one with {option('draw_cloud')}"
        )
    if given:
        likely = [layout for layout in [_matching(given, fitting, sizes)] if layout is not None]
    else:
        likely = [each for each in fitting if cloud.is_usual(each) or _in_order(each, beside)]
        likely = [each for each in likely if ("C" in each) == ("C" in beside)] or likely
        if "T" in uplink.split(beside)[0]:  # slots in cells say nothing about a matrix
            likely = [each for each in likely if _in_order(each, beside)] or likely
    if len(likely) == 1:
        return likely[0]
    others = likely or fitting
    raise InputError(
        f"{cloud.name}: shape {cloud.values.shape} could be {cloud.describe(others)}; "
        f"say which after a comma in the layout option, as with {option('layout', f'{beside},{others[0]}')}"
    )


def _in_order(layout: str, other: str) -> bool:
    return layout == "".join(axis for axis in other if axis in layout)


def _matching(given: str, fitting: list[str], sizes: dict[str, int]) -> str | None:
    """The fitting layout that `given` means. It may name axes of length 1, and leave out a last C."""
    axes = "".join(axis for axis in given if sizes.get(axis) != 1)
    one_slot = axes.replace("T", "")
    return next((each for each in (axes, one_slot, f"{axes}C", f"{one_slot}C") if each in fitting), None)
