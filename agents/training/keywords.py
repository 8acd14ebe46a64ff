"""Keywords for a user's class, in a form that a run can store."""

import inspect
import math
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any

import numpy as np

from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.fields import as_meant
from jcsmc_gym.errors import unknown


def storable(value: object) -> Any:
    """The value as numbers, text, lists and mappings. A class or function, or its name, becomes a `CallableRef`."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): storable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [storable(each) for each in value]
    code = CallableRef.of(value)
    if code is not None:
        return code
    if isinstance(value, str):
        return as_meant(value)
    if value is None or (isinstance(value, int | float) and math.isfinite(value)):
        return value
    raise ValueError(f"expected finite numbers, text, lists, mappings, classes or functions, got {value!r}")


def map_code(value: object, change: Callable[[str, CallableRef], object], key: str = "") -> Any:
    """A copy of nested settings in which each `CallableRef` is replaced by `change(its dotted key, it)`."""
    if isinstance(value, dict):
        return {name: map_code(each, change, f"{key}.{name}".lstrip(".")) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [map_code(each, change, key) for each in value]
    if isinstance(value, CallableRef):
        return change(key, value)
    return value


def usable(keywords: dict[str, Any], setting: str) -> dict[str, Any]:
    """The keywords of a setting with the code in the place of each `CallableRef`."""
    return map_code(keywords, lambda key, code: code.get(key), setting)


def check_keywords(kind: type, keywords: Mapping[str, object], setting: str) -> None:
    """Refuse a keyword that the class does not take."""
    taken = keywords_of(kind)
    for key in keywords:
        if key not in taken:
            raise unknown(f"key of {setting} for {kind.__name__}:", key, taken)


def keywords_of(kind: type) -> list[str]:
    """The keywords that a class takes, with those of the parents to which it passes on its `**keywords`."""
    taken = []
    for parent in kind.__mro__:
        if "__init__" not in vars(parent):
            continue
        parameters = inspect.signature(vars(parent)["__init__"]).parameters.values()
        for parameter in parameters:
            if parameter.kind in (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY) and parameter.name != "self":
                taken.append(parameter.name)
        passes_keywords_on = any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters)
        if not passes_keywords_on:
            break
    return taken
