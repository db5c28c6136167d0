"""Least-squares gradients for 0/1 data with one weight for all of an agent's rows.

The Gram matrix is then that weight times a table of counts. The table covers only the columns that
the shard uses, and a count below 2²¹ fits in the upper half of a double, so it takes less than half
the bytes.
"""

import numba

from ...compiler.jit import helper, kernel
from ...compiler.records import Indices, Integers, Matrix, Record, Vector
from ...compiler.simd import LANES, add_at, as_integers, at, load, put, splat, store
from ...runtime.machine import Workspace
from ..layout import Rows
from ..packed import find_reach, gram_product, packed_index
from ..tiles import gather_point

MOST_ROWS = 2**21 - 1


class Counts(Record):
    """Agent i's table starts at block `block_at[i]`, if that is not -1. Its unit stays 0 if its
    data do not suit.
    """

    rows: Rows
    weight: Vector
    grams: Vector
    linear: Matrix
    block_at: Integers
    tables: Integers
    reach: Indices
    """Laid out as for `Smooth`."""
    units: Vector


@helper
def _common_weight(dense: Vector, weight: Vector) -> float:
    """0 unless there is one, and the dense entries are all 0 or 1 too."""
    suits = True
    for p in range(dense.size):
        suits &= (dense[p] == 0.0) | (dense[p] == 1.0)
    for row in range(weight.size):
        suits &= weight[row] == at(weight, 0)
    return at(weight, 0) * suits


@kernel
def count_step(op: Counts, first: int, last: int, sums: Vector, work: Workspace) -> None:
    rows, grams, block, bits = op.rows, op.grams, work.scratch, as_integers(work.scratch)
    for agent in range(first, last):
        plan, p = rows.plans[agent], 8 * op.block_at[agent]
        dense, columns = (
            rows.dense[plan.dense_at :][: LANES * plan.n_panels * plan.n_dense],
            rows.columns[plan.column_at :],
        )
        unit = (
            0.0
            if p < 0
            else _common_weight(dense, op.weight[LANES * plan.panel_at :][: plan.n_rows])
        )
        op.units[agent] = unit
        for top in range(0, plan.n_columns if unit else 0, LANES):
            for left in range(0, top + 1, LANES):
                for k in range(16):
                    a, b, entry = top + (k >> 2), left + (k & 3), 0.0
                    if max(a, b) < plan.n_columns:
                        i, j = numba.int64(at(columns, a)), numba.int64(at(columns, b))
                        entry = at(grams, plan.gram_at + packed_index(max(i, j), min(i, j)))
                    put(block, k, 1.0 * int(entry / unit + 0.5))
                for k in range(8):
                    put(op.tables, p + k, at(bits, k) | at(bits, k + 8) >> 32)
                p += 8
        if unit:
            reach = op.reach[agent * op.linear.shape[1] >> 2 :]
            find_reach(op.tables, op.block_at[agent], 8, reach[: (plan.n_columns + 3) >> 2])


@kernel
def add_gradient(
    op: Counts, agent: int, top: int, bottom: int, x: Vector, out: Vector, work: Vector
) -> None:
    plan, linear, unit = op.rows.plans[agent], op.linear[agent], splat(op.units[agent])
    width, columns = (plan.n_columns + 3) & -LANES, op.rows.columns[plan.column_at :]
    local, product = work[2 * width : 3 * width], work
    store(local, width - LANES, splat(0.0))
    gather_point(op.rows, plan, x, work[2 * width :])
    gram_product(op.tables, op.block_at[agent], op.reach[agent * x.size >> 2 :], local, product)
    for j in range(0, width, LANES):
        store(local, j, unit * (load(product, 2 * j) + load(product, 2 * j + LANES)))
    for column in range(plan.n_columns):
        add_at(out, at(columns, column), at(local, column) + at(linear, at(columns, column)))
