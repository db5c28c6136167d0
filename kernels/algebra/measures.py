"""Products of dense vectors and matrices. BLAS would do too, but its sums depend on its threads."""

from ..compiler.jit import kernel, reduction
from ..compiler.records import Integers, Matrix, Readable, Vector
from .vectors import dot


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
def copy_block(matrix: Matrix, places: Integers, out: Matrix) -> None:
    """The first rows and columns of `out` become those of the matrix at these places."""
    for row in range(places.size):
        source = matrix[places[row]]
        target = out[row]
        for column in range(places.size):
            target[column] = source[places[column]]
