"""The gradient of the multinomial loss. x holds one block for each class: its coefficients, then
any intercept.
"""

from ..algebra.exponential import exp
from ..algebra.vectors import fill
from ..compiler.jit import helper, kernel
from ..compiler.records import Matrix, Record, Vector
from ..compiler.simd import LANES, add_at, at
from ..runtime.machine import Workspace
from .class_tiles import (
    add_class_transpose,
    class_margins,
    gather_classes,
    padded_classes,
    put_by_row,
    split_scratch,
)
from .layout import Rows
from .tiles import TILE_ROWS


class Softmax(Record):
    """`target` numbers each row's class. Agent i adds ½ anchor[i] (Σ intercepts)², as the loss
    leaves that sum free.
    """

    rows: Rows
    target: Vector
    weight: Vector
    ridge: Vector
    anchor: Vector
    n_classes: int
    block: int


class SoftmaxGradient(Record):
    smooth: Softmax
    x: Matrix
    out: Matrix


@helper
def _slopes(smooth: Softmax, z: Vector, spare: Vector, first: int) -> None:
    """From each class's margins, TILE_ROWS apart, to its weighted probability less 1 for the row's
    own class.
    """
    height = spare.size
    for r in range(height):
        spare[r] = z[r]
    for k in range(1, smooth.n_classes):
        for r in range(height):
            spare[r] = max(spare[r], at(z, k * TILE_ROWS + r))
    for k in range(smooth.n_classes):
        own = z[k * TILE_ROWS :]
        for r in range(height):
            own[r] = exp(own[r] - spare[r])
    fill(spare, 0.0)
    for k in range(smooth.n_classes):
        for r in range(height):
            spare[r] += at(z, k * TILE_ROWS + r)
    for r in range(height):
        spare[r] = 1.0 / spare[r]
    for k in range(smooth.n_classes):
        own = z[k * TILE_ROWS :]
        for r in range(height):
            own[r] = at(smooth.weight, first + r) * (
                own[r] * spare[r] - (at(smooth.target, first + r) == k)
            )


@helper
def _write_gradient(op: SoftmaxGradient, agent: int, pulls: Vector, width: int) -> None:
    """Add the columns' sums to the gradients of the ridge and of the anchor."""
    smooth = op.smooth
    block = smooth.block
    ridge = smooth.ridge
    plan = smooth.rows.plans[agent]
    columns = smooth.rows.columns[plan.column_at :]
    x = op.x[agent]
    out = op.out[agent]
    for j in range(x.size):
        out[j] = ridge[j] * x[j]
    level = 0.0
    for k in range(smooth.n_classes):
        level += x[(k + 1) * block - 1]
    for k in range(smooth.n_classes):
        out[(k + 1) * block - 1] += smooth.anchor[agent] * level
        for column in range(plan.n_columns):
            add_at(out, k * block + at(columns, column), at(pulls, width * column + k))


@kernel
def softmax_gradient_step(
    op: SoftmaxGradient, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    smooth = op.smooth
    z = work.scratch
    rows = smooth.rows
    n_classes = smooth.n_classes
    width = padded_classes(n_classes)
    for agent in range(first, last):
        plan = rows.plans[agent]
        by_row, coefficients, pulls = split_scratch(z, n_classes, plan)
        gather_classes(rows, plan, op.x[agent], n_classes, smooth.block, coefficients)
        fill(pulls, 0.0)
        for top in range(0, plan.n_panels, plan.tile):
            height = LANES * min(plan.tile, plan.n_panels - top)
            class_margins(rows, plan, top, height, coefficients, z)
            _slopes(smooth, z, z[n_classes * TILE_ROWS :][:height], LANES * (plan.panel_at + top))
            put_by_row(z, height, width, by_row)
            add_class_transpose(rows, plan, top, height, by_row, pulls)
        _write_gradient(op, agent, pulls, width)
