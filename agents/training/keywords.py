"""Keywords for a user's class, in a form that a run can store."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.fields import as_meant
from jcsmc_gym.errors import unknown


def storable(value: Any) -> Any:
    """Numbers, text, lists and mappings. A class or function, or text that names one, becomes `CallableRef`."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): storable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [storable(each) for each in value]
    if code := CallableRef.of(value):
        return code
    if isinstance(value, str):
        return as_meant(value)
    if not isinstance(value, int | float | None) or not math.isfinite(value or 0):
        raise ValueError(f"expected finite numbers, text, lists, mappings, classes or functions, got {value!r}")
    return value


def map_code(value: Any, change: Callable[[str, CallableRef], Any], key: str = "") -> Any:
    """A copy of nested settings in which each `CallableRef` is replaced by `change(its dotted key, it)`."""
    if isinstance(value, dict):
        return {name: map_code(each, change, f"{key}.{name}".lstrip(".")) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [map_code(each, change, key) for each in value]
    return change(key, value) if isinstance(value, CallableRef) else value


def usable(value: Any, setting: str) -> Any:
    """With the code in the place of each `CallableRef`."""
    return map_code(value, lambda key, code: code.get(key), setting)


def check_keywords(kind: type, keywords: Mapping[str, Any], setting: str) -> None:
    """Refuse a keyword that neither the class takes nor any that it passes its other keywords on to."""
    taken = keywords_of(kind)
    for key in keywords:
        if key not in taken:
            raise unknown(f"key of {setting} for {kind.__name__}:", key, taken)


def keywords_of(kind: type) -> list[str]:
    taken: list[str] = []
    for each in kind.__mro__:
        if "__init__" in vars(each):
            parameters = inspect.signature(vars(each)["__init__"]).parameters.values()
            taken += [one.name for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
            if not any(one.kind is one.VAR_KEYWORD for one in parameters):
                break
    return [name for name in taken if name != "self"]
