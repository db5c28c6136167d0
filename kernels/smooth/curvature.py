"""Gram matrices of shards, and certified bounds on their largest eigenvalues."""

import math
from typing import Any

import numba

from ..algebra.vectors import dot, fill
from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.shuffles import total, totals
from ..compiler.simd import LANES, add_at, at, fma, load, splat, store
from ..runtime.machine import Workspace
from .layout import Rows, dense_offset, slot_value
from .packed import packed_index

# Bounds exceed the eigenvalue by at most this share, so that a step of 1.99/L_i is still seen to be
# safe.
SLACK = 1e-3
# The power method only gives the first guess, which a bisection then proves.
_POWER_STEPS = 40
_STALLED = 0.01 * SLACK
# A bound that a factorisation proves is raised by that factorisation's rounding.
_ROUNDED_UP = 1 + 1e-12
# Scratch for one tile's scaled column, which has at most 256 rows and a quad of sums.
_TILE_SCRATCH = 512


def scratch_size(order: int) -> int:
    """Scratch that the Gram matrix of this many columns, and its bound, need."""
    return 2 * (order + LANES) ** 2 + 4 * (order + LANES) + _TILE_SCRATCH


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
            p0, p1 = base + j * height, base + min(j + 1, i) * height
            p2, p3 = base + min(j + 2, i) * height, base + min(j + 3, i) * height
            a = b = c = d = splat(0.0)
            for r in range(0, height, LANES):
                row = load(scaled, r)
                a = fma(load(dense, p0 + r), row, a)
                b = fma(load(dense, p1 + r), row, b)
                c = fma(load(dense, p2 + r), row, c)
                d = fma(load(dense, p3 + r), row, d)
            store(scaled, height, totals(a, b, c, d))
            for k in range(min(LANES, i + 1 - j)):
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
        panel = plan.panel_at + top + (r >> 2)
        start = LANES * numba.int64(at(rows.slot_start, panel)) + (r & 3)
        for slot in range(start, start + LANES * at(rows.slot_count, panel), LANES):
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
def _local_gram(rows: Rows, plan: Any, weight: Vector, gram: Vector, scratch: Vector) -> None:
    """The lower triangle of Aᵀ diag(weight) A in the shard's own columns, with a spare row and
    column for padding.
    """
    fill(gram[: (plan.n_columns + 1) ** 2], 0.0)
    for top in range(0, plan.n_panels, plan.tile):
        start = LANES * (plan.panel_at + top)
        tile_weight = weight[start : start + LANES * min(plan.tile, plan.n_panels - top)]
        _add_dense_products(rows, plan, top, tile_weight, gram, scratch)
        _add_sparse_products(rows, plan, top, tile_weight, gram)


@kernel
def local_gram(rows: Rows, agent: int, weight: Vector, gram: Vector, scratch: Vector) -> None:
    _local_gram(rows, rows.plans[agent], weight, gram, scratch)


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
        start = LANES * numba.int64(rows.slot_start[plan.panel_at + panel])
        for slot in range(start, start + LANES * rows.slot_count[plan.panel_at + panel]):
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
        local = work.scratch[_TILE_SCRATCH:]
        packed = op.grams[plan.gram_at :]
        _subtract_correlation(op, plan, op.linear[agent], local)
        if op.has_grams:
            continue
        _local_gram(op.rows, plan, op.weight, local, work.scratch)
        for a in range(plan.n_columns):
            for b in range(a + 1):
                i = numba.int64(max(columns[a], columns[b]))
                j = numba.int64(min(columns[a], columns[b]))
                packed[packed_index(i, j)] = at(local, a * order + b)
                if i >> 2 == j >> 2:
                    packed[packed_index(j, i)] = at(local, a * order + b)


@helper
def _padded_dot(values: Vector, p: int, q: int, count: int) -> float:
    """The product of two runs of `values`, read up to the next multiple of four."""
    result = splat(0.0)
    for k in range(0, count, LANES):
        result = fma(load(values, p + k), load(values, q + k), result)
    return total(result)


@helper
def _exceeds_spectrum(bound: float, matrix: Vector, order: int, width: int, factor: Vector) -> bool:
    """Whether bound·I − matrix has a Cholesky factor."""
    fill(factor[: order * width], 0.0)
    for j in range(order):
        pivot = bound - at(matrix, j * width + j) - _padded_dot(factor, j * width, j * width, j)
        if not pivot > 0.0:
            return False
        inverse = -1.0 / math.sqrt(pivot)
        for i in range(j + 1, order):
            entry = at(matrix, j * width + i) + _padded_dot(factor, i * width, j * width, j)
            factor[numba.uint64(i * width + j)] = entry * inverse
    return True


@helper
def _largest_eigenvalue(work: Vector, order: int, width: int) -> float:
    """An upper bound for the positive semidefinite matrix at the start of `work`: estimated, then
    proven.
    """
    size = order * width
    vector = work[size : size + width]
    image = work[size + width : size + 2 * width]
    trace = lower = 0.0
    fill(vector, 0.0)
    fill(image, 0.0)
    for i in range(order):
        trace += work[i * width + i]
    if not 0.0 < trace < math.inf:
        return trace
    for i in range(order):
        vector[i] = math.sqrt(max(work[i * width + i], 0.0) / trace)
    for _ in range(_POWER_STEPS):
        for i in range(order):
            image[i] = _padded_dot(work, i * width, size, width) / trace
        length = math.sqrt(dot(image, image))
        stalled = length * trace < lower * (1 + _STALLED)
        lower = length * trace
        if stalled or length == 0.0:
            break
        for i in range(order):
            vector[i] = image[i] / length
    upper = trace * _ROUNDED_UP
    reach = 0.5 * SLACK
    lower = max(lower, trace / order)
    while upper > lower * (1 + SLACK):
        trial = min(lower * (1 + reach), 0.5 * (lower + upper))
        if _exceeds_spectrum(trial, work, order, width, work[size:]):
            upper = trial * _ROUNDED_UP
        else:
            lower = trial
            reach = 8 * reach
    return upper


class Bounds(Record):
    """out[i] ≥ ‖diag(scale) A_iᵀ diag(weight) A_i diag(scale)‖ for each agent i that
    is `wanted`.
    """

    rows: Rows
    weight: Vector
    grams: Vector
    scale: Vector
    wanted: Integers
    out: Vector


@kernel
def bound_step(op: Bounds, first: int, last: int, sums: Vector, work: Workspace) -> None:
    scale = op.scale
    matrix = work.scratch
    for agent in range(first, last):
        if not op.wanted[agent]:
            continue
        plan = op.rows.plans[agent]
        packed = plan.gram_at >= 0
        order = scale.size if packed else plan.n_columns
        width = (order + 3) & ~3
        columns = op.rows.columns[plan.column_at :]
        local = matrix[order * width + _TILE_SCRATCH :]
        fill(matrix[: order * width], 0.0)
        if not packed:
            _local_gram(op.rows, plan, op.weight, local, matrix[order * width :])
        for i in range(order):
            for j in range(i + 1):
                if packed:
                    entry = at(op.grams, plan.gram_at + packed_index(i, j)) * scale[i] * scale[j]
                else:
                    entry = at(local, i * (order + 1) + j) * scale[columns[i]] * scale[columns[j]]
                matrix[i * width + j] = matrix[j * width + i] = entry
        op.out[agent] = _largest_eigenvalue(matrix, order, width)
