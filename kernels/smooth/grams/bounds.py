"""Bounds each shard's spectral norm, by the Gram matrix of its columns or that of its rows."""

import math
from typing import Any

import numpy as np

from ...algebra import spectrum
from ...algebra.blocks import Lines, add_strip
from ...algebra.spectrum import SMALL_ORDER, largest_eigenvalue
from ...algebra.vectors import fill, square
from ...compiler.jit import helper, kernel
from ...compiler.records import Integers, Record, Vector
from ...compiler.simd import LANES, at, put, splat, store
from ...runtime.machine import Workspace
from ..layout import Rows, dense_offset, dense_quad, slot_value, slots_of_row
from ..tiles import sparse_margins
from . import forming
from .forming import local_gram
from .packed import packed_index

# So many rows are packed at once, and are then multiplied by all later ones.
_RUN_ROWS = 48


class Bounds(Record):
    """out[i] ≥ ‖diag(scale) A_iᵀ diag(weight) A_i diag(scale)‖ for each agent that is wanted."""

    rows: Rows
    weight: Vector
    grams: Vector
    scale: Vector
    is_wanted: Integers
    is_wide: Integers
    """Whether to take the Gram matrix of the agent's rows, which has the same norm."""
    out: Vector


def scratch_size(order: Any, n_columns: Any, n_packed_columns: Any) -> Any:
    """Return room for each agent's matrix, and for the larger of forming it and bounding it."""
    of_rows = n_columns + 1 + (np.minimum(order + LANES, _RUN_ROWS) + LANES) * n_packed_columns
    of_matrix = np.maximum(forming.scratch_size(order), of_rows)
    return (order + LANES) ** 2 + np.maximum(of_matrix, spectrum.scratch_size(order))


@helper
def _gram_of_columns(
    op: Bounds, plan: Any, order: int, width: int, matrix: Vector, room: Vector
) -> None:
    scale = op.scale
    columns = op.rows.columns[plan.column_at :]
    is_packed = plan.gram_at >= 0
    if not is_packed:
        local_gram(op.rows, plan, op.weight, room)
    for i in range(order):
        for j in range(i + 1):
            if is_packed:
                entry = at(op.grams, plan.gram_at + packed_index(i, j)) * scale[i] * scale[j]
            else:
                entry = at(room, i * (order + 1) + j) * scale[columns[i]] * scale[columns[j]]
            put(matrix, i * width + j, entry)
            put(matrix, j * width + i, entry)


@helper
def _multiply_sparse_rows(op: Bounds, plan: Any, width: int, matrix: Vector, room: Vector) -> None:
    """Write the products of each row's sparse entries with those of the rows up to it."""
    rows = op.rows
    indices = rows.indices[plan.index_at :]
    columns = rows.columns[plan.column_at :]
    spread = room[: plan.n_columns + 1]
    fill(spread, 0.0)
    for row in range(plan.n_rows):
        start, stop = slots_of_row(rows, plan, row)
        for slot in range(start, stop, LANES):
            if indices[slot] < plan.n_columns:
                metric = square(op.scale[columns[indices[slot]]])
                spread[indices[slot]] = metric * slot_value(rows, plan, slot)
        sparse_margins(rows, plan, 0, spread, matrix[row * width :][: (row + LANES) & -LANES])
        for slot in range(start, stop, LANES):
            spread[indices[slot]] = 0.0


@helper
def _pack_rows(op: Bounds, plan: Any, top: int, height: int, out: Vector) -> None:
    """Copy the scaled dense entries of some whole panels, column by column."""
    dense = op.rows.dense
    columns = op.rows.columns[plan.column_at :]
    scale = op.scale
    for r in range(0, height, LANES):
        offset, stride = dense_offset(plan, top + r)
        n_left = plan.n_rows - top - r
        for column in range(plan.n_dense):
            entries = dense_quad(dense, offset + column * stride, plan.pitch, n_left)
            store(out, column * height + r, entries * splat(at(scale, at(columns, column))))


@helper
def _add_dense_rows(op: Bounds, plan: Any, width: int, matrix: Vector, room: Vector) -> None:
    """Add the products of the rows' dense entries to the lower triangle."""
    panel = room[: LANES * plan.n_dense]
    run = room[panel.size :]
    for top in range(0, width, _RUN_ROWS):
        height = min(_RUN_ROWS, width - top)
        _pack_rows(op, plan, top, height, run)
        for row in range(top, width, LANES):
            _pack_rows(op, plan, row, LANES, panel)
            left = Lines(panel, 0, LANES)
            right = Lines(run, 0, height)
            out = Lines(matrix, row * width + top, width)
            add_strip(left, 1, right, plan.n_dense, height, out, 1.0)


@helper
def _gram_of_rows(op: Bounds, plan: Any, width: int, matrix: Vector, room: Vector) -> None:
    _multiply_sparse_rows(op, plan, width, matrix, room)
    _add_dense_rows(op, plan, width, matrix, room)
    roots = room[: plan.n_rows]
    for i in range(plan.n_rows):
        roots[i] = math.sqrt(op.weight[LANES * plan.panel_at + i])
        for j in range(i + 1):
            entry = at(matrix, i * width + j) * roots[i] * at(roots, j)
            put(matrix, i * width + j, entry)
            put(matrix, j * width + i, entry)


@kernel
def bound_step(op: Bounds, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for agent in range(first, last):
        if not op.is_wanted[agent]:
            continue
        plan = op.rows.plans[agent]
        is_wide = op.is_wide[agent] > 0
        n_columns = op.scale.size if plan.gram_at >= 0 else plan.n_columns
        order = plan.n_rows if is_wide else n_columns
        width = (order + LANES - 1) & -LANES
        matrix = work.scratch[: width * width]
        room = work.scratch[matrix.size :]
        fill(matrix, 0.0)
        if is_wide:
            _gram_of_rows(op, plan, width, matrix, room)
        else:
            _gram_of_columns(op, plan, order, width, matrix, room)
        has_momentum = is_wide or order > SMALL_ORDER
        op.out[agent] = largest_eigenvalue(matrix, order, width, has_momentum, room)
