"""Gradients from 0/1 columns by table look-up.

Runs of columns, such as a few one-hot features, form *groups*. In each group a row has one
*pattern*, which is a column or an earlier pattern and one more column. A pass works out every
pattern's margin once, and a row then costs one look-up for each group, however many ones it has
there.

A *place* numbers a shard's columns, then the empty pattern, then the other patterns. Each has one
entry for each lane.
"""

from typing import Annotated, Any

import numba
import numpy as np
from numpy.typing import NDArray

from ...compiler.jit import helper, invoke, kernel
from ...compiler.records import Indices, Integers, Record, Shorts, Vector
from ...compiler.simd import LANES, add_at, add_to, as_integers, at, load, pack, put, splat, store
from ...runtime.machine import Workspace
from ..layout import Rows
from ..losses import RowFunction
from ..tiles import TILE_ROWS, add_dense_margins, add_dense_transpose, gather_point, scatter_sums
from .marks import list_rows, mark_rows

BOOK = np.dtype(
    [
        (name, np.int64)
        for name in ("most_groups", "most_patterns", "code_at", "step_at", "n_groups", "n_patterns")
    ]
    + [("covers_dense", np.int64), ("per_group", np.int64)]
)
Books = Annotated[NDArray[Any], numba.from_dtype(BOOK)[::1]]


class Patterns(Record):
    """`books[i]` locates agent i's part of the pools. It has no groups if it needed more than it
    had room for.
    """

    rows: Rows
    books: Books
    codes: Shorts
    """Group by group, each row's entry among the places."""
    steps: Shorts
    """For each pattern, the first entries of the two places that it is the sum of."""


