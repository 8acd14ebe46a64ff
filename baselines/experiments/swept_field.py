"""What a sweep varies: a field of the scenario or an argument of an extension, in each of its systems."""

import json
from collections.abc import Sequence

import numpy as np

from baselines.evaluation.systems import (
    Extensions,
    System,
    Variant,
    argument_name,
    field_value,
    is_argument,
    naming_system,
    no_owner,
    owners_of,
)
from baselines.experiments.journal import XValue
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.plots.labels import LABELS
from jcsmc_gym.registry import PROBLEMS, SECTIONS, problem_name

Variants = dict[str, dict[XValue, Variant]]  # by the system's label, and then by the value


def variants_of(
    field: str, values: Sequence[object], systems: Sequence[System], scenario: Scenario, extensions: Extensions
) -> Variants:
    """Each system at each value. One that sets the field itself, or lacks its extension, is the same at all values."""
    values = [_as_plain(value) for value in values]
    following = [system.label for system in systems if _follows(system, field, extensions)]
    if not following:
        if any(field in system.fields or field in system.arguments for system in systems):
            raise InputError(f"{field}: the systems set it, so its values would have no effect; leave it out of one")
        raise no_owner(field, extensions)

    at_each_value = {}
    for system in systems:
        changed = [system] * len(values)
        if system.label in following:
            changed = [_with_value(system, field, value) for value in values]
        with naming_system(system.label):
            at_each_value[system.label] = [each.applied_to(scenario, extensions) for each in changed]

    if not is_argument(field):
        values = [field_value(variant.scenario, field) for variant in at_each_value[following[0]]]
    xs = _x_values(values)
    return {label: dict(zip(xs, variants, strict=True)) for label, variants in at_each_value.items()}


def check_one_problem(field: str, scenarios: Sequence[Scenario]) -> None:
    """Refuse a field whose values add or remove the section of a problem."""
    problems = {problem_name(each) for each in scenarios}
    if len(problems) > 1:
        section = next(name for name in SECTIONS if name in problems)
        preset = PROBLEMS[section].preset
        raise InputError(f"{field}: expected a scenario with {section} at every value or at none, such as {preset}")


def axis_label(field: str, variants: Variants) -> str:
    """The field in words, or an extension's argument as its class spells it."""
    if not is_argument(field):
        return LABELS[field]
    owners = []
    for by_value in variants.values():
        for variant in by_value.values():
            owners += owners_of(variant.extensions, field)
    return f"{argument_name(owners[0], field)} of {owners[0].attribute}"


def _follows(system: System, field: str, extensions: Extensions) -> bool:
    """Whether the sweep's values change this system."""
    if not is_argument(field):
        return field not in system.fields
    if system.extensions is not None:
        extensions = system.extensions
    return field not in system.arguments and bool(owners_of(extensions, field))


def _with_value(system: System, field: str, value: object) -> System:
    if is_argument(field):
        return system._replace(arguments={**system.arguments, field: value})
    return system._replace(fields={**system.fields, field: value})


def _as_plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    return value


def _x_values(values: Sequence[object]) -> list[XValue]:
    """The values as positions on the x axis. They are numbers if all of them are, and else texts."""
    xs: list[XValue] = [value for value in values if isinstance(value, int | float) and not isinstance(value, bool)]
    if len(xs) < len(values):
        xs = [_as_text(value) for value in values]
    if len(set(xs)) < len(xs):
        raise InputError(f"values: expected each once, got {xs}")
    return xs


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value, default=lambda other: getattr(other, "__name__", str(other)))
