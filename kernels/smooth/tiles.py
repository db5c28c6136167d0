"""The two products of one tile of stored rows: z = Ax with a point, and Aᵀs with the rows' slopes.

Both work in the shard's own numbering of its columns, which has the dense ones first. The second
adds to a vector of *column sums*. There, dense column c has entry c. Sparse column c has the four
entries from 4c on, one for each row of a panel, so that rows which share a column do not wait for
one another.
"""

from typing import Any

import numba

from ..compiler.jit import helper
from ..compiler.records import Vector
from ..compiler.shuffles import fold, half, is_zero, total, totals
from ..compiler.simd import (
    LANES,
    WIDE,
    add_at,
    add_to,
    at,
    fma,
    load,
    load_like,
    load_wide,
    pack,
    prefetch_far,
    put,
    splat,
    splat_wide,
    store,
)
from . import long_rows
from .layout import MAX_TILE, Rows, prefetch_four_far

TILE_ROWS = LANES * MAX_TILE


@helper
def gather_point(rows: Rows, plan: Any, x: Vector, local: Vector) -> None:
    """Copy the shard's entries of x, and a 0 for the spare column that padding points at."""
    columns = rows.columns
    for column in range(plan.n_columns):
        put(local, column, at(x, at(columns, plan.column_at + column)))
    local[plan.n_columns] = 0.0


@helper
def clear_sums(plan: Any, sums: Vector) -> None:
    for column in range(0, plan.n_dense, LANES):
        store(sums, column, splat(0.0))
    for column in range(plan.n_dense, plan.n_columns + 1):
        store(sums, LANES * column, splat(0.0))


@helper
def column_sum(sums: Vector, column: int, n_dense: int) -> float:
    return at(sums, column) if column < n_dense else total(load(sums, LANES * column))


@helper
def scatter_sums(rows: Rows, plan: Any, sums: Vector, n_dense: int, out: Vector) -> None:
    """Add the column sums to their entries of `out`. The first `n_dense` have one entry each."""
    columns = rows.columns
    for column in range(plan.n_columns):
        add_at(out, at(columns, plan.column_at + column), column_sum(sums, column, n_dense))


@helper
def sparse_margins(rows: Rows, plan: Any, top: int, x: Vector, z: Vector) -> None:
    """Set z to the sparse columns' part of the margins, with a panel's rows in unrolled lanes."""
    indices = rows.indices
    values = rows.values
    first_panel = plan.panel_at + top
    p = plan.index_at + LANES * numba.int64(at(rows.slot_start, first_panel))
    to_value = plan.value_at - plan.index_at
    is_binary = plan.binary
    counts = rows.slot_count
    for panel in range(z.size >> 2):
        a = b = c = d = 0.0
        stop = p + LANES * numba.int64(at(counts, first_panel + panel))
        if is_binary:
            while p < stop:
                a += at(x, at(indices, p))
                b += at(x, at(indices, p + 1))
                c += at(x, at(indices, p + 2))
                d += at(x, at(indices, p + 3))
                p += LANES
        else:
            while p < stop:
                a += at(x, at(indices, p)) * at(values, to_value + p)
                b += at(x, at(indices, p + 1)) * at(values, to_value + p + 1)
                c += at(x, at(indices, p + 2)) * at(values, to_value + p + 2)
                d += at(x, at(indices, p + 3)) * at(values, to_value + p + 3)
                p += LANES
        store(z, LANES * panel, pack(a, b, c, d))


@helper
def _two_columns(dense: Vector, p: int, stride: int, a: Any, b: Any) -> Any:
    """a times the rows of the column at p, plus b times those of the column `stride` further on."""
    return fma(load_like(dense, p + stride, b), b, load_like(dense, p, a) * a)


@helper
def add_dense_margins(rows: Rows, plan: Any, top: int, x: Vector, z: Vector) -> None:
    """Add the dense columns' part, four columns at a time, and skip those whose x is 0.

    The four products are added to one another first. In a short tile the next four would otherwise
    wait for a chain of four multiplications through z. The bus meanwhile fetches half of the next
    tile, and the transposed product has it fetch the rest.
    """
    dense = rows.dense
    if plan.pitch:
        long_rows.add_margins(dense, plan, LANES * top, x, z)
        return
    n_dense = plan.n_dense
    height = z.size
    in_octets = height & -WIDE
    in_fours = n_dense & -4
    start = plan.dense_at + LANES * top * n_dense
    to_next_tile = n_dense * height
    for column in range(0, in_fours, 4):
        if is_zero(load(x, column)):
            continue
        a = splat_wide(at(x, column))
        b = splat_wide(at(x, column + 1))
        c = splat_wide(at(x, column + 2))
        d = splat_wide(at(x, column + 3))
        p = start + column * height
        q = p + 2 * height
        for r in range(0, in_octets, WIDE):
            prefetch_far(dense, p + to_next_tile + r)
            prefetch_far(dense, q + to_next_tile + r)
            first = _two_columns(dense, p + r, height, a, b)
            add_to(z, r, first + _two_columns(dense, q + r, height, c, d))
        if in_octets < height:
            last = _two_columns(dense, p + in_octets, height, half(a), half(b))
            add_to(
                z, in_octets, last + _two_columns(dense, q + in_octets, height, half(c), half(d))
            )
    for column in range(in_fours, n_dense, 2):
        # A last column on its own is paired with itself, times 0.
        has_next = column + 1 < n_dense
        stride = has_next * height
        a = splat_wide(at(x, column))
        b = splat_wide(at(x, column + 1) if has_next else 0.0)
        p = start + column * height
        for r in range(0, in_octets, WIDE):
            add_to(z, r, _two_columns(dense, p + r, stride, a, b))
        if in_octets < height:
            add_to(z, in_octets, _two_columns(dense, p + in_octets, stride, half(a), half(b)))