def planning_size(n_rows: Any, n_columns: Any, most_patterns: Any) -> Any:
    return (n_columns + 1) * (n_rows // 64 + 1) + 3 * (n_rows + n_columns + most_patterns + 1)


def scratch_size(n_columns: Any, most_patterns: Any) -> Any:
    return TILE_ROWS + n_columns + LANES + 2 * LANES * (n_columns + 1 + most_patterns)


@helper
def _list_patterns(
    codes: Shorts, listed: Integers, seen: Integers, turn: int, found: Integers
) -> int:
    """List in `found` the distinct patterns that these rows have so far, and return their count."""
    count = 0
    for k in range(listed.size):
        place = at(codes, listed[k]) >> 2
        put(found, count, place)
        count += at(seen, place) != turn
        put(seen, place, turn)
    return count


@helper
def _next_is_dense(plan: Any, columns: Indices, dense: int, sparse: int) -> bool:
    """Return whether the next dense column comes before the next sparse one, in the
    user's order.
    """
    if sparse == plan.n_columns:
        return True
    return dense < plan.n_dense and at(columns, dense) < at(columns, sparse)


@helper
def _write_book(op: Patterns, plan: Any, book: Any, scratch: Integers) -> None:
    """Find a shard's groups and patterns, and give each row its code in each group.

    Columns are taken in the user's order, in which related ones are usually side by side. Each
    extends the patterns of the rows that have it, or begins a new group if that makes too many.
    """
    n_rows = LANES * plan.n_panels
    n_columns = plan.n_columns
    n_dense = plan.n_dense
    empty = plan.n_columns
    n_words = n_rows // 64 + 1
    n_places = empty + 1 + book.most_patterns
    columns = op.rows.columns[plan.column_at :]
    seen = scratch
    found = scratch[n_places:]
    listed = scratch[2 * n_places :]
    grown = listed[n_rows:]
    marks = listed[n_rows + n_places :]
    steps = op.steps[book.step_at :]
    book.covers_dense = mark_rows(op.rows, plan, marks, n_words)
    for place in range(n_places):
        put(seen, place, -1)
    dense = 0 if book.covers_dense else n_dense
    sparse = n_dense
    n_groups = 0
    n_patterns = 0
    left = -1
    codes = op.codes
    while dense < n_dense or sparse < n_columns:
        is_dense = _next_is_dense(plan, columns, dense, sparse)
        column = dense if is_dense else sparse
        dense = dense + is_dense
        sparse = sparse + (not is_dense)
        own = listed[: list_rows(marks, column * n_words, n_words, listed)]
        count = _list_patterns(codes, own, seen, column, found) if n_groups else 0
        n_new = count - (at(seen, empty) == column)
        if n_new > min(left, book.most_patterns - n_patterns):
            if n_groups == book.most_groups:
                return
            codes = op.codes[book.code_at + n_groups * n_rows :]
            n_groups += 1
            left = book.per_group
            count = 0
            for row in range(n_rows):
                put(codes, row, LANES * empty + (row & 3))
        put(grown, empty, column)
        for k in range(count):
            if found[k] != empty:
                put(steps, 2 * n_patterns, LANES * found[k])
                put(steps, 2 * n_patterns + 1, LANES * column)
                n_patterns += 1
                left -= 1
                put(grown, found[k], empty + n_patterns)
        for k in range(own.size):
            put(codes, own[k], LANES * at(grown, at(codes, own[k]) >> 2) + (own[k] & 3))
    book.n_groups = n_groups
    book.n_patterns = n_patterns


@kernel
def find_patterns_step(op: Patterns, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for agent in range(first, last):
        if op.books[agent].most_groups:
            _write_book(op, op.rows.plans[agent], op.books[agent], as_integers(work.scratch))


class PatternLosses(Record):
    patterns: Patterns
    slopes: RowFunction


@helper
def _looked_up(table: Vector, codes: Shorts, p: int) -> Any:
    a = at(table, at(codes, p))
    b = at(table, at(codes, p + 1))
    return pack(a, b, at(table, at(codes, p + 2)), at(table, at(codes, p + 3)))


@helper
def _look_up_margins(table: Vector, codes: Shorts, n_groups: int, stride: int, z: Vector) -> None:
    """Two groups at a time, which halves the passes over z."""
    for r in range(0, z.size, LANES):
        store(z, r, _looked_up(table, codes, r) if n_groups & 1 else splat(0.0))
    for group in range(n_groups & 1, n_groups, 2):
        p = group * stride
        for r in range(0, z.size, LANES):
            add_to(z, r, _looked_up(table, codes, p + r) + _looked_up(table, codes, p + stride + r))


@helper
def _add_four(lanes: Vector, codes: Shorts, p: int, a: float, b: float, c: float, d: float) -> None:
    add_at(lanes, at(codes, p), a)
    add_at(lanes, at(codes, p + 1), b)
    add_at(lanes, at(codes, p + 2), c)
    add_at(lanes, at(codes, p + 3), d)


@helper
def _add_slopes(lanes: Vector, codes: Shorts, n_groups: int, stride: int, slopes: Vector) -> None:
    for r in range(0, slopes.size * (n_groups & 1), LANES):
        _add_four(
            lanes, codes, r, at(slopes, r), at(slopes, r + 1), at(slopes, r + 2), at(slopes, r + 3)
        )
    for group in range(n_groups & 1, n_groups, 2):
        for r in range(0, slopes.size, LANES):
            a = at(slopes, r)
            b = at(slopes, r + 1)
            c = at(slopes, r + 2)
            d = at(slopes, r + 3)
            _add_four(lanes, codes, group * stride + r, a, b, c, d)
            _add_four(lanes, codes, (group + 1) * stride + r, a, b, c, d)


@helper
def _pass_on(lanes: Vector, start: int, steps: Shorts, k: int, side: int) -> None:
    place = at(steps, 2 * k + side)
    store(lanes, place, load(lanes, place) + load(lanes, start + LANES * k))


@helper
def _share_out(lanes: Vector, start: int, steps: Shorts, n_patterns: int) -> None:
    """Each pattern's sum goes to the two places that it was made of."""
    for k in range(n_patterns - 1, -1, -1):
        _pass_on(lanes, start, steps, k, 0)
    # Patterns side by side have the same column, and would wait for one another.
    quarter = n_patterns >> 2
    for k in range(quarter):
        for part in range(4):
            _pass_on(lanes, start, steps, part * quarter + k, 1)
    for k in range(4 * quarter, n_patterns):
        _pass_on(lanes, start, steps, k, 1)


@kernel
def add_gradient(
    op: PatternLosses, agent: int, top: int, bottom: int, x: Vector, out: Vector, work: Vector
) -> None:
    rows = op.patterns.rows
    book = op.patterns.books[agent]
    plan = rows.plans[agent]
    codes = op.patterns.codes[book.code_at :]
    steps = op.patterns.steps[book.step_at :]
    n_columns = plan.n_columns
    n_rows = LANES * plan.n_panels
    n_patterns = book.n_patterns
    n_groups = book.n_groups
    start = LANES * (n_columns + 1)
    size = LANES * (n_columns + 1 + n_patterns)
    lanes = work[TILE_ROWS:]
    table = work[TILE_ROWS + size :]
    local = work[TILE_ROWS + 2 * size :]
    gather_point(rows, plan, x, local)
    for column in range(n_columns + 1):
        store(table, LANES * column, splat(at(local, column)))
        store(lanes, LANES * column, splat(0.0))
    for k in range(n_patterns):
        store(
            table,
            start + LANES * k,
            load(table, at(steps, 2 * k)) + load(table, at(steps, 2 * k + 1)),
        )
        store(lanes, start + LANES * k, splat(0.0))
    while top < bottom:
        z = work[: LANES * min(plan.tile, bottom - top)]
        _look_up_margins(table, codes[LANES * top :], n_groups, n_rows, z)
        if not book.covers_dense:
            add_dense_margins(rows, plan, top, local, z)
        invoke(op.slopes, z, LANES * (plan.panel_at + top))
        if not book.covers_dense:
            add_dense_transpose(rows, plan, top, z, lanes)
        _add_slopes(lanes, codes[LANES * top :], n_groups, n_rows, z)
        top += plan.tile
    _share_out(lanes, start, steps, n_patterns)
    scatter_sums(rows, plan, lanes, 0 if book.covers_dense else plan.n_dense, out)
