"""Passes over all rows at one point that the agents share."""

from typing import Any

import numba

from ...algebra.vectors import copy, fill
from ...compiler.jit import helper, invoke, kernel, reduction
from ...compiler.records import Indices, Integers, Matrix, Record, Vector
from ...compiler.shuffles import total
from ...compiler.simd import LANES, add_at, at, fma, load, splat
from ...runtime.machine import Workspace
from .. import long_rows
from ..expansions import Expansion
from ..layout import Plans, Rows, dense_offset, slot_value, tile_height
from ..tiles import TILE_ROWS, clear_sums, column_sum, gather_point, tile_margins, tile_transpose

# A pass's weighted sums over the rows: of the loss ℓ, |ℓ|, ℓ′², ℓ″ and ℓ″z² for the margin z. Then
# comes the number of rows whose curvature has drifted.
VALUE, MAGNITUDE, SLOPES, CURVATURE, MARGINS, DRIFTED = range(6)
N_FACTS = 6
# The *totals* are those facts, and the number of rows where the loss is continued by a parabola.
CAPPED = 6
N_TOTALS = 7
# A Hessian serves for as long as every row's curvature stays within this share of what it was.
MOST_DRIFT = 0.2


class RowRanges(Record):
    """Part p is panels top[p]:bottom[p] of agent[p]. Its sums, one for each column of the shard,
    start at out_at[p].
    """

    rows: Rows
    agent: Integers
    top: Integers
    bottom: Integers
    out_at: Integers


class Sweep(Record):
    """`curvature` receives each row's, weighted, and `held` has those of the Hessian in use. Both
    may be empty.
    """

    parts: RowRanges
    expansion: Expansion
    x: Vector
    weight: Vector
    curvature: Vector
    held: Vector
    pulls: Vector
    facts: Matrix
    damping: float = 0.0


def scratch_size(n_columns: int) -> int:
    return 4 * TILE_ROWS + (LANES + 1) * (n_columns + 1)


@reduction
def _weigh(
    weight: Vector,
    margins: Vector,
    slopes: Vector,
    values: Vector,
    curvatures: Vector,
    facts: Vector,
) -> None:
    """A row of weight 0 counts for nothing, even where it overflows."""
    value = magnitude = squares = bend = reach = 0.0
    for r in range(slopes.size):
        own = values[r] if weight[r] else 0.0
        slope = slopes[r] if weight[r] else 0.0
        value += weight[r] * own
        magnitude += weight[r] * abs(own)
        squares += weight[r] * slope * slope
        slopes[r] = weight[r] * slope
        curvatures[r] = weight[r] * curvatures[r] if weight[r] else 0.0
        bend += curvatures[r]
        reach += curvatures[r] * margins[r] * margins[r]
    facts[VALUE] += value
    facts[MAGNITUDE] += magnitude
    facts[SLOPES] += squares
    facts[CURVATURE] += bend
    facts[MARGINS] += reach


@helper
def _keep_curvatures(curvatures: Vector, held: Vector, out: Vector) -> int:
    drifted = 0
    for r in range(curvatures.size):
        drifted += abs(curvatures[r] - held[r]) > MOST_DRIFT * held[r]
        out[r] = curvatures[r]
    return drifted


@helper
def expand_tile(op: Sweep, z: Vector, row: int, scratch: Vector, facts: Vector) -> None:
    """Replace the margins of the rows from `row` on by their weighted slopes, and add the facts."""
    values = scratch[TILE_ROWS : TILE_ROWS + z.size]
    curvatures = scratch[2 * TILE_ROWS : 2 * TILE_ROWS + z.size]
    margins = scratch[3 * TILE_ROWS : 3 * TILE_ROWS + z.size]
    copy(margins, z)
    invoke(op.expansion, z, values, curvatures, row, op.damping)
    _weigh(op.weight[row:], margins, z, values, curvatures, facts)
    if op.curvature.size:
        facts[DRIFTED] += _keep_curvatures(curvatures, op.held[row:], op.curvature[row:])


