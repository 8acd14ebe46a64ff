"""A file's variables, whatever its format. Each tells its size before its values are unpacked."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym import limits
from jcsmc_gym.errors import InputError

_DEPTH = 8  # of structs and cells inside each other; in HDF5 they can even hold themselves
_FIELDS = 20_000  # searched in one file
MOST_CELLS = limits.DATA_BYTES // 256  # each takes about this much memory, even when empty


@dataclass(frozen=True)
class Array:
    shape: tuple[int, ...]
    read: Callable[[], NDArray[Any]]
    is_text: bool = False


@dataclass(frozen=True)
class Cells:
    """A cell array, or one field of a struct array."""

    shape: tuple[int, ...]
    item: Callable[[int], "Variable"]  # counted with the first axis fastest, as in MATLAB


@dataclass(frozen=True)
class Struct:
    fields: Callable[[], "Variables"]


@dataclass(frozen=True)
class Unreadable:
    """It does no harm until its values are asked for."""

    reason: str


Variable = Array | Cells | Struct | Unreadable
Variables = dict[str, Variable]

EMPTY = Unreadable("it is empty, or has an empty cell; save it with every value filled in")
NOT_NUMBERS = Unreadable("expected an array of numbers; save it as a full array of doubles")
TOO_MANY_CELLS = Unreadable(f"it is past the limit of {MOST_CELLS:,} cells; save it as one array")


def check_size(name: str, n_values: int, item_bytes: int = 16) -> None:
    try:
        limits.check_bytes(f"unpacked size of {name}", n_values * max(item_bytes, 16), limits.DATA_BYTES)  # as complex
    except InputError as error:
        raise InputError(f"{error}; save fewer slots in one file") from None


def with_fields(variables: Variables) -> Variables:
    """The variables, and the fields of their structs under dotted names."""
    found = dict(variables)
    waiting = deque(variables)
    while waiting and len(found) < len(variables) + _FIELDS:
        name = waiting.popleft()
        if name.count(".") < _DEPTH:
            fields = {f"{name}.{field}": value for field, value in _fields_of(found[name]).items()}
            waiting.extend(fields)
            found |= fields
    return found


def _fields_of(variable: Variable, depth: int = 0) -> Variables:
    """Cells that hold structs have fields too, each with the cells' shape."""
    if isinstance(variable, Struct):
        return variable.fields()
    if not isinstance(variable, Cells) or depth == _DEPTH:
        return {}

    def field_in(name: str, index: int) -> Variable:
        return _fields_of(variable.item(index), depth + 1).get(name, EMPTY)

    return {name: Cells(variable.shape, partial(field_in, name)) for name in _fields_of(variable.item(0), depth + 1)}


def _first_array(variable: Variable) -> tuple[Variable, tuple[int, ...]]:
    """What the first cell holds, and the axes of the cells around it from the inside out."""
    around: tuple[int, ...] = ()
    for _ in range(_DEPTH):
        if isinstance(variable, Cells):
            around = squeezed(variable.shape) + around
            variable = variable.item(0)
    return variable, around


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Axes of length 1 say nothing, and MATLAB drops or adds them freely."""
    return tuple(length for length in shape if length != 1)


def shape_of(variable: Variable) -> tuple[int, ...] | None:
    """The shape that `numbers_of` gives, or None for what is not numbers."""
    first, around = _first_array(variable)
    return squeezed(first.shape) + around if isinstance(first, Array) and not first.is_text else None


def count_cell_axes(variable: Variable) -> int:
    return len(_first_array(variable)[1])


def why_not_numbers(variable: Variable) -> str:
    first = _first_array(variable)[0]
    return (first if isinstance(first, Unreadable) else NOT_NUMBERS).reason


def numbers_of(name: str, variable: Variable, depth: int = 0) -> NDArray[Any]:
    """The values with no axis of length 1. Cells are stacked on the last axes, like `cat(3, cells{:})`."""
    shape = shape_of(variable)
    if shape is None or depth > _DEPTH:
        raise InputError(f"{name}: {why_not_numbers(variable)}")
    check_size(name, math.prod(shape))
    if isinstance(variable, Array):
        return variable.read().reshape(shape)
    assert isinstance(variable, Cells)
    expected, arrays = shape_of(variable.item(0)), []
    for index in range(math.prod(variable.shape)):
        item = variable.item(index)
        if (found := shape_of(item)) not in (expected, None):
            raise InputError(f"{name}: cell {index + 1} has shape {found} and cell 1 {expected}; save them all alike")
        arrays.append(numbers_of(name, item, depth + 1))
    return np.stack(arrays, -1).reshape(shape, order="F")


def text_of(variable: Variable | None) -> str:
    """A stored string or number; nothing for any other variable."""
    if not isinstance(variable, Array) or math.prod(variable.shape) > 100_000:
        return ""
    values = variable.read()
    # MATLAB's version 7.3 keeps characters as uint16.
    return "".join(map(chr if values.dtype == np.uint16 else str, values.ravel().tolist()))
