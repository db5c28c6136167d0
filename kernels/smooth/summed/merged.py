"""Passes over many short, wide shards, whose sums go straight into a few vectors of n.

A shard with few rows has about as many columns as entries, so a sum of its own would cost as much
as its rows do. Here the sparse entries carry the network's column numbers, and consecutive shards
with the same dense columns share their sums.
"""

from typing import Any

import numba

from ...algebra.vectors import fill
from ...compiler.jit import helper, kernel
from ...compiler.records import Indices, Integers, Matrix, Record, Vector
from ...compiler.simd import LANES, add_at, at, put
from ...runtime.machine import Workspace
from ..layout import Rows, is_full
from ..tiles import (
    TILE_ROWS,
    add_dense_margins,
    add_dense_transpose,
    add_sparse_transpose,
    sparse_margins,
)
from .passes import (
    Moments,
    RowProducts,
    RowRanges,
    Sweep,
    add_dense_moments,
    add_sparse_moments,
    expand_tile,
)


class Merging(Record):
    """Sum k takes parts first[k]:first[k + 1]. It has a spare last column, for the padding."""

    rows: Rows
    """With the network's column numbers as `indices`."""
    first: Integers
    ends_run: Integers
    """For each part, whether the next has other dense columns."""


class MergedSweep(Record):
    """The sweep's `x` has a spare last entry of 0, and its `pulls` receive the rows' slopes."""

    sweep: Sweep
    merging: Merging
    sums: Matrix


class MergedMoments(Record):
    """A row of `sums` has each column's two moments side by side."""

    moments: Moments
    merging: Merging
    sums: Matrix


class MergedProducts(Record):
    """The `x` of the products has a spare last entry of 0, and `sums` stand in for their pulls."""

    products: RowProducts
    merging: Merging
    sums: Matrix


class Renumbering(Record):
    """Fills in the `indices` and `ends_run` of a `Merging`, for a network with n columns."""

    parts: RowRanges
    n: int
    indices: Indices
    ends_run: Integers


