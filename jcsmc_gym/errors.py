"""The error that bad input raises, and the checks and messages that many places share."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LIBRARY_MODULES = ("jcsmc_gym.", "baselines.", "agents.", "gymnasium.")


class InputError(ValueError):
    """A setting, file or argument that cannot be used. The message names the cause."""


class KeywordError(InputError, TypeError):
    """A keyword that an env does not take.

    It is also a TypeError, because some libraries try a keyword and call again without it when they catch one.
    """


class EnvFunctionError(InputError):
    """A fault in the user's reward, channel function or extension, as opposed to the policy that was being run."""


def warn(message: str) -> None:
    """Give a warning that points at the user's own line, and not at one inside this project or Gymnasium."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None:
        module_name = frame.f_globals.get("__name__", "")
        if not module_name.startswith(_LIBRARY_MODULES):
            break
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def option(keyword: str, value: str | None = None) -> str:
    """An option as a message shows it, with both the keyword and the flag: `path_loss=True (--path-loss)`."""
    flag = "--" + keyword.replace("_", "-")
    if value is None:
        return f"{keyword}=True ({flag})"
    return f'{keyword}="{value}" ({flag} {value})'


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    given = str(name)
    known_names = list(known)
    nearest = get_close_matches(given.lower(), known_names, n=1)
    if not nearest:
        nearest = get_close_matches(given, known_names, n=1)

    if nearest:
        hint = f"did you mean '{nearest[0]}'?"
    else:
        listed = ", ".join(known_names) or "(none)"
        hint = f"expected one of: {listed}"
    return InputError(f"unknown {kind} {given[:80]!r}; {hint}")


def as_numbers(name: str, values: object, kind: type) -> NDArray[Any]:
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
