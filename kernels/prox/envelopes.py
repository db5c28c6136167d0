"""Penalties smoothed around their multipliers, as the augmented Lagrangian method sees them.

With a multiplier u and steps T, the envelope of g has the slope u⁺ = (v − prox(v))/T at x, where v
= x + Tu.
"""

import math

from ..algebra.vectors import clip, copy, fill, square
from ..compiler.jit import helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.simd import at
from ..runtime.machine import Workspace
from .proximal import Prox


class Hinges(Record):
    """Rows that cost max u·(z − offset) over u in [lower, upper]. A row's step is `softness` times
    its `length`.
    """

    offset: Vector
    lower: Vector
    upper: Vector
    length: Vector
    multiplier: Vector
    updated: Vector
    softness: float = 1.0


@kernel
def hinge_envelope(
    rows: Hinges, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    """An Expansion, whose values are the squared distances by which the multipliers
    are unsettled.
    """
    for r in range(z.size):
        row = first + r
        old, low, high = at(rows.multiplier, row), at(rows.lower, row), at(rows.upper, row)
        stiffness = 1.0 / (rows.softness * at(rows.length, row))
        aim = old + stiffness * (z[r] - at(rows.offset, row))
        rows.updated[row] = z[r] = clip(aim, low, high)
        values[r] = square(z[r] - old) * rows.softness / stiffness
        curvatures[r] = stiffness if low < aim < high else 0.0


class Blocks(Record):
    """Penalties that are known by their proxes alone, with one row each. Block b's steps are
    step·work.metric.

    Its penalty is factors[b] times its prox's, and counts[b] agents hold it. Curvature sum k takes
    the blocks from first[k] to first[k + 1].
    """

    proxes: list[Prox]
    factors: Vector
    counts: Vector
    states: Vector
    state_at: Integers
    x: Vector
    typical: Vector
    """The size of each entry of x, for those that happen to be 0."""
    multipliers: Matrix
    updated: Matrix
    points: Matrix
    capped: Vector
    first: Integers
    curvatures: Matrix
    step: float = 1.0


@helper
def _prox(op: Blocks, block: int, v: Vector, out: Vector, work: Workspace) -> None:
    work.tolerance, work.limit, work.capped = 0.0, 10_000, False
    state = op.states[op.state_at[block] : op.state_at[block + 1]]
    invoke(op.proxes[block], v, op.step * op.factors[block], out, state, work)


@helper
def _argument(op: Blocks, block: int, metric: Vector, v: Vector) -> None:
    for j in range(v.size):
        v[j] = op.x[j] + op.step * metric[j] * op.multipliers[block, j]


@kernel
def envelope_step(op: Blocks, first: int, last: int, sums: Vector, work: Workspace) -> None:
    v = work.scratch[work.scratch.size - op.x.size :]
    for block in range(first, last):
        point = op.points[block]
        _argument(op, block, work.metric, v)
        _prox(op, block, v, point, work)
        op.capped[block] = work.capped
        for j in range(v.size):
            op.updated[block, j] = (v[j] - point[j]) / (op.step * work.metric[j])


@kernel
def envelope_curvature_step(
    op: Blocks, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    """By finite differences from the last envelope_step: well within the prox's own move, to stay
    on its piece.
    """
    n = op.x.size
    v, moved = (
        work.scratch[work.scratch.size - n :],
        work.scratch[work.scratch.size - 2 * n : work.scratch.size - n],
    )
    for k in range(first, last):
        fill(op.curvatures[k], 0.0)
        for block in range(op.first[k], op.first[k + 1]):
            point = op.points[block]
            _argument(op, block, work.metric, v)
            for j in range(n):
                own, row = v[j], op.curvatures[k, j * n :]
                reach = (
                    max(1e-5 * abs(own - point[j]), 1e-8 * abs(own))
                    if own
                    else 1e-8 * op.typical[j]
                )
                v[j] = own + math.copysign(reach, own)
                copy(moved, point)
                _prox(op, block, v, moved, work)
                reach, v[j] = v[j] - own, own
                share = op.counts[block] / (op.step * reach)
                for i in range(n):
                    row[i] += (
                        share
                        * ((reach if i == j else 0.0) - (moved[i] - point[i]))
                        / work.metric[i]
                    )
