"""The lower triangle of AᵀWA for a diagonal W, and the work of factorising a sparse one.

Each line of the result is summed by one thread, in the order of A's rows. So the bits do not depend
on the threads.
"""

from ..algebra.blocks import Lines, add_strip
from ..algebra.row_products import Compressed
from ..algebra.vectors import fill
from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.simd import LANES, add_at, at, load, splat, store
from ..runtime.machine import Workspace

# So many dense rows stay in the cache while all strips of the result take them.
PANEL = 64


class SparseGram(Record):
    rows: Compressed
    columns: Compressed
    """The same matrix, transposed."""
    weights: Vector


@helper
def _add_line(op: SparseGram, j: int, line: Vector) -> None:
    """Add line j of the result, up to its diagonal."""
    rows = op.rows
    columns = op.columns
    for p in range(columns.starts[j], columns.starts[j + 1]):
        row = at(columns.indices, p)
        factor = at(op.weights, row) * at(columns.entries, p)
        for q in range(at(rows.starts, row), at(rows.starts, row + 1)):
            k = at(rows.indices, q)
            if k > j:
                break
            add_at(line, k, factor * at(rows.entries, q))


class OnPattern(Record):
    gram: SparseGram
    out: Compressed
    """Its pattern holds all that the product can have."""


@kernel
def pattern_step(op: OnPattern, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """The scratch has an entry for each column. It is all zeros before and after."""
    line = work.scratch
    out = op.out
    for j in range(first, last):
        _add_line(op.gram, j, line)
        for p in range(out.starts[j], out.starts[j + 1]):
            k = at(out.indices, p)
            out.entries[p] = line[k]
            line[k] = 0.0


class InSquare(Record):
    """The short rows stay sparse, and the long ones are dense. All widths are whole quads."""

    short: SparseGram
    long: Matrix
    long_weights: Vector
    out: Matrix
    """Entries above the diagonal mean nothing."""


@kernel
def square_step(op: InSquare, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Each item is a strip of four lines."""
    width = op.out.shape[1]
    for j in range(LANES * first, LANES * last):
        fill(op.out[j], 0.0)
        if j + 1 < op.short.columns.starts.size:
            _add_line(op.short, j, op.out[j])
    n_long = op.long_weights.size
    weighted = work.scratch
    for top in range(0, n_long, PANEL):
        count = min(PANEL, n_long - top)
        for j in range(LANES * first, LANES * last, LANES):
            for r in range(count):
                weight = splat(at(op.long_weights, top + r))
                store(weighted, LANES * r, weight * load(op.long, (top + r) * width + j))
            left = Lines(weighted, 0, LANES)
            right = Lines(op.long, top * width, width)
            add_strip(left, 1, right, count, j + LANES, Lines(op.out, j * width, width), 1.0)


@kernel
def factor_work(lower: Compressed, room: Integers, most: float) -> float:
    """Count the multiplications of Cholesky's factorisation, but stop soon after `most`.

    Row j of the factor holds all that lies between row j's entries and j in the elimination tree.
    `room` has three zeros for each row.
    """
    n = lower.starts.size - 1
    parents = room[:n]
    visitors = room[n : 2 * n]
    heights = room[2 * n :]
    work = 0.0
    for j in range(n):
        visitors[j] = j
        for p in range(lower.starts[j], lower.starts[j + 1]):
            k = lower.indices[p]
            while visitors[k] != j:
                visitors[k] = j
                heights[k] += 1
                work += heights[k]
                parents[k] = parents[k] if parents[k] else j
                k = parents[k]
        if work > most:
            break
    return work
