"""Gradients and margins of the agents' smooth terms, from rows or from a packed Gram matrix."""

from typing import Any

from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Singles, Vector
from ..compiler.simd import LANES, add_at, at, fma, load, splat, store, total, totals
from ..runtime.machine import Workspace
from .layout import Rows
from .losses import RowFunction
from .tiles import TILE_ROWS, gather_point, tile_margins, tile_transpose


class RowsGradient(Callback):
    """Adds the gradient of an agent's panels top:bottom."""

    @staticmethod
    def takes(agent: int, top: int, bottom: int, x: Vector, out: Vector, scratch: Vector) -> None: ...


class RowLosses(Record):
    rows: Rows
    slopes: RowFunction


class Smooth(Record):
    """f_i(x) + ½ Σ ridge_j x_j². An agent with a Gram matrix G has f_i = ½ xᵀGx + linear[i]·x + a constant."""

    rows: Rows
    slopes: RowFunction
    ways: list[RowsGradient]
    way: Integers
    """Which of them serves each agent that has no Gram matrix."""
    grams: Vector
    linear: Matrix
    ridge: Vector
    counts: Singles
    """Empty, or all the Gram matrices as exact whole numbers, in half the bytes. Agent i's unit is units[i]."""
    units: Vector


def scratch_size(n_columns: int) -> int:
    """Scratch that a pass over a shard of this many used columns needs."""
    return TILE_ROWS + (LANES + 1) * (n_columns + 1)


@kernel
def add_rows_gradient(op: RowLosses, agent: int, top: int, bottom: int, x: Vector, out: Vector, work: Vector) -> None:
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


@helper
def add_gram_product(grams: Any, p: int, x: Vector, out: Vector) -> None:
    """out += Gx. G is symmetric and stored from grams[p] on as the 4×4 blocks of its lower triangle, each read once."""
    for i in range(0, x.size, LANES):
        x0, x1, x2, x3 = splat(at(x, i)), splat(at(x, i + 1)), splat(at(x, i + 2)), splat(at(x, i + 3))
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(0, i, LANES):
            g0, g1, g2, g3 = load(grams, p), load(grams, p + 4), load(grams, p + 8), load(grams, p + 12)
            across = load(x, j)
            s0, s1, s2, s3 = fma(g0, across, s0), fma(g1, across, s1), fma(g2, across, s2), fma(g3, across, s3)
            store(out, j, fma(g3, x3, fma(g2, x2, fma(g1, x1, fma(g0, x0, load(out, j))))))
            p += 16
        across = load(x, i)
        s0, s1 = fma(load(grams, p), across, s0), fma(load(grams, p + 4), across, s1)
        s2, s3 = fma(load(grams, p + 8), across, s2), fma(load(grams, p + 12), across, s3)
        store(out, i, load(out, i) + totals(s0, s1, s2, s3))
        p += 16


class Gradient(Record):
    smooth: Smooth
    x: Matrix
    out: Matrix


@kernel
def gradient_step(op: Gradient, first: int, last: int, sums: Vector, work: Workspace) -> None:
    smooth = op.smooth
    ridge, linear = smooth.ridge, smooth.linear
    for agent in range(first, last):
        plan, x, out = smooth.rows.plans[agent], op.x[agent], op.out[agent]
        if smooth.counts.size:
            product, unit = work.scratch[: x.size], splat(smooth.units[agent])
            for j in range(0, x.size, LANES):
                store(product, j, splat(0.0))
            add_gram_product(smooth.counts, plan.gram_at, x, product)
            for j in range(0, x.size, LANES):
                rest = fma(load(ridge, j), load(x, j), load(linear, agent * x.size + j))
                store(out, j, fma(unit, load(product, j), rest))
        elif plan.gram_at >= 0:
            for j in range(0, x.size, LANES):
                store(out, j, fma(load(ridge, j), load(x, j), load(linear, agent * x.size + j)))
            add_gram_product(smooth.grams, plan.gram_at, x, out)
        else:
            for j in range(0, x.size, LANES):
                store(out, j, load(ridge, j) * load(x, j))
            invoke(smooth.ways[smooth.way[agent]], agent, 0, plan.n_panels, x, out, work.scratch)


class SplitGradient(Record):
    """Large shards cut into parts, so that threads can share one agent. Agent i has parts first[i]:first[i + 1]."""

    whole: Gradient
    first: Integers
    agent: Integers
    top: Integers
    bottom: Integers
    partial: Matrix


@kernel
def part_gradient_step(op: SplitGradient, first: int, last: int, sums: Vector, work: Workspace) -> None:
    smooth = op.whole.smooth
    for part in range(first, last):
        agent, out = op.agent[part], op.partial[part]
        for j in range(0, out.size, LANES):
            store(out, j, splat(0.0))
        invoke(
            smooth.ways[smooth.way[agent]], agent, op.top[part], op.bottom[part], op.whole.x[agent], out, work.scratch
        )


@kernel
def join_gradient_step(op: SplitGradient, first: int, last: int, sums: Vector, work: Workspace) -> None:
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
            tile_margins(rows, plan, top, scratch, out[start : start + LANES * min(plan.tile, plan.n_panels - top)])


@kernel
def gram_values(rows: Rows, grams: Vector, linear: Matrix, x: Vector, scratch: Vector) -> float:
    """Σ_i ½ xᵀG_i x + linear[i]·x, when every agent has a Gram matrix."""
    result = splat(0.0)
    for agent in range(rows.plans.size):
        for j in range(0, x.size, LANES):
            store(scratch, j, splat(2.0) * load(linear, agent * x.size + j))
        add_gram_product(grams, rows.plans[agent].gram_at, x, scratch)
        for j in range(0, x.size, LANES):
            result = fma(load(scratch, j), load(x, j), result)
    return 0.5 * total(result)
