"""The rows' margins at several points, and the losses' slopes there.

Arrays over the rows have one *line* for each point or, with classes, for each class of each point.
A tile of rows serves all lines while it is in the cache.
"""

import math

from ..algebra.exponential import exp
from ..algebra.vectors import copy, fill
from ..compiler.jit import helper, invoke, kernel, reduction
from ..compiler.records import Matrix, Record, Vector
from ..compiler.simd import LANES
from ..runtime.machine import Workspace
from ..smooth.expansions import Expansion
from ..smooth.layout import is_full
from ..smooth.summed.passes import RowRanges
from ..smooth.tiles import TILE_ROWS, gather_point, tile_margins


class Lines(Record):
    """The slopes and the curvatures are weighted, and are exactly 0 for a row of weight 0."""

    parts: RowRanges
    weight: Vector
    margins: Matrix
    slopes: Matrix
    curvatures: Matrix
    values: Matrix
    """The weighted sum of the losses, with a row for each part and a column for each line."""


class Margins(Record):
    lines: Lines
    points: Matrix


@helper
def rows_of_part(parts: RowRanges, part: int) -> tuple[int, int]:
    """The part's first stored row, and the end of its rows."""
    first_panel = parts.rows.plans[parts.agent[part]].panel_at
    return LANES * (first_panel + parts.top[part]), LANES * (first_panel + parts.bottom[part])


@kernel
def margins_step(op: Margins, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.lines.parts
    rows = parts.rows
    n_lines = op.points.shape[0]
    for part in range(first, last):
        plan = rows.plans[parts.agent[part]]
        room = plan.n_columns + 1
        shares_numbers = is_full(plan, op.points.shape[1])
        for line in range(0 if shares_numbers else n_lines):
            gather_point(rows, plan, op.points[line], work.scratch[line * room :])
        for top in range(parts.top[part], parts.bottom[part], plan.tile):
            row = LANES * (plan.panel_at + top)
            height = LANES * min(plan.tile, parts.bottom[part] - top)
            for line in range(n_lines):
                z = op.lines.margins[line, row : row + height]
                x = op.points[line] if shares_numbers else work.scratch[line * room :]
                tile_margins(rows, plan, top, x, z)


@reduction
def _weigh(weight: Vector, values: Vector, slopes: Vector, curvatures: Vector) -> float:
    """Weight the rows, and sum their losses. One of weight 0 is ignored even where it overflows."""
    total = 0.0
    for r in range(slopes.size):
        slopes[r] = weight[r] * slopes[r] if weight[r] else 0.0
        curvatures[r] = weight[r] * curvatures[r] if weight[r] else 0.0
        total += weight[r] * values[r] if weight[r] else 0.0
    return total


class RowLosses(Record):
    lines: Lines
    expansion: Expansion


@kernel
def row_losses_step(op: RowLosses, first: int, last: int, sums: Vector, work: Workspace) -> None:
    lines = op.lines
    for part in range(first, last):
        start, stop = rows_of_part(lines.parts, part)
        fill(lines.values[part], 0.0)
        for row in range(start, stop, TILE_ROWS):
            end = min(row + TILE_ROWS, stop)
            values = work.scratch[: end - row]
            for line in range(lines.margins.shape[0]):
                slopes = lines.slopes[line, row:end]
                curvatures = lines.curvatures[line, row:end]
                copy(slopes, lines.margins[line, row:end])
                invoke(op.expansion, slopes, values, curvatures, row, 0.0)
                lines.values[part, line] += _weigh(lines.weight[row:], values, slopes, curvatures)


class ClassLosses(Record):
    lines: Lines
    target: Vector
    n_classes: int


@helper
def _expand_classes(op: ClassLosses, first_line: int, row: int) -> float:
    """Expand one row's multinomial loss, and return it. The margins lose that of its own class."""
    lines = op.lines
    own_line = first_line + int(op.target[row])
    weight = lines.weight[row]
    own_margin = lines.margins[own_line, row]
    top = 0.0
    for line in range(first_line, first_line + op.n_classes):
        lines.margins[line, row] = lines.margins[line, row] - own_margin if weight else 0.0
        top = max(top, lines.margins[line, row])
    # Summing the other classes alone keeps the digits of a row that is fitted well.
    others = 0.0
    for line in range(first_line, first_line + op.n_classes):
        lines.slopes[line, row] = exp(lines.margins[line, row] - top)
        others += 0.0 if line == own_line else lines.slopes[line, row]
    own_share = lines.slopes[own_line, row]
    for line in range(first_line, first_line + op.n_classes):
        share = -others if line == own_line else lines.slopes[line, row]
        slope = share / (others + own_share)
        lines.slopes[line, row] = weight * slope
        lines.curvatures[line, row] = weight * abs(slope) * (1.0 - abs(slope))
    return weight * (top + math.log1p(others + (own_share - 1.0)))


@kernel
def class_losses_step(
    op: ClassLosses, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    """A point's loss is booked under its first line."""
    lines = op.lines
    for part in range(first, last):
        start, stop = rows_of_part(lines.parts, part)
        fill(lines.values[part], 0.0)
        for first_line in range(0, lines.margins.shape[0], op.n_classes):
            for row in range(start, stop):
                lines.values[part, first_line] += _expand_classes(op, first_line, row)
