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

_NOT_STORED = "not stored: "
_LONGEST_LIST = 200


class ExtensionRef(CallableRef):
    """Its value is never run, only copied. A `rule` replaces its default action for one policy."""

    def __init__(
        self, name: str, value: Any = None, settings: Mapping[str, Any] | None = None, rule: Any = None
    ) -> None:
        """`value` is an object, or a class that is called with the `settings`."""
        if isinstance(value, type) and issubclass(value, Extension):
            value = _construct(name, value, settings or {})
        if not isinstance(value, Extension | None):
            raise InputError(f"expected {name} to be an object of a subclass of jcsmc_gym.Extension")
        super().__init__(name, value)
        self.settings, self.rule = dict(settings or {}) if value is None else _settings_of(value), rule

    @classmethod
    def load(cls, given: Any) -> "ExtensionRef":
        """From an object, a class, a name, or a stored mapping with the `name` and the `settings`."""
        if isinstance(given, ExtensionRef):
            return given
        if isinstance(given, Mapping) and "name" in given and given.keys() <= {"name", "settings"}:
            code, settings = CallableRef.of(given["name"]), _as_meant(dict(given.get("settings") or {}))
        else:
            code, settings = CallableRef.of(type(given) if isinstance(given, Extension) else given), {}
        if code is None:
            raise InputError(f"expected objects of subclasses of jcsmc_gym.Extension, got {str(given)[:80]!r}")
        return cls(code.name, _copy_of(code.name, given) if isinstance(given, Extension) else code.value, settings)

    @property
    def label(self) -> str:
        """As in `Ris(n_elements=16)`."""
        shown = [f"{key}={value!r}" for key, value in self.settings.items() if _NOT_STORED not in repr(value)]
        return f"{self.attribute}({', '.join(shown)})" if shown else self.attribute

    def with_rule(self, rule: CallableRef) -> "ExtensionRef":
        return ExtensionRef(self.name, self.value, self.settings, rule)

    def found_in(self, offered: Iterable[Any]) -> "ExtensionRef":
        """With its code: an offered object that has the stored settings, or one that its class makes from them."""
        if self.value is not None:
            return self
        objects = [ExtensionRef.load(each) for each in offered if isinstance(each, Extension | ExtensionRef)]
        objects = [each for each in objects if each.attribute == self.attribute and each.value is not None]
        if found := next((each for each in objects if not self._differs_from(each)), None):
            return ExtensionRef(self.name, found.value)
        kind = type(objects[0].value) if objects else CallableRef(self.name).found_in(offered).value
        if kind is None:
            return self
        taken = {name.lower() for name in inspect.signature(kind).parameters}
        stored = {key.lower(): value for key, value in self.settings.items() if _NOT_STORED not in repr(value)}
        made = ExtensionRef(self.name, kind, {key: value for key, value in stored.items() if key in taken})
        if differing := self._differs_from(made, besides=taken):
            raise InputError(
                f"extensions: the class {self.attribute} does not give the stored value of {', '.join(differing)}; "
                "pass an object that has it, with code="
            )
        return made

    def _differs_from(self, other: "ExtensionRef", besides: Collection[str] = ()) -> list[str]:
        """The settings that the other lacks, unless `besides` names them, or has another value of."""
        theirs = {key.lower(): _as_meant(value) for key, value in other.settings.items()}  # as a config file is read
        ours = {key.lower(): _as_meant(value) for key, value in self.settings.items()}
        return [key for key in ours if (theirs[key] != ours[key] if key in theirs else key not in besides)]

    def as_json(self) -> Any:
        return {"name": self.name, "settings": self.settings} if self.settings else self.name

    def identity(self) -> tuple[Any, ...]:
        return self.attribute, repr(sorted(self.settings.items())), self.rule

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (CallableRef(self.name, self.value), self.settings, self.rule)


def extension_refs(given: Any) -> tuple[ExtensionRef, ...]:
    """From the argument `extensions`, which may also be a single one."""
    return tuple(map(ExtensionRef.load, given if isinstance(given, list | tuple) else [] if given is None else [given]))


def _unpickled(code: CallableRef, settings: dict[str, Any], rule: Any) -> ExtensionRef:
    return ExtensionRef(code.name, code.value, settings, rule)


def _construct(name: str, kind: type, settings: Mapping[str, Any]) -> Any:
    spelling = {name.lower(): name for name in inspect.signature(kind).parameters}  # a config's keys are lower case
    settings = {spelling.get(key.lower(), key): value for key, value in settings.items()}
    try:
        inspect.signature(kind).bind(**settings)
    except TypeError as error:
        raise InputError(f"{name} cannot be made from its settings: {error}") from None
    return kind(**settings)


def _copy_of(name: str, extension: Extension) -> Extension:
    try:
        return copy.deepcopy(extension)
    except Exception as error:  # an attribute may refuse in any way
        raise InputError(f"{name} cannot be copied ({error}); open files and the like in reset") from None


def _settings_of(extension: Extension) -> dict[str, Any]:
    return {name: _plain(value) for name, value in vars(extension).items()}


def _plain(value: Any) -> Any:
    """As JSON holds it. Anything else becomes a text by which a change can be noticed."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int | str | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST:
        return [_plain(each) for each in value]
    if isinstance(value, np.ndarray | list | tuple | dict | float | complex):
        data = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        return _NOT_STORED + hashlib.sha256(data).hexdigest()[:12]
    return _NOT_STORED + getattr(value, "__qualname__", type(value).__qualname__)


def _as_meant(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_meant(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_meant(each) for each in value]
    return as_meant(value) if isinstance(value, str) else value
