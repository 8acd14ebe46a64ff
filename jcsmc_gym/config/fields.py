"""Field types that take values as people write them, and refuse what is ambiguous."""

import math
import re
from numbers import Integral, Real
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, TypeAdapter

_TRUE_WORDS = ("true", "yes", "on")
_FALSE_WORDS = ("false", "no", "off")


def _number(value: object) -> float:
    if isinstance(value, str) and re.search(r"\d,\d", value):
        raise ValueError(f"expected a number with a decimal point and no comma, got {value!r}")
    if value is None:
        raise ValueError("expected a number, got nothing")
    try:
        number = _as_float(value)
    except (ValueError, OverflowError):
        raise ValueError(f"expected a number, got {repr(value)[:80]}") from None
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, got {value!r}")
    return number + 0.0  # −0 becomes 0: NumPy's generators refuse it as a width


def _as_float(value: object) -> float:
    """Convert text or a real number, but not a truth value."""
    if isinstance(value, str):
        return float(value.replace("\N{MINUS SIGN}", "-"))
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    raise ValueError


def _count(value: Any) -> int:
    number = _number(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, got {value!r}")
    if isinstance(value, Integral) or str(value).isdecimal():
        return int(value)  # the float may have rounded a long seed
    return int(number)


def _flag(value: object) -> bool:
    word = str(value).strip().lower()
    if word in _TRUE_WORDS:
        return True
    if word in _FALSE_WORDS:
        return False
    raise ValueError(f"expected true or false, got {value!r}")


def is_none(value: object) -> bool:
    """Whether the value is the word "none", which turns an optional setting off even in TOML, which has no null."""
    return isinstance(value, str) and value.strip().lower() == "none"


def as_meant(text: str) -> bool | int | float | str | None:
    """The number, truth value or None that a text stands for, or else the text itself.

    The config reader leaves every value as text, for each setting to read in its own way. This function reads the
    values of settings that have no declared type.
    """
    words = {"true": True, "false": False, "none": None}
    try:
        number = float(text)
    except ValueError:
        return words.get(text.strip().lower(), text)
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, got {text!r}")
    if number.is_integer() and "." not in text:
        return int(number)
    return number


def _in_lower_case(value: object) -> object:
    if isinstance(value, str):
        return value.strip().lower()
    return value


def _as_tuple(value: object) -> tuple[object, ...]:
    """The items of a sequence, or a single value as the only item."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return tuple(value)
    return (value,)


def _ordered_pair(value: object) -> tuple[float, float]:
    pair = [_number(item) for item in _as_tuple(value)]
    if len(pair) != 2 or pair[0] > pair[1]:
        raise ValueError(f"expected a range as [low, high], got {value!r}")
    return pair[0], pair[1]


def one_or_each(number_type: Any) -> PlainValidator:
    """The validator of a `PerUser` field with values of this type. One stays a number, and several become a tuple."""
    tuple_adapter = TypeAdapter(Annotated[tuple[number_type, ...], ONE_OR_MORE])

    def check(given: object) -> PerUser:
        values = tuple_adapter.validate_python(given)
        if len(values) == 1:
            return values[0]
        return values

    return PlainValidator(check)


# Types of fields
PerUser = float | tuple[float, ...]
Number = Annotated[float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_count)]
Flag = Annotated[bool, BeforeValidator(_flag)]

# Annotations for other types
ANY_CASE = BeforeValidator(_in_lower_case)
ONE_OR_MORE = BeforeValidator(_as_tuple)
LOW_HIGH = BeforeValidator(_ordered_pair)
AS_IT_IS = PlainSerializer(lambda value: value)
