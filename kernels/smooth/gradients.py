"""Gradients and margins of the agents' smooth terms, from rows or from a packed Gram matrix.

From rows, ∇f_i(x) = Aᵀs + ridge·x, where s holds the loss's weighted slopes at the margins Ax.
"""

from ..compiler.jit import Callback, helper, invoke, kernel, reduction
from ..compiler.records import Indices, Integers, Matrix, Record, Vector
from ..compiler.shuffles import fold, total
from ..compiler.simd import LANES, at, fma, load, load_wide, splat, store
from ..runtime.machine import Workspace
from .grams.packed import find_reach, gram_product
from .layout import Rows
from .losses import RowFunction
from .tiles import (
    TILE_ROWS,
    clear_sums,
    gather_point,
    scatter_sums,
    tile_margins,
    tile_transpose,
)

# The two ways that are no `RowsGradient`: from a Gram matrix, and from a row-major copy.
BY_GRAM = -1
BY_ROW_MAJOR = -2


class AgentsGradients(Callback):
    """Adds the gradients of agents first:last."""

    @staticmethod
    def takes(first: int, last: int, x: Matrix, out: Matrix, scratch: Vector) -> None: ...


class RowsGradient(Callback):
    """Adds the gradient of an agent's panels top:bottom."""

    @staticmethod
    def takes(
        agent: int, top: int, bottom: int, x: Vector, out: Vector, scratch: Vector
    ) -> None: ...


class RowLosses(Record):
    rows: Rows
    slopes: RowFunction


class Smooth(Record):
    """f_i(x) + ½ Σ ridge_j x_j². An agent with a Gram matrix G has f_i = ½ xᵀGx + linear[i]·x + a
    constant.
    """

    rows: Rows
    slopes: RowFunction
    ways: list[RowsGradient]
    way: Integers
    """Which of them serves each agent, or BY_GRAM or BY_ROW_MAJOR."""
    row_major: list[AgentsGradients]
    """Empty if no agent takes that way."""
    grams: Vector
    reach: Indices
    """For each agent in turn, an entry for every row of blocks."""
    linear: Matrix
    ridge: Vector


def scratch_size(n_columns: int) -> int:
    """Scratch that a pass over a shard of this many used columns needs."""
    return TILE_ROWS + (LANES + 1) * (n_columns + 1)


@kernel
def add_rows_gradient(
    op: RowLosses, agent: int, top: int, bottom: int, x: Vector, out: Vector, work: Vector
) -> None:
    """Work a tile at a time, so that each tile is read from memory once."""
    rows = op.rows
    plan = rows.plans[agent]
    column_sums = work[TILE_ROWS:]
    local = column_sums[LANES * (plan.n_columns + 1) :]
    gather_point(rows, plan, x, local)
    clear_sums(plan, column_sums)
    while top < bottom:
        z = work[: LANES * min(plan.tile, bottom - top)]
        tile_margins(rows, plan, top, local, z)
        invoke(op.slopes, z, LANES * (plan.panel_at + top))
        tile_transpose(rows, plan, top, z, column_sums)
        top += plan.tile
    scatter_sums(rows, plan, column_sums, plan.n_dense, out)


class Gradient(Record):
    smooth: Smooth
    x: Matrix
    out: Matrix


@helper
def _set_to_ridge(op: Gradient, first: int, last: int) -> None:
    ridge = op.smooth.ridge
    x = op.x
    out = op.out
    for agent in range(first, last):
        row = agent * ridge.size
        for j in range(0, ridge.size, LANES):
            store(out, row + j, load(ridge, j) * load(x, row + j))


@helper
def _gram_gradient(op: Gradient, agent: int, product: Vector) -> None:
    smooth = op.smooth
    x = op.x[agent]
    out = op.out[agent]
    row = agent * x.size
    first_block = smooth.rows.plans[agent].gram_at >> 4
    gram_product(smooth.grams, first_block, smooth.reach[row >> 2 :], x, product)
    ridge = smooth.ridge
    linear = smooth.linear
    for j in range(0, x.size, LANES):
        rest = fma(load(ridge, j), load(x, j), load(linear, row + j))
        store(out, j, load(product, 2 * j) + load(product, 2 * j + LANES) + rest)


@kernel
def gradient_step(op: Gradient, first: int, last: int, sums: Vector, work: Workspace) -> None:
    smooth = op.smooth
    agent = first
    while agent < last:
        way = at(smooth.way, agent)
        end = agent + 1
        if way == BY_GRAM:
            _gram_gradient(op, agent, work.scratch)
        elif way == BY_ROW_MAJOR:
            while end < last and at(smooth.way, end) == BY_ROW_MAJOR:
                end += 1
            _set_to_ridge(op, agent, end)
            invoke(smooth.row_major[0], agent, end, op.x, op.out, work.scratch)
        else:
            n_panels = smooth.rows.plans[agent].n_panels
            _set_to_ridge(op, agent, end)
            invoke(smooth.ways[way], agent, 0, n_panels, op.x[agent], op.out[agent], work.scratch)
        agent = end


