"""Which of a file's variables holds a link's channels."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.errors import InputError, option
from jcsmc_gym.io.variables import Unreadable, Variable, Variables, numbers_of, shape_of, why_not_numbers, with_fields

_IMAGINARY = ("im", "imag", "imaginary")
_PARTNERS = {"re": _IMAGINARY, "real": _IMAGINARY, "r": ("i",), "i": ("q",)}
# H_re, Hre or H.re; and re_H or reH
_PART_NAMES = (
    re.compile(r"(?P<scope>)(?P<stem>.+?)[._]?(?P<part>real|re|r|i)", re.IGNORECASE),
    re.compile(r"(?P<scope>(?:.*\.)?)(?P<part>real|re)_?(?P<stem>[^.]+)", re.IGNORECASE),
)


@dataclass(frozen=True)
class Source:
    """A variable, with its imaginary parts where they are saved apart."""

    name: str
    stem: str  # the name without the mark of a real part
    variable: Variable
    imaginary: Variable | None = None
    is_part: bool = False  # it seems to be another's imaginary parts, so it is never suggested

    @cached_property
    def shape(self) -> tuple[int, ...] | None:
        return shape_of(self.variable)

    def read(self) -> NDArray[Any]:
        values = numbers_of(self.name, self.variable)
        if self.imaginary is None or np.iscomplexobj(values):
            return values
        if shape_of(self.imaginary) == self.shape:
            imaginary = numbers_of(self.name, self.imaginary)
            if not np.iscomplexobj(imaginary):
                return values + 1j * imaginary.astype(float)
        raise InputError(f"{self.name}: its imaginary parts are not real numbers of its shape; save both parts alike")


class VariableFinder:
    """Finds links by name. Structs are unpacked only if the top level does not have the very name."""

    def __init__(self, variables: Variables, n_antennas: int, notes: list[str]) -> None:
        self._variables, self._n_antennas, self._notes = variables, n_antennas, notes
        self._top = _sources(variables)

    @cached_property
    def _all(self) -> list[Source]:
        return _sources(with_fields(self._variables))

    def find(self, link: str, name: str | None, fits: Callable[[tuple[int, ...]], bool], beside: str = "") -> Source:
        """The source called `name`, or else `link`. `fits` tells which shapes are worth suggesting."""
        found = self._named(name) if name else self.by_default(link, beside)
        if len(found) > 1:
            names = " or ".join(source.name for source in found[:10])
            raise InputError(f"{link} could be {names}; say which, as with {option(f'{link}_name', found[0].name)}")
        if not found:
            raise InputError(self._missing(link, name or link, fits))
        if found[0].shape is None:
            raise InputError(f"{found[0].name}: {why_not_numbers(found[0].variable)}. {self._advice(link, fits)}")
        return found[0]

    def by_default(self, link: str, beside: str = "") -> list[Source]:
        """The sources called `link`. Given the uplink's name, only those in its struct or around it."""
        scope = beside.rpartition(".")[0]
        if not scope and (exact := self._at_top(link)):
            if others := [each.name for each in self._called(link, self._top) if each is not exact and self._big(each)]:
                self._notes.append(
                    f"{link} is read, not {others[0]}. Choose with {option(f'{link}_name', link)} "
                    f"or {option(f'{link}_name', others[0])}."
                )
            return [exact]
        found = self._likely(self._called(link, self._all))
        if not beside:
            return found
        while True:
            inside = [source for source in found if source.stem.rpartition(".")[0] == scope]
            if inside or not scope:
                return inside
            scope = scope.rpartition(".")[0]

    def _named(self, name: str) -> list[Source]:
        if exact := self._at_top(name):
            return [exact]
        found = self._likely(self._called(name, self._all))
        return [each for each in found if each.name == name] or [each for each in found if each.stem == name] or found

    def _at_top(self, name: str) -> Source | None:
        return next((source for source in self._top if source.name == name and self._big(source)), None)

    @staticmethod
    def _called(name: str, sources: list[Source]) -> list[Source]:
        """In any letter case, and in any struct."""
        ending = f".{name.lower()}"
        return [each for each in sources if any(f".{own.lower()}".endswith(ending) for own in (each.name, each.stem))]

    def _big(self, source: Source) -> bool:
        """A setting such as `config.uplink = true` is too small to be a channel."""
        return source.shape is not None and math.prod(source.shape) >= self._n_antennas

    def _likely(self, sources: list[Source]) -> list[Source]:
        """Failing any, one that is worth an error message."""
        faulty = [each for each in sources if "." not in each.name or isinstance(each.variable, Unreadable)]
        return [each for each in sources if self._big(each)] or faulty[:1]

    def _missing(self, link: str, name: str, fits: Callable[[tuple[int, ...]], bool]) -> str:
        names = [source.name for source in sorted(self._all, key=lambda source: not self._big(source))]
        listed = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
        return f"expected a variable named {name}; the file has: {listed or 'none'}. {self._advice(link, fits)}"

    def _advice(self, link: str, fits: Callable[[tuple[int, ...]], bool]) -> str:
        fitting = [each for each in self._all if not each.is_part and each.shape is not None and fits(each.shape)]
        if fitting:
            others = ", ".join(each.name for each in fitting[1:10])
            advice = f"Name the {link} with {option(f'{link}_name', fitting[0].name)}"
            advice += f", or likewise one of {others}" if others else ""
            return advice + (f", or draw one with {option('draw_cloud')}" if link == "cloud" else "")
        if link == "cloud":
            return f"Draw a cloud channel with {option('draw_cloud')}, or save one beside the uplink in a .npz or .mat"
        advice = f"No array fits the scenario's n_users and n_antennas; check those and {option('uplink_name', 'NAME')}"
        for each in self._top:  # the uplink may be inside a variable that cannot be opened
            if isinstance(each.variable, Unreadable) and each.name != link:
                return f"{advice}. As for {each.name}: {each.variable.reason}"
        return advice


def _sources(variables: Variables) -> list[Source]:
    """A source for each variable. One that holds real parts brings its imaginary parts along."""
    by_lower_name: dict[str, list[str]] = {}
    for name in variables:
        by_lower_name.setdefault(name.lower(), []).append(name)

    def partner(before: str, words: tuple[str, ...], after: str = "") -> str | None:
        """H_re goes with H_im rather than h_im."""
        names = [name for word in words for name in by_lower_name.get(f"{before}{word}{after}".lower(), [])]
        return max(names, key=lambda name: name.startswith(before) and name.endswith(after), default=None)

    pairs, taken = {}, set()
    for name, variable in variables.items():
        for match in filter(None, (pattern.fullmatch(name) for pattern in _PART_NAMES)):
            start, end = match.span("part")
            if other := partner(name[:start], _PARTNERS[match["part"].lower()], name[end:]):
                pairs[name] = Source(name, match["scope"] + match["stem"], variable, variables[other])
                taken.add(other)
    for name, variable in variables.items():  # the real parts may have the plain name
        other = partner(f"{name}_", _IMAGINARY) or partner(name, _IMAGINARY)
        if other and other not in taken and name not in pairs and shape_of(variables[other]) == shape_of(variable):
            pairs[name] = Source(name, name, variable, variables[other])
            taken.add(other)
    return [pairs.get(name) or Source(name, name, each, is_part=name in taken) for name, each in variables.items()]
