"""Named arrays in .npz and MATLAB files. Sizes are checked before anything is unpacked."""

import math
import struct
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from jcsmc_gym import limits
from jcsmc_gym.errors import InputError
from jcsmc_gym.files.safe import atomic_write, check_unpacked, reading

Arrays = dict[str, NDArray[Any]]
_HDF5_MARK = b"\x89HDF"
_MATLAB_NUMBERS = {"double", "single", "logical", "char"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


def is_matlab(path: Path) -> bool:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: expected a name that ends in .npz or .mat")
    return path.suffix.lower() == ".mat"


def read_arrays(path: Path, wanted: Collection[str]) -> tuple[Arrays, list[str]]:
    """Those of the wanted variables that the file has, and the names of all that it has."""
    matlab = is_matlab(path)
    with reading(path, f"{path.suffix.lower()} file"):
        if not matlab:
            with zipfile.ZipFile(path) as archive:
                check_unpacked(archive, limits.DATA_BYTES)
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                return {name: read_npy(archive, f"{name}.npy") for name in names if name in wanted}, names
        with path.open("rb") as file:
            head = file.read(516)
        if head.startswith(b"#"):
            raise InputError("this is Octave's text format; save it with `save -v7`")
        return (_read_hdf5 if head[512:] == _HDF5_MARK else _read_matlab)(path, wanted)


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    from scipy.io import savemat

    matlab = is_matlab(path)
    with atomic_write(path) as file:
        if matlab:
            savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)


def read_npy(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    with archive.open(name) as member:
        read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        shape, _, kind = read_header(member)
    if kind.hasobject:
        raise InputError(f"{name}: it holds pickled objects, which are never loaded; expected numbers")
    _check_values(name, math.prod(shape), kind.itemsize)
    with archive.open(name) as member:
        return npy.read_array(member, allow_pickle=False)


def _check_values(name: str, n_values: int, item_bytes: int = 16) -> None:
    limits.check_bytes(f"unpacked size of {name}", n_values * max(item_bytes, 16), limits.DATA_BYTES)  # as complex


def _read_matlab(path: Path, wanted: Collection[str]) -> tuple[Arrays, list[str]]:
    from scipy.io import loadmat, whosmat

    _check_matlab_elements(path)
    variables = whosmat(path)
    for name, shape, kind in variables:
        if name in wanted:
            if kind not in _MATLAB_NUMBERS:
                raise InputError(f"{name}: expected a numeric array, got a {kind}")
            _check_values(name, math.prod(shape))
    names = [name for name, _, _ in variables]
    found = loadmat(path, variable_names=[name for name in names if name in wanted])
    return {name: found[name] for name in names if name in wanted}, names


def _check_matlab_elements(path: Path) -> None:
    """Add up the sizes that the variables of a version 5 to 7 file declare, from their first bytes."""
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        n_bytes = 0
        while order and len(tag := file.read(8)) == 8:
            kind, stored = unpacked = struct.unpack(f"{order}II", tag)
            end = file.tell() + stored
            if kind == 15:  # compressed
                unpacked = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(min(stored, 1024)), 8))
            n_bytes += unpacked[1]
            limits.check_bytes("unpacked size", n_bytes, limits.DATA_BYTES)
            if end > path.stat().st_size:
                raise EOFError("a variable ends after the file does")
            file.seek(end)


def _read_hdf5(path: Path, wanted: Collection[str]) -> tuple[Arrays, list[str]]:
    try:
        import h5py
    except ImportError:
        raise InputError("a version 7.3 file needs h5py; install this package's 'mat73' extra") from None
    arrays = {}
    with h5py.File(path, "r") as file:
        names = list(file)
        for name in set(names) & set(wanted):
            data = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(data, h5py.Dataset) or data.external or data.is_virtual or data.dtype.hasobject:
                raise InputError(f"{name}: expected a numeric array stored in the file itself")
            _check_values(name, max(data.size, math.prod(data.chunks or ())), data.dtype.itemsize)
            values = data[()].T  # MATLAB stores the axes in reverse
            arrays[name] = values["real"] + 1j * values["imag"] if values.dtype.names else values
    return arrays, names
