"""The two products of one tile of stored rows: with a point, and with the rows' slopes."""

from typing import Any

import numba

from ..compiler.jit import helper
from ..compiler.records import Vector
from ..compiler.shuffles import fold
from ..compiler.simd import (
    LANES,
    WIDE,
    add_at,
    add_to,
    at,
    fma,
    load,
    load_wide,
    pack,
    prefetch,
    splat,
    splat_wide,
    store,
)
from .layout import MAX_TILE, Rows

TILE_ROWS = LANES * MAX_TILE


@helper
def gather_point(rows: Rows, plan: Any, x: Vector, local: Vector) -> None:
    for column in range(plan.n_columns):
        local[column] = x[at(rows.columns, plan.column_at + column)]
    local[plan.n_columns] = 0.0


@helper
def sparse_margins(rows: Rows, plan: Any, top: int, x: Vector, z: Vector) -> None:
    indices, values, height = rows.indices, rows.values, z.size
    counts, first_panel = rows.slot_count, plan.panel_at + top
    p = plan.index_at + LANES * numba.int64(at(rows.slot_start, first_panel))
    to_value, binary = plan.value_at - plan.index_at, plan.binary
    for panel in range(height >> 2):
        a = b = c = d = 0.0
        stop = p + LANES * numba.int64(at(counts, first_panel + panel))
        if binary:
            while p < stop:
                a += x[at(indices, p)]
                b += x[at(indices, p + 1)]
                c += x[at(indices, p + 2)]
                d += x[at(indices, p + 3)]
                p += LANES
        else:
            while p < stop:
                a += x[at(indices, p)] * at(values, to_value + p)
                b += x[at(indices, p + 1)] * at(values, to_value + p + 1)
                c += x[at(indices, p + 2)] * at(values, to_value + p + 2)
                d += x[at(indices, p + 3)] * at(values, to_value + p + 3)
                p += LANES
        store(z, LANES * panel, pack(a, b, c, d))


@helper
def add_dense_margins(rows: Rows, plan: Any, top: int, x: Vector, z: Vector) -> None:
    dense, n_dense, height = rows.dense, plan.n_dense, z.size
    p, grouped, even = plan.dense_at + LANES * top * n_dense, n_dense & ~3, height & -WIDE
    for column in range(0, grouped, 4):
        a, b, c, d = at(x, column), at(x, column + 1), at(x, column + 2), at(x, column + 3)
        p0, p1, p2, p3, p = p, p + height, p + 2 * height, p + 3 * height, p + 4 * height
        if (a == 0) & (b == 0) & (c == 0) & (d == 0):
            continue
        for r in range(0, even, WIDE):
            wide = fma(load_wide(dense, p0 + r), splat_wide(a), load_wide(z, r))
            wide = fma(
                load_wide(dense, p2 + r),
                splat_wide(c),
                fma(load_wide(dense, p1 + r), splat_wide(b), wide),
            )
            store(z, r, fma(load_wide(dense, p3 + r), splat_wide(d), wide))
        if even < height:
            last = fma(
                load(dense, p1 + even),
                splat(b),
                fma(load(dense, p0 + even), splat(a), load(z, even)),
            )
            store(
                z,
                even,
                fma(load(dense, p3 + even), splat(d), fma(load(dense, p2 + even), splat(c), last)),
            )
    for column in range(grouped, n_dense, 2):
        # A last column on its own is paired with itself, times 0.
        has_next = column + 1 < n_dense
        a, b = at(x, column), at(x, column + 1) if has_next else 0.0
        p0, p1, p = p, p + has_next * height, p + 2 * height
        for r in range(0, even, WIDE):
            wide = fma(load_wide(dense, p0 + r), splat_wide(a), load_wide(z, r))
            store(z, r, fma(load_wide(dense, p1 + r), splat_wide(b), wide))
        if even < height:
            store(
                z,
                even,
                fma(
                    load(dense, p1 + even),
                    splat(b),
                    fma(load(dense, p0 + even), splat(a), load(z, even)),
                ),
            )


