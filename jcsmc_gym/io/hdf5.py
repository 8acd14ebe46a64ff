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
    """Open the file's variables, which can be read until the block ends."""
    with h5py.File(path, "r") as file:
        yield _members(file)


def _members(group: h5py.Group) -> Variables:
    members: Variables = {}
    for name in group:
        if name.startswith("#"):  # MATLAB's own storage for cells and objects
            continue
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.HardLink):
            members[name] = _variable(group[name])
        else:  # opening any other kind of link could open another file
            members[name] = _ELSEWHERE
    return members


def _variable(stored: h5py.HLObject) -> Variable:
    if "MATLAB_sparse" in stored.attrs or "MATLAB_object_decode" in stored.attrs:
        return NOT_NUMBERS
    if isinstance(stored, h5py.Group):
        return Struct(cache(lambda: _members(stored)))
    if isinstance(stored, h5py.Dataset):
        return _dataset_variable(stored)
    return NOT_NUMBERS


def _dataset_variable(stored: h5py.Dataset) -> Variable:
    if stored.external or stored.is_virtual:
        return _ELSEWHERE
    if not stored.size or np.any(stored.attrs.get("MATLAB_empty")):
        return EMPTY
    try:
        dtype = stored.dtype
    except TypeError:  # a type that NumPy lacks
        return NOT_NUMBERS

    shape = stored.shape[::-1]  # MATLAB stores the axes in reverse
    if h5py.check_ref_dtype(dtype) is h5py.Reference:
        return _cells(stored, shape)
    if not _holds_numbers(dtype):
        return NOT_NUMBERS
    is_text = stored.attrs.get("MATLAB_class") in (b"char", "char")
    return Array(shape, lambda: _values(stored), is_text)


def _holds_numbers(dtype: np.dtype[Any]) -> bool:
    """Whether the type is a number, or a complex number in MATLAB's form as a pair."""
    if dtype.hasobject:
        return False
    if dtype.names:
        return set(dtype.names) == {"real", "imag"}
    return dtype.kind in "iufc"


def _n_values_to_read(stored: h5py.Dataset) -> int:
    """How many values reading the array takes. It is read in chunks, and a chunk may be larger than the array."""
    if stored.chunks is None:
        return stored.size
    return max(stored.size, math.prod(stored.chunks))


def _cells(stored: h5py.Dataset, shape: tuple[int, ...]) -> Variable:
    if _n_values_to_read(stored) > MOST_CELLS:
        return TOO_MANY_CELLS
    file = stored.file

    @cache
    def references() -> NDArray[Any]:
        return np.ravel(stored[()])

    def item(index: int) -> Variable:
        reference = references()[index]
        if not reference:
            return EMPTY
        return _variable(file[reference])

    return Cells(shape, item)


def _values(stored: h5py.Dataset) -> NDArray[Any]:
    check_size("an array", _n_values_to_read(stored), stored.dtype.itemsize)
    values = np.asarray(stored[()]).T
    if values.dtype.names:
        return values["real"] + 1j * values["imag"]
    return values
