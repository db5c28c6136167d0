"""Gradients and margins of the agents' smooth terms, from rows or from a packed Gram matrix."""

from ..compiler.jit import Callback, invoke, kernel
from ..compiler.records import Indices, Integers, Matrix, Record, Vector
from ..compiler.shuffles import fold, total
from ..compiler.simd import LANES, add_at, as_integers, at, fma, load, load_wide, splat, store
from ..runtime.machine import Workspace
from .layout import Rows
from .losses import RowFunction
from .packed import find_reach, gram_product
from .tiles import TILE_ROWS, gather_point, tile_margins, tile_transpose

BY_GRAM = -1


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
    """Which of them serves each agent, or BY_GRAM."""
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
    """A tile at a time, so that each tile is read from memory once."""
    rows, plan = op.rows, op.rows.plans[agent]
    n_columns = plan.n_columns
    lanes, local = work[TILE_ROWS:], work[TILE_ROWS + LANES * (n_columns + 1) :]
    gather_point(rows, plan, x, local)
    for column in range(n_columns + 1):
        store(lanes, LANES * column, splat(0.0))
    while top < bottom:
        z = work[: LANES * min(plan.tile, bottom - top)]
        tile_margins(rows, plan, top, local, z)
        invoke(op.slopes, z, LANES * (plan.panel_at + top))
        tile_transpose(rows, plan, top, z, lanes)
        top += plan.tile
    for column in range(n_columns):
        add_at(out, at(rows.columns, plan.column_at + column), total(load(lanes, LANES * column)))


class Gradient(Record):
    smooth: Smooth
    x: Matrix
    out: Matrix


@kernel
def gradient_step(op: Gradient, first: int, last: int, sums: Vector, work: Workspace) -> None:
    smooth = op.smooth
    ridge, linear, product, width = smooth.ridge, smooth.linear, work.scratch, op.x.shape[1]
    plans, grams, reach, way = smooth.rows.plans, smooth.grams, smooth.reach, smooth.way
    for agent in range(first, last):
        plan, x, out = plans[agent], op.x[agent], op.out[agent]
        if at(way, agent) == BY_GRAM:
            gram_product(grams, plan.gram_at >> 4, reach[agent * width >> 2 :], x, product)
            for j in range(0, width, LANES):
                rest = fma(load(ridge, j), load(x, j), load(linear, agent * width + j))
                store(out, j, load(product, 2 * j) + load(product, 2 * j + LANES) + rest)
        else:
            for j in range(0, width, LANES):
                store(out, j, load(ridge, j) * load(x, j))
            invoke(smooth.ways[at(way, agent)], agent, 0, plan.n_panels, x, out, work.scratch)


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
        agent, out = op.agent[part], op.partial[part]
        for j in range(0, out.size, LANES):
            store(out, j, splat(0.0))
        invoke(
            smooth.ways[smooth.way[agent]],
            agent,
            op.top[part],
            op.bottom[part],
            op.whole.x[agent],
            out,
            work.scratch,
        )


@kernel
def join_gradient_step(
    op: SplitGradient, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    ridge = op.whole.smooth.ridge
    for agent in range(first, last):
        x, out = op.whole.x[agent], op.whole.out[agent]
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


@kernel
def find_reaches(rows: Rows, grams: Vector, reach: Indices) -> None:
    count = reach.size // rows.plans.size
    for agent in range(rows.plans.size):
        if rows.plans[agent].gram_at >= 0:
            find_reach(
                as_integers(grams),
                rows.plans[agent].gram_at >> 4,
                16,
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
