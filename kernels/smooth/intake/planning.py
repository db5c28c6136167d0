"""Validates shards as users give them, and plans their layout."""

from typing import Any, NamedTuple

import numba
import numpy as np

from ...compiler.bits import lowest_bit
from ...compiler.jit import helper, kernel
from ...compiler.records import Indices, Int32s, Integers, Record, Vector
from ...compiler.simd import LANES, as_integers, at, put, tail
from ...runtime.machine import Workspace
from .. import long_rows
from ..layout import MAX_TILE, Plans

SOUND, NOT_FINITE, OUT_OF_RANGE, REPEATED = range(4)
# The order of the columns within a shard's rows. SciPy's product with a diagonal reverses it.
RISING, FALLING, MIXED = range(3)

# A column's tally counts its non-zeros, and this much more for each that is not 1.
_NOT_ONE = 1 << 32
# Dense entries of one tile: two of 12 KiB stay in the first-level cache, this and the next.
_TILE_ENTRIES = 1536
# A column is dense if it has an entry for every so many rows. With classes, dense columns are
# multiplied in blocks and so gain more. A third keeps them within twice the memory of sparse rows.
_ROWS_PER_ENTRY = 2
_ROWS_PER_ENTRY_WITH_CLASSES = 3


class Arrays(Record):
    """The caller's, which are only read.

    No indptr means dense and row-major, and no weights means all 1.
    """

    indptr: Int32s
    indices: Int32s
    data: Vector
    target: Vector
    weight: Vector


class Shards(Record):
    """Shard k is `arrays[k]` or, if there are edges, rows edges[k]:edges[k + 1] of `arrays[0]`."""

    arrays: list[Arrays]
    edges: Integers
    picks: Integers
    """If it is not empty, row r of that one matrix is row picks[r] of its data."""
    centre: Vector
    """It is taken off every dense row."""
    n_features: int
    are_full: bool
    """Whether the dense ones are taken, unread, to have no sparse column. Storing checks that."""


class Shard(NamedTuple):
    indptr: Int32s
    indices: Int32s
    data: Vector
    target: Vector
    weight: Vector
    picks: Integers
    centre: Vector


class Survey(Record):
    """Shard k's used columns go to columns[column_at[k]:], and its fault, row and column to
    faults[3k:].
    """

    shards: Shards
    plans: Plans
    intercept: bool
    has_classes: bool
    columns: Indices
    column_at: Integers
    faults: Integers
    orders: Integers
    """It gets RISING, FALLING or MIXED for each shard."""


@helper
def shard_at(shards: Shards, k: int) -> Shard:
    picks = shards.picks
    if shards.edges.size == 0:
        own = shards.arrays[k]
        return Shard(
            own.indptr, own.indices, own.data, own.target, own.weight, picks, shards.centre
        )
    own = shards.arrays[0]
    top = shards.edges[k]
    bottom = shards.edges[k + 1]
    data = own.data[0 if picks.size else top * shards.n_features :]
    target = own.target[top:bottom]
    weight = own.weight[top:bottom]
    return Shard(own.indptr, own.indices, data, target, weight, picks[top:bottom], shards.centre)


@helper
def start_of_row(shard: Shard, row: int) -> int:
    """Return where a row of a dense shard begins in its data."""
    return shard.centre.size * (at(shard.picks, row) if shard.picks.size else row)


@helper
def _has_bad_structure(shard: Shard, n: int) -> bool:
    """Return whether a CSR matrix is malformed, in loops that have no branches."""
    indptr = shard.indptr
    n_rows = shard.target.size
    is_bad = at(indptr, 0) < 0 or at(indptr, n_rows) > shard.indices.size
    for row in range(n_rows):
        is_bad |= at(indptr, row + 1) < at(indptr, row)
    if is_bad:
        return True
    used = shard.indices[at(indptr, 0) : at(indptr, n_rows)]
    for p in range(used.size):
        is_bad |= numba.uint32(used[p]) >= n
    return is_bad


