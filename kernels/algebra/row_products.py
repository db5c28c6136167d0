"""Products with a matrix whose short rows are sparse, and whose long rows are dense."""

from ..compiler.jit import helper, kernel, reduction
from ..compiler.records import Integers, Matrix, Readable, Record, Vector
from ..compiler.simd import add_at, at
from .vectors import add_scaled, dot, fill


class Compressed(Record):
    """A sparse matrix by lines, each with sorted indices."""

    starts: Integers
    indices: Integers
    entries: Vector


class SplitRows(Record):
    short: Compressed
    """It has all rows, and the long ones are empty."""
    long: Matrix
    """Its width is whole quads."""
    long_rows: Integers


@helper
def _copy_row(whole: Compressed, row: int, short: Compressed) -> None:
    place = short.starts[row]
    for p in range(whole.starts[row], whole.starts[row + 1]):
        short.indices[place] = whole.indices[p]
        short.entries[place] = whole.entries[p]
        place += 1


@kernel
def split(whole: Compressed, out: SplitRows) -> None:
    """Fill in the entries, given `long_rows`, the short rows' starts, and zeros for the long."""
    short = out.short
    for row in range(short.starts.size - 1):
        if short.starts[row + 1] > short.starts[row]:
            _copy_row(whole, row, short)
    for k, row in enumerate(out.long_rows):
        line = out.long[k]
        for p in range(whole.starts[row], whole.starts[row + 1]):
            add_at(line, at(whole.indices, p), at(whole.entries, p))


@helper
def multiply_rows(op: SplitRows, v: Readable, out: Vector) -> None:
    short = op.short
    for row in range(out.size):
        total = 0.0
        for p in range(at(short.starts, row), at(short.starts, row + 1)):
            total += at(short.entries, p) * at(v, at(short.indices, p))
        out[row] = total
    for k, row in enumerate(op.long_rows):
        out[row] = dot(v, op.long[k])


@kernel
def times(op: SplitRows, v: Readable, out: Vector) -> None:
    multiply_rows(op, v, out)


@kernel
def transposed_times(op: SplitRows, u: Readable, out: Vector) -> None:
    short = op.short
    fill(out, 0.0)
    for row in range(u.size):
        for p in range(at(short.starts, row), at(short.starts, row + 1)):
            add_at(out, at(short.indices, p), u[row] * at(short.entries, p))
    for k, row in enumerate(op.long_rows):
        add_scaled(out, u[row], op.long[k])


@helper
def _size(entry: float, is_squared: bool) -> float:
    return entry * entry if is_squared else abs(entry)


@reduction
def _dot_with_sizes(v: Readable, line: Vector, is_squared: bool) -> float:
    total = 0.0
    for j in range(v.size):
        total += v[j] * _size(line[j], is_squared)
    return total


@kernel
def sizes_times(op: SplitRows, v: Readable, is_squared: bool, out: Vector) -> None:
    """As `times`, with the entries' absolute values or their squares."""
    short = op.short
    for row in range(out.size):
        total = 0.0
        for p in range(at(short.starts, row), at(short.starts, row + 1)):
            total += _size(at(short.entries, p), is_squared) * at(v, at(short.indices, p))
        out[row] = total
    for k, row in enumerate(op.long_rows):
        out[row] = _dot_with_sizes(v, op.long[k], is_squared)


@kernel
def transposed_sizes_times(op: SplitRows, u: Readable, is_squared: bool, out: Vector) -> None:
    short = op.short
    fill(out, 0.0)
    for row in range(u.size):
        for p in range(at(short.starts, row), at(short.starts, row + 1)):
            add_at(out, at(short.indices, p), u[row] * _size(at(short.entries, p), is_squared))
    for k, row in enumerate(op.long_rows):
        line = op.long[k]
        factor = u[row]
        for j in range(out.size):
            out[j] += factor * _size(line[j], is_squared)
