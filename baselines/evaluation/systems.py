"""The argument `systems`: labelled changes of the scenario and of its extensions, in each of which all policies run."""

import inspect
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from jcsmc_gym import Family, InputError, Scenario
from jcsmc_gym.config.reader import fold_keys
from jcsmc_gym.envs.extensions.ref import ExtensionRef
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown, warn

Systems = Mapping[str, Mapping[str, Any]]  # as the caller gives them
Extensions = tuple[ExtensionRef, ...]

_EXTENSIONS = "extensions"
_SHARED_BY_ALL = ("scenario", "family", "channels", "reward", "power_control", "offloading")


class Variant(NamedTuple):
    """A scenario and its extensions, after some changes."""

    scenario: Scenario
    extensions: Extensions


class System(NamedTuple):
    """One entry of `systems`. Its keys are in lower case."""

    label: str
    fields: Mapping[str, Any] = {}  # of the scenario; a dotted key reaches into a section
    extensions: Extensions | None = None  # in place of those of the call; None keeps those
    arguments: Mapping[str, Any] = {}  # of the extensions, under keys such as "ris.n_elements"

    def applied_to(self, scenario: Scenario, extensions: Extensions) -> Variant:
        """Raises `InputError` if a key is unknown or a value is invalid."""
        if self.fields:
            scenario = scenario.replace(**self.fields)
        if self.extensions is not None:
            extensions = self.extensions
        for key, value in self.arguments.items():
            extensions = with_argument(extensions, key, value)
        return Variant(scenario, extensions)

    def describe(self, variant: Variant) -> str:
        """Its changes in words, with the values as the scenario and the extensions have read them."""
        changes = [f"{key}={json.dumps(field_value(variant.scenario, key))}" for key in self.fields]
        if self.extensions is not None or self.arguments:
            changes += [ref.label for ref in variant.extensions] or ["no extensions"]
        return ", ".join(changes) or "unchanged"


ONLY_SYSTEM = System("")  # of a call without `systems`


def read_systems(given: object) -> list[System]:
    """The systems in the caller's order, or only `ONLY_SYSTEM` if there are none."""
    if given is None:
        return [ONLY_SYSTEM]
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            "systems: expected a mapping from labels to changes, such as {'NOMA': {}, 'FDMA': {'access': 'fdma'}}"
        )
    labels = [str(label).strip() for label in given]
    if "" in labels or len(set(labels)) < len(labels):
        raise InputError(f"systems: expected each with its own label, got {labels}")
    systems = []
    for label, changes in zip(labels, given.values(), strict=True):
        with naming_system(label):
            systems.append(_read_system(label, changes))
    return systems


def _read_system(label: str, changes: object) -> System:
    if not isinstance(changes, Mapping):
        raise InputError(f"expected a mapping of changes, such as {{'access': 'fdma'}}, got {str(changes)[:60]!r}")
    fields = {}
    extensions = None
    arguments = {}
    for key, value in fold_keys(changes.items()).items():
        if key in _SHARED_BY_ALL:
            raise InputError(
                f"{key}: a system changes only the scenario's fields and the extensions; give it to the whole call"
            )
        if key == _EXTENSIONS:
            extensions = EnvOptions(extensions=value).extensions
        elif is_argument(key):
            arguments[key] = value
        else:
            fields[key] = value
    return System(label, fields, extensions, arguments)


def shared_extensions(given: object, systems: Sequence[System]) -> object:
    """The argument `extensions` of a call with these systems.

    If any system names its extensions, one that names none must not get those that an agent was trained with.
    """
    if given is None and any(system.extensions is not None for system in systems):
        return ()
    return given


def extensions_in(systems: Sequence[System]) -> list[ExtensionRef]:
    """All that the systems name."""
    return [ref for system in systems for ref in system.extensions or ()]


def row_label(policy: str, system: str) -> str:
    """The label of a policy in a system, in a table or a legend."""
    if not system:
        return policy
    return f"{policy}, {system}"


def check_row_labels(policies: Sequence[str], systems: Sequence[System]) -> None:
    labels = [row_label(policy, system.label) for policy in policies for system in systems]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"systems: two rows would be labelled {label!r}; expected other labels")


@contextmanager
def naming_system(label: str) -> Iterator[None]:
    """Say in an error which system it is about."""
    try:
        yield
    except InputError as error:
        if label:
            error.args = (f"in the system {label}: {error}",)
        raise