@kernel
def renumber_step(op: Renumbering, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.parts
    rows = parts.rows
    n = op.n
    indices = op.indices
    local_indices = rows.indices
    for part in range(first, last):
        plan = rows.plans[parts.agent[part]]
        columns = rows.columns[plan.column_at :]
        n_columns = plan.n_columns
        for panel in range(plan.panel_at + parts.top[part], plan.panel_at + parts.bottom[part]):
            start = plan.index_at + LANES * numba.int64(rows.slot_start[panel])
            for slot in range(start, start + LANES * rows.slot_count[panel]):
                column = at(local_indices, slot)
                put(indices, slot, at(columns, column) if column < n_columns else n)
        following = rows.plans[parts.agent[min(part + 1, parts.agent.size - 1)]]
        differs = following.n_dense != plan.n_dense
        for column in range(0 if differs or is_full(plan, n) else plan.n_dense):
            differs |= at(columns, column) != at(rows.columns, following.column_at + column)
        op.ends_run[part] = differs


@helper
def _begin_run(rows: Rows, plan: Any, x: Vector, local: Vector, lanes: Vector) -> None:
    for column in range(plan.n_dense):
        put(local, column, at(x, at(rows.columns, plan.column_at + column)))
        put(lanes, column, 0.0)


@helper
def _end_run(rows: Rows, plan: Any, lanes: Vector, out: Vector) -> None:
    for column in range(plan.n_dense):
        add_at(out, at(rows.columns, plan.column_at + column), at(lanes, column))


@kernel
def sweep_step(op: MergedSweep, first: int, last: int, sums: Vector, work: Workspace) -> None:
    sweep = op.sweep
    merging = op.merging
    scratch = work.scratch
    parts = sweep.parts
    rows = merging.rows
    lanes = scratch[4 * TILE_ROWS :]
    for k in range(first, last):
        out = op.sums[k]
        fill(out, 0.0)
        begins_run = True
        for part in range(merging.first[k], merging.first[k + 1]):
            plan = rows.plans[parts.agent[part]]
            shares_numbers = is_full(plan, sweep.x.size - 1)
            local = sweep.x if shares_numbers else lanes[LANES * plan.n_dense :]
            dense_sums = out if shares_numbers else lanes
            if begins_run and not shares_numbers:
                _begin_run(rows, plan, sweep.x, local, lanes)
            fill(sweep.facts[part], 0.0)
            for top in range(parts.top[part], parts.bottom[part], plan.tile):
                z = scratch[: LANES * min(plan.tile, parts.bottom[part] - top)]
                row = LANES * (plan.panel_at + top)
                sparse_margins(rows, plan, top, sweep.x, z)
                add_dense_margins(rows, plan, top, local, z)
                expand_tile(sweep, z, row, scratch, sweep.facts[part])
                for r in range(z.size):
                    put(sweep.pulls, row + r, z[r])
                add_dense_transpose(rows, plan, top, z, dense_sums)
                add_sparse_transpose(rows, plan, top, z, out, False)
            begins_run = merging.ends_run[part] or part + 1 == merging.first[k + 1]
            if begins_run and not shares_numbers:
                _end_run(rows, plan, lanes, out)


@kernel
def margins_step(op: MergedProducts, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.products.parts
    rows = op.merging.rows
    x = op.products.x
    for part in range(op.merging.first[first], op.merging.first[last]):
        plan = rows.plans[parts.agent[part]]
        shares_numbers = is_full(plan, x.size - 1)
        local = x if shares_numbers else work.scratch
        for column in range(0 if shares_numbers else plan.n_dense):
            put(local, column, at(x, at(rows.columns, plan.column_at + column)))
        for top in range(parts.top[part], parts.bottom[part], plan.tile):
            height = LANES * min(plan.tile, parts.bottom[part] - top)
            z = op.products.by_row[LANES * (plan.panel_at + top) :][:height]
            sparse_margins(rows, plan, top, x, z)
            add_dense_margins(rows, plan, top, local, z)


@kernel
def transposed_step(
    op: MergedProducts, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    parts = op.products.parts
    rows = op.merging.rows
    for k in range(first, last):
        out = op.sums[k]
        fill(out, 0.0)
        for part in range(op.merging.first[k], op.merging.first[k + 1]):
            plan = rows.plans[parts.agent[part]]
            shares_numbers = is_full(plan, op.products.x.size - 1)
            dense_sums = out if shares_numbers else work.scratch
            if not shares_numbers:
                fill(dense_sums[: plan.n_dense + LANES], 0.0)
            for top in range(parts.top[part], parts.bottom[part], plan.tile):
                height = LANES * min(plan.tile, parts.bottom[part] - top)
                slopes = op.products.by_row[LANES * (plan.panel_at + top) :][:height]
                add_dense_transpose(rows, plan, top, slopes, dense_sums)
                add_sparse_transpose(rows, plan, top, slopes, out, False)
            if not shares_numbers:
                _end_run(rows, plan, dense_sums, out)


@kernel
def moments_step(op: MergedMoments, first: int, last: int, sums: Vector, work: Workspace) -> None:
    merging = op.merging
    parts = op.moments.parts
    weight = op.moments.weight
    rows = merging.rows
    both = work.scratch
    # A sum has two moments for each column, and for the spare one.
    n_columns = op.sums.shape[1] // 2 - 1
    for k in range(first, last):
        out = op.sums[k]
        fill(out, 0.0)
        for part in range(merging.first[k], merging.first[k + 1]):
            plan = rows.plans[parts.agent[part]]
            top = parts.top[part]
            bottom = parts.bottom[part]
            if is_full(plan, n_columns):
                add_dense_moments(rows, plan, top, bottom, weight, out)
                continue
            fill(both[: 2 * plan.n_dense], 0.0)
            add_dense_moments(rows, plan, top, bottom, weight, both)
            add_sparse_moments(rows, plan, top, bottom, weight, out)
            for column in range(plan.n_dense):
                place = 2 * at(rows.columns, plan.column_at + column)
                add_at(out, place, at(both, 2 * column))
                add_at(out, place + 1, at(both, 2 * column + 1))
