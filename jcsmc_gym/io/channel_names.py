"""Which of a file's variables holds a link's channels."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.errors import InputError, option
from jcsmc_gym.io.channel_axes import layouts_of
from jcsmc_gym.io.variables import Unreadable, Variable, Variables, numbers_of, shape_of, why_not_numbers, with_fields

# The words that mark real parts in a name, and for each of them those that mark the imaginary parts.
_IMAGINARY_WORDS = ("im", "imag", "imaginary")
_IMAGINARY_WORDS_FOR = {"re": _IMAGINARY_WORDS, "real": _IMAGINARY_WORDS, "r": ("i",), "i": ("q",)}
_REAL_PART_NAMES = (
    re.compile(r"(?P<struct>)(?P<stem>.+?)[._]?(?P<word>real|re|r|i)", re.IGNORECASE),  # H_re, Hre or H.re
    re.compile(r"(?P<struct>(?:.*\.)?)(?P<word>real|re)_?(?P<stem>[^.]+)", re.IGNORECASE),  # re_H or reH
)

_MOST_SUGGESTED = 10
_MOST_LISTED = 20


@dataclass(frozen=True)
class LinkVariable:
    """A variable that might hold a link, together with its imaginary parts where they are saved apart."""

    name: str  # with dots if it is a field of a struct
    stem: str  # the name without the mark of a real part
    variable: Variable
    imaginary: Variable | None = None
    is_imaginary_part: bool = False  # it seems to belong to another variable, so it is never suggested

    @cached_property
    def shape(self) -> tuple[int, ...] | None:
        """The shape that `read` gives, or None if the variable does not hold numbers."""
        return shape_of(self.variable)

    def read(self) -> NDArray[Any]:
        """The values, with the imaginary parts added."""
        values = numbers_of(self.name, self.variable)
        if self.imaginary is None or np.iscomplexobj(values):
            return values
        if shape_of(self.imaginary) == self.shape:
            imaginary = numbers_of(self.name, self.imaginary)
            if not np.iscomplexobj(imaginary):
                return values + 1j * imaginary.astype(float)
        raise InputError(f"{self.name}: its imaginary parts are not real numbers of its shape; save both parts alike")


class VariableFinder:
    """Finds links by name. Structs are unpacked only if the top level does not have the very name.

    What to warn of is added to `notes`.
    """

    def __init__(self, variables: Variables, n_antennas: int, notes: list[str]) -> None:
        self._variables = variables
        self._n_antennas = n_antennas
        self._notes = notes
        self._top_level = _link_variables(variables)

    @cached_property
    def _all_levels(self) -> list[LinkVariable]:
        return _link_variables(with_fields(self._variables))

    def find(self, link: str, name: str | None, sizes: dict[str, int], uplink_stem: str = "") -> LinkVariable:
        """The one variable that holds a link.

        Args:
            link: "uplink" or "cloud".
            name: The name that the user has given. Without one, the variable is called like the link.
            sizes: The lengths of the link's axes, by which an error message chooses other variables to suggest.
            uplink_stem: For the cloud channel, the stem of the uplink's variable, near which it is looked for.
        """
        found = self._by_given_name(name) if name else self.by_default_name(link, uplink_stem)
        if not found:
            raise InputError(f"{self._describe_missing(name or link)}. {self._advice(link, sizes)}")

        first = found[0]
        if len(found) > 1:
            names = " or ".join(each.name for each in found[:_MOST_SUGGESTED])
            raise InputError(f"{link} could be {names}; say which, as with {_name_option(link, first.name)}")
        if first.shape is None:
            raise InputError(f"{first.name}: {why_not_numbers(first.variable)}. {self._advice(link, sizes)}")
        return first

    def by_default_name(self, link: str, uplink_stem: str = "") -> list[LinkVariable]:
        """The variables that are called like the link. Given the uplink's stem, only the nearest to it are kept."""
        uplink_struct = _struct_of(uplink_stem)
        if not uplink_struct:
            exact = self._at_top_level(link)
            if exact is not None:
                self._note_similar_names(link, exact)
                return [exact]

        found = self._likely(_called(link, self._all_levels))
        if not uplink_stem:
            return found
        return _nearest_to(uplink_struct, found)

    def _note_similar_names(self, link: str, chosen: LinkVariable) -> None:
        similar = _called(link, self._top_level)
        others = [each.name for each in similar if each is not chosen and self._is_large_enough(each)]
        if others:
            self._notes.append(
                f"{link} is read, not {others[0]}. Choose with {_name_option(link, link)} "
                f"or {_name_option(link, others[0])}."
            )

    def _by_given_name(self, name: str) -> list[LinkVariable]:
        """The variables that match a user's name best: by their whole name, or else by their stem, or else loosely."""
        exact = self._at_top_level(name)
        if exact is not None:
            return [exact]
        found = self._likely(_called(name, self._all_levels))
        with_this_name = [each for each in found if each.name == name]
        if with_this_name:
            return with_this_name
        with_this_stem = [each for each in found if each.stem == name]
        if with_this_stem:
            return with_this_stem
        return found

    def _at_top_level(self, name: str) -> LinkVariable | None:
        """The variable outside any struct that has exactly this name and could be a channel."""
        for each in self._top_level:
            if each.name == name and self._is_large_enough(each):
                return each
        return None

    def _is_large_enough(self, candidate: LinkVariable) -> bool:
        """Whether it holds enough numbers to be a channel, which a setting such as `config.uplink = true` does not."""
        return candidate.shape is not None and math.prod(candidate.shape) >= self._n_antennas

    def _likely(self, candidates: list[LinkVariable]) -> list[LinkVariable]:
        """The candidates that could be channels. If none could, one that the user may have meant, to report on it."""
        large_enough = [each for each in candidates if self._is_large_enough(each)]
        if large_enough:
            return large_enough
        for each in candidates:
            if "." not in each.name or isinstance(each.variable, Unreadable):
                return [each]
        return []

    def _describe_missing(self, name: str) -> str:
        large_first = sorted(self._all_levels, key=lambda each: not self._is_large_enough(each))
        listed = ", ".join(each.name for each in large_first[:_MOST_LISTED])
        if len(large_first) > _MOST_LISTED:
            listed += ", ..."
        return f"expected a variable named {name}; the file has: {listed or 'none'}"

    def _advice(self, link: str, sizes: dict[str, int]) -> str:
        """What the user can do when a link has not been found."""
        fitting = self._names_that_fit(sizes)
        if fitting:
            advice = f"Name the {link} with {_name_option(link, fitting[0])}"
            others = ", ".join(fitting[1:_MOST_SUGGESTED])
            if others:
                advice += f", or likewise one of {others}"
            if link == "cloud":
                advice += f", or draw one with {option('draw_cloud')}"
            return advice

        if link == "cloud":
            return f"Draw a cloud channel with {option('draw_cloud')}, or save one beside the uplink in a .npz or .mat"
        advice = f"No array fits the scenario's n_users and n_antennas; check those and {option('uplink_name', 'NAME')}"
        for each in self._top_level:  # the uplink may be inside a variable that cannot be opened
            if isinstance(each.variable, Unreadable) and each.name != link:
                return f"{advice}. As for {each.name}: {each.variable.reason}"
        return advice

    def _names_that_fit(self, sizes: dict[str, int]) -> list[str]:
        names = []
        for each in self._all_levels:
            if not each.is_imaginary_part and each.shape is not None and layouts_of(each.shape, sizes):
                names.append(each.name)
        return names