def field_value(scenario: Scenario, key: str) -> Any:
    """A field's value as JSON holds it, or None if its section is missing. A list of one entry stands for the entry."""
    value: Any = scenario.model_dump(mode="json")
    for name in key.split("."):
        value = (value or {}).get(name)
    if isinstance(value, list) and len(value) == 1:
        return value[0]
    return value


def warn_of_inherited_fields(systems: Sequence[System], scenario: Scenario) -> None:
    """For a scenario that the caller did not name. `{"NOMA": {}}` is not NOMA beside an agent that brings SDMA."""
    changed_keys = dict.fromkeys(key for system in systems for key in system.fields if "." not in key)
    for key in changed_keys:
        value = field_value(scenario, key)
        unchanged = [system.label for system in systems if key not in system.fields]
        if unchanged and value != field_value(Scenario(), key):
            warn(
                f"{', '.join(unchanged)}: {key} is {json.dumps(value)} there, as the policies or the channels have it; "
                "set it in each system, or name the scenario (--scenario)"
            )


def check_family(system: System, family: Family, scenario: Scenario) -> None:
    """Refuse a change that the family's draws would replace. `scenario` has the system's changes."""
    way_on = "leave it out of the family, or name a scenario (--scenario) and no family"
    for key in system.fields:
        try:
            family.check_unset([key])
        except InputError:
            raise InputError(f"{key}: the family {family} sets it; {way_on}") from None
    for key in system.fields:
        wanted = field_value(scenario, key)
        if any(field_value(drawn, key) != wanted for drawn in family.extremes(scenario)):
            raise InputError(f"{key}: the family {family} changes it; {way_on}")


# The arguments of extensions.


def is_argument(key: str) -> bool:
    """Whether a key names an extension's argument, as "Ris.n_elements" does, and not a field of the scenario."""
    owner, dot, _ = key.partition(".")
    return bool(dot) and owner not in Scenario.model_fields


def owners_of(extensions: Extensions, key: str) -> list[ExtensionRef]:
    """The extensions of the class that the key of an argument names."""
    class_name, _, _ = key.partition(".")
    return [ref for ref in extensions if type(ref.value).__name__.lower() == class_name]


def with_argument(extensions: Extensions, key: str, value: object) -> Extensions:
    """The extensions, of which the one that the key names is made anew with this value of its argument."""
    for ref in extensions:
        ref.get("extensions")  # refuses a name without its code
    owners = owners_of(extensions, key)
    if not owners:
        raise no_owner(key, extensions)
    if len(owners) > 1:
        raise InputError(f"{key}: {len(owners)} extensions are of that class; expected one, or a subclass for each")
    (owner,) = owners
    arguments = _arguments_of(owner)
    arguments[argument_name(owner, key)] = value
    changed = ExtensionRef(owner.name, type(owner.value), arguments)
    return tuple(changed if ref is owner else ref for ref in extensions)


def no_owner(key: str, extensions: Extensions) -> InputError:
    """The error for a dotted key whose first part is unknown."""
    class_name, _, _ = key.partition(".")
    known = ["queue", "tasks", *dict.fromkeys(type(ref.value).__name__ for ref in extensions)]
    return InputError(
        f"{key}: {class_name!r} is neither a section of the scenario nor the class of one of the extensions "
        f"(--extension); expected one of: {', '.join(known)}"
    )


def argument_name(ref: ExtensionRef, key: str) -> str:
    """The argument that the key names, as the extension's class spells it."""
    _, _, name = key.partition(".")
    spelling = {parameter.lower(): parameter for parameter in inspect.signature(type(ref.value)).parameters}
    if name not in spelling:
        raise unknown(f"argument of {ref.attribute}", name, spelling.values())
    return spelling[name]


def _arguments_of(ref: ExtensionRef) -> dict[str, object]:
    """The arguments with which its class makes the extension, taken from the attributes of the same names."""
    extension_class = type(ref.value)
    attributes = vars(ref.value)
    arguments = {name: attributes[name] for name in inspect.signature(extension_class).parameters if name in attributes}
    try:
        is_the_same = ExtensionRef(ref.name, extension_class, arguments).settings == ref.settings
    except InputError:
        is_the_same = False
    if not is_the_same:
        raise InputError(
            f"{ref.attribute}: it cannot be made again with another argument; expected its __init__ to keep each "
            "argument unchanged, in an attribute of the same name, and no attribute to be set afterwards"
        )
    return arguments
