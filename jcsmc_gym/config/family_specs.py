"""How a family gives one field of its scenarios. This is the field's *spec*, which is one of the following.

3                           a fixed value
{"range": [low, high]}      a uniform draw
{"choice": [spec, spec]}    one of several specs
[spec, spec]                the items of a field that holds a list
{"queue_length": spec}      the fields of a section
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from jcsmc_gym import registry
from jcsmc_gym.config.fields import LOW_HIGH, Count, Number, PerUser, is_none
from jcsmc_gym.config.reader import fold_keys
from jcsmc_gym.config.scenario import Scenario, section_class
from jcsmc_gym.config.settings import Settings

Spec = Any  # its fixed values are checked only when a `Scenario` is made from them
Range = Annotated[tuple[Number, Number], LOW_HIGH]
_WholeRange = Annotated[tuple[Count, Count], LOW_HIGH]

SECTIONS = ("queue", *registry.SECTIONS)
_WHOLE_NUMBER_FIELDS = (
    "n_antennas",
    "n_users",
    "csi_delay_slots",
    "queue_length",
    "cloud_delay_slots",
    "deadline_range_slots",
)
_FIELDS = dict(Scenario.model_fields)
for _section in registry.SECTIONS:
    _FIELDS |= section_class(_section).model_fields


def parse(name: str, given: object, is_item: bool = False) -> Spec:
    """The spec that a user has given for a field, as plain lists and mappings and with each choice written out.

    A plain list is a choice, unless the field always holds a list or it `is_item` of another list or of a choice.
    """
    if isinstance(given, Mapping | Settings):
        return _parse_mapping(name, fold_keys(dict(given).items()))
    if isinstance(given, list | tuple | range | np.ndarray):
        if is_item or _always_holds_list(name):
            return [parse(name, item, is_item=True) for item in given]
        return _parse_mapping(name, {"choice": list(given)})
    return _parse_value(given)


def _always_holds_list(name: str) -> bool:
    """Whether a field holds a list, and never a single number as a `PerUser` field may."""
    if name not in _FIELDS:
        return False
    field_type = _FIELDS[name].annotation
    return "tuple" in str(field_type) and field_type != PerUser


def _parse_mapping(name: str, given: dict[str, Any]) -> Spec:
    keys = list(given)
    if keys == ["range"]:
        return {"range": _parse_range(name, given["range"])}
    if keys == ["choice"]:
        options = given["choice"]
        if isinstance(options, list | tuple | range) and options:
            return {"choice": [parse(name, each, is_item=True) for each in options]}
    if name in SECTIONS:
        return {key: parse(key, value) for key, value in given.items()}
    raise ValueError(f"{name}: expected a value, {{range: [low, high]}} or {{choice: [a, b]}}, got {given}")


def _parse_range(name: str, given: object) -> list[float]:
    range_type: Any = Range
    expected = "a range"
    if name in _WHOLE_NUMBER_FIELDS:
        range_type = _WholeRange
        expected = "a range of whole numbers"
    try:
        return list(TypeAdapter(range_type).validate_python(given))
    except ValidationError:
        raise ValueError(f"{name}: expected {expected} as [low, high], got {given!r}") from None


def _parse_value(given: object) -> object:
    if isinstance(given, str):  # a file's numbers come as text
        with suppress(ValueError):
            if given.isdecimal():
                return int(given)
            return TypeAdapter(Number).validate_python(given)
    if is_none(given):
        return None
    if isinstance(given, np.generic):
        return given.item()
    return given


def draw(name: str, spec: Spec, rng: np.random.Generator) -> Any:
    """Draw a value for a field from its spec."""
    if isinstance(spec, list):
        return [draw(name, item, rng) for item in spec]
    if not isinstance(spec, dict):
        return spec
    if "choice" in spec:
        options = spec["choice"]
        chosen = options[rng.integers(len(options))]
        return draw(name, chosen, rng)
    if "range" in spec:
        low, high = spec["range"]
        if name in _WHOLE_NUMBER_FIELDS:
            return int(rng.integers(low, high + 1))
        return rng.uniform(low, high)
    return {key: draw(key, spec[key], rng) for key in sorted(spec)}


def extremes(spec: Spec) -> Iterator[Spec]:
    """Every spec that results from fixing one of this one's draws, at an end of its range or at one of its choices."""
    if isinstance(spec, list):
        for index, item in enumerate(spec):
            for extreme in extremes(item):
                items = list(spec)
                items[index] = extreme
                yield items
    elif not isinstance(spec, dict):
        return
    elif "range" in spec:
        yield from spec["range"]
    elif "choice" in spec:
        for option in spec["choice"]:
            yield option
            yield from extremes(option)
    else:
        for key, field_spec in spec.items():
            for extreme in extremes(field_spec):
                yield spec | {key: extreme}


def is_fixed(spec: Spec) -> bool:
    """Whether nothing in the spec is drawn."""
    return not list(extremes(spec))


def alternatives(spec: Spec) -> list[Spec]:
    """The alternatives of a choice, however it is nested. Any other spec is its own only alternative."""
    is_choice = isinstance(spec, dict) and "choice" in spec
    if not is_choice:
        return [spec]
    found = []
    for option in spec["choice"]:
        found += alternatives(option)
    return found


def shared_fields(sections: list[dict[str, Spec]]) -> dict[str, Any]:
    """The fields that have one fixed value in all of these sections."""
    shared = {}
    for key, spec in sections[0].items():
        if is_fixed(spec) and all(section.get(key) == spec for section in sections):
            shared[key] = spec
    return shared
