"""The error that bad input raises, and the checks and messages that many places share."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NOT_THE_USERS = ("jcsmc_gym.", "baselines.", "agents.", "gymnasium.")


class InputError(ValueError):
    """A setting, file or argument that cannot be used. The message names the cause."""


class KeywordError(InputError, TypeError):
    """A keyword that an env does not take. Some libraries offer one, and go without it on Python's usual TypeError."""


class EnvFunctionError(InputError):
    """The fault is in the user's reward, channel function or extension, and not in the policy that was being run."""


def warn(message: str) -> None:
    """Warn at the line of the user's that called this project."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def option(keyword: str, value: str | None = None) -> str:
    """How a message names an option: as the keyword and as the flag."""
    flag = "--" + keyword.replace("_", "-")
    return f"{keyword}=True ({flag})" if value is None else f'{keyword}="{value}" ({flag} {value})'


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    nearest = get_close_matches(str(name).lower(), names, n=1) or get_close_matches(str(name), names, n=1)
    hint = f"did you mean '{nearest[0]}'?" if nearest else f"expected one of: {', '.join(names) or '(none)'}"
    return InputError(f"unknown {kind} {str(name)[:80]!r}; {hint}")


def as_numbers(name: str, values: Any, kind: type) -> NDArray[Any]:
    """A user's values as an array of `float` or `complex`. It may share their memory, and have any strides."""
    try:
        if np.ma.is_masked(values):
            raise ValueError
        array = np.asarray(values)
        if array.dtype == object:  # such as a row of a table with mixed columns
            array = np.array(array.tolist())
        return array.astype(kind, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        expected = "real numbers" if kind is float else "numbers"
        raise InputError(f"{name}: expected an array of {expected}, got {str(values)[:60]!r}") from None
