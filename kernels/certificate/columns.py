"""Each column's gradient, and the moments from which the size of its terms follows.

For the weighted slopes u of a line and a column a, they are Σ u·a, Σ u²·a and Σ (u·a)². So an entry
counts only as far as it enters the gradient, and a huge one on a row without a slope hides nothing.
"""

from typing import Any

import numba

from ..algebra.vectors import add_scaled, fill, square
from ..compiler.jit import helper, kernel, reduction
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.shuffles import fold, totals, transposed
from ..compiler.simd import (
    LANES,
    WIDE,
    add_at,
    add_to,
    as_integers,
    at,
    fma,
    load,
    load_like,
    load_wide,
    pack,
    prefetch_far,
    put,
    splat,
    splat_like,
    splat_wide,
    tail,
)
from ..runtime.machine import Workspace
from ..smooth.layout import Rows, dense_offset, is_full, tile_height
from . import scales
from .margins import Lines, rows_of_part

# A column's sums lie side by side in one quad, whose last lane is spare.
GRADIENT, FIRST_MOMENT, SECOND_MOMENT = range(3)
# A line's sums over the rows, with the margins z and the curvatures c: u², (u·z)², c and c·z².
SLOPES, MOMENTS_OF_SLOPES, CURVATURE, MOMENTS_OF_CURVATURE = range(4)
N_FACTS = 4
# The sums of so many dense columns, for all lines, stay in the cache while the shards go by.
_STRIP = 256
STRIPS_SIZE = 3 * _STRIP
"""Long rows need this much scratch for each line, which is a strip for each of the three sums."""
# A double's exponent lies above its 52 bits of digits, takes 11 bits, and is stored with this bias.
_DIGIT_BITS = 52
_EXPONENT_MASK = 2**11 - 1
_EXPONENT_BIAS = 1023


class ColumnSums(Record):
    """Sum k takes parts first[k]:first[k + 1].

    Row k·n_lines + l of `sums` and of `facts` belongs to it and to line l. A row of `sums` has a
    quad for each column, and a spare one for the padding.
    """

    lines: Lines
    first: Integers
    sums: Matrix
    facts: Matrix


@reduction
def _add_facts(slopes: Vector, curvatures: Vector, margins: Vector, facts: Vector) -> None:
    """A row that has neither slope nor curvature is ignored, even where its margin overflows."""
    squares = moments = curvature = bends = 0.0
    for r in range(slopes.size):
        squares += square(slopes[r])
        moments += square(slopes[r] * margins[r]) if slopes[r] else 0.0
        curvature += curvatures[r]
        bends += curvatures[r] * margins[r] * margins[r] if curvatures[r] else 0.0
    facts[SLOPES] += squares
    facts[MOMENTS_OF_SLOPES] += moments
    facts[CURVATURE] += curvature
    facts[MOMENTS_OF_CURVATURE] += bends


@helper
def _add_dense(rows: Rows, plan: Any, top: int, left: int, slopes: Vector, out: Vector) -> None:
    """Add a strip of a tile's dense columns, and fetch that of the next tile."""
    dense = rows.dense
    height = slopes.size
    in_octets = height & -WIDE
    to_next_tile = plan.n_dense * height
    start = plan.dense_at + LANES * top * plan.n_dense
    last_slopes = load(slopes, height - LANES) if in_octets < height else splat(0.0)
    for column in range(left, min(left + _STRIP, plan.n_dense)):
        p = start + column * height
        wide_gradient = wide_first = wide_second = splat_wide(0.0)
        for r in range(0, in_octets, WIDE):
            prefetch_far(dense, p + r + to_next_tile)
            slope = load_wide(slopes, r)
            wide_term = slope * load_wide(dense, p + r)
            wide_gradient += wide_term
            wide_first = fma(wide_term, slope, wide_first)
            wide_second = fma(wide_term, wide_term, wide_second)
        term = last_slopes * load(dense, p + height - LANES)
        gradient = fold(wide_gradient) + term
        first = fma(term, last_slopes, fold(wide_first))
        second = fma(term, term, fold(wide_second))
        place = LANES * numba.int64(at(rows.columns, plan.column_at + column))
        add_to(out, place, totals(gradient, first, second, second))


@helper
def _add_lanes(
    dense: Vector, start: int, pitch: int, slopes: Vector, zero: Any, out: Vector
) -> None:
    """Add the sums of as many columns as `zero` has lanes. The three are a strip apart in `out`.

    The bus meanwhile fetches the same columns of the rows that follow.
    """
    gradient = first = second = zero
    to_next_rows = slopes.size * pitch
    for r in range(slopes.size):
        prefetch_far(dense, start + r * pitch + to_next_rows)
        slope = splat_like(slopes[r], zero)
        term = slope * load_like(dense, start + r * pitch, zero)
        gradient += term
        first = fma(term, slope, first)
        second = fma(term, term, second)
    add_to(out, GRADIENT * _STRIP, gradient)
    add_to(out, FIRST_MOMENT * _STRIP, first)
    add_to(out, SECOND_MOMENT * _STRIP, second)


