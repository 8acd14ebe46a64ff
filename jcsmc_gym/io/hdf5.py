"""The variables of a MATLAB file of version 7.3: HDF5, with structs as groups and cells as references."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.io.variables import (
    EMPTY,
    MOST_CELLS,
    NOT_NUMBERS,
    TOO_MANY_CELLS,
    Array,
    Cells,
    Struct,
    Unreadable,
    Variable,
    Variables,
    check_size,
)

_ELSEWHERE = Unreadable("expected a numeric array stored in the file itself; save its values in place of the link")


@contextmanager
def hdf5_variables(path: Path) -> Iterator[Variables]:
    with h5py.File(path, "r") as file:
        yield _members(file)


def _members(group: h5py.Group) -> Variables:
    # Opening any other kind of link could open another file.
    return {
        name: _variable(group[name]) if isinstance(group.get(name, getlink=True), h5py.HardLink) else _ELSEWHERE
        for name in group
        if not name.startswith("#")  # MATLAB's own storage for cells and objects
    }


def _variable(stored: Any) -> Variable:
    if "MATLAB_sparse" in stored.attrs or "MATLAB_object_decode" in stored.attrs:
        return NOT_NUMBERS
    if isinstance(stored, h5py.Group):
        return Struct(cache(lambda: _members(stored)))
    if not isinstance(stored, h5py.Dataset):
        return NOT_NUMBERS
    if stored.external or stored.is_virtual:
        return _ELSEWHERE
    if not stored.size or np.any(stored.attrs.get("MATLAB_empty")):
        return EMPTY
    try:
        shape, kind = stored.shape[::-1], stored.dtype  # MATLAB stores the axes in reverse
    except TypeError:  # a type that NumPy lacks
        return NOT_NUMBERS
    if h5py.check_ref_dtype(kind) is h5py.Reference:
        return TOO_MANY_CELLS if _held(stored) > MOST_CELLS else _cells(stored)
    if kind.hasobject or not (kind.kind in "iufc" or set(kind.names or ()) == {"real", "imag"}):
        return NOT_NUMBERS
    return Array(shape, lambda: _values(stored), is_text=stored.attrs.get("MATLAB_class") in (b"char", "char"))


def _held(stored: h5py.Dataset) -> int:
    """How many values reading it takes; a chunk may be larger than the array."""
    return max(stored.size, math.prod(stored.chunks or ()))


def _cells(stored: h5py.Dataset) -> Cells:
    file, references = stored.file, cache(lambda: np.ravel(stored[()]))

    def item(index: int) -> Variable:
        return _variable(file[references()[index]]) if references()[index] else EMPTY

    return Cells(stored.shape[::-1], item)


def _values(stored: h5py.Dataset) -> NDArray[Any]:
    check_size("an array", _held(stored), stored.dtype.itemsize)
    values = np.asarray(stored[()]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
