"""Small linear algebra over leading batch axes.

Vectors here are short and batches long, so batches are kept in Fortran order: NumPy then loops along the
batch, not along 3 users or 8 antennas. One slot costs mostly call overhead, so it takes the cheapest call.
Any layout gives the same values.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]

TINY = 1e-120  # keeps a quotient finite where its numerator is 0 too
ZERO, HALF, ONE = np.array(0.0), np.array(0.5), np.array(1.0)  # half the cost of a float as an operand
_ONES = np.ones(1024)


@contextmanager
def long_loops() -> Iterator[None]:
    """For large batches: NumPy copies operands into buffers longer than the batch, which only costs time."""
    with np.errstate():  # restores the buffer size
        np.setbufsize(256)
        yield


# Freeing one large block makes glibc keep temporaries of this size, not map and fault in each one anew.
np.empty(2**21)


def column(values: Any) -> Any:
    """One value a slot, ready to broadcast against one vector a slot."""
    return values[..., None] if values.ndim else values


def scaled(vectors: NDArray[Any], factors: Any) -> NDArray[Any]:
    return np.multiply(vectors, factors[..., None], order="F") if factors.ndim else vectors * factors


def apply(matrix: NDArray[Any], vectors: NDArray[Any]) -> NDArray[Any]:
    """matrix @ vector. A matrix that the whole batch shares takes one BLAS call."""
    if vectors.ndim == 1 and matrix.ndim == 2:
        return matrix.dot(vectors)
    if matrix.ndim > 2:
        if vectors.ndim == 1:
            return inner(vectors.conj(), matrix)
        return np.multiply(matrix, vectors[..., None, :], order="F").sum(-1)
    flat = matrix @ vectors.T.reshape(vectors.shape[-1], math.prod(vectors.shape[:-1]))
    return flat.reshape(len(matrix), *vectors.T.shape[1:]).T


def inner(left: Complex, right: Complex) -> Any:
    """leftᴴ·right."""
    if left.ndim == 1:
        return np.vdot(left, right) if right.ndim == 1 else apply(left.conj()[None], right)[..., 0]
    return (left.conj() * right).sum(-1)


def norm2(vectors: Complex) -> Any:
    if vectors.ndim == 1:
        return np.vdot(vectors, vectors).real
    if vectors.strides[0] != vectors.itemsize:
        return np.vecdot(vectors, vectors).real
    parts = vectors.T.view(float)
    squares = np.einsum("i...,i...->...", parts, parts)
    return (squares[..., ::2] + squares[..., 1::2]).T


def abs2(values: Any) -> Any:
    magnitudes = abs(values)
    return magnitudes * magnitudes


def total(values: Real) -> Any:
    """The sum over the last axis."""
    return values.dot(_ONES[: len(values)]) if values.ndim == 1 else values.sum(-1)


def largest(values: Real) -> Any:
    """The maximum over the last axis."""
    return values[values.argmax()] if values.ndim == 1 else values.max(-1)


def at_least(values: Any, floor: float) -> Any:
    if values.ndim:
        return np.maximum(values, floor)
    return np.float64(floor) if values < floor else values


def every(flags: Any) -> bool:
    return np.count_nonzero(flags) == flags.size if flags.ndim else bool(flags)


def orthonormalise(rows: Complex, tolerance: float = 0.0, triangular: bool = False) -> Real:
    """Gram-Schmidt on (..., R, C) rows, in place. Returns each row's squared length before scaling.

    A row left with a squared length of at most `tolerance` becomes zero. `triangular` says that the last
    R columns are lower triangular, so that their zeros can be skipped.
    """
    lengths2 = np.empty(rows.shape[:-1], order="F")
    n_rows, n_columns = rows.shape[-2:]
    for index in range(n_rows):
        width = n_columns - n_rows + index + 1 if triangular else n_columns
        row, rest = rows[..., index, :width], rows[..., index + 1 :, :width]
        lengths2[..., index] = length2 = norm2(row)
        row *= column((length2 > tolerance) / np.sqrt(length2 + TINY) + 0j)
        if rest.size:
            rest -= scaled(row[..., None, :], apply(rest, row.conj()))
    return lengths2
