"""Penalties that are piecewise linear in the rows of a matrix: the generalized lasso, polyhedra,
and their sums.

Row j costs max u·(a_j·x − offset_j) over u in [lower_j, upper_j]. The prox is x = v − steps·Aᵀu at
the best u.
"""

import math

from ..algebra.dense import multiply, multiply_transposed
from ..algebra.vectors import dot
from ..compiler.jit import helper, kernel, reduction
from ..compiler.records import Indices, Integers, Matrix, Record, Vector
from ..compiler.shuffles import total
from ..compiler.simd import LANES, WIDE, add_at, at, fma, load, splat, splat_wide, store
from ..runtime.machine import Workspace


class Polyhedral(Record):
    """The rows in CSR form, none empty, with sorted columns. `envelope` is the room for a Cholesky
    factor.
    """

    indptr: Integers
    columns: Indices
    entries: Vector
    dense: Matrix
    """Empty, or the same rows padded with zeros to a multiple of four, and to whole octets."""
    offset: Vector
    lower: Vector
    upper: Vector
    envelope: int
    checksum: float
    """Tells a state that another matrix left behind."""
    squared_norm: float = 0.0
    """‖A‖², which only Condat–Vũ needs."""


@helper
def padded(n: int) -> int:
    return (n + WIDE - 1) & -WIDE


@reduction
def row_dot(term: Polyhedral, row: int, x: Vector) -> float:
    start = at(term.indptr, row)
    entries = term.entries
    result = 0.0
    count = at(term.indptr, row + 1) - start
    if count == x.size:
        a = b = splat(0.0)
        for j in range(0, count - 7, 2 * LANES):
            a = fma(load(entries, start + j), load(x, j), a)
            b = fma(load(entries, start + j + LANES), load(x, j + LANES), b)
        if count & LANES:
            a = fma(load(entries, start + (count & -8)), load(x, count & -8), a)
        result = total(a + b)
        for j in range(count & -LANES, count):
            result += at(entries, start + j) * at(x, j)
    else:
        for p in range(start, start + count):
            result += at(entries, p) * x[at(term.columns, p)]
    return result


@helper
def add_row(term: Polyhedral, row: int, amount: float, metric: Vector, x: Vector) -> None:
    """x += amount · metric · a_row."""
    start = at(term.indptr, row)
    entries = term.entries
    count = at(term.indptr, row + 1) - start
    if count == x.size:
        for j in range(0, count & -LANES, LANES):
            store(x, j, fma(splat(amount) * load(metric, j), load(entries, start + j), load(x, j)))
        for j in range(count & -LANES, count):
            x[j] += amount * metric[j] * at(entries, start + j)
    else:
        for p in range(start, start + count):
            j = at(term.columns, p)
            add_at(x, j, amount * metric[j] * at(entries, p))


@helper
def all_dots(term: Polyhedral, x: Vector, out: Vector) -> None:
    """Ax.

    Zeros must follow x to the end of its octet, and `out` needs room to the end of its quad.
    """
    if term.dense.size:
        multiply(term.dense, term.offset.size, x, out)
        return
    for row in range(term.offset.size):
        out[row] = row_dot(term, row, x)


@helper
def combine_rows(term: Polyhedral, factors: Vector, out: Vector) -> None:
    """out = Aᵀ factors, and zeros to the end of its octet."""
    if term.dense.size:
        multiply_transposed(term.dense, term.offset.size, factors, out)
        return
    for j in range(0, out.size, WIDE):
        store(out, j, splat_wide(0.0))
    for row in range(term.offset.size):
        for p in range(at(term.indptr, row), at(term.indptr, row + 1) if factors[row] else 0):
            add_at(out, at(term.columns, p), factors[row] * at(term.entries, p))


@kernel
def polyhedral_value(term: Polyhedral, x: Vector, slack: float, work: Workspace) -> float:
    result = 0.0
    for row in range(term.offset.size):
        residual = row_dot(term, row, x) - term.offset[row]
        slope = term.upper[row] if residual > 0 else term.lower[row]
        if abs(slope) < math.inf:
            result += slope * residual
            continue
        entries = term.entries[term.indptr[row] : term.indptr[row + 1]]
        if abs(residual) > slack * math.sqrt(dot(entries, entries)):
            return math.inf
    return result
