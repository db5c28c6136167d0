"""The multinomial loss's gradient and Hessian-vector product, at one point for all agents.

A tile of rows is multiplied by each class's coefficients while it is in the cache. In the scratch,
class k's margins start at k·TILE_ROWS. A column's coefficients, and its sums, have the classes
side by side, one to a SIMD lane.
"""

import math
from typing import Any

import numba

from ...algebra.blocks import Lines, add_strip
from ...algebra.exponential import exp
from ...algebra.vectors import fill, square
from ...compiler.jit import helper, kernel, reduction, view
from ...compiler.records import Matrix, Record, Vector
from ...compiler.shuffles import transposed
from ...compiler.simd import LANES, WIDE, add_to, at, fma, load, prefetch, put, splat, store
from ...runtime.machine import Workspace
from ..layout import Rows, slot_value
from ..tiles import TILE_ROWS
from .passes import CURVATURE, DRIFTED, MAGNITUDE, MARGINS, MOST_DRIFT, SLOPES, VALUE, RowRanges

# Besides the classes' margins, a tile needs so many numbers for each row. They are also room for
# the lanes past the last class.
_N_SPARE = 3


class ClassSweep(Record):
    """The matrices but `facts` have a row for each class. `held` has the chances in the Hessian."""

    parts: RowRanges
    target: Vector
    weight: Vector
    x: Matrix
    chances: Matrix
    held: Matrix
    pulls: Matrix
    facts: Matrix
    is_product: bool = False
    """Whether to multiply x by the Hessian at `chances`, rather than to expand the loss at x."""


def scratch_size(n_classes: int, n_columns: int) -> int:
    per_column = 2 * (n_classes + LANES)
    return (2 * n_classes + _N_SPARE + LANES) * TILE_ROWS + per_column * (n_columns + 1)


@view
def _line(z: Vector, k: int, height: int) -> Vector:
    return z[k * TILE_ROWS : k * TILE_ROWS + height]


@helper
def _find_chances(op: ClassSweep, z: Vector, first: int, height: int, facts: Vector) -> None:
    """Fill in the chances, and add the loss.

    The first spare line gets 1 − the own class's chance.
    """
    n_classes = op.x.shape[0]
    others = _line(z, n_classes, height)
    top = _line(z, n_classes + 1, height)
    own = _line(z, n_classes + 2, height)
    target = op.target[first:]
    fill(top, -math.inf)
    fill(others, 0.0)
    for k in range(n_classes):
        margins = _line(z, k, height)
        for r in range(height):
            top[r] = max(top[r], margins[r])
            own[r] = margins[r] if target[r] == k else own[r]
    for k in range(n_classes):
        margins = _line(z, k, height)
        chances = op.chances[k, first:]
        for r in range(height):
            chances[r] = exp(margins[r] - top[r])
        for r in range(height):
            others[r] += 0.0 if target[r] == k else chances[r]
    for r in range(height):
        # Summing the other classes alone keeps the digits of a row that is fitted well.
        own_share = op.chances[int(target[r]), first + r]
        value = top[r] - own[r] + math.log1p(others[r] + (own_share - 1.0))
        facts[VALUE] += op.weight[first + r] * value if op.weight[first + r] else 0.0
        top[r] = 1.0 / (others[r] + own_share)
        others[r] *= top[r]
    for k in range(n_classes):
        chances = op.chances[k, first:]
        for r in range(height):
            chances[r] *= top[r]


@reduction
def _to_slopes(
    op: ClassSweep, k: int, z: Vector, others: Vector, first: int, facts: Vector
) -> None:
    """Replace class k's margins by its weighted slopes. The totals are means over the classes."""
    target = op.target[first:]
    weight = op.weight[first:]
    chances = op.chances[k, first:]
    held = op.held[k, first:]
    squares = curvature = margins = drifted = 0.0
    for r in range(z.size):
        is_own = target[r] == k
        slope = -others[r] if is_own else chances[r]
        bend = weight[r] * chances[r] * (others[r] if is_own else 1.0 - chances[r])
        squares += weight[r] * slope * slope
        curvature += bend
        margins += bend * square(z[r])
        # A curvature is a product of two chances, so each may drift half as far.
        drifted += (abs(chances[r] - held[r]) > 0.5 * MOST_DRIFT * chances[r]) & (weight[r] > 0)
        z[r] = weight[r] * slope
    share = 1.0 / op.x.shape[0]
    facts[SLOPES] += share * squares
    facts[CURVATURE] += share * curvature
    facts[MARGINS] += share * margins
    facts[DRIFTED] += drifted


