"""Named arrays in NumPy and MATLAB files. Sizes are checked before anything is unpacked."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from jcsmc_gym import limits
from jcsmc_gym.errors import InputError
from jcsmc_gym.io.matlab import matlab_variables
from jcsmc_gym.io.safe import atomic_write, check_unpacked, reading
from jcsmc_gym.io.variables import EMPTY, NOT_NUMBERS, Array, Struct, Unreadable, Variable, Variables, check_size

Arrays = dict[str, NDArray[Any]]
Opener = Callable[[], IO[bytes]]

_HDF5_MARK = b"\x89HDF"
_HDF5_START = 512  # in a MATLAB file of version 7.3, after MATLAB's own header
_READABLE_KINDS = "biufcU"  # NumPy's letters for truth values, numbers and text
_PICKLED = Unreadable(
    "it holds pickled objects, which are never loaded; save plain arrays, "
    "as with np.savez(path, **your_dict) or np.stack(your_list)"
)


def is_matlab(path: Path) -> bool:
    """Whether a file that is to be written is a .mat and not a .npz. Any other name is refused."""
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"{path}: expected a name that ends in .npz or .mat")
    return suffix == ".mat"


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """Open a file's variables. The one array of a .npy is called uplink. Errors in the block get the file's name."""
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat", ".npy"):
        raise InputError(f"{path}: expected a name that ends in .npz or .mat, or .npy for one array; save it as one")
    with reading(path, f"{suffix} file"):
        if suffix == ".npy":
            yield {"uplink": _npy_variable("uplink", lambda: path.open("rb"))}
        elif suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                check_unpacked(archive, limits.DATA_BYTES)
                yield {name.removesuffix(".npy"): _npz_variable(archive, name) for name in archive.namelist()}
        else:
            with _open_matlab(path) as variables:
                yield variables


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write a .npz or .mat file, as the name says."""
    from scipy.io import savemat

    matlab = is_matlab(path)
    with atomic_write(path) as file:
        if matlab:
            savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)


def read_npy(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """The array in one member of an archive."""
    return _npy_values(name, partial(archive.open, name))


@contextmanager
def _open_matlab(path: Path) -> Iterator[Variables]:
    with path.open("rb") as file:
        head = file.read(_HDF5_START + len(_HDF5_MARK))
        if head.startswith(b"#"):
            raise InputError("this is Octave's text format; save it with `save -v7`")
        if head[_HDF5_START:] != _HDF5_MARK:
            file.seek(0)
            yield matlab_variables(file)
            return
    try:
        from jcsmc_gym.io.hdf5 import hdf5_variables
    except ImportError:
        raise InputError("a version 7.3 file needs h5py; install this package's 'mat73' extra") from None
    with hdf5_variables(path) as variables:
        yield variables


def _npy_header(opener: Opener) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """An array's shape and type, read without its values."""
    with opener() as file:
        version = npy.read_magic(file)
        if version == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy.read_array_header_2_0(file)
    return shape, dtype


def _npy_values(name: str, opener: Opener) -> NDArray[Any]:
    shape, dtype = _npy_header(opener)
    if dtype.hasobject:
        raise InputError(f"{name}: {_PICKLED.reason}")
    check_size(name, math.prod(shape), dtype.itemsize)
    with opener() as file:
        return npy.read_array(file, allow_pickle=False)


def _npz_variable(archive: zipfile.ZipFile, name: str) -> Variable:
    try:
        return _npy_variable(name, partial(archive.open, name))
    except Exception:  # an archive may hold any other file too
        return Unreadable("it is damaged or not an array; save it again with np.savez")


def _npy_variable(name: str, opener: Opener) -> Variable:
    shape, dtype = _npy_header(opener)
    if dtype.hasobject:
        return _PICKLED
    return _variable_of(shape, dtype, partial(_npy_values, name, opener))


def _variable_of(shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[], NDArray[Any]]) -> Variable:
    """The variable for an array that `read` will give. A structured array counts as a struct."""

    def field(name: str) -> Variable:
        field_dtype = dtype[name]
        return _variable_of(shape + field_dtype.shape, field_dtype.base, lambda: read()[name])

    field_names = dtype.names
    if field_names:
        return Struct(lambda: {name: field(name) for name in field_names})
    if dtype.kind not in _READABLE_KINDS:
        return NOT_NUMBERS
    if math.prod(shape) == 0:
        return EMPTY
    return Array(shape, read, is_text=dtype.kind == "U")
