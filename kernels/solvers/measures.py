"""Products of dense vectors and matrices. BLAS would do too, but its sums depend on its threads."""

from ..algebra.vectors import dot
from ..compiler.jit import kernel
from ..compiler.records import Integers, Matrix, Readable, Vector


@kernel
def inner_product(a: Readable, b: Readable) -> float:
    return dot(a, b)


@kernel
def multiply(matrix: Matrix, v: Readable, out: Vector) -> None:
    for row in range(out.size):
        out[row] = dot(matrix[row], v)


@kernel
def copy_block(matrix: Matrix, places: Integers, out: Matrix) -> None:
    """The first rows and columns of `out` become those of the matrix at these places."""
    for row in range(places.size):
        source, target = matrix[places[row]], out[row]
        for column in range(places.size):
            target[column] = source[places[column]]
