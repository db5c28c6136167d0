"""The gradients of quadratic terms whose matrices are sparse."""

from ..algebra.row_products import SplitRows, multiply_rows
from ..compiler.jit import kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..runtime.machine import Workspace


class SparseTerms(Record):
    """Agent i has ½ xᵀ·matrices[which[i]]·x + linear[i]·x + ½ Σ ridge_j x_j² on n features."""

    matrices: list[SplitRows]
    which: Integers
    linear: Matrix
    ridge: Vector
    n: int


class Gradient(Record):
    smooth: SparseTerms
    x: Matrix
    out: Matrix


@kernel
def gradient_step(op: Gradient, first: int, last: int, sums: Vector, work: Workspace) -> None:
    terms = op.smooth
    for agent in range(first, last):
        x = op.x[agent]
        out = op.out[agent]
        linear = terms.linear[agent]
        multiply_rows(terms.matrices[terms.which[agent]], x[: terms.n], out[: terms.n])
        for j in range(terms.n):
            out[j] += linear[j] + terms.ridge[j] * x[j]
