"""A file's variables, whatever its format. Each tells its size before its values are unpacked."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym import limits
from jcsmc_gym.errors import InputError

_MOST_DEPTH = 8  # of structs and cells inside each other; in HDF5 they can even hold themselves
_MOST_FIELDS = 20_000  # searched in one file
_MOST_CHARACTERS = 100_000  # of a variable that is read as text
_COMPLEX_BYTES = 16
_CELL_BYTES = 256  # about what one cell takes in memory, even when it is empty
MOST_CELLS = limits.DATA_BYTES // _CELL_BYTES


@dataclass(frozen=True)
class Array:
    """An array of numbers or characters."""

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
    """A struct or an array of structs, whose fields are listed only when they are asked for."""

    fields: Callable[[], "Variables"]


@dataclass(frozen=True)
class Unreadable:
    """A variable that cannot be read. This is an error only if its values are asked for."""

    reason: str


Variable = Array | Cells | Struct | Unreadable
Variables = dict[str, Variable]

EMPTY = Unreadable("it is empty, or has an empty cell; save it with every value filled in")
NOT_NUMBERS = Unreadable("expected an array of numbers; save it as a full array of doubles")
TOO_MANY_CELLS = Unreadable(f"it is past the limit of {MOST_CELLS:,} cells; save it as one array")


def check_size(name: str, n_values: int, item_bytes: int = _COMPLEX_BYTES) -> None:
    """Refuse an array that would take too much memory, either as it is stored or as complex numbers."""
    n_bytes = n_values * max(item_bytes, _COMPLEX_BYTES)
    try:
        limits.check_bytes(f"unpacked size of {name}", n_bytes, limits.DATA_BYTES)
    except InputError as error:
        raise InputError(f"{error}; save fewer slots in one file") from None


def with_fields(variables: Variables) -> Variables:
    """The variables, and the fields of their structs under dotted names."""
    found = dict(variables)
    waiting = deque(variables)
    while waiting and len(found) < len(variables) + _MOST_FIELDS:
        name = waiting.popleft()
        if name.count(".") >= _MOST_DEPTH:
            continue
        for field_name, field in _fields_of(found[name]).items():
            dotted_name = f"{name}.{field_name}"
            found[dotted_name] = field
            waiting.append(dotted_name)
    return found


def _fields_of(variable: Variable, depth: int = 0) -> Variables:
    """The fields of a struct. Cells that hold structs have fields too, each of which has the cells' shape."""
    if isinstance(variable, Struct):
        return variable.fields()
    if not isinstance(variable, Cells) or depth == _MOST_DEPTH:
        return {}

    def field_in_cell(name: str, index: int) -> Variable:
        fields = _fields_of(variable.item(index), depth + 1)
        return fields.get(name, EMPTY)

    fields_of_first = _fields_of(variable.item(0), depth + 1)
    return {name: Cells(variable.shape, partial(field_in_cell, name)) for name in fields_of_first}


class _Innermost(NamedTuple):
    variable: Variable
    cell_shape: tuple[int, ...]  # the axes of the cells around it, from the inside out


def _innermost(variable: Variable) -> _Innermost:
    """What the first cell holds, however the cells are nested. A variable that has no cells is its own innermost."""
    cell_shape: tuple[int, ...] = ()
    for _ in range(_MOST_DEPTH):
        if not isinstance(variable, Cells):
            break
        cell_shape = _squeezed(variable.shape) + cell_shape
        variable = variable.item(0)
    return _Innermost(variable, cell_shape)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape without axes of length 1. They say nothing, and MATLAB drops or adds them freely."""
    return tuple(length for length in shape if length != 1)


def shape_of(variable: Variable) -> tuple[int, ...] | None:
    """The shape that `numbers_of` gives, or None if the variable does not hold numbers."""
    first, cell_shape = _innermost(variable)
    if not isinstance(first, Array) or first.is_text:
        return None
    return _squeezed(first.shape) + cell_shape


def count_cell_axes(variable: Variable) -> int:
    """How many of the last axes that `numbers_of` gives count cells."""
    return len(_innermost(variable).cell_shape)


def why_not_numbers(variable: Variable) -> str:
    """The words of a message that say why a variable cannot be read as numbers."""
    first = _innermost(variable).variable
    if isinstance(first, Unreadable):
        return first.reason
    return NOT_NUMBERS.reason


def numbers_of(name: str, variable: Variable, depth: int = 0) -> NDArray[Any]:
    """The values with no axis of length 1. Cells are stacked on the last axes, like `cat(3, cells{:})`."""
    shape = shape_of(variable)
    if shape is None or depth > _MOST_DEPTH:
        raise InputError(f"{name}: {why_not_numbers(variable)}")
    check_size(name, math.prod(shape))
    if isinstance(variable, Array):
        return variable.read().reshape(shape)

    assert isinstance(variable, Cells)
    first_shape = shape_of(variable.item(0))
    arrays = []
    for index in range(math.prod(variable.shape)):
        item = variable.item(index)
        item_shape = shape_of(item)
        if item_shape is not None and item_shape != first_shape:
            raise InputError(
                f"{name}: cell {index + 1} has shape {item_shape} and cell 1 {first_shape}; save them all alike"
            )
        arrays.append(numbers_of(name, item, depth + 1))
    return np.stack(arrays, axis=-1).reshape(shape, order="F")


def text_of(variable: Variable | None) -> str:
    """A stored string or number as text. Any other variable gives an empty text."""
    if not isinstance(variable, Array) or math.prod(variable.shape) > _MOST_CHARACTERS:
        return ""
    values = variable.read()
    items = values.ravel().tolist()
    if values.dtype == np.uint16:  # how MATLAB's version 7.3 keeps characters
        return "".join(map(chr, items))
    return "".join(map(str, items))