@helper
def add_dense_transpose(rows: Rows, plan: Any, top: int, slopes: Vector, sums: Vector) -> None:
    """Add each dense column's product with the slopes, four columns at a time.

    This pass finds its tile in the cache, so the bus is free to fetch the next.
    """
    dense = rows.dense
    if plan.pitch:
        long_rows.add_transpose(dense, plan, LANES * top, slopes, sums)
        return
    n_dense = plan.n_dense
    height = slopes.size
    in_octets = height & -WIDE
    in_fours = n_dense & -4
    start = plan.dense_at + LANES * top * n_dense
    to_next_tile = n_dense * height
    last = load(slopes, height - LANES)
    for column in range(0, in_fours, 4):
        p0 = start + column * height
        p1, p2, p3 = p0 + height, p0 + 2 * height, p0 + 3 * height
        w0 = w1 = w2 = w3 = splat_wide(0.0)
        for r in range(0, in_octets, WIDE):
            prefetch_four_far(dense, p0 + to_next_tile + r, height)
            slope = load_wide(slopes, r)
            w0 = fma(load_wide(dense, p0 + r), slope, w0)
            w1 = fma(load_wide(dense, p1 + r), slope, w1)
            w2 = fma(load_wide(dense, p2 + r), slope, w2)
            w3 = fma(load_wide(dense, p3 + r), slope, w3)
        g0, g1, g2, g3 = fold(w0), fold(w1), fold(w2), fold(w3)
        if in_octets < height:
            prefetch_four_far(dense, p0 + to_next_tile + in_octets, height)
            g0 = fma(load(dense, p0 + in_octets), last, g0)
            g1 = fma(load(dense, p1 + in_octets), last, g1)
            g2 = fma(load(dense, p2 + in_octets), last, g2)
            g3 = fma(load(dense, p3 + in_octets), last, g3)
        add_to(sums, column, totals(g0, g1, g2, g3))
    for column in range(in_fours, n_dense, 2):
        has_next = column + 1 < n_dense
        p0 = start + column * height
        p1 = p0 + has_next * height
        w0 = w1 = splat_wide(0.0)
        for r in range(0, in_octets, WIDE):
            prefetch_far(dense, p0 + to_next_tile + r)
            prefetch_far(dense, p1 + to_next_tile + r)
            slope = load_wide(slopes, r)
            w0 = fma(load_wide(dense, p0 + r), slope, w0)
            w1 = fma(load_wide(dense, p1 + r), slope, w1)
        g0, g1 = fold(w0), fold(w1)
        if in_octets < height:
            g0 = fma(load(dense, p0 + in_octets), last, g0)
            g1 = fma(load(dense, p1 + in_octets), last, g1)
        add_at(sums, column, total(g0))
        if has_next:
            add_at(sums, column + 1, total(g1))


@helper
def add_sparse_transpose(
    rows: Rows, plan: Any, top: int, slopes: Vector, out: Vector, has_lanes: bool
) -> None:
    """Add the sparse entries' products to one sum for each column, or for each column and lane.

    The bus meanwhile fetches the next tile, if that has values as well as indices.
    """
    indices = rows.indices
    values = rows.values
    first_panel = plan.panel_at + top
    p = plan.index_at + LANES * numba.int64(at(rows.slot_start, first_panel))
    to_value = plan.value_at - plan.index_at
    is_binary = plan.binary
    counts = rows.slot_count
    width = LANES if has_lanes else 1
    lane = 1 if has_lanes else 0
    last_panel = first_panel + (slopes.size >> 2) - 1
    end_slot = numba.int64(at(rows.slot_start, last_panel)) + at(counts, last_panel)
    to_next_tile = plan.index_at + LANES * end_slot - p
    for panel in range(slopes.size >> 2):
        r = LANES * panel
        a = at(slopes, r)
        b = at(slopes, r + 1)
        c = at(slopes, r + 2)
        d = at(slopes, r + 3)
        stop = p + LANES * numba.int64(at(counts, first_panel + panel))
        if is_binary:
            while p < stop:
                add_at(out, width * at(indices, p), a)
                add_at(out, width * at(indices, p + 1) + lane, b)
                add_at(out, width * at(indices, p + 2) + 2 * lane, c)
                add_at(out, width * at(indices, p + 3) + 3 * lane, d)
                p += LANES
        else:
            while p < stop:
                q = to_value + p
                prefetch_far(indices, p + to_next_tile)
                prefetch_far(values, q + to_next_tile)
                add_at(out, width * at(indices, p), a * at(values, q))
                add_at(out, width * at(indices, p + 1) + lane, b * at(values, q + 1))
                add_at(out, width * at(indices, p + 2) + 2 * lane, c * at(values, q + 2))
                add_at(out, width * at(indices, p + 3) + 3 * lane, d * at(values, q + 3))
                p += LANES


@helper
def tile_margins(rows: Rows, plan: Any, top: int, x: Vector, z: Vector) -> None:
    """Set z to the margins of the z.size rows from panel `top` on."""
    sparse_margins(rows, plan, top, x, z)
    add_dense_margins(rows, plan, top, x, z)


@helper
def tile_transpose(rows: Rows, plan: Any, top: int, slopes: Vector, sums: Vector) -> None:
    """Add Aᵀ slopes to the column sums, for the rows from panel `top` on."""
    add_dense_transpose(rows, plan, top, slopes, sums)
    add_sparse_transpose(rows, plan, top, slopes, sums, True)