@kernel
def sweep_step(op: Sweep, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.parts
    rows = op.parts.rows
    scratch = work.scratch
    lanes = scratch[4 * TILE_ROWS :]
    for part in range(first, last):
        plan = rows.plans[parts.agent[part]]
        local = lanes[LANES * (plan.n_columns + 1) :]
        gather_point(rows, plan, op.x, local)
        clear_sums(plan, lanes)
        fill(op.facts[part], 0.0)
        for top in range(parts.top[part], parts.bottom[part], plan.tile):
            z = scratch[: LANES * min(plan.tile, parts.bottom[part] - top)]
            tile_margins(rows, plan, top, local, z)
            expand_tile(op, z, LANES * (plan.panel_at + top), scratch, op.facts[part])
            tile_transpose(rows, plan, top, z, lanes)
        pulls = op.pulls[parts.out_at[part] :]
        for column in range(plan.n_columns):
            pulls[column] = column_sum(lanes, column, plan.n_dense)


class RowProducts(Record):
    """For `margins_step`, by_row = Ax. For `transposed_step`, each part's pulls = Aᵀ·by_row."""

    parts: RowRanges
    x: Vector
    by_row: Vector
    pulls: Vector


@kernel
def margins_step(op: RowProducts, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.parts
    for part in range(first, last):
        plan = parts.rows.plans[parts.agent[part]]
        gather_point(parts.rows, plan, op.x, work.scratch)
        for top in range(parts.top[part], parts.bottom[part], plan.tile):
            height = LANES * min(plan.tile, parts.bottom[part] - top)
            z = op.by_row[LANES * (plan.panel_at + top) :][:height]
            tile_margins(parts.rows, plan, top, work.scratch, z)


@kernel
def transposed_step(op: RowProducts, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.parts
    for part in range(first, last):
        plan = parts.rows.plans[parts.agent[part]]
        clear_sums(plan, work.scratch)
        for top in range(parts.top[part], parts.bottom[part], plan.tile):
            height = LANES * min(plan.tile, parts.bottom[part] - top)
            slopes = op.by_row[LANES * (plan.panel_at + top) :][:height]
            tile_transpose(parts.rows, plan, top, slopes, work.scratch)
        pulls = op.pulls[parts.out_at[part] :]
        for column in range(plan.n_columns):
            pulls[column] = column_sum(work.scratch, column, plan.n_dense)


class Moments(Record):
    """Each column's weighted sum, and weighted sum of squares."""

    parts: RowRanges
    weight: Vector
    firsts: Vector
    seconds: Vector


@helper
def add_dense_moments(
    rows: Rows, plan: Any, top: int, bottom: int, weight: Vector, both: Vector
) -> None:
    """Add the dense columns' two moments over those panels to `both`, side by side."""
    if plan.pitch:
        for panel in range(top, bottom):
            own_weight = weight[LANES * (plan.panel_at + panel) :]
            long_rows.add_moments(rows.dense, plan, LANES * panel, own_weight, both)
        return
    for panel in range(top, bottom, plan.tile):
        row = LANES * (plan.panel_at + panel)
        offset, height = dense_offset(plan, LANES * panel)
        for column in range(plan.n_dense):
            firsts = seconds = splat(0.0)
            for r in range(0, height, LANES):
                entry = load(rows.dense, offset + column * height + r)
                firsts = fma(load(weight, row + r), entry, firsts)
                seconds = fma(load(weight, row + r) * entry, entry, seconds)
            add_at(both, 2 * column, total(firsts))
            add_at(both, 2 * column + 1, total(seconds))


@helper
def add_sparse_moments(
    rows: Rows, plan: Any, top: int, bottom: int, weight: Vector, both: Vector
) -> None:
    for panel in range(plan.panel_at + top, plan.panel_at + bottom):
        start = LANES * numba.int64(at(rows.slot_start, panel))
        for slot in range(start, start + LANES * at(rows.slot_count, panel)):
            place = 2 * at(rows.indices, plan.index_at + slot)
            value = slot_value(rows, plan, slot)
            weighted = at(weight, LANES * panel + (slot & 3)) * value
            add_at(both, place, weighted)
            add_at(both, place + 1, weighted * value)


@kernel
def moments_step(op: Moments, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.parts
    rows = op.parts.rows
    both = work.scratch
    for part in range(first, last):
        plan = rows.plans[parts.agent[part]]
        fill(both[: 2 * plan.n_columns + 2], 0.0)
        add_dense_moments(rows, plan, parts.top[part], parts.bottom[part], op.weight, both)
        add_sparse_moments(rows, plan, parts.top[part], parts.bottom[part], op.weight, both)
        firsts = op.firsts[parts.out_at[part] :]
        seconds = op.seconds[parts.out_at[part] :]
        for column in range(plan.n_columns):
            firsts[column] = at(both, 2 * column)
            seconds[column] = at(both, 2 * column + 1)


@helper
def _add_part(plan: Any, columns: Indices, sums: Vector, start: int, out: Vector) -> None:
    column_at = plan.column_at
    for column in range(plan.n_columns):
        add_at(out, at(columns, column_at + column), at(sums, start + column))


@helper
def add_parts_to(parts: RowRanges, sums: Vector, out: Vector) -> None:
    rows = parts.rows
    for part in range(parts.agent.size):
        _add_part(rows.plans[parts.agent[part]], rows.columns, sums, parts.out_at[part], out)


@kernel
def add_parts(
    plans: Plans, columns: Indices, agent: Integers, out_at: Integers, sums: Vector, out: Matrix
) -> None:
    """Add the parts' sums, in order, to their agents' rows of `out`, or to its only row.

    It takes no `RowRanges`, so that a result that is yet to call it need not keep the entries.
    """
    for part in range(agent.size):
        _add_part(plans[agent[part]], columns, sums, out_at[part], out[agent[part] % out.shape[0]])


@kernel
def shift_dense_columns(rows: Rows, shift: Vector) -> int:
    """Subtract each column's shift. Returns in how many shards a shifted column was found stored as
    dense.
    """
    found = 0
    dense = rows.dense
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        columns = rows.columns[plan.column_at :][: plan.n_dense]
        for column in columns:
            found += shift[column] != 0.0
        for top in range(0, plan.n_rows, tile_height(plan)):
            offset, height = dense_offset(plan, top)
            for k in range(columns.size):
                for r in range(height if shift[columns[k]] else 0):
                    add_at(dense, offset + k * height + r, -shift[columns[k]])
    return found
