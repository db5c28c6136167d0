"""Gradients of dense shards that have few rows, from a copy that is stored row by row.

The usual layout puts rows in the SIMD lanes, so each column ends in a sum across the lanes. With
few rows those sums are most of the work. Here the columns are in the lanes, and x and the gradient
are read and written where they are:

    panel p    row 0: ■■■■■■■■■■■■    each row is as wide as x
               row 1: ■■■■■■■■■■■■
               ...                    a last panel may have fewer than four
"""

from typing import Any

import numba

from ..compiler.jit import helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.shuffles import fold, half, totals
from ..compiler.simd import (
    LANES,
    WIDE,
    at,
    fma,
    load,
    load_like,
    load_wide,
    prefetch,
    put,
    splat_wide,
    store,
)
from ..runtime.machine import Workspace
from .layout import MAX_TILE, Rows, dense_offset, slot_value
from .losses import RowFunction

# A batch of panels is read twice, and this many entries stay in the first-level cache in between.
_BATCH_ENTRIES = 2048
# Up to this width the next batch fits there too, and is fetched while this one is read again.
_MOST_PREFETCHED_WIDTH = 256
MOST_NARROW = 16
"""Up to this width margins are summed in quads, which `kernels/lanes/` repeats to the bit."""


class RowMajor(Record):
    """Stored panel p belongs to owners[p], and has the rows row_at[p]:row_at[p + 1] of `entries`.

    The panels of shards that were not copied have no rows.
    """

    rows: Rows
    owners: Integers
    row_at: Integers
    entries: Matrix


class RowMajorLosses(Record):
    copy: RowMajor
    slopes: RowFunction


@helper
def copy_row(rows: Rows, plan: Any, row: int, out: Vector, step: int) -> None:
    """Put a stored row's entry in column j at out[step·j]."""
    columns = rows.columns[plan.column_at :]
    offset, stride = dense_offset(plan, row)
    for column in range(plan.n_dense):
        put(out, step * at(columns, column), at(rows.dense, offset + column * stride))
    panel = plan.panel_at + row // LANES
    for k in range(rows.slot_count[panel]):
        slot = LANES * (numba.int64(rows.slot_start[panel]) + k) + row % LANES
        place = at(rows.indices, plan.index_at + slot)
        if place < plan.n_columns:
            put(out, step * at(columns, place), slot_value(rows, plan, slot))


@kernel
def copy_step(op: RowMajor, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Fill the entries, which must be zero, from the usual layout."""
    for agent in range(first, last):
        plan = op.rows.plans[agent]
        first_row = op.row_at[plan.panel_at]
        for row in range(op.row_at[plan.panel_at + plan.n_panels] - first_row):
            copy_row(op.rows, plan, row, op.entries[first_row + row], 1)


@helper
def _starts(row_at: Integers, panel: int, width: int) -> tuple[int, int, int, int]:
    """Where the panel's rows start. Its last row stands in for missing ones, whose weight is 0."""
    first = width * at(row_at, panel)
    last = width * (at(row_at, panel + 1) - 1)
    return first, min(first + width, last), min(first + 2 * width, last), last


@helper
def _panel_margins(entries: Matrix, starts: Any, x: Matrix, own: int) -> Any:
    """The four rows' products with the row of x that starts at `own`."""
    p0, p1, p2, p3 = starts
    width = x.shape[1]
    in_octets = width & -WIDE if width > MOST_NARROW else 0
    w0 = w1 = w2 = w3 = splat_wide(0.0)
    for j in range(0, in_octets, WIDE):
        point = load_wide(x, own + j)
        w0 = fma(load_wide(entries, p0 + j), point, w0)
        w1 = fma(load_wide(entries, p1 + j), point, w1)
        w2 = fma(load_wide(entries, p2 + j), point, w2)
        w3 = fma(load_wide(entries, p3 + j), point, w3)
    z0, z1, z2, z3 = fold(w0), fold(w1), fold(w2), fold(w3)
    for j in range(in_octets, width, LANES):
        rest = load(x, own + j)
        z0 = fma(load(entries, p0 + j), rest, z0)
        z1 = fma(load(entries, p1 + j), rest, z1)
        z2 = fma(load(entries, p2 + j), rest, z2)
        z3 = fma(load(entries, p3 + j), rest, z3)
    return totals(z0, z1, z2, z3)


@helper
def _prefetch_four_lines(entries: Any, start: int) -> None:
    prefetch(entries, start)
    prefetch(entries, start + WIDE)
    prefetch(entries, start + 2 * WIDE)
    prefetch(entries, start + 3 * WIDE)


@helper
def _add_rows(entries: Matrix, starts: Any, j: int, slopes: Any, out: Matrix, own: int) -> None:
    """Add the four rows, times their slopes, to as many entries of `out` as a slope has lanes."""
    s0, s1, s2, s3 = slopes
    total = load_like(out, own + j, s0)
    total = fma(load_like(entries, starts[0] + j, s0), s0, total)
    total = fma(load_like(entries, starts[1] + j, s0), s1, total)
    total = fma(load_like(entries, starts[2] + j, s0), s2, total)
    store(out, own + j, fma(load_like(entries, starts[3] + j, s0), s3, total))


@kernel
def add_gradients(
    op: RowMajorLosses, first: int, last: int, x: Matrix, out: Matrix, z: Vector
) -> None:
    """Add the losses' gradients of agents first:last, all of which must have been copied.

    Consecutive panels form a batch, whichever agents they belong to, and the loss is called once
    for each batch. For a shard of a few rows that call would else take longer than both products.
    """
    entries = op.copy.entries
    owners = op.copy.owners
    row_at = op.copy.row_at
    plans = op.copy.rows.plans
    width = x.shape[1]
    in_octets = width & -WIDE
    # An even number of panels fills whole octets of margins.
    per_batch = min(max(_BATCH_ENTRIES // (LANES * width), 2), MAX_TILE) & -2
    end = plans[last - 1].panel_at + plans[last - 1].n_panels
    for top in range(plans[first].panel_at, end, per_batch):
        bottom = min(top + per_batch, end)
        for panel in range(top, bottom):
            starts = _starts(row_at, panel, width)
            margins = _panel_margins(entries, starts, x, width * at(owners, panel))
            store(z, LANES * (panel - top), margins)
        invoke(op.slopes, z[: LANES * (bottom - top)], LANES * top)
        for panel in range(top, bottom):
            starts = _starts(row_at, panel, width)
            own = width * at(owners, panel)
            r = LANES * (panel - top)
            s0, s1 = splat_wide(at(z, r)), splat_wide(at(z, r + 1))
            s2, s3 = splat_wide(at(z, r + 2)), splat_wide(at(z, r + 3))
            ahead = starts[0] + LANES * per_batch * width
            for j in range(0, in_octets, WIDE):
                if width <= _MOST_PREFETCHED_WIDTH:
                    _prefetch_four_lines(entries, ahead + LANES * j)
                _add_rows(entries, starts, j, (s0, s1, s2, s3), out, own)
            if in_octets < width:
                narrow = (half(s0), half(s1), half(s2), half(s3))
                _add_rows(entries, starts, in_octets, narrow, out, own)
