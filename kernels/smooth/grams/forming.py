"""The Gram matrices of shards' columns."""

from typing import Any

import numba

from ...algebra.vectors import fill
from ...compiler.jit import helper, kernel
from ...compiler.records import Matrix, Record, Vector
from ...compiler.shuffles import total, totals
from ...compiler.simd import LANES, add_at, add_to, at, fma, load, splat, store
from ...runtime.machine import Workspace
from ..layout import Rows, dense_offset, slot_value, slots_of, slots_of_row
from .packed import packed_index

# Scratch for one tile's scaled column, which has at most 256 rows and a quad of sums.
_TILE_SCRATCH = 512


def scratch_size(order: Any) -> Any:
    """Return the scratch that the Gram matrix of this many columns needs."""
    return (order + 1) ** 2 + _TILE_SCRATCH


@helper
def _add_dense_products(
    rows: Rows, plan: Any, top: int, weight: Vector, gram: Vector, scaled: Vector
) -> None:
    dense = rows.dense
    height = weight.size
    order = plan.n_columns + 1
    base = plan.dense_at + LANES * top * plan.n_dense
    for i in range(plan.n_dense):
        for r in range(0, height, LANES):
            store(scaled, r, load(dense, base + i * height + r) * load(weight, r))
        for j in range(0, i + 1, LANES):
            # Four columns at a time, to hide the latency of each sum. Past the diagonal they are
            # dropped.
            p0 = base + j * height
            p1 = base + min(j + 1, i) * height
            p2 = base + min(j + 2, i) * height
            p3 = base + min(j + 3, i) * height
            a = b = c = d = splat(0.0)
            for r in range(0, height, LANES):
                row = load(scaled, r)
                a = fma(load(dense, p0 + r), row, a)
                b = fma(load(dense, p1 + r), row, b)
                c = fma(load(dense, p2 + r), row, c)
                d = fma(load(dense, p3 + r), row, d)
            if j + LANES <= i + 1:
                add_to(gram, i * order + j, totals(a, b, c, d))
                continue
            store(scaled, height, totals(a, b, c, d))
            for k in range(i + 1 - j):
                add_at(gram, i * order + j + k, at(scaled, height + k))


@helper
def _add_sparse_products(rows: Rows, plan: Any, top: int, weight: Vector, gram: Vector) -> None:
    dense = rows.dense
    indices = rows.indices[plan.index_at :]
    height = weight.size
    n_dense = plan.n_dense
    order = plan.n_columns + 1
    base = plan.dense_at + LANES * top * n_dense
    for r in range(height):
        start, stop = slots_of_row(rows, plan, LANES * top + r)
        for slot in range(start, stop, LANES):
            line = order * at(indices, slot)
            scaled = weight[r] * slot_value(rows, plan, slot)
            for column in range(n_dense):
                add_at(gram, line + column, scaled * at(dense, base + column * height + r))
            if plan.binary:
                for other in range(start, slot + 1, LANES):
                    add_at(gram, line + at(indices, other), scaled)
            else:
                for other in range(start, slot + 1, LANES):
                    add_at(
                        gram,
                        line + at(indices, other),
                        scaled * at(rows.values, plan.value_at + other),
                    )


@helper
def local_gram(rows: Rows, plan: Any, weight: Vector, scratch: Vector) -> None:
    """Leave the lower triangle of Aᵀ diag(weight) A at the start of the scratch.

    It is in the shard's own columns, with a spare row and column for padding.
    """
    gram = scratch[: (plan.n_columns + 1) ** 2]
    fill(gram, 0.0)
    for top in range(0, plan.n_panels, plan.tile):
        start = LANES * (plan.panel_at + top)
        tile_weight = weight[start : start + LANES * min(plan.tile, plan.n_panels - top)]
        _add_dense_products(rows, plan, top, tile_weight, gram, scratch[gram.size :])
        _add_sparse_products(rows, plan, top, tile_weight, gram)


class Grams(Record):
    rows: Rows
    weight: Vector
    target: Vector
    grams: Vector
    linear: Matrix
    has_grams: bool
    """Whether they are filled in already, so that only the linear terms are wanted."""


@helper
def _subtract_correlation(op: Grams, plan: Any, out: Vector, local: Vector) -> None:
    """out −= Aᵀ diag(weight) target."""
    rows = op.rows
    fill(local[: plan.n_columns + 1], 0.0)
    for top in range(0, plan.n_panels, plan.tile):
        first_row = LANES * (plan.panel_at + top)
        offset, height = dense_offset(plan, LANES * top)
        for column in range(plan.n_dense):
            pull = splat(0.0)
            for r in range(0, height, LANES):
                weighted = load(op.weight, first_row + r) * load(op.target, first_row + r)
                pull = fma(weighted, load(rows.dense, offset + column * height + r), pull)
            local[column] += total(pull)
    for panel in range(plan.n_panels):
        first_row = LANES * (plan.panel_at + panel)
        start, stop = slots_of(rows, plan, panel)
        for slot in range(start, stop):
            row = first_row + (slot & 3)
            amount = at(op.weight, row) * at(op.target, row) * slot_value(rows, plan, slot)
            add_at(local, at(rows.indices, plan.index_at + slot), amount)
    for column in range(plan.n_columns):
        out[rows.columns[plan.column_at + column]] -= local[column]


@kernel
def pack_gram_step(op: Grams, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Fill the packed Gram matrices and least-squares linear terms of the agents that are planned
    to have one.
    """
    for agent in range(first, last):
        plan = op.rows.plans[agent]
        if plan.gram_at < 0:
            continue
        order = plan.n_columns + 1
        columns = op.rows.columns[plan.column_at :]
        local = work.scratch
        packed = op.grams[plan.gram_at :]
        _subtract_correlation(op, plan, op.linear[agent], local)
        if op.has_grams:
            continue
        local_gram(op.rows, plan, op.weight, local)
        for a in range(plan.n_columns):
            for b in range(a + 1):
                i = numba.int64(max(columns[a], columns[b]))
                j = numba.int64(min(columns[a], columns[b]))
                packed[packed_index(i, j)] = at(local, a * order + b)
                if i >> 2 == j >> 2:
                    packed[packed_index(j, i)] = at(local, a * order + b)