@helper
def _add_long_rows(op: ColumnSums, part: int, left: int, strips: Vector) -> None:
    """Add a strip of rows that are stored one by one to `strips`, which has three for each line."""
    lines = op.lines
    parts = lines.parts
    plan = parts.rows.plans[parts.agent[part]]
    dense = parts.rows.dense
    pitch = plan.pitch
    top = LANES * parts.top[part]
    bottom = min(LANES * parts.bottom[part], plan.n_rows)
    start = plan.dense_at + top * pitch + left
    width = max(min(_STRIP, pitch - left), 0)
    in_octets = width & -WIDE
    for line in range(lines.slopes.shape[0]):
        slopes = lines.slopes[line, LANES * plan.panel_at :][top:bottom]
        out = tail(strips, line * STRIPS_SIZE)
        for j in range(0, in_octets, WIDE):
            _add_lanes(dense, start + j, pitch, slopes, splat_wide(0.0), tail(out, j))
        for j in range(in_octets, width, LANES):
            _add_lanes(dense, start + j, pitch, slopes, splat(0.0), tail(out, j))


@helper
def _scatter_strips(op: ColumnSums, plan: Any, left: int, strips: Vector, first_row: int) -> None:
    """Add the strips to the sums of the shard's columns, and clear them."""
    columns = op.lines.parts.rows.columns[plan.column_at :][: plan.n_dense]
    for line in range(op.lines.slopes.shape[0]):
        own = strips[line * STRIPS_SIZE :][:STRIPS_SIZE]
        out = op.sums[first_row + line]
        for j, column in enumerate(columns[left:][:_STRIP]):
            gradient = at(own, GRADIENT * _STRIP + j)
            first = at(own, FIRST_MOMENT * _STRIP + j)
            second = at(own, SECOND_MOMENT * _STRIP + j)
            add_to(out, LANES * numba.int64(column), pack(gradient, first, second, second))
        fill(own, 0.0)


@helper
def _add_sparse(
    rows: Rows, plan: Any, top: int, slopes: Vector, places: Integers, out: Vector
) -> None:
    indices = rows.indices[plan.index_at :]
    values = rows.values[plan.value_at :]
    is_binary = plan.binary
    ones = splat(1.0)
    for k in range(slopes.size >> 2):
        panel = plan.panel_at + top + k
        start = LANES * numba.int64(at(rows.slot_start, panel))
        slope = load(slopes, LANES * k)
        for slot in range(start, start + LANES * at(rows.slot_count, panel), LANES):
            term = slope * (ones if is_binary else load(values, slot))
            a, b, c, d = transposed(term, term * slope, term * term, ones)
            add_to(out, at(places, at(indices, slot)), a)
            add_to(out, at(places, at(indices, slot + 1)), b)
            add_to(out, at(places, at(indices, slot + 2)), c)
            add_to(out, at(places, at(indices, slot + 3)), d)


@helper
def _add_tiles(op: ColumnSums, part: int, left: int, first_row: int) -> None:
    lines = op.lines
    parts = lines.parts
    plan = parts.rows.plans[parts.agent[part]]
    for top in range(parts.top[part], parts.bottom[part], plan.tile):
        row = LANES * (plan.panel_at + top)
        height = LANES * min(plan.tile, parts.bottom[part] - top)
        for line in range(lines.slopes.shape[0]):
            slopes = lines.slopes[line, row : row + height]
            _add_dense(parts.rows, plan, top, left, slopes, op.sums[first_row + line])