@helper
def _apply_curvature(op: ClassSweep, z: Vector, first: int, height: int) -> None:
    """z_k = weight · p_k (z_k − Σ_m p_m z_m)."""
    n_classes = op.x.shape[0]
    mean = _line(z, n_classes, height)
    weight = op.weight[first:]
    fill(mean, 0.0)
    for k in range(n_classes):
        margins = _line(z, k, height)
        chances = op.chances[k, first:]
        for r in range(height):
            mean[r] += chances[r] * margins[r]
    for k in range(n_classes):
        margins = _line(z, k, height)
        chances = op.chances[k, first:]
        for r in range(height):
            margins[r] = weight[r] * chances[r] * (margins[r] - mean[r])


@helper
def _entry(rows: Rows, plan: Any, slot: int) -> Any:
    return splat(slot_value(rows, plan, slot))


@helper
def _slots(rows: Rows, plan: Any, panel: int) -> tuple[int, int]:
    start = LANES * numba.int64(at(rows.slot_start, plan.panel_at + panel))
    return start, start + LANES * numba.int64(at(rows.slot_count, plan.panel_at + panel))


@helper
def _margins(rows: Rows, plan: Any, top: int, height: int, x: Vector, z: Vector) -> None:
    """Compute each class's margins, four classes at a time."""
    indices = rows.indices[plan.index_at :]
    width = x.size // (plan.n_columns + 1)
    for r in range(0, height, LANES):
        start, stop = _slots(rows, plan, top + r // LANES)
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
def _put_by_row(z: Vector, height: int, width: int, by_row: Vector) -> None:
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
def _add_transpose(
    rows: Rows, plan: Any, top: int, height: int, by_row: Vector, out: Vector
) -> None:
    """Add the tile's products with the rows' slopes to each class's column sums."""
    indices = rows.indices[plan.index_at :]
    dense = rows.dense
    width = out.size // (plan.n_columns + 1)
    tile_at = plan.dense_at + LANES * top * plan.n_dense
    in_fours = plan.n_dense & -LANES
    for column in range(0, in_fours, LANES):
        first = tile_at + column * height
        for p in range(first, first + LANES * height, WIDE):
            prefetch(dense, p + plan.n_dense * height)
        sums = Lines(out, column * width, width)
        add_strip(Lines(dense, first, 1), height, Lines(by_row, 0, width), height, width, sums, 1.0)
    for r in range(height):
        start, stop = _slots(rows, plan, top + r // LANES)
        for k in range(0, width, LANES):
            slopes = load(by_row, r * width + k)
            for column in range(in_fours, plan.n_dense):
                entry = splat(at(dense, tile_at + column * height + r))
                add_to(out, width * column + k, entry * slopes)
            for p in range(start + r % LANES, stop, LANES):
                add_to(out, width * at(indices, p) + k, _entry(rows, plan, p) * slopes)


@kernel
def class_sweep_step(op: ClassSweep, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.parts
    rows = parts.rows
    n_classes = op.x.shape[0]
    width = (n_classes + LANES - 1) // LANES * LANES
    z = work.scratch
    by_row = z[(n_classes + _N_SPARE) * TILE_ROWS :]
    spare = by_row[width * TILE_ROWS :]
    for part in range(first, last):
        plan = rows.plans[parts.agent[part]]
        facts = op.facts[part]
        size = width * (plan.n_columns + 1)
        x = spare[:size]
        pulls = spare[size : 2 * size]
        fill(spare[: 2 * size], 0.0)
        fill(facts, 0.0)
        for k in range(n_classes):
            for column in range(plan.n_columns):
                put(x, width * column + k, op.x[k, at(rows.columns, plan.column_at + column)])
        for top in range(parts.top[part], parts.bottom[part], plan.tile):
            height = LANES * min(plan.tile, parts.bottom[part] - top)
            row = LANES * (plan.panel_at + top)
            _margins(rows, plan, top, height, x, z)
            if op.is_product:
                _apply_curvature(op, z, row, height)
            else:
                _find_chances(op, z, row, height, facts)
                for k in range(n_classes):
                    _to_slopes(op, k, _line(z, k, height), _line(z, n_classes, height), row, facts)
            _put_by_row(z, height, width, by_row)
            _add_transpose(rows, plan, top, height, by_row, pulls)
        facts[MAGNITUDE] = facts[VALUE]
        for k in range(n_classes):
            out = op.pulls[k, parts.out_at[part] :]
            for column in range(plan.n_columns):
                out[column] = at(pulls, width * column + k)