def _name_option(link: str, name: str) -> str:
    return option(f"{link}_name", name)


def _struct_of(dotted_name: str) -> str:
    """The name of the struct that holds a variable. It is empty at the top level."""
    return dotted_name.rpartition(".")[0]


def _called(name: str, candidates: list[LinkVariable]) -> list[LinkVariable]:
    """The candidates that have this name or stem, in any letter case and in any struct."""

    def matches(dotted_name: str) -> bool:
        return f".{dotted_name.lower()}".endswith(f".{name.lower()}")

    return [each for each in candidates if matches(each.name) or matches(each.stem)]


def _nearest_to(struct: str, candidates: list[LinkVariable]) -> list[LinkVariable]:
    """The candidates in this struct, or else those in the nearest one around it, up to the top level."""
    while True:
        inside = [each for each in candidates if _struct_of(each.stem) == struct]
        if inside or not struct:
            return inside
        struct = _struct_of(struct)


def _link_variables(variables: Variables) -> list[LinkVariable]:
    """A `LinkVariable` for each variable. One that holds real parts brings its imaginary parts along."""
    names = _Names(variables)
    pairs: dict[str, LinkVariable] = {}
    imaginary_names = set()

    # Both names may carry a mark, as in H_re and H_im.
    for name, variable in variables.items():
        for pattern in _REAL_PART_NAMES:
            match = pattern.fullmatch(name)
            if match is None:
                continue
            start, end = match.span("word")
            imaginary_words = _IMAGINARY_WORDS_FOR[match["word"].lower()]
            partner = names.find(name[:start], imaginary_words, name[end:])
            if partner is not None:
                stem = match["struct"] + match["stem"]
                pairs[name] = LinkVariable(name, stem, variable, variables[partner])
                imaginary_names.add(partner)

    # Or the real parts have the plain name, as in H and H_im.
    for name, variable in variables.items():
        partner = names.find(f"{name}_", _IMAGINARY_WORDS)
        if partner is None:
            partner = names.find(name, _IMAGINARY_WORDS)
        if partner is None or partner in imaginary_names or name in pairs:
            continue
        if shape_of(variables[partner]) == shape_of(variable):
            pairs[name] = LinkVariable(name, name, variable, variables[partner])
            imaginary_names.add(partner)

    link_variables = []
    for name, variable in variables.items():
        if name in pairs:
            link_variables.append(pairs[name])
        else:
            link_variables.append(LinkVariable(name, name, variable, is_imaginary_part=name in imaginary_names))
    return link_variables


class _Names:
    """A file's names, to be looked up in any letter case."""

    def __init__(self, variables: Variables) -> None:
        self._by_lower_case: dict[str, list[str]] = {}
        for name in variables:
            self._by_lower_case.setdefault(name.lower(), []).append(name)

    def find(self, before: str, words: tuple[str, ...], after: str = "") -> str | None:
        """A name that has one of the words between `before` and `after`, or None if there is none."""
        found = []
        for word in words:
            found += self._by_lower_case.get(f"{before}{word}{after}".lower(), [])
        if not found:
            return None
        for name in found:
            if name.startswith(before) and name.endswith(after):  # H_re goes with H_im rather than h_im
                return name
        return found[0]