class SplitGradient(Record):
    """Large shards cut into parts, so that threads can share one agent. Agent i has parts
    first[i]:first[i + 1].
    """

    whole: Gradient
    first: Integers
    agent: Integers
    top: Integers
    bottom: Integers
    partial: Matrix


@kernel
def part_gradient_step(
    op: SplitGradient, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    smooth = op.whole.smooth
    for part in range(first, last):
        agent = op.agent[part]
        out = op.partial[part]
        for j in range(0, out.size, LANES):
            store(out, j, splat(0.0))
        # A row-major copy cannot be cut, so its parts take the general way, which is the last.
        way = smooth.way[agent] if smooth.way[agent] >= 0 else len(smooth.ways) - 1
        x = op.whole.x[agent]
        invoke(smooth.ways[way], agent, op.top[part], op.bottom[part], x, out, work.scratch)


@kernel
def join_gradient_step(
    op: SplitGradient, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    ridge = op.whole.smooth.ridge
    for agent in range(first, last):
        x = op.whole.x[agent]
        out = op.whole.out[agent]
        for j in range(0, x.size, LANES):
            gradient = load(ridge, j) * load(x, j)
            for part in range(op.first[agent], op.first[agent + 1]):
                gradient += load(op.partial, part * x.size + j)
            store(out, j, gradient)


@kernel
def margins(rows: Rows, points: Matrix, out: Vector, scratch: Vector) -> None:
    """Every stored row's margin, at its agent's point or at one point for all."""
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        gather_point(rows, plan, points[agent % points.shape[0]], scratch)
        for top in range(0, plan.n_panels, plan.tile):
            start = LANES * (plan.panel_at + top)
            tile_margins(
                rows,
                plan,
                top,
                scratch,
                out[start : start + LANES * min(plan.tile, plan.n_panels - top)],
            )


# With so many points in one pass, reading the rows is a small part of it.
POINTS_AT_ONCE = 8


class LossTotal(Record):
    """The weighted sums of the rows' losses, in which a row of weight 0 counts for nothing.

    Row k of `out` is for agents first[k]:first[k + 1], and has an entry for each point.
    """

    rows: Rows
    values: RowFunction
    """Gives the rows' losses, with any offset."""
    weight: Vector
    first: Integers
    points: Matrix
    out: Matrix


@reduction
def _weighted_sum(weight: Vector, values: Vector) -> float:
    total = 0.0
    for r in range(values.size):
        total += weight[r] * values[r] if weight[r] else 0.0
    return total


@helper
def _add_losses(op: LossTotal, run: int, points: Matrix, out: Vector, scratch: Vector) -> None:
    """A tile serves all these points while it is in the cache."""
    rows = op.rows
    for agent in range(op.first[run], op.first[run + 1]):
        plan = rows.plans[agent]
        room = plan.n_columns + 1
        gathered = scratch[TILE_ROWS:]
        for k in range(out.size):
            gather_point(rows, plan, points[k], gathered[k * room :])
        for top in range(0, plan.n_panels, plan.tile):
            z = scratch[: LANES * min(plan.tile, plan.n_panels - top)]
            first_row = LANES * (plan.panel_at + top)
            for k in range(out.size):
                tile_margins(rows, plan, top, gathered[k * room :], z)
                invoke(op.values, z, first_row)
                out[k] += _weighted_sum(op.weight[first_row:], z)


@kernel
def losses_step(op: LossTotal, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """The scratch holds a tile's margins, and as many points as are taken at once."""
    for run in range(first, last):
        for top in range(0, op.points.shape[0], POINTS_AT_ONCE):
            bottom = top + POINTS_AT_ONCE
            _add_losses(op, run, op.points[top:bottom], op.out[run, top:bottom], work.scratch)


@kernel
def find_reaches(rows: Rows, grams: Vector, reach: Indices) -> None:
    count = reach.size // rows.plans.size
    for agent in range(rows.plans.size):
        if rows.plans[agent].gram_at >= 0:
            find_reach(
                grams,
                rows.plans[agent].gram_at >> 4,
                reach[agent * count :][:count],
            )


@kernel
def gram_values(
    rows: Rows, grams: Vector, reach: Indices, linear: Matrix, x: Vector, scratch: Vector
) -> float:
    """Σ_i ½ xᵀG_i x + linear[i]·x, when every agent has a Gram matrix."""
    result = splat(0.0)
    for agent in range(rows.plans.size):
        gram_product(
            grams, rows.plans[agent].gram_at >> 4, reach[agent * x.size >> 2 :], x, scratch
        )
        for j in range(0, x.size, LANES):
            image = fma(
                splat(2.0), load(linear, agent * x.size + j), fold(load_wide(scratch, 2 * j))
            )
            result = fma(image, load(x, j), result)
    return 0.5 * total(result)
