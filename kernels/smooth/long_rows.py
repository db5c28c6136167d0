"""The dense columns of a short, wide shard, which are stored row by row.

In a tile the rows lie in the SIMD lanes, so each column ends in a sum across the lanes. With few
rows those sums are most of the work, the last panel's padding is much of the memory, and a wide
tile leaves the cache between its two products. Here the columns lie in the lanes, nothing is
padded, and a panel goes through both products before the next is read.

Such a shard never has a Gram matrix, a form for 0/1 columns, or classes.
"""

from typing import Any

from ..compiler.jit import helper
from ..compiler.records import Vector
from ..compiler.shuffles import fold, interleaved, is_zero, total, totals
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
    splat,
    splat_wide,
    store,
)
from .layout import prefetch_four_far

# From so many dense columns on, and up to so many rows, this is the quicker layout.
LEAST_COLUMNS = 1024
MOST_ROWS = 64


@helper
def _starts(plan: Any, row: int) -> tuple[int, int, int, int]:
    """Where a panel's rows start. The last row stands in for missing ones."""
    first = plan.dense_at + row * plan.pitch
    last = plan.dense_at + (plan.n_rows - 1) * plan.pitch
    pitch = plan.pitch
    return (
        first,
        min(first + pitch, last),
        min(first + 2 * pitch, last),
        min(first + 3 * pitch, last),
    )


@helper
def _of_rows(plan: Any, row: int, values: Vector) -> tuple[float, float, float, float]:
    """A panel's four values, with 0 for its missing rows."""
    n_rows = plan.n_rows - row
    return (
        values[0],
        values[1] if n_rows > 1 else 0.0,
        values[2] if n_rows > 2 else 0.0,
        values[3] if n_rows > 3 else 0.0,
    )


@helper
def add_margins(dense: Vector, plan: Any, row: int, x: Vector, z: Vector) -> None:
    """Add to the margins of the panel that begins with this row. Columns with x = 0 are skipped."""
    p0, p1, p2, p3 = _starts(plan, row)
    next_panel = p3 + plan.pitch
    in_octets = plan.n_dense & -WIDE
    w0 = w1 = w2 = w3 = splat_wide(0.0)
    for j in range(0, in_octets, WIDE):
        if is_zero(load(x, j)) and is_zero(load(x, j + LANES)):
            continue
        prefetch_four_far(dense, next_panel + j, plan.pitch)
        point = load_wide(x, j)
        w0 = fma(load_wide(dense, p0 + j), point, w0)
        w1 = fma(load_wide(dense, p1 + j), point, w1)
        w2 = fma(load_wide(dense, p2 + j), point, w2)
        w3 = fma(load_wide(dense, p3 + j), point, w3)
    sums = totals(fold(w0), fold(w1), fold(w2), fold(w3))
    for j in range(in_octets, plan.n_dense):
        entries = pack(at(dense, p0 + j), at(dense, p1 + j), at(dense, p2 + j), at(dense, p3 + j))
        sums = fma(entries, splat(at(x, j)), sums)
    add_to(z, 0, sums)
    for lane in range(plan.n_rows - row, LANES):
        z[lane] = 0.0


@helper
def add_transpose(dense: Vector, plan: Any, row: int, slopes: Vector, sums: Vector) -> None:
    """Add the rows of that panel, times their slopes, while the bus fetches the next panel."""
    p0, p1, p2, p3 = _starts(plan, row)
    next_panel = p3 + plan.pitch
    s0, s1, s2, s3 = _of_rows(plan, row, slopes)
    in_octets = plan.n_dense & -WIDE
    for j in range(0, in_octets, WIDE):
        prefetch_four_far(dense, next_panel + j, plan.pitch)
        own = fma(load_wide(dense, p0 + j), splat_wide(s0), load_wide(sums, j))
        own = fma(load_wide(dense, p1 + j), splat_wide(s1), own)
        own = fma(load_wide(dense, p2 + j), splat_wide(s2), own)
        store(sums, j, fma(load_wide(dense, p3 + j), splat_wide(s3), own))
    for j in range(in_octets, plan.n_dense):
        first = s0 * at(dense, p0 + j) + s1 * at(dense, p1 + j)
        add_at(sums, j, first + s2 * at(dense, p2 + j) + s3 * at(dense, p3 + j))


@helper
def add_moments(dense: Vector, plan: Any, row: int, weights: Vector, both: Vector) -> None:
    """Add each column's weighted sum and sum of squares over that panel, side by side."""
    p0, p1, p2, p3 = _starts(plan, row)
    next_panel = p3 + plan.pitch
    s0, s1, s2, s3 = _of_rows(plan, row, weights)
    w0, w1, w2, w3 = splat(s0), splat(s1), splat(s2), splat(s3)
    in_quads = plan.n_dense & -LANES
    for j in range(0, in_quads, LANES):
        if j % WIDE == 0:
            prefetch_four_far(dense, next_panel + j, plan.pitch)
        a0 = load(dense, p0 + j)
        a1 = load(dense, p1 + j)
        a2 = load(dense, p2 + j)
        a3 = load(dense, p3 + j)
        firsts = (w0 * a0 + w1 * a1) + (w2 * a2 + w3 * a3)
        seconds = fma(w0 * a0, a0, w1 * a1 * a1) + fma(w2 * a2, a2, w3 * a3 * a3)
        add_to(both, 2 * j, interleaved(firsts, seconds))
    own = pack(s0, s1, s2, s3)
    for j in range(in_quads, plan.n_dense):
        entries = pack(at(dense, p0 + j), at(dense, p1 + j), at(dense, p2 + j), at(dense, p3 + j))
        add_at(both, 2 * j, total(own * entries))
        add_at(both, 2 * j + 1, total(own * entries * entries))
