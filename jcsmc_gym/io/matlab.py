"""The variables of a MATLAB file up to version 7.

SciPy cannot list a workspace that holds a string or a table, and it allocates what a struct or a cell array
declares before any limit can be checked. So the format of versions 5 to 7 is read here.

After its header, such a file is a sequence of elements. Each has a tag, which gives its data type and its size, and
then its data. A variable is an element of the type "matrix", which may be wrapped in a compressed element. A matrix's
data is again a sequence of elements: its flags, its shape, its name, and then its contents.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import IO, Any, NamedTuple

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

_FILE_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}  # by the last two bytes of the file's header
_TAG_BYTES = 8
_HEAD_BYTES = 4096  # enough for a matrix's flags, shape and name

# Data types of elements
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CHARACTER_BITS = {4: 16, 17: 16, 18: 32}  # text of any other type is UTF-8

# A matrix's flags hold its class, and whether it is complex.
_CLASS_MASK = 0xFF
_COMPLEX_FLAG = 0x800
_CELL_CLASS = 1
_STRUCT_CLASS = 2
_CHAR_CLASS = 4
_NUMERIC_CLASSES = range(6, 16)
_OPAQUE_CLASS = 17  # a string, a table or another object


class _Element(NamedTuple):
    data_type: int
    data: memoryview


class _StoredVariable(NamedTuple):
    """Where a variable is in the file."""

    file: IO[bytes]
    start: int  # of its tag
    data_type: int
    n_bytes: int  # after the tag, as stored


class _MatrixHeader(NamedTuple):
    matrix_class: int
    is_complex: bool
    shape: tuple[int, ...]
    name: str


def matlab_variables(file: IO[bytes]) -> Variables:
    """The file's variables, which can be read while it is open."""
    file_header = file.read(_FILE_HEADER_BYTES)
    order = _BYTE_ORDERS.get(file_header[_FILE_HEADER_BYTES - 2 :])
    if order is None or 0 in file_header[:4]:  # later versions start with text
        return _version_4_variables(file)

    variables = {}
    total_bytes = 0
    for stored in _stored_variables(file, order):
        head = _unpack(stored, most_read=2 * _HEAD_BYTES, most_unpacked=_HEAD_BYTES)
        data_type, n_bytes = struct.unpack_from(f"{order}II", head)
        total_bytes += n_bytes
        limits.check_bytes("unpacked size", total_bytes, limits.DATA_BYTES)
        if data_type != _MATRIX:
            raise ValueError("a variable is not a matrix")

        header = _matrix_header(order, memoryview(head)[_TAG_BYTES:])
        if header.name:  # MATLAB keeps the insides of its objects under no name
            variables[header.name] = _variable(order, header, partial(_matrix_data, stored, n_bytes))
    return variables


def _stored_variables(file: IO[bytes], order: str) -> Iterator[_StoredVariable]:
    file_end = file.seek(0, io.SEEK_END)
    start = _FILE_HEADER_BYTES
    while start < file_end:
        file.seek(start)
        data_type, n_bytes = struct.unpack(f"{order}II", file.read(_TAG_BYTES))
        end = start + _TAG_BYTES + n_bytes
        if end > file_end:
            raise EOFError("a variable ends after the file does")
        yield _StoredVariable(file, start, data_type, n_bytes)
        start = end


def _unpack(stored: _StoredVariable, most_read: int, most_unpacked: int) -> bytes:
    """The first bytes of a variable's matrix, from its tag on."""
    n_read = min(stored.n_bytes, most_read)
    if stored.data_type != _COMPRESSED:
        stored.file.seek(stored.start)
        return stored.file.read(_TAG_BYTES + n_read)
    stored.file.seek(stored.start + _TAG_BYTES)
    return zlib.decompressobj().decompress(stored.file.read(n_read), most_unpacked)


def _matrix_data(stored: _StoredVariable, n_declared_bytes: int) -> memoryview:
    """All data of a variable's matrix."""
    # With room to spare, zlib reaches the checksum at the end.
    matrix = _unpack(stored, most_read=stored.n_bytes, most_unpacked=n_declared_bytes + _HEAD_BYTES)
    data = memoryview(matrix)[_TAG_BYTES:]
    if len(data) > _padded(n_declared_bytes):
        raise ValueError("a variable is longer than it declares")
    return data[:n_declared_bytes]


def _padded(n_bytes: int) -> int:
    """The space that data takes, which is filled up to a multiple of 8 bytes."""
    n_padding_bytes = -n_bytes % 8
    return n_bytes + n_padding_bytes


def _elements(order: str, data: memoryview) -> Iterator[_Element]:
    start = 0
    while start < len(data):
        first_word, second_word = struct.unpack_from(f"{order}II", data, start)
        n_small_bytes = first_word >> 16
        if n_small_bytes:  # a small element has its size and type in the first word, and its data in the second
            data_start = start + 4
            yield _Element(first_word & 0xFFFF, data[data_start : data_start + n_small_bytes])
            start += _TAG_BYTES
        else:  # any other has its type in the first word, and its size in the second
            data_start = start + _TAG_BYTES
            yield _Element(first_word, data[data_start : data_start + second_word])
            start = data_start + _padded(second_word)