@helper
def add_dense_transpose(rows: Rows, plan: Any, top: int, slopes: Vector, lanes: Vector) -> None:
    """This pass finds its tile in the cache, so the bus is free to fetch the next."""
    dense, n_dense, height = rows.dense, plan.n_dense, slopes.size
    p, grouped, even = plan.dense_at + LANES * top * n_dense, n_dense & ~3, height & -WIDE
    ahead, last = n_dense * height, load(slopes, height - LANES)
    for column in range(0, grouped, 4):
        p0, p1, p2, p3, p = p, p + height, p + 2 * height, p + 3 * height, p + 4 * height
        w0 = w1 = w2 = w3 = splat_wide(0.0)
        for r in range(0, even, WIDE):
            for line in range(0, 4 * WIDE, WIDE):
                prefetch(dense, p0 + ahead + 4 * r + line)
            slope = load_wide(slopes, r)
            w0, w1 = (
                fma(load_wide(dense, p0 + r), slope, w0),
                fma(load_wide(dense, p1 + r), slope, w1),
            )
            w2, w3 = (
                fma(load_wide(dense, p2 + r), slope, w2),
                fma(load_wide(dense, p3 + r), slope, w3),
            )
        g0, g1, g2, g3 = fold(w0), fold(w1), fold(w2), fold(w3)
        if even < height:
            g0, g1 = fma(load(dense, p0 + even), last, g0), fma(load(dense, p1 + even), last, g1)
            g2, g3 = fma(load(dense, p2 + even), last, g2), fma(load(dense, p3 + even), last, g3)
        add_to(lanes, LANES * column, g0)
        add_to(lanes, LANES * column + 4, g1)
        add_to(lanes, LANES * column + 8, g2)
        add_to(lanes, LANES * column + 12, g3)
    for column in range(grouped, n_dense, 2):
        has_next = column + 1 < n_dense
        p0, p1, p = p, p + has_next * height, p + 2 * height
        w0 = w1 = splat_wide(0.0)
        for r in range(0, even, WIDE):
            prefetch(dense, p0 + ahead + r)
            prefetch(dense, p1 + ahead + r)
            slope = load_wide(slopes, r)
            w0, w1 = (
                fma(load_wide(dense, p0 + r), slope, w0),
                fma(load_wide(dense, p1 + r), slope, w1),
            )
        g0, g1 = fold(w0), fold(w1)
        if even < height:
            g0, g1 = fma(load(dense, p0 + even), last, g0), fma(load(dense, p1 + even), last, g1)
        add_to(lanes, LANES * column, g0)
        if has_next:
            add_to(lanes, LANES * column + 4, g1)


@helper
def add_sparse_transpose(
    rows: Rows, plan: Any, top: int, slopes: Vector, out: Vector, has_lanes: bool
) -> None:
    """`out` has a sum for each column, or one for each column and lane."""
    indices, values, height = rows.indices, rows.values, slopes.size
    counts, first_panel = rows.slot_count, plan.panel_at + top
    p = plan.index_at + LANES * numba.int64(at(rows.slot_start, first_panel))
    to_value, binary = plan.value_at - plan.index_at, plan.binary
    width, lane = (LANES, 1) if has_lanes else (1, 0)
    for panel in range(height >> 2):
        r = LANES * panel
        a, b, c, d = at(slopes, r), at(slopes, r + 1), at(slopes, r + 2), at(slopes, r + 3)
        stop = p + LANES * numba.int64(at(counts, first_panel + panel))
        if binary:
            while p < stop:
                add_at(out, width * at(indices, p), a)
                add_at(out, width * at(indices, p + 1) + lane, b)
                add_at(out, width * at(indices, p + 2) + 2 * lane, c)
                add_at(out, width * at(indices, p + 3) + 3 * lane, d)
                p += LANES
        else:
            while p < stop:
                q = to_value + p
                add_at(out, width * at(indices, p), a * at(values, q))
                add_at(out, width * at(indices, p + 1) + lane, b * at(values, q + 1))
                add_at(out, width * at(indices, p + 2) + 2 * lane, c * at(values, q + 2))
                add_at(out, width * at(indices, p + 3) + 3 * lane, d * at(values, q + 3))
                p += LANES


@helper
def tile_margins(rows: Rows, plan: Any, top: int, x: Vector, z: Vector) -> None:
    """Margins of the z.size rows from panel `top` on, given x in the shard's own columns."""
    sparse_margins(rows, plan, top, x, z)
    add_dense_margins(rows, plan, top, x, z)


@helper
def tile_transpose(rows: Rows, plan: Any, top: int, slopes: Vector, lanes: Vector) -> None:
    """lanes += Aᵀ slopes. Each lane has its own sum per column, so rows that share a column do not
    wait in turn.
    """
    add_dense_transpose(rows, plan, top, slopes, lanes)
    add_sparse_transpose(rows, plan, top, slopes, lanes, True)