@helper
def _is_long_and_full(op: ColumnSums, part: int) -> bool:
    parts = op.lines.parts
    plan = parts.rows.plans[parts.agent[part]]
    return plan.pitch > 0 and is_full(plan, op.sums.shape[1] // LANES - 1)


@helper
def _add_strip(op: ColumnSums, k: int, left: int, strips: Vector) -> None:
    """Add a strip of sum k. Long rows that have the same columns are scattered together."""
    parts = op.lines.parts
    first_row = k * op.lines.slopes.shape[0]
    for part in range(op.first[k], op.first[k + 1]):
        plan = parts.rows.plans[parts.agent[part]]
        if not plan.pitch:
            _add_tiles(op, part, left, first_row)
            continue
        _add_long_rows(op, part, left, strips)
        has_next = part + 1 < op.first[k + 1]
        if not (has_next and _is_long_and_full(op, part) and _is_long_and_full(op, part + 1)):
            _scatter_strips(op, plan, left, strips, first_row)


@helper
def _add_rest(op: ColumnSums, part: int, first_row: int, places: Integers) -> None:
    """Add the part's sparse entries, and its facts."""
    lines = op.lines
    parts = lines.parts
    rows = parts.rows
    plan = rows.plans[parts.agent[part]]
    for column in range(plan.n_dense, plan.n_columns):
        put(places, column, LANES * numba.int64(at(rows.columns, plan.column_at + column)))
    put(places, plan.n_columns, op.sums.shape[1] - LANES)
    start, stop = rows_of_part(parts, part)
    for line in range(lines.slopes.shape[0]):
        slopes = lines.slopes[line, start:stop]
        if plan.n_columns > plan.n_dense:
            _add_sparse(rows, plan, parts.top[part], slopes, places, op.sums[first_row + line])
        curvatures = lines.curvatures[line, start:stop]
        _add_facts(slopes, curvatures, lines.margins[line, start:stop], op.facts[first_row + line])


@kernel
def column_sums_step(op: ColumnSums, first: int, last: int, sums: Vector, work: Workspace) -> None:
    parts = op.lines.parts
    n_lines = op.lines.slopes.shape[0]
    strips = work.scratch[: n_lines * STRIPS_SIZE]
    for k in range(first, last):
        for row in range(k * n_lines, (k + 1) * n_lines):
            fill(op.sums[row], 0.0)
            fill(op.facts[row], 0.0)
        most_dense = 0
        for part in range(op.first[k], op.first[k + 1]):
            most_dense = max(most_dense, parts.rows.plans[parts.agent[part]].n_dense)
            _add_rest(op, part, k * n_lines, as_integers(work.scratch))
        fill(strips, 0.0)
        for left in range(0, most_dense, _STRIP):
            _add_strip(op, k, left, strips)


@kernel
def collect(op: ColumnSums, n_rows: float, out: scales.LossSums) -> None:
    """Add up the sums, in order, for each point. Its classes' lines follow each other."""
    n_lines = op.lines.slopes.shape[0]
    n_classes = out.squared_slopes.shape[1]
    block = out.gradients.shape[1] // n_classes
    for row in range(n_lines, op.sums.shape[0]):
        add_scaled(op.sums[row % n_lines], 1.0, op.sums[row])
        add_scaled(op.facts[row % n_lines], 1.0, op.facts[row])
    for line in range(n_lines):
        point, k = divmod(line, n_classes)
        quads = op.sums[line]
        for j in range(block):
            out.gradients[point, k * block + j] = quads[LANES * j + GRADIENT]
            out.first_moments[point, k * block + j] = quads[LANES * j + FIRST_MOMENT]
            out.second_moments[point, k * block + j] = quads[LANES * j + SECOND_MOMENT]
        out.squared_slopes[point, k] = op.facts[line, SLOPES]
        facts = out.facts[point]
        if k == 0:
            fill(facts, 0.0)
        for part in range(op.lines.values.shape[0]):
            facts[scales.VALUE] += op.lines.values[part, line]
        facts[scales.SQUARED_PULLS] += op.facts[line, MOMENTS_OF_SLOPES]
        facts[scales.CURVATURE] += op.facts[line, CURVATURE] / n_classes
        facts[scales.SQUARED_MARGINS] += op.facts[line, MOMENTS_OF_CURVATURE] / n_classes
        facts[scales.N_ROWS] = n_rows


@helper
def _stored_exponent(bits: Integers, place: int) -> int:
    """It is 0 for an entry of 0."""
    return (at(bits, place) >> _DIGIT_BITS) & _EXPONENT_MASK


@kernel
def add_exponents(rows: Rows, weight: Vector, exponents: Vector, counts: Vector) -> None:
    """Add up the binary exponents of each column's entries that are not 0, and count those.

    Rows of weight 0 are left out. The mean exponent gives a size that no outlier can move far.
    """
    dense = as_integers(rows.dense)
    values = as_integers(rows.values)
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        columns = rows.columns[plan.column_at :]
        own_weight = weight[LANES * plan.panel_at :]
        for top in range(0, plan.n_rows, tile_height(plan)):
            offset, height = dense_offset(plan, top)
            for column in range(plan.n_dense):
                total = count = 0
                for r in range(height):
                    stored = _stored_exponent(dense, offset + column * height + r)
                    is_counted = (stored > 0) & (at(own_weight, top + r) > 0)
                    total += is_counted * (stored - _EXPONENT_BIAS)
                    count += is_counted
                exponents[columns[column]] += total
                counts[columns[column]] += count
        for panel in range(plan.n_panels):
            start = LANES * numba.int64(rows.slot_start[plan.panel_at + panel])
            for slot in range(start, start + LANES * rows.slot_count[plan.panel_at + panel]):
                column = at(rows.indices, plan.index_at + slot)
                stored = _EXPONENT_BIAS
                if not plan.binary:
                    stored = _stored_exponent(values, plan.value_at + slot)
                if stored and column < plan.n_columns and own_weight[LANES * panel + (slot & 3)]:
                    add_at(exponents, at(columns, column), float(stored - _EXPONENT_BIAS))
                    add_at(counts, at(columns, column), 1.0)