@helper
def _order_of_columns(shard: Shard) -> int:
    """Return how the columns go from each entry to the next, except where a row starts."""
    indptr = shard.indptr
    indices = shard.indices
    used = indices[at(indptr, 0) : at(indptr, shard.target.size)]
    n_steps = used.size - 1
    rises = falls = 0
    for p in range(used.size - 1):
        rises += at(used, p + 1) > at(used, p)
        falls += at(used, p + 1) < at(used, p)
    for row in range(shard.target.size):
        start = at(indptr, row)
        if at(indptr, 0) < start < at(indptr, row + 1):
            n_steps -= 1
            rises -= at(indices, start) > at(indices, start - 1)
            falls -= at(indices, start) < at(indices, start - 1)
    if rises >= n_steps:
        return RISING
    return FALLING if falls == n_steps else MIXED


@helper
def _repeats_a_column(shard: Shard, seen: Integers) -> bool:
    """Return whether some row has two entries in one column. `seen` is left as zeros."""
    indptr = shard.indptr
    indices = shard.indices
    repeats = 0
    for row in range(shard.target.size):
        for p in range(at(indptr, row), at(indptr, row + 1)):
            j = numba.int64(at(indices, p))
            repeats |= at(seen, j >> 6) & 1 << (j & 63)
            put(seen, j >> 6, at(seen, j >> 6) | 1 << (j & 63))
        for p in range(at(indptr, row), at(indptr, row + 1)):
            put(seen, at(indices, p) >> 6, 0)
    return repeats != 0


@helper
def _find_fault(shard: Shard, n: int) -> tuple[int, int, int]:
    """Return the kind of a faulty shard's first fault, with its row and column."""
    indptr = shard.indptr
    indices = shard.indices
    data = shard.data
    for row in range(shard.target.size):
        start = numba.int64(indptr[row]) if indptr.size else start_of_row(shard, row)
        stop = numba.int64(indptr[row + 1]) if indptr.size else start + n
        if start < 0 or stop < start or stop > data.size:
            return OUT_OF_RANGE, row, 0
        for p in range(start, stop):
            column = numba.int64(at(indices, p)) if indptr.size else p - start
            if column < 0 or column >= n:
                return OUT_OF_RANGE, row, column
            value = at(data, p) if indptr.size else at(data, p) - at(shard.centre, column)
            if not abs(value) < np.inf:
                return NOT_FINITE, row, column
    return REPEATED, 0, 0


@helper
def _tally_of(value: float) -> int:
    return (value != 0.0) * (1 + _NOT_ONE * (value != 1.0))


@helper
def _tally_dense(shard: Shard, tallies: Integers, seen: Integers) -> bool:
    """Tally each column of a dense matrix, and return whether all its entries are finite."""
    n = tallies.size
    is_finite = True
    data = shard.data
    centre = shard.centre
    for row in range(shard.target.size):
        entries = tail(data, start_of_row(shard, row))
        for j in range(n):
            value = entries[j] - centre[j]
            is_finite &= abs(value) < np.inf
            tallies[j] += _tally_of(value)
    for j in range(n):
        seen[j >> 6] |= (tallies[j] != 0) << (j & 63)
    return is_finite


@helper
def _tally_sparse(shard: Shard, tallies: Integers, seen: Integers) -> bool:
    start = at(shard.indptr, 0)
    stop = at(shard.indptr, shard.target.size)
    is_finite = True
    indices = shard.indices[start:stop]
    data = shard.data[start:stop]
    is_all_ones = True
    for p in range(data.size):
        is_finite &= abs(data[p]) < np.inf
        is_all_ones &= data[p] == 1.0
    if is_all_ones:
        for p in range(data.size):
            put(tallies, indices[p], at(tallies, indices[p]) + 1)
    else:
        for p in range(data.size):
            put(tallies, indices[p], at(tallies, indices[p]) + _tally_of(data[p]))
    # Whichever is the shorter way to the columns in use.
    for k in range(min(data.size, tallies.size)):
        j = numba.int64(indices[k]) if data.size < tallies.size else k
        put(seen, j >> 6, at(seen, j >> 6) | (at(tallies, j) != 0) << (j & 63))
    return is_finite


@helper
def _list_columns(
    tallies: Integers, seen: Integers, least: int, dense: Indices, sparse: Integers
) -> tuple[int, int, int]:
    """List the columns that have at least so many entries, and the others. Clear their tallies.

    Return both counts, and the sum of the others' tallies.
    """
    n_dense = n_sparse = total = 0
    for word in range(seen.size):
        bits = seen[word]
        seen[word] = 0
        while bits:
            j = 64 * word + lowest_bit(bits)
            bits &= bits - 1
            tally = at(tallies, j)
            put(tallies, j, 0)
            is_sparse = tally & (_NOT_ONE - 1) < least
            # The list that it does not belong to overwrites it with the next.
            put(dense, n_dense, j)
            put(sparse, n_sparse, j)
            n_dense += not is_sparse
            n_sparse += is_sparse
            total += is_sparse * tally
    return n_dense, n_sparse, total


