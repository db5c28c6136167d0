"""The gradient of the multinomial loss. x holds one block for each class: its coefficients, then
any intercept.
"""

from ..algebra.exponential import exp
from ..algebra.vectors import fill
from ..compiler.jit import helper, kernel
from ..compiler.records import Matrix, Record, Vector
from ..compiler.simd import LANES, add_at, at
from ..runtime.machine import Workspace
from .layout import Rows
from .tiles import TILE_ROWS, column_sum, gather_point, tile_margins, tile_transpose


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


def scratch_size(n_classes: int, n_columns: int) -> int:
    return (n_classes + 1) * TILE_ROWS + n_classes * (LANES + 1) * (n_columns + 1)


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


@kernel
def softmax_gradient_step(
    op: SoftmaxGradient, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    smooth = op.smooth
    z = work.scratch
    rows = smooth.rows
    n_classes = smooth.n_classes
    block = smooth.block
    for agent in range(first, last):
        plan = rows.plans[agent]
        x = op.x[agent]
        out = op.out[agent]
        room = plan.n_columns + 1
        level = 0.0
        lanes = z[(n_classes + 1) * TILE_ROWS :][: n_classes * LANES * room]
        points = z[(n_classes + 1) * TILE_ROWS + lanes.size :]
        fill(lanes, 0.0)
        for k in range(n_classes):
            gather_point(rows, plan, x[k * block :], points[k * room :])
            level += x[(k + 1) * block - 1]
        for top in range(0, plan.n_panels, plan.tile):
            height = LANES * min(plan.tile, plan.n_panels - top)
            for k in range(n_classes):
                tile_margins(rows, plan, top, points[k * room :], z[k * TILE_ROWS :][:height])
            _slopes(smooth, z, z[n_classes * TILE_ROWS :][:height], LANES * (plan.panel_at + top))
            for k in range(n_classes):
                tile_transpose(
                    rows, plan, top, z[k * TILE_ROWS :][:height], lanes[k * LANES * room :]
                )
        for j in range(x.size):
            out[j] = smooth.ridge[j] * x[j]
        for k in range(n_classes):
            out[(k + 1) * block - 1] += smooth.anchor[agent] * level
            for column in range(plan.n_columns):
                place = k * block + at(rows.columns, plan.column_at + column)
                add_at(out, place, column_sum(lanes[k * LANES * room :], column, plan.n_dense))
