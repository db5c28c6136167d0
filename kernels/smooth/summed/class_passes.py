"""The multinomial loss's gradient and Hessian-vector product, at one point for all agents.

`class_tiles.py` explains the scratch.
"""

import math

from ...algebra.exponential import exp
from ...algebra.vectors import fill, square
from ...compiler.jit import helper, kernel, reduction, view
from ...compiler.records import Matrix, Record, Vector
from ...compiler.simd import LANES, at, tail
from ...runtime.machine import Workspace
from ..class_tiles import (
    add_class_transpose,
    class_margins,
    gather_classes,
    padded_classes,
    put_by_row,
    split_scratch,
)
from ..tiles import TILE_ROWS
from .passes import CURVATURE, DRIFTED, MAGNITUDE, MARGINS, MOST_DRIFT, SLOPES, VALUE, RowRanges


class ClassSweep(Record):
    """The matrices but `facts` have a row for each class. `held` has the chances in the Hessian."""

    parts: RowRanges
    target: Vector
    weight: Vector
    x: Matrix
    chances: Matrix
    held: Matrix
    pulls: Matrix
    facts: Matrix
    is_product: bool = False
    """Whether to multiply x by the Hessian at `chances`, rather than to expand the loss at x."""


@view
def _line(z: Vector, k: int, height: int) -> Vector:
    return z[k * TILE_ROWS : k * TILE_ROWS + height]


@helper
def _find_chances(op: ClassSweep, z: Vector, first: int, height: int, facts: Vector) -> None:
    """Fill in the chances, and add the loss.

    The first spare line gets 1 − the own class's chance.
    """
    n_classes = op.x.shape[0]
    others = _line(z, n_classes, height)
    top = _line(z, n_classes + 1, height)
    own = _line(z, n_classes + 2, height)
    target = op.target[first:]
    fill(top, -math.inf)
    fill(others, 0.0)
    for k in range(n_classes):
        margins = _line(z, k, height)
        for r in range(height):
            top[r] = max(top[r], margins[r])
            own[r] = margins[r] if target[r] == k else own[r]
    for k in range(n_classes):
        margins = _line(z, k, height)
        chances = op.chances[k, first:]
        for r in range(height):
            chances[r] = exp(margins[r] - top[r])
        for r in range(height):
            others[r] += 0.0 if target[r] == k else chances[r]
    for r in range(height):
        # Summing the other classes alone keeps the digits of a row that is fitted well.
        own_share = op.chances[int(target[r]), first + r]
        value = top[r] - own[r] + math.log1p(others[r] + (own_share - 1.0))
        facts[VALUE] += op.weight[first + r] * value if op.weight[first + r] else 0.0
        top[r] = 1.0 / (others[r] + own_share)
        others[r] *= top[r]
    for k in range(n_classes):
        chances = op.chances[k, first:]
        for r in range(height):
            chances[r] *= top[r]


@reduction
def _to_slopes(
    op: ClassSweep, k: int, z: Vector, others: Vector, first: int, facts: Vector
) -> None:
    """Replace class k's margins by its weighted slopes. The totals are means over the classes."""
    target = op.target[first:]
    weight = op.weight[first:]
    chances = op.chances[k, first:]
    held = op.held[k, first:]
    squares = curvature = margins = drifted = 0.0
    for r in range(z.size):
        is_own = target[r] == k
        slope = -others[r] if is_own else chances[r]
        bend = weight[r] * chances[r] * (others[r] if is_own else 1.0 - chances[r])
        squares += weight[r] * slope * slope
        curvature += bend
        margins += bend * square(z[r])
        # A curvature is a product of two chances, so each may drift half as far.
        drifted += (abs(chances[r] - held[r]) > 0.5 * MOST_DRIFT * chances[r]) & (weight[r] > 0)
        z[r] = weight[r] * slope
    share = 1.0 / op.x.shape[0]
    facts[SLOPES] += share * squares
    facts[CURVATURE] += share * curvature
    facts[MARGINS] += share * margins
    facts[DRIFTED] += drifted


@helper
def _apply_curvature(op: ClassSweep, z: Vector, first: int, height: int) -> None:
    """z_k = weight · p_k (z_k − Σ_m p_m z_m)."""
    n_classes = op.x.shape[0]
    mean = _line(z, n_classes, height)
    weight = op.weight[first:]
    fill(mean, 0.0)
    for k in range(n_classes):
        margins = _line(z, k, height)
        chances = op.chances[k, first:]
        for r in range(height):
            mean[r] += chances[r] * margins[r]
    for k in range(n_classes):
        margins = _line(z, k, height)
        chances = op.chances[k, first:]
        for r in range(height):
            margins[r] = weight[r] * chances[r] * (margins[r] - mean[r])


@kernel
def class_sweep_step(op: ClassSweep, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.parts
    rows = parts.rows
    n_classes = op.x.shape[0]
    width = padded_classes(n_classes)
    z = work.scratch
    for part in range(first, last):
        plan = rows.plans[parts.agent[part]]
        facts = op.facts[part]
        by_row, x, pulls = split_scratch(z, n_classes, plan)
        gather_classes(rows, plan, tail(op.x, 0), n_classes, op.x.shape[1], x)
        fill(pulls, 0.0)
        fill(facts, 0.0)
        for top in range(parts.top[part], parts.bottom[part], plan.tile):
            height = LANES * min(plan.tile, parts.bottom[part] - top)
            row = LANES * (plan.panel_at + top)
            class_margins(rows, plan, top, height, x, z)
            if op.is_product:
                _apply_curvature(op, z, row, height)
            else:
                _find_chances(op, z, row, height, facts)
                for k in range(n_classes):
                    _to_slopes(op, k, _line(z, k, height), _line(z, n_classes, height), row, facts)
            put_by_row(z, height, width, by_row)
            add_class_transpose(rows, plan, top, height, by_row, pulls)
        facts[MAGNITUDE] = facts[VALUE]
        for k in range(n_classes):
            out = op.pulls[k, parts.out_at[part] :]
            for column in range(plan.n_columns):
                out[column] = at(pulls, width * column + k)
