"""Products of dense vectors and matrices. BLAS would do too, but its sums depend on its threads."""

import math

from ..compiler.jit import kernel, reduction
from ..compiler.records import Integers, Matrix, Readable, Vector
from .vectors import copy, dot

# While a matrix is transposed, so many of its lines stay in the first cache.
_TILE = 16


@kernel
def inner_product(a: Readable, b: Readable) -> float:
    return dot(a, b)


@reduction
def sum_of_squares(weights: Readable, v: Readable) -> float:
    total = 0.0
    for j in range(v.size):
        total += weights[j] * v[j] * v[j]
    return total


@kernel
def weighted_squares(weights: Readable, v: Readable) -> float:
    return sum_of_squares(weights, v)


@kernel
def multiply(matrix: Matrix, v: Readable, out: Vector) -> None:
    for row in range(out.size):
        out[row] = dot(matrix[row], v)


@kernel
def scale_symmetric(lower: Matrix, scale: Vector, upper: Matrix) -> None:
    """Find the scale that makes the diagonal 1, and write the other triangle in that scale."""
    order = scale.size
    for j in range(order):
        scale[j] = 1 / math.sqrt(abs(lower[j, j]))
    for top in range(0, order, _TILE):
        for k in range(min(top + _TILE, order)):
            line = upper[k]
            for j in range(max(top, k), min(top + _TILE, order)):
                line[j] = scale[k] * scale[j] * lower[j, k]


@kernel
def add_in_units(matrix: Matrix, other: Matrix, unit: Readable, out: Matrix) -> None:
    """`other` is added to the first rows and columns, each of which is multiplied by its unit."""
    for j in range(out.shape[0]):
        line = out[j]
        copy(line, matrix[j])
        if j < unit.size:
            added = other[j]
            for k in range(unit.size):
                line[k] += unit[j] * unit[k] * added[k]


@kernel
def copy_block(matrix: Matrix, places: Integers, out: Matrix) -> None:
    """The first rows and columns of `out` become those of the matrix at these places."""
    for row in range(places.size):
        source = matrix[places[row]]
        target = out[row]
        for column in range(places.size):
            target[column] = source[places[column]]
