"""Small linear algebra on the vectors of one slot."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.compiling import kernel

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.intp]

TINY = 1e-120  # keeps a quotient finite where its numerator is 0 too
FAINT_GAIN = 1e-60  # a channel with a lower power gain counts as 0, since its direction would soon drown in TINY
DEPENDENT = 1e-12  # a unit vector with less than this left of its squared length adds no direction


@kernel
def abs2(value: complex) -> float:
    """|value|²"""
    return value.real * value.real + value.imag * value.imag


@kernel
def times(value: complex, factor: float) -> complex:
    """The product with a real factor. It is faster than `*`, which would first make the factor complex."""
    return complex(value.real * factor, value.imag * factor)


@kernel
def phase(value: complex) -> complex:
    """value / |value|, and 1 for 0."""
    value += TINY
    return times(value, 1 / math.sqrt(abs2(value)))


@kernel
def norm2(vector: Complex) -> float:
    """‖v‖²"""
    total = 0.0
    for n in range(len(vector)):
        total += abs2(vector[n])
    return total


@kernel
def dot(left: Complex, right: Complex) -> complex:
    """lᵀr"""
    total = 0j
    for n in range(len(left)):
        total += left[n] * right[n]
    return total


@kernel
def inner(left: Complex, right: Complex) -> complex:
    """lᴴr"""
    total = 0j
    for n in range(len(left)):
        total += left[n].conjugate() * right[n]
    return total


@kernel
def fill(vector: NDArray[Any], value: complex) -> None:
    for n in range(len(vector)):
        vector[n] = value


@kernel
def copy(out: NDArray[Any], vector: NDArray[Any]) -> None:
    for n in range(len(out)):
        out[n] = vector[n]


@kernel
def scale(vector: Complex, factor: float) -> None:
    for n in range(len(vector)):
        vector[n] = times(vector[n], factor)


@kernel
def set_scaled(out: Complex, factor: complex, vector: Complex) -> None:
    """out = factor·v"""
    for n in range(len(out)):
        out[n] = factor * vector[n]


@kernel
def add_scaled(out: Complex, factor: complex, vector: Complex) -> None:
    """out += factor·v"""
    for n in range(len(out)):
        out[n] += factor * vector[n]


@kernel
def combine(coordinates: Complex, rows: Complex, out: Complex) -> None:
    """out = Σ z_d·rows[d]"""
    fill(out, 0j)
    for d in range(len(rows)):
        add_scaled(out, coordinates[d], rows[d])


@kernel
def set_conjugate(out: Complex, factor: float, vector: Complex) -> None:
    """out = factor·conj(v)"""
    for n in range(len(out)):
        out[n] = times(vector[n].conjugate(), factor)


@kernel
def normalise(vector: Complex) -> None:
    """Scale the vector to length 1. A zero vector stays zero."""
    scale(vector, 1 / math.sqrt(norm2(vector) + TINY))


@kernel
def orthonormalise(rows: Complex) -> None:
    """Gram–Schmidt on rows of length 1 or less. One that depends on those before it becomes 0."""
    for i in range(len(rows)):
        for j in range(i):
            add_scaled(rows[i], -inner(rows[j], rows[i]), rows[j])
        length2 = norm2(rows[i])
        factor = 0.0
        if length2 > DEPENDENT:
            factor = 1 / math.sqrt(length2)
        scale(rows[i], factor)
