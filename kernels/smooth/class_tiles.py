"""The two products of a tile of stored rows, for all classes at once.

A tile is multiplied by each class's coefficients while it is in the cache. Class k's margins start
at k·TILE_ROWS. A column's coefficients, and its sums, have the classes side by side, one to a SIMD
lane, and are padded to whole quads.
"""

from typing import Any

from ..algebra.blocks import Lines, add_strip, add_tall_strip
from ..algebra.vectors import fill
from ..compiler.jit import helper, view
from ..compiler.records import Vector
from ..compiler.shuffles import transposed
from ..compiler.simd import LANES, WIDE, add_to, at, fma, load, prefetch, put, splat, store
from .layout import Rows, slot_value, slots_of
from .tiles import TILE_ROWS

# So many lines follow the classes' margins. They are also room for the lanes past the last.
_N_SPARE = 3


def scratch_size(n_classes: int, n_columns: int) -> int:
    """Return room for the margins, the slopes by row, and the coefficients and the sums."""
    per_column = 2 * (n_classes + LANES)
    return (2 * n_classes + _N_SPARE + LANES) * TILE_ROWS + per_column * (n_columns + 1)


@helper
def padded_classes(n_classes: int) -> int:
    return (n_classes + LANES - 1) & -LANES


@view
def split_scratch(scratch: Vector, n_classes: int, plan: Any) -> tuple[Vector, Vector, Vector]:
    """Return what follows the margins: the slopes by row, the coefficients and the sums."""
    width = padded_classes(n_classes)
    size = width * (plan.n_columns + 1)
    by_row = scratch[(n_classes + _N_SPARE) * TILE_ROWS :]
    by_column = by_row[width * TILE_ROWS :]
    return by_row, by_column[:size], by_column[size : 2 * size]


@helper
def gather_classes(
    rows: Rows, plan: Any, x: Vector, n_classes: int, block: int, out: Vector
) -> None:
    """Copy the shard's coefficients from an x that has one block for each class."""
    columns = rows.columns[plan.column_at :]
    width = out.size // (plan.n_columns + 1)
    fill(out, 0.0)
    for k in range(n_classes):
        for column in range(plan.n_columns):
            put(out, width * column + k, at(x, k * block + at(columns, column)))


@helper
def _entry(rows: Rows, plan: Any, slot: int) -> Any:
    return splat(slot_value(rows, plan, slot))


@helper
def class_margins(rows: Rows, plan: Any, top: int, height: int, x: Vector, z: Vector) -> None:
    """Compute each class's margins, four classes at a time."""
    indices = rows.indices[plan.index_at :]
    width = x.size // (plan.n_columns + 1)
    for r in range(0, height, LANES):
        start, stop = slots_of(rows, plan, top + r // LANES)
        for k in range(0, width, LANES):
            a = b = c = d = splat(0.0)
            for p in range(start, stop, LANES):
                a = fma(_entry(rows, plan, p), load(x, width * at(indices, p) + k), a)
                b = fma(_entry(rows, plan, p + 1), load(x, width * at(indices, p + 1) + k), b)
                c = fma(_entry(rows, plan, p + 2), load(x, width * at(indices, p + 2) + k), c)
                d = fma(_entry(rows, plan, p + 3), load(x, width * at(indices, p + 3) + k), d)
            a, b, c, d = transposed(a, b, c, d)
            store(z, k * TILE_ROWS + r, a)
            store(z, (k + 1) * TILE_ROWS + r, b)
            store(z, (k + 2) * TILE_ROWS + r, c)
            store(z, (k + 3) * TILE_ROWS + r, d)
    tile = Lines(rows.dense, plan.dense_at + LANES * top * plan.n_dense, height)
    for k in range(0, width, LANES):
        out = Lines(z, k * TILE_ROWS, TILE_ROWS)
        add_strip(Lines(x, k, width), 1, tile, plan.n_dense, height, out, 1.0)


@helper
def put_by_row(z: Vector, height: int, width: int, by_row: Vector) -> None:
    """Put each row's classes side by side. The lanes past the last class mean nothing."""
    for r in range(0, height, LANES):
        for k in range(0, width, LANES):
            a, b, c, d = transposed(
                load(z, k * TILE_ROWS + r),
                load(z, (k + 1) * TILE_ROWS + r),
                load(z, (k + 2) * TILE_ROWS + r),
                load(z, (k + 3) * TILE_ROWS + r),
            )
            store(by_row, r * width + k, a)
            store(by_row, (r + 1) * width + k, b)
            store(by_row, (r + 2) * width + k, c)
            store(by_row, (r + 3) * width + k, d)


@helper
def add_class_transpose(
    rows: Rows, plan: Any, top: int, height: int, by_row: Vector, out: Vector
) -> None:
    """Add the tile's products with the rows' slopes to each class's column sums."""
    indices = rows.indices[plan.index_at :]
    dense = rows.dense
    width = out.size // (plan.n_columns + 1)
    tile_at = plan.dense_at + LANES * top * plan.n_dense
    in_eights = plan.n_dense & -WIDE
    for column in range(0, in_eights, WIDE):
        first = tile_at + column * height
        for p in range(first, first + WIDE * height, WIDE):
            prefetch(dense, p + plan.n_dense * height)
        sums = Lines(out, column * width, width)
        add_tall_strip(Lines(dense, first, 1), height, Lines(by_row, 0, width), height, width, sums)
    for r in range(height):
        start, stop = slots_of(rows, plan, top + r // LANES)
        for k in range(0, width, LANES):
            slopes = load(by_row, r * width + k)
            for column in range(in_eights, plan.n_dense):
                entry = splat(at(dense, tile_at + column * height + r))
                add_to(out, width * column + k, entry * slopes)
            for p in range(start + r % LANES, stop, LANES):
                add_to(out, width * at(indices, p) + k, _entry(rows, plan, p) * slopes)
