"""A user's `Extension` as a setting. Files hold its name and its plain attributes, and the caller supplies the code."""

import copy
import hashlib
import inspect
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.fields import as_meant
from jcsmc_gym.errors import InputError
from jcsmc_gym.extension import Extension

_NOT_STORED = "not stored: "  # begins the text that takes the place of a value that JSON cannot hold
_LONGEST_LIST = 200


class ExtensionRef(CallableRef):
    """An extension's name and settings and, once its code is known, the object as its `value`.

    That object is never run, only copied. A `rule` replaces its default action for one policy.
    """

    def __init__(
        self,
        name: str,
        value: object = None,
        settings: Mapping[str, object] | None = None,
        rule: CallableRef | None = None,
    ) -> None:
        """`value` is an object, or a class that is called with the `settings`, or None if only the name is known."""
        if settings is None:
            settings = {}
        if isinstance(value, type) and issubclass(value, Extension):
            value = _construct(name, value, settings)
        if not isinstance(value, Extension | None):
            raise InputError(f"expected {name} to be an object of a subclass of jcsmc_gym.Extension")
        super().__init__(name, value)
        if value is None:
            self.settings = dict(settings)
        else:
            self.settings = _settings_of(value)
        self.rule = rule

    @classmethod
    def load(cls, given: object) -> "ExtensionRef":
        """The reference for an object, a class, a name, or a stored mapping with the `name` and the `settings`."""
        if isinstance(given, ExtensionRef):
            return given

        settings = {}
        if isinstance(given, Mapping) and "name" in given and given.keys() <= {"name", "settings"}:
            code = CallableRef.of(given["name"])
            if given.get("settings"):
                settings = _as_meant(dict(given["settings"]))
        elif isinstance(given, Extension):
            code = CallableRef.of(type(given))
        else:
            code = CallableRef.of(given)
        if code is None:
            raise InputError(f"expected objects of subclasses of jcsmc_gym.Extension, got {str(given)[:80]!r}")

        if isinstance(given, Extension):
            return cls(code.name, _copy_of(code.name, given))
        return cls(code.name, code.value, settings)

    @property
    def label(self) -> str:
        """The class with its settings, as in `Ris(n_elements=16)`."""
        shown = [f"{key}={value!r}" for key, value in self._stored_settings().items()]
        if not shown:
            return self.attribute
        return f"{self.attribute}({', '.join(shown)})"

    def with_rule(self, rule: CallableRef) -> "ExtensionRef":
        """The same extension, with this rule in place of its default action."""
        return ExtensionRef(self.name, self.value, self.settings, rule)

    def found_in(self, offered: Iterable[object]) -> "ExtensionRef":
        """This reference with its code, if any of the offered objects, classes and modules has it.

        An object with the stored settings is taken as it is. Otherwise, its class makes one from those settings.
        """
        if self.value is not None:
            return self
        offered_refs = [ExtensionRef.load(each) for each in offered if isinstance(each, Extension | ExtensionRef)]
        of_same_class = [ref for ref in offered_refs if ref.attribute == self.attribute and ref.value is not None]
        for ref in of_same_class:
            if not self._settings_unlike(ref):
                return ExtensionRef(self.name, ref.value)

        if of_same_class:
            return self._made_by(type(of_same_class[0].value))
        offered_class = CallableRef(self.name).found_in(offered).value
        if offered_class is None:
            return self
        return self._made_by(offered_class)

    def _made_by(self, extension_class: type) -> "ExtensionRef":
        """This reference with a new object of the class, which must end up with the stored settings."""
        parameters = {name.lower() for name in inspect.signature(extension_class).parameters}
        stored = {key.lower(): value for key, value in self._stored_settings().items()}
        arguments = {key: value for key, value in stored.items() if key in parameters}
        made = ExtensionRef(self.name, extension_class, arguments)
        differing = self._settings_unlike(made, may_lack=parameters)
        if differing:
            raise InputError(
                f"extensions: the class {self.attribute} does not give the stored value of {', '.join(differing)}; "
                "pass an object that has it, with code="
            )
        return made

    def _stored_settings(self) -> dict[str, object]:
        """The settings whose whole values a file can hold."""
        return {key: value for key, value in self.settings.items() if _NOT_STORED not in repr(value)}

    def _settings_unlike(self, other: "ExtensionRef", may_lack: Collection[str] = ()) -> list[str]:
        """The names of the settings for which the other has another value, or has none."""
        theirs = _as_read_from_config(other.settings)
        differing = []
        for key, value in _as_read_from_config(self.settings).items():
            if key in theirs:
                if theirs[key] != value:
                    differing.append(key)
            elif key not in may_lack:
                differing.append(key)
        return differing

    def as_json(self) -> str | dict[str, object]:
        if not self.settings:
            return self.name
        return {"name": self.name, "settings": self.settings}

    def identity(self) -> tuple[object, ...]:
        return self.attribute, repr(sorted(self.settings.items())), self.rule

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (CallableRef(self.name, self.value), self.settings, self.rule)


def extension_refs(given: object) -> tuple[ExtensionRef, ...]:
    """The references for the argument `extensions`, which may also be a single extension or None."""
    if given is None:
        return ()
    if isinstance(given, list | tuple):
        return tuple(ExtensionRef.load(each) for each in given)
    return (ExtensionRef.load(given),)


def _unpickled(code: CallableRef, settings: dict[str, object], rule: CallableRef | None) -> ExtensionRef:
    return ExtensionRef(code.name, code.value, settings, rule)


def _construct(name: str, extension_class: type[Extension], settings: Mapping[str, object]) -> Extension:
    """Call the class with the settings, whose keys may be in any case, since a config's are in lower case."""
    signature = inspect.signature(extension_class)
    spelling = {parameter.lower(): parameter for parameter in signature.parameters}
    arguments = {spelling.get(key.lower(), key): value for key, value in settings.items()}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(f"{name} cannot be made from its settings: {error}") from None
    return extension_class(**arguments)


def _copy_of(name: str, extension: Extension) -> Extension:
    try:
        return copy.deepcopy(extension)
    except Exception as error:  # an attribute may refuse in any way
        raise InputError(f"{name} cannot be copied ({error}); open files and the like in reset") from None


def _settings_of(extension: Extension) -> dict[str, object]:
    return {name: _for_json(value) for name, value in vars(extension).items()}


def _for_json(value: object) -> object:
    """The value as JSON holds it. One that JSON cannot hold becomes a text by which a change can be noticed."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | str | None):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST:
        return [_for_json(each) for each in value]

    if isinstance(value, np.ndarray):
        return _NOT_STORED + _digest(value.tobytes())
    if isinstance(value, list | tuple | dict | float | complex):
        return _NOT_STORED + _digest(repr(value).encode())
    return _NOT_STORED + getattr(value, "__qualname__", type(value).__qualname__)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def _as_read_from_config(settings: Mapping[str, object]) -> dict[str, object]:
    """The settings as they come back from a config file, so that they can be compared with stored ones."""
    return {key.lower(): _as_meant(value) for key, value in settings.items()}


def _as_meant(value: object) -> Any:
    """Apply `as_meant` to every text in the value, however deep in its lists and dictionaries."""
    if isinstance(value, dict):
        return {key: _as_meant(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_meant(each) for each in value]
    if isinstance(value, str):
        return as_meant(value)
    return value