@helper
def _plan_columns(
    op: Survey,
    shard: Shard,
    plan: Any,
    tallies: Integers,
    seen: Integers,
    sparse: Integers,
    columns: Indices,
) -> None:
    """Sort the columns into dense and sparse ones by their tallies. `sparse` is only room."""
    n_rows = shard.target.size
    per_entry = _ROWS_PER_ENTRY_WITH_CLASSES if op.has_classes else _ROWS_PER_ENTRY
    least = (n_rows + per_entry - 1) // per_entry
    n_dense, n_sparse, total = _list_columns(tallies, seen, least, columns, sparse)
    columns[n_dense] = tallies.size
    plan.n_dense = n_dense + op.intercept
    after_dense = columns[plan.n_dense :]
    for k in range(n_sparse):
        after_dense[k] = sparse[k]
    longest = 0 if shard.indptr.size else n_sparse
    for row in range(shard.indptr.size - 1):
        longest = max(longest, at(shard.indptr, row + 1) - at(shard.indptr, row))
    plan.n_columns = plan.n_dense + n_sparse
    plan.binary = total < _NOT_ONE
    # Sorted rows pad by less than one panel of the longest row in all.
    plan.n_slots = (total & (_NOT_ONE - 1)) // LANES + min(longest, n_sparse)


@helper
def _plan_full_columns(op: Survey, plan: Any, columns: Indices) -> None:
    plan.n_columns = op.shards.n_features + op.intercept
    plan.n_dense = plan.n_columns
    plan.binary = True
    plan.n_slots = 0
    for column in range(plan.n_columns):
        put(columns, column, column)


@helper
def _plan_rows(op: Survey, n_rows: int, plan: Any) -> None:
    plan.n_rows = n_rows
    plan.n_panels = (n_rows + LANES - 1) // LANES
    plan.tile = max(8, min(MAX_TILE, _TILE_ENTRIES // (LANES * max(plan.n_dense, 1)))) & -8
    plan.pitch = 0
    is_wide = plan.n_dense >= long_rows.LEAST_COLUMNS and n_rows <= long_rows.MOST_ROWS
    if is_wide and not op.has_classes:
        plan.pitch = (plan.n_dense + LANES - 1) & -LANES
        plan.tile = 1


@helper
def _tally(op: Survey, k: int, shard: Shard, tallies: Integers, seen: Integers) -> bool:
    """Tally each column, and return whether the shard is sound as far as it has been read."""
    if shard.indptr.size == 0:
        return _tally_dense(shard, tallies, seen)
    if _has_bad_structure(shard, tallies.size):
        return False
    op.orders[k] = _order_of_columns(shard)
    if op.orders[k] == MIXED and _repeats_a_column(shard, seen):
        return False
    return _tally_sparse(shard, tallies, seen)


@kernel
def survey_step(op: Survey, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """The scratch is that of storing. Its tallies and marks must be 0, and are left so."""
    n = op.shards.n_features
    scratch = as_integers(work.scratch)
    tallies = scratch[:n]
    seen = scratch[n:][: n // 64 + 1]
    sparse = scratch[n + seen.size :]
    for k in range(first, last):
        shard = shard_at(op.shards, k)
        plan = op.plans[k]
        columns = op.columns[op.column_at[k] :]
        is_sound = True
        if op.shards.are_full and shard.indptr.size == 0:
            _plan_full_columns(op, plan, columns)
        else:
            is_sound = _tally(op, k, shard, tallies, seen)
            _plan_columns(op, shard, plan, tallies, seen, sparse, columns)
        _plan_rows(op, shard.target.size, plan)
        if not is_sound:
            op.faults[3 * k], op.faults[3 * k + 1], op.faults[3 * k + 2] = _find_fault(shard, n)


@kernel
def join_columns(op: Survey, out: Indices) -> None:
    """Copy the shards' columns one after the other."""
    count = 0
    for k in range(op.column_at.size):
        own = op.columns[op.column_at[k] :][: op.plans[k].n_columns]
        joined = out[count:]
        for column in range(own.size):
            joined[column] = own[column]
        count += own.size
