"""The gradients of a block of agents, from a copy of their rows that is interleaved likewise."""

from typing import Any

from ..compiler.jit import helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.simd import WIDE, at, fma, load_wide, splat_wide, store, tail
from ..runtime.machine import Workspace
from ..smooth.layout import Rows
from ..smooth.losses import RowFunction
from ..smooth.row_major import copy_row


class Interleaved(Record):
    """Row layer_at[b] + r of `entries` is a *layer*, which has row r of each agent in block b."""

    rows: Rows
    slots: Integers
    """Each agent's block, times eight, plus its lane."""
    layer_at: Integers
    entries: Matrix


@kernel
def copy_step(op: Interleaved, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Fill the entries, which must be zero, with the stored rows of agents first:last."""
    width = op.entries.shape[1]
    for agent in range(first, last):
        plan = op.rows.plans[agent]
        slot = op.slots[agent]
        start = width * op.layer_at[slot // WIDE] + slot % WIDE
        for row in range(plan.n_rows):
            copy_row(op.rows, plan, row, tail(op.entries, start + row * width), WIDE)


class Smooth(Record):
    """`slopes` numbers the rows layer by layer, and gives weight 0 to those that an agent lacks."""

    copy: Interleaved
    slopes: RowFunction
    ridge: Vector


class Gradient(Record):
    smooth: Smooth
    x: Matrix
    out: Matrix


@helper
def _margins(layer: Vector, x: Vector, width: int) -> Any:
    """Column j goes to partial sum j mod 4, as for narrow rows in `row_major.py`."""
    a = b = c = d = splat_wide(0.0)
    in_fours = width & -(4 * WIDE)
    for p in range(0, in_fours, 4 * WIDE):
        a = fma(load_wide(layer, p), load_wide(x, p), a)
        b = fma(load_wide(layer, p + WIDE), load_wide(x, p + WIDE), b)
        c = fma(load_wide(layer, p + 2 * WIDE), load_wide(x, p + 2 * WIDE), c)
        d = fma(load_wide(layer, p + 3 * WIDE), load_wide(x, p + 3 * WIDE), d)
    p = in_fours
    if p < width:
        a = fma(load_wide(layer, p), load_wide(x, p), a)
    if p + WIDE < width:
        b = fma(load_wide(layer, p + WIDE), load_wide(x, p + WIDE), b)
    if p + 2 * WIDE < width:
        c = fma(load_wide(layer, p + 2 * WIDE), load_wide(x, p + 2 * WIDE), c)
    return (a + b) + (c + d)


@helper
def _transpose(
    layers: Vector, slopes: Vector, ridge: Vector, x: Vector, out: Vector, width: int
) -> None:
    """Set out to ridge·x plus each layer times its slopes, two columns at a time."""
    n_layers = slopes.size // WIDE
    n_columns = width // WIDE
    for j in range(0, n_columns, 2):
        # A last column on its own is paired with itself.
        k = min(j + 1, n_columns - 1)
        p = WIDE * j
        q = WIDE * k
        first = splat_wide(at(ridge, j)) * load_wide(x, p)
        second = splat_wide(at(ridge, k)) * load_wide(x, q)
        for r in range(n_layers):
            slope = load_wide(slopes, WIDE * r)
            first = fma(load_wide(layers, r * width + p), slope, first)
            second = fma(load_wide(layers, r * width + q), slope, second)
        store(out, p, first)
        store(out, q, second)


@kernel
def gradient_step(op: Gradient, first: int, last: int, sums: Vector, work: Workspace) -> None:
    smooth = op.smooth
    entries = smooth.copy.entries
    layer_at = smooth.copy.layer_at
    width = entries.shape[1]
    for block in range(first, last):
        top = at(layer_at, block)
        n_layers = at(layer_at, block + 1) - top
        layers = tail(entries, top * width)
        x = tail(op.x, block * width)
        z = work.scratch[: WIDE * n_layers]
        for r in range(n_layers):
            store(z, WIDE * r, _margins(tail(layers, r * width), x, width))
        invoke(smooth.slopes, z, WIDE * top)
        _transpose(layers, z, smooth.ridge, x, tail(op.out, block * width), width)
