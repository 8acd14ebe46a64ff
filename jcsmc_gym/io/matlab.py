"""The variables of a MATLAB file up to version 7.

SciPy cannot list a workspace that holds a string or a table, and it allocates what a struct or a cell array
declares before any limit can be checked. So the format of versions 5 to 7 is read here.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym import limits
from jcsmc_gym.io.variables import (
    EMPTY,
    MOST_CELLS,
    NOT_NUMBERS,
    TOO_MANY_CELLS,
    Array,
    Cells,
    Struct,
    Variable,
    Variables,
)

Element = tuple[int, memoryview]  # a data type and its bytes

# Data types of elements
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CHARACTER_BITS = {4: 16, 17: 16, 18: 32}  # the others are UTF-8
# Classes of matrices
_CELL, _STRUCT, _CHAR, _NUMERIC, _OPAQUE = 1, 2, 4, range(6, 16), 17
_HEAD_BYTES = 4096  # hold a matrix's class, shape and name


def matlab_variables(file: IO[bytes]) -> Variables:
    header = file.read(128)
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if order is None or 0 in header[:4]:
        return _version_4_variables(file)
    variables, n_bytes = {}, 0
    file_end, start = file.seek(0, 2), file.seek(128)
    while start < file_end:
        file.seek(start)
        kind, stored = struct.unpack(f"{order}II", file.read(8))
        if start + 8 + stored > file_end:
            raise EOFError("a variable ends after the file does")
        head = _unpack(file, start, kind, min(stored, 2 * _HEAD_BYTES), _HEAD_BYTES)
        inner_kind, unpacked = struct.unpack_from(f"{order}II", head)
        n_bytes += unpacked
        limits.check_bytes("unpacked size", n_bytes, limits.DATA_BYTES)
        if inner_kind != _MATRIX:
            raise ValueError("a variable is not a matrix")
        whole = partial(_matrix_bytes, file, start, kind, stored, unpacked)
        name, variable = _matrix(order, memoryview(head)[8:], whole)
        if name:  # MATLAB keeps the insides of its objects under no name
            variables[name] = variable
        start += 8 + stored
    return variables


def _unpack(file: IO[bytes], start: int, kind: int, n_stored: int, most: int) -> bytes:
    """The first bytes of the variable at `start`, from its tag on."""
    if kind != _COMPRESSED:
        file.seek(start)
        return file.read(8 + n_stored)
    file.seek(start + 8)
    return zlib.decompressobj().decompress(file.read(n_stored), most)


def _matrix_bytes(file: IO[bytes], start: int, kind: int, stored: int, unpacked: int) -> memoryview:
    # With room to spare, zlib reaches the checksum at the end.
    data = memoryview(_unpack(file, start, kind, stored, unpacked + _HEAD_BYTES))[8:]
    if len(data) > unpacked + -unpacked % 8:
        raise ValueError("a variable is longer than it declares")
    return data[:unpacked]


def _elements(order: str, data: memoryview) -> Iterator[Element]:
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:  # up to four bytes are kept inside the tag
            yield kind & 0xFFFF, data[start + 4 : start + 4 + (kind >> 16)]
            start += 8
        else:
            yield kind, data[start + 8 : start + 8 + size]
            start += 8 + size + -size % 8


def _matrix(order: str, head: memoryview, whole: Callable[[], memoryview]) -> tuple[str, Variable]:
    """A matrix's name and contents. Only `head` is looked at until the contents are asked for."""
    header = _elements(order, head)
    flags = int(_numbers(order, next(header))[0])
    kind, is_complex = flags & 0xFF, bool(flags & 0x800)
    shape = () if kind == _OPAQUE else tuple(_numbers(order, next(header)).tolist())
    name, size = bytes(next(header)[1]).decode("latin-1"), math.prod(shape)

    def contents() -> Iterator[Element]:
        return islice(_elements(order, whole()), 3, None)

    if min(shape, default=1) < 1:
        return name, EMPTY
    if kind in _NUMERIC:
        return name, Array(shape, lambda: _values(order, contents(), is_complex).reshape(shape, order="F"))
    if kind == _CHAR:
        return name, Array(shape, lambda: _text(order, next(contents())), is_text=True)
    if kind == _STRUCT:
        return name, Struct(cache(lambda: _fields(order, contents(), shape)))
    if kind == _CELL:
        items = cache(lambda: list(islice(contents(), size)))
        return name, TOO_MANY_CELLS if size > MOST_CELLS else Cells(shape, lambda at: _nested(order, items()[at]))
    return name, NOT_NUMBERS


def _nested(order: str, element: Element) -> Variable:
    data = element[1]
    return _matrix(order, data, lambda: data)[1] if data else EMPTY


def _fields(order: str, contents: Iterator[Element], shape: tuple[int, ...]) -> Variables:
    width, packed = int(_numbers(order, next(contents))[0]), bytes(next(contents)[1])
    n_fields = len(packed) // max(width, 1)
    if n_fields * math.prod(shape) > MOST_CELLS:
        return {}
    names = [packed[at * width : (at + 1) * width].split(b"\0")[0].decode("latin-1") for at in range(n_fields)]
    items = list(islice(contents, n_fields * math.prod(shape)))  # all fields of one struct, then of the next

    def item(field: int, index: int) -> Variable:
        return _nested(order, items[index * n_fields + field])

    if math.prod(shape) == 1:
        return {name: item(field, 0) for field, name in enumerate(names)}
    return {name: Cells(shape, partial(item, field)) for field, name in enumerate(names)}


def _numbers(order: str, element: Element) -> NDArray[Any]:
    return np.frombuffer(element[1], order + _NUMBER_TYPES[element[0]])


def _values(order: str, contents: Iterator[Element], is_complex: bool) -> NDArray[Any]:
    real = _numbers(order, next(contents))
    if not is_complex:
        return real.astype(real.dtype.newbyteorder("="))
    values = real.astype(complex)
    values.imag = _numbers(order, next(contents)).reshape(real.shape)
    return values


def _text(order: str, element: Element) -> NDArray[Any]:
    bits = _CHARACTER_BITS.get(element[0])
    encoding = f"utf-{bits}-{'le' if order == '<' else 'be'}" if bits else "utf-8"
    return np.array(bytes(element[1]).decode(encoding, "replace"))


def _version_4_variables(file: IO[bytes]) -> Variables:
    """Version 4 has only plain matrices, which SciPy reads safely."""
    from scipy.io import loadmat, whosmat

    def read(name: str) -> NDArray[Any]:
        return loadmat(file, variable_names=[name])[name]

    return {
        name: NOT_NUMBERS if kind == "sparse" else Array(shape, partial(read, name), is_text=kind == "char")
        for name, shape, kind in whosmat(file)
    }
