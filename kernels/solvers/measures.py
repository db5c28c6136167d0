"""Products of dense vectors and matrices. BLAS would do too, but its sums depend on its threads."""

from ..algebra.vectors import dot
from ..compiler.jit import kernel
from ..compiler.records import Matrix, Readable, Vector


@kernel
def inner_product(a: Readable, b: Readable) -> float:
    return dot(a, b)


@kernel
def multiply(matrix: Matrix, v: Readable, out: Vector) -> None:
    for row in range(out.size):
        out[row] = dot(matrix[row], v)
