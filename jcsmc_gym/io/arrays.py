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
_PICKLED = Unreadable(
    "it holds pickled objects, which are never loaded; save plain arrays, "
    "as with np.savez(path, **your_dict) or np.stack(your_list)"
)


def is_matlab(path: Path) -> bool:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: expected a name that ends in .npz or .mat")
    return path.suffix.lower() == ".mat"


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """A file's variables; that of a .npy is called uplink. Errors in the block get the file's name."""
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat", ".npy"):
        raise InputError(f"{path}: expected a name that ends in .npz or .mat, or .npy for one array; save it as one")
    with reading(path, f"{suffix} file"):
        if suffix == ".npy":
            yield {"uplink": _npy_variable("uplink", lambda: path.open("rb"))}
        elif suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                check_unpacked(archive, limits.DATA_BYTES)
                yield {name.removesuffix(".npy"): _member(archive, name) for name in archive.namelist()}
        else:
            with _open_matlab(path) as variables:
                yield variables


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    from scipy.io import savemat

    matlab = is_matlab(path)
    with atomic_write(path) as file:
        if matlab:
            savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)


def read_npy(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    return _npy_values(name, partial(archive.open, name))


@contextmanager
def _open_matlab(path: Path) -> Iterator[Variables]:
    with path.open("rb") as file:
        head = file.read(516)
        if head.startswith(b"#"):
            raise InputError("this is Octave's text format; save it with `save -v7`")
        if head[512:] != _HDF5_MARK:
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
    with opener() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, kind = read_header(file)
    return shape, kind


def _npy_values(name: str, opener: Opener) -> NDArray[Any]:
    shape, kind = _npy_header(opener)
    if kind.hasobject:
        raise InputError(f"{name}: {_PICKLED.reason}")
    check_size(name, math.prod(shape), kind.itemsize)
    with opener() as file:
        return npy.read_array(file, allow_pickle=False)


def _member(archive: zipfile.ZipFile, name: str) -> Variable:
    try:
        return _npy_variable(name, partial(archive.open, name))
    except Exception:  # an archive may hold any other file too
        return Unreadable("it is damaged or not an array; save it again with np.savez")


def _npy_variable(name: str, opener: Opener) -> Variable:
    shape, kind = _npy_header(opener)
    return _PICKLED if kind.hasobject else _typed(shape, kind, partial(_npy_values, name, opener))


def _typed(shape: tuple[int, ...], kind: np.dtype[Any], read: Callable[[], NDArray[Any]]) -> Variable:
    """A structured array counts as a struct."""

    def field(name: str) -> Variable:
        return _typed(shape + kind[name].shape, kind[name].base, lambda: read()[name])

    if names := kind.names:
        return Struct(lambda: {name: field(name) for name in names})
    if kind.kind not in "biufcU":
        return NOT_NUMBERS
    return Array(shape, read, is_text=kind.kind == "U") if math.prod(shape) else EMPTY