def _matrix_header(order: str, data: memoryview) -> _MatrixHeader:
    """Read the first elements of a matrix's data, which may be cut off after them."""
    elements = _elements(order, data)
    flags = _first_number(order, next(elements))
    matrix_class = flags & _CLASS_MASK
    shape: tuple[int, ...] = ()
    if matrix_class != _OPAQUE_CLASS:
        lengths = _numbers(order, next(elements))
        shape = tuple(lengths.tolist())
    name = bytes(next(elements).data).decode("latin-1")
    return _MatrixHeader(matrix_class, bool(flags & _COMPLEX_FLAG), shape, name)


def _variable(order: str, header: _MatrixHeader, read_data: Callable[[], memoryview]) -> Variable:
    """The variable for a matrix. Its data is read only when its contents are asked for."""
    shape = header.shape

    def contents() -> Iterator[_Element]:
        return islice(_elements(order, read_data()), 3, None)  # after the flags, the shape and the name

    if any(length < 1 for length in shape):
        return EMPTY
    if header.matrix_class in _NUMERIC_CLASSES:
        return Array(shape, lambda: _values(order, contents(), header.is_complex).reshape(shape, order="F"))
    if header.matrix_class == _CHAR_CLASS:
        return Array(shape, lambda: _text(order, next(contents())), is_text=True)
    if header.matrix_class == _STRUCT_CLASS:
        return Struct(cache(lambda: _fields(order, contents(), shape)))
    if header.matrix_class == _CELL_CLASS:
        return _cells(order, contents, shape)
    return NOT_NUMBERS


def _inner_variable(order: str, element: _Element) -> Variable:
    """The variable in one cell, or in one field of a struct."""
    if not element.data:
        return EMPTY
    header = _matrix_header(order, element.data)
    return _variable(order, header, lambda: element.data)


def _cells(order: str, contents: Callable[[], Iterator[_Element]], shape: tuple[int, ...]) -> Variable:
    n_cells = math.prod(shape)
    if n_cells > MOST_CELLS:
        return TOO_MANY_CELLS

    @cache
    def elements() -> list[_Element]:
        return list(islice(contents(), n_cells))

    return Cells(shape, lambda index: _inner_variable(order, elements()[index]))


def _fields(order: str, contents: Iterator[_Element], shape: tuple[int, ...]) -> Variables:
    """The fields of a struct. In an array of structs, each field becomes cells of the array's shape."""
    name_width = _first_number(order, next(contents))
    packed_names = bytes(next(contents).data)
    n_fields = len(packed_names) // max(name_width, 1)
    n_structs = math.prod(shape)
    if n_fields * n_structs > MOST_CELLS:
        return {}
    elements = list(islice(contents, n_fields * n_structs))  # all fields of one struct, then those of the next

    def item(field_index: int, struct_index: int) -> Variable:
        return _inner_variable(order, elements[struct_index * n_fields + field_index])

    fields: Variables = {}
    for field_index in range(n_fields):
        start = field_index * name_width
        padded_name = packed_names[start : start + name_width]
        name = padded_name.split(b"\0")[0].decode("latin-1")
        if n_structs == 1:
            fields[name] = item(field_index, 0)
        else:
            fields[name] = Cells(shape, partial(item, field_index))
    return fields


def _numbers(order: str, element: _Element) -> NDArray[Any]:
    return np.frombuffer(element.data, order + _NUMBER_TYPES[element.data_type])


def _first_number(order: str, element: _Element) -> int:
    return int(_numbers(order, element)[0])


def _values(order: str, contents: Iterator[_Element], is_complex: bool) -> NDArray[Any]:
    """A numeric matrix's values in one row. A complex one stores all real parts, and then all imaginary ones."""
    real = _numbers(order, next(contents))
    if not is_complex:
        return real.astype(real.dtype.newbyteorder("="))
    values = real.astype(complex)
    values.imag = _numbers(order, next(contents)).reshape(real.shape)
    return values


def _text(order: str, element: _Element) -> NDArray[np.str_]:
    bits = _CHARACTER_BITS.get(element.data_type)
    if bits is None:
        encoding = "utf-8"
    elif order == "<":
        encoding = f"utf-{bits}-le"
    else:
        encoding = f"utf-{bits}-be"
    return np.array(bytes(element.data).decode(encoding, "replace"))


def _version_4_variables(file: IO[bytes]) -> Variables:
    """The variables of a file of version 4. It has only plain matrices, which SciPy reads safely."""
    from scipy.io import loadmat, whosmat

    def read(name: str) -> NDArray[Any]:
        return loadmat(file, variable_names=[name])[name]

    variables: Variables = {}
    for name, shape, matrix_class in whosmat(file):
        if matrix_class == "sparse":
            variables[name] = NOT_NUMBERS
        else:
            variables[name] = Array(shape, partial(read, name), is_text=matrix_class == "char")
    return variables
