"""Copies surveyed shards into the layout."""

from typing import Any

import numba
import numpy as np

from ...algebra.vectors import fill
from ...compiler.bits import count_bits, lowest_bit
from ...compiler.jit import helper, kernel
from ...compiler.records import Indices, Int32s, Integers, Record, Vector
from ...compiler.shuffles import transposed
from ...compiler.simd import LANES, WIDE, as_integers, at, load, pack, prefetch, put, splat, store
from ...runtime.machine import Workspace
from ..layout import Plans, Rows, dense_offset
from .planning import FALLING, Shard, Shards, shard_at, start_of_row

# Rows that are picked from all over a matrix are fetched this many panels ahead. After so many
# entries of a row, the processor goes on by itself.
_PANELS_AHEAD = 4
_FETCHED_ENTRIES = 64


class Storing(Record):
    """Surveyed shards, and their pools, of which only the columns are filled in."""

    shards: Shards
    plans: Plans
    orders: Integers
    """Rows whose columns fall are read backwards."""
    rows: Rows
    target: Vector
    weight: Vector
    source: Int32s
    is_in_doubt: bool = False
    """Whether a shard that was taken to be full has many zeros, or an entry that is not finite."""


def scratch_size(n_rows: int, n_dense_rows: int, n_features: int) -> int:
    """Return the scratch that storing needs, given the most rows of any shard and any dense one."""
    return 2 * (n_rows + n_features) + 2 + (n_dense_rows + 1) * (n_features // 64 + 1)


@helper
def _sort_rows(lengths: Integers, tally: Integers, order: Integers) -> None:
    """A stable counting sort, longest first."""
    for length in range(tally.size):
        tally[length] = 0
    for row in range(lengths.size):
        tally[lengths[row]] += 1
    position = 0
    for length in range(tally.size - 1, -1, -1):
        tally[length], position = position, position + tally[length]
    for row in range(lengths.size):
        order[tally[lengths[row]]] = row
        tally[lengths[row]] += 1


@helper
def _count_sparse_entries(shard: Shard, n_dense: int, place: Integers, lengths: Integers) -> None:
    indptr = shard.indptr
    indices = shard.indices
    data = shard.data
    for row in range(lengths.size):
        length = 0
        for p in range(at(indptr, row), at(indptr, row + 1)):
            length += (at(place, at(indices, p)) >= n_dense) & (at(data, p) != 0.0)
        lengths[row] = length


@helper
def _mark_sparse_entries(
    shard: Shard, n: int, sparse: Indices, lengths: Integers, marks: Integers
) -> None:
    """For a dense matrix, a bit for each entry that is not 0 in one of the `sparse` columns."""
    n_words = n // 64 + 1
    wanted = marks[lengths.size * n_words :]
    for word in range(n_words):
        wanted[word] = 0
    for column in sparse:
        wanted[column >> 6] |= 1 << (column & 63)
    data = shard.data
    centre = shard.centre
    for row in range(lengths.size):
        start = start_of_row(shard, row)
        length = 0
        for word in range(n_words):
            bits = 0
            first = 64 * word
            for j in range(min(64, n - first)):
                bits |= numba.int64(at(data, start + first + j) != at(centre, first + j)) << j
            put(marks, row * n_words + word, bits & at(wanted, word))
            length += count_bits(bits & at(wanted, word))
        lengths[row] = length


@helper
def _entries_of(indptr: Int32s, row: int, is_falling: bool) -> range:
    start = numba.int64(at(indptr, row))
    stop = numba.int64(at(indptr, row + 1))
    return range(stop - 1, start - 1, -1) if is_falling else range(start, stop, 1)


@helper
def _store_sparse_row(
    rows: Rows,
    plan: Any,
    shard: Shard,
    entries: range,
    place: Integers,
    offset: int,
    stride: int,
    slot: int,
) -> None:
    indices = shard.indices
    data = shard.data
    dense = rows.dense
    slots = rows.indices
    values = rows.values
    n_dense = plan.n_dense
    is_binary = plan.binary
    index_at = plan.index_at
    value_at = plan.value_at
    for p in entries:
        value = at(data, p)
        column = at(place, at(indices, p))
        if value == 0.0:
            continue
        if column < n_dense:
            put(dense, offset + column * stride, value)
        else:
            put(slots, index_at + slot, column)
            if not is_binary:
                put(values, value_at + slot, value)
            slot += LANES


@helper
def _store_dense_row(
    rows: Rows, plan: Any, shard: Shard, row: int, marks: Integers, place: Integers, slot: int
) -> None:
    """Copy the marked entries of one row of a dense matrix into its slots."""
    start = start_of_row(shard, row)
    slots = rows.indices
    values = rows.values
    is_binary = plan.binary
    index_at = plan.index_at
    value_at = plan.value_at
    for word in range(place.size // 64 + 1):
        bits = at(marks, word)
        while bits:
            j = 64 * word + lowest_bit(bits)
            bits &= bits - 1
            put(slots, index_at + slot, at(place, j))
            if not is_binary:
                put(values, value_at + slot, at(shard.data, start + j) - at(shard.centre, j))
            slot += LANES


@helper
def _fetch_rows(shard: Shard, rows: Integers) -> None:
    for row in rows:
        start = start_of_row(shard, row)
        for j in range(0, min(shard.centre.size + WIDE, _FETCHED_ENTRIES), WIDE):
            prefetch(shard.data, start + j)


@helper
def _store_dense_panel(
    shard: Shard, order: Integers, columns: Indices, out: Vector, stride: int
) -> None:
    """`order` has the panel's rows, which may be fewer than four."""
    data = shard.data
    centre = shard.centre
    last = order.size - 1
    a = start_of_row(shard, order[0])
    b = start_of_row(shard, order[min(1, last)])
    c = start_of_row(shard, order[min(2, last)])
    d = start_of_row(shard, order[min(3, last)])
    mask = pack(1.0, 1.0 * (last > 0), 1.0 * (last > 1), 1.0 * (last > 2))
    # Adding 0 turns −0 into 0.
    zero = splat(0.0)
    in_quads = centre.size & -LANES if columns.size == centre.size else 0
    for j in range(0, in_quads, LANES):
        level = load(centre, j)
        quads = transposed(
            load(data, a + j) - level,
            load(data, b + j) - level,
            load(data, c + j) - level,
            load(data, d + j) - level,
        )
        store(out, j * stride, quads[0] * mask + zero)
        store(out, (j + 1) * stride, quads[1] * mask + zero)
        store(out, (j + 2) * stride, quads[2] * mask + zero)
        store(out, (j + 3) * stride, quads[3] * mask + zero)
    for k in range(in_quads, columns.size):
        j = at(columns, k)
        quad = pack(at(data, a + j), at(data, b + j), at(data, c + j), at(data, d + j))
        store(out, k * stride, (quad - splat(at(centre, j))) * mask + zero)


@helper
def _store_long_row(shard: Shard, row: int, columns: Indices, out: Vector) -> None:
    """Copy these columns of a row, which may be all of them. Adding 0 turns −0 into 0."""
    centre = shard.centre
    entries = shard.data[start_of_row(shard, row) :][: centre.size]
    if columns.size == entries.size:
        for k in range(columns.size):
            out[k] = entries[k] - centre[k] + 0.0
    else:
        for k in range(columns.size):
            out[k] = at(entries, columns[k]) - at(centre, columns[k]) + 0.0


@helper
def _count_doubts(dense: Vector, plan: Any, top: int) -> int:
    """Count the zeros of the stored tile from this panel on, other than its padding.

    An entry that is not finite counts like a whole column of zeros.
    """
    first, height = dense_offset(plan, LANES * top)
    n_rows = min(LANES * plan.tile, plan.n_rows - LANES * top)
    entries = dense[first:][: n_rows * plan.pitch if plan.pitch else height * plan.n_dense]
    n_nonzero = 0
    n_finite = 0
    for j in range(entries.size):
        n_nonzero += entries[j] != 0.0
        n_finite += abs(entries[j]) < np.inf
    return n_rows * plan.n_dense - n_nonzero if n_finite == entries.size else plan.n_rows


@helper
def _order_rows(
    shard: Shard, n: int, columns: Indices, n_dense: int, scratch: Integers
) -> tuple[Integers, Integers, Integers, Integers]:
    """Sort the rows by their number of sparse entries, and return four parts of the scratch.

    These are each column's place in the shard, each row's number, the order, and for a dense matrix
    the marks of its sparse entries.
    """
    n_rows = shard.target.size
    is_sparse = shard.indptr.size > 0
    place = scratch[:n]
    lengths = scratch[n:][:n_rows]
    order = scratch[n + n_rows :][:n_rows]
    tally = scratch[n + 2 * n_rows :][: columns.size - n_dense + 1]
    marks = scratch[2 * (n_rows + n) + 2 :]
    for k in range(0 if is_sparse else n_dense, columns.size):
        if columns[k] < n:
            put(place, columns[k], k)
    if columns.size == n_dense:
        for row in range(n_rows):
            lengths[row] = 0
    elif is_sparse:
        _count_sparse_entries(shard, n_dense, place, lengths)
    else:
        _mark_sparse_entries(shard, n, columns[n_dense:], lengths, marks)
    _sort_rows(lengths, tally, order)
    return place, lengths, order, marks


@helper
def _clear_slots(rows: Rows, plan: Any, first: int, last: int, column: int) -> None:
    """Give these slots of all four lanes a 0 in this column."""
    for slot in range(LANES * first, LANES * last):
        put(rows.indices, plan.index_at + slot, column)
    if not plan.binary:
        fill(rows.values[plan.value_at :][LANES * first : LANES * last], 0.0)


@helper
def _store_shard(op: Storing, shard: Shard, plan: Any, is_falling: bool, scratch: Integers) -> None:
    """Copy one shard into the pools, panel by panel, as layout.py describes."""
    rows = op.rows
    n = op.shards.n_features
    n_dense = plan.n_dense
    is_sparse = shard.indptr.size > 0
    columns = rows.columns[plan.column_at : plan.column_at + plan.n_columns]
    dense = rows.dense
    # An intercept is the last dense column, and the only one that the shard does not give.
    n_given = n_dense - (n_dense > 0 and columns[n_dense - 1] == n)
    place, lengths, order, marks = _order_rows(shard, n, columns, n_dense, scratch)

    first_slot = 0
    is_taken_as_full = op.shards.are_full and not is_sparse
    unchecked = 0
    n_doubts = 0
    for panel in range(plan.n_panels):
        own = order[LANES * panel : LANES * (panel + 1)]
        width = lengths[own[0]]
        shortest = lengths[own[-1]] if own.size == LANES else 0
        stored = LANES * (plan.panel_at + panel)
        rows.slot_start[plan.panel_at + panel] = first_slot
        rows.slot_count[plan.panel_at + panel] = width
        # Padding points at a spare column past the last.
        _clear_slots(rows, plan, first_slot + shortest, first_slot + width, columns.size)
        offset, stride = dense_offset(plan, LANES * panel)
        if plan.pitch and is_sparse:
            fill(dense[offset:][: own.size * plan.pitch], 0.0)
        for column in range(0 if is_sparse else n_given, 0 if plan.pitch else n_dense):
            store(dense, offset + column * stride, splat(0.0))
        if shard.picks.size:
            _fetch_rows(shard, order[LANES * (panel + _PANELS_AHEAD) :][:LANES])
        if not (is_sparse or plan.pitch):
            _store_dense_panel(shard, own, columns[:n_given], dense[offset:], stride)
        for lane in range(own.size):
            row = own[lane]
            slot = LANES * first_slot + lane
            first = offset + lane * max(plan.pitch, 1)
            if plan.pitch and not is_sparse:
                fill(dense[first:][n_given : plan.pitch], 0.0)
                _store_long_row(shard, row, columns[:n_given], dense[first:])
            put(op.source, stored + lane, row)
            put(op.target, stored + lane, at(shard.target, row))
            put(op.weight, stored + lane, at(shard.weight, row) if shard.weight.size else 1.0)
            if is_sparse:
                entries = _entries_of(shard.indptr, row, is_falling)
                _store_sparse_row(rows, plan, shard, entries, place, first, stride, slot)
            elif width:
                _store_dense_row(rows, plan, shard, row, marks[row * (n // 64 + 1) :], place, slot)
            if n_given < n_dense:
                put(dense, first + n_given * stride, 1.0)
        first_slot += width
        if is_taken_as_full and panel + 1 == min(unchecked + plan.tile, plan.n_panels):
            n_doubts += _count_doubts(dense, plan, unchecked)
            unchecked = panel + 1
    # The plan has slots to spare, and the pools come uninitialised.
    _clear_slots(rows, plan, first_slot, plan.n_slots, 0)
    # With fewer zeros than this in all, no column can be less than half full.
    if 2 * n_doubts > plan.n_rows:
        op.is_in_doubt = True


@kernel
def store_step(op: Storing, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for k in range(first, last):
        is_falling = op.orders[k] == FALLING
        _store_shard(op, shard_at(op.shards, k), op.plans[k], is_falling, as_integers(work.scratch))
