"""Field types that take values as people write them, and refuse what is ambiguous."""

import math
import re
from numbers import Integral, Real
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, TypeAdapter


def _number(value: Any) -> float:
    if isinstance(value, str) and re.search(r"\d,\d", value):
        raise ValueError(f"expected a number with a decimal point and no comma, got {value!r}")
    try:
        if isinstance(value, bool) or not isinstance(value, str | Real):
            raise ValueError
        number = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        raise ValueError(f"expected a number, got {'nothing' if value is None else repr(value)[:80]}") from None
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, got {value!r}")
    return number + 0.0  # −0 becomes 0: NumPy's generators refuse it as a width


def _count(value: Any) -> int:
    number = _number(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, got {value!r}")
    # A float would round a long seed.
    return int(value) if isinstance(value, Integral) or str(value).isdecimal() else int(number)


def _flag(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"expected true or false, got {value!r}")
    return word in ("true", "yes", "on")


def is_none(value: Any) -> bool:
    """The word that turns an optional setting off in any format; TOML has no null."""
    return isinstance(value, str) and value.strip().lower() == "none"


def as_meant(text: str) -> Any:
    """The config reader leaves numbers and truth values as text, for each setting to read in its own way."""
    words = {"true": True, "false": False, "none": None}
    try:
        number = float(text)
    except ValueError:
        return words.get(text.strip().lower(), text)
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, got {text!r}")
    return int(number) if number.is_integer() and "." not in text else number


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _several(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return tuple(value) if isinstance(value, list | tuple | range) else (value,)


def _ordered_pair(value: Any) -> tuple[float, float]:
    pair = [_number(item) for item in _several(value)]
    if len(pair) != 2 or pair[0] > pair[1]:
        raise ValueError(f"expected a range as [low, high], got {value!r}")
    return pair[0], pair[1]


def one_or_each(number: Any) -> PlainValidator:
    """For a field of the type `PerUser`. One value stays a number, and several become a tuple."""
    several = TypeAdapter(Annotated[tuple[number, ...], ONE_OR_MORE])

    def check(given: Any) -> float | tuple[float, ...]:
        values = several.validate_python(given)
        return values[0] if len(values) == 1 else values

    return PlainValidator(check)


PerUser = float | tuple[float, ...]
AS_IT_IS = PlainSerializer(lambda value: value)
Number = Annotated[float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_count)]
Flag = Annotated[bool, BeforeValidator(_flag)]
ANY_CASE = BeforeValidator(_word)
ONE_OR_MORE = BeforeValidator(_several)
LOW_HIGH = BeforeValidator(_ordered_pair)
