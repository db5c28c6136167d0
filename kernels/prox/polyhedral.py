"""The prox of a penalty on rows, from its dual.

    g(x) = max u·(Dx − offset) over lower ≤ u ≤ upper,  so that  prox(v) = v − step·metric·Dᵀu

A row is *free* if its u is strictly inside its interval. With m rows and n features, the scratch
holds x, and then

    | wrong | free | reach | line_at | residual | direction | spread | unused | factor |
        m      m       m        m         m           m         n        n

Line i of the factor has entries from column reach[i] to i, at line_at[i] + the column.
"""

import math

from ..algebra.vectors import EPSILON, clip, copy, dot, fill, squared_length
from ..compiler.jit import helper, kernel
from ..compiler.records import Vector
from ..compiler.simd import WIDE, at
from ..runtime.machine import Workspace
from .proximal import finish
from .rows import Polyhedral, add_row, all_dots, combine_rows, padded, row_dot

# Keeps the Newton system positive definite when free rows are dependent.
_RIDGE = 1e-13
# A step goes this much past the first bound, so that rounding cannot leave its row free.
_OVERSHOOT = 1 + 1e-12
# A step that does not raise the dual is cut by this factor. Below the least length it goes straight
# to the first bound, up to which it is sure to rise.
_CUT = 0.25
_LEAST_LENGTH = 1e-3
# Rows of full rank can hold all of x at 0. This share of ‖v‖² is then only noise.
_SQUARED_NOISE = 1e-24
# Past so many entries, the rounding of a row's product can grow with their number. It does where
# many features are equal, as those that no data use are.
_SHORT_ROW = 128


def scratch_size(n_rows: int, n_features: int, envelope: int) -> int:
    return 6 * n_rows + 3 * n_features + envelope + 3 * WIDE


def state_size(n_rows: int) -> int:
    """The dual point, the rows' squared lengths in the metric, and a mark of that matrix and
    metric.
    """
    return 2 * n_rows + 1


@helper
def _clear_row(term: Polyhedral, row: int, x: Vector) -> None:
    for p in range(term.indptr[row], term.indptr[row + 1]):
        x[at(term.columns, p)] = 0.0


@helper
def _refresh_lengths(term: Polyhedral, state: Vector, metric: Vector, is_uniform: bool) -> None:
    n_rows = term.offset.size
    mark = term.checksum * (metric.size if is_uniform else dot(metric, metric))
    lengths = state[n_rows : 2 * n_rows]
    if state[2 * n_rows] != mark:
        state[2 * n_rows] = mark
        for row in range(n_rows):
            start = term.indptr[row]
            stop = term.indptr[row + 1]
            length = 0.0
            for p in range(start, start if is_uniform else stop):
                length += (
                    at(term.entries, p) * at(term.entries, p) * at(metric, at(term.columns, p))
                )
            lengths[row] = (
                dot(term.entries[start:stop], term.entries[start:stop]) if is_uniform else length
            )


@helper
def _free_rows(term: Polyhedral, dual: Vector, n: int, scratch: Vector) -> tuple[int, float]:
    """List the rows whose dual is strictly inside its interval, and the envelope of their Gram
    matrix.

    Returns their count and the cost of factoring, which is infinite if the factor has no room.
    """
    m = dual.size
    free = scratch[m:]
    reach = scratch[2 * m :]
    line_at = scratch[3 * m :]
    entries_before = scratch[4 * m :]
    earliest = scratch[6 * m : 6 * m + n]
    fill(earliest, m)
    count = 0
    size = 0.0
    n_entries = 0.0
    cost = 0.0
    for row in range(m):
        if term.lower[row] < dual[row] < term.upper[row]:
            first = float(count)
            for p in range(term.indptr[row], term.indptr[row + 1]):
                j = at(term.columns, p)
                earliest[j] = min(earliest[j], count)
                first = min(first, earliest[j])
            width = count - first + 1
            free[count] = row
            reach[count] = first
            line_at[count] = size - first
            entries_before[count] = n_entries
            length = term.indptr[row + 1] - term.indptr[row]
            size += width
            n_entries += length
            # A line reads the rows and the lines that it spans. Those of l1 weights are short.
            top = int(first)
            spanned = n_entries - entries_before[top] + size - (line_at[top] + reach[top])
            cost += min(spanned, width * (width / 3 + length))
            count += 1
    return count, cost if size <= term.envelope else math.inf


@helper
def _newton_direction(
    term: Polyhedral, count: int, step: float, x: Vector, metric: Vector, scratch: Vector
) -> None:
    """Solve the free rows' normal equations by an envelope Cholesky factor, which is banded when
    the rows are.
    """
    m = term.offset.size
    n = x.size
    free = scratch[m:]
    reach = scratch[2 * m :]
    line_at = scratch[3 * m :]
    residual = scratch[4 * m :]
    direction = scratch[5 * m :]
    spread = scratch[6 * m : 6 * m + n]
    factor = scratch[6 * m + 2 * n :]
    fill(spread, 0.0)
    for i in range(count):
        row = int(free[i])
        first = int(reach[i])
        line = int(line_at[i])
        add_row(term, row, step, metric, spread)
        for j in range(first, i + 1):
            start = max(first, int(reach[j]))
            other = int(line_at[j])
            product = row_dot(term, int(free[j]), spread)
            entry = product - dot(
                factor[line + start : line + j], factor[other + start : other + j]
            )
            factor[line + j] = (
                entry / factor[other + j]
                if j < i
                else math.sqrt(max(entry, 0.0) + _RIDGE * product)
            )
        _clear_row(term, row, spread)
        residual[i] = row_dot(term, row, x) - term.offset[row]
        direction[i] = (
            residual[i] - dot(factor[line + first : line + i], direction[first:i])
        ) / factor[line + i]
    for i in range(count - 1, -1, -1):
        line = int(line_at[i])
        direction[i] /= factor[line + i]
        for j in range(int(reach[i]), i):
            direction[j] -= factor[line + j] * direction[i]


@helper
def _newton_step(
    term: Polyhedral,
    count: int,
    step: float,
    x: Vector,
    dual: Vector,
    metric: Vector,
    scratch: Vector,
) -> bool:
    """Follow the projected Newton direction while the dual rises. Returns whether a bound was met
    on the way.
    """
    _newton_direction(term, count, step, x, metric, scratch)
    m = dual.size
    n = x.size
    free = scratch[m:]
    residual = scratch[4 * m :]
    direction = scratch[5 * m :]
    moved = scratch[2 * m :]
    shift = scratch[6 * m : 6 * m + n]
    unblocked = 1.0
    for i in range(count):
        row = int(free[i])
        if direction[i]:
            bound = term.upper[row] if direction[i] > 0 else term.lower[row]
            unblocked = min(unblocked, (bound - dual[row]) / direction[i] * _OVERSHOOT)
    length = 1.0
    while True:
        fill(shift, 0.0)
        gain = 0.0
        for i in range(count):
            row = int(free[i])
            moved[i] = clip(
                length * direction[i], term.lower[row] - dual[row], term.upper[row] - dual[row]
            )
            gain += moved[i] * residual[i]
            add_row(term, row, step * moved[i], metric, shift)
        if gain > 0.5 * squared_length(shift, metric) / step:
            break
        if not length > unblocked:
            return False
        length = max(_CUT * length, unblocked) if length > _LEAST_LENGTH else unblocked
    for i in range(count):
        row = int(free[i])
        dual[row] = clip(dual[row] + length * direction[i], term.lower[row], term.upper[row])
    for j in range(n):
        x[j] -= shift[j]
    return unblocked < 1.0


@helper
def _gap(
    term: Polyhedral, x: Vector, state: Vector, noise: float, wrong: Vector
) -> tuple[float, bool]:
    """The duality gap, and whether it is all rounding. Marks in `wrong` the rows that are not
    optimal.
    """
    m = wrong.size
    gap = 0.0
    settled = True
    all_dots(term, x, wrong)
    for row in range(m):
        residual = wrong[row] - term.offset[row]
        room = term.upper[row] - state[row] if residual > 0 else state[row] - term.lower[row]
        n_terms = max(term.indptr[row + 1] - term.indptr[row], _SHORT_ROW)
        rounding = noise * math.sqrt(state[m + row]) * (n_terms / _SHORT_ROW)
        rounding += 4 * EPSILON * abs(term.offset[row])
        wrong[row] = room > 0 and abs(residual) > rounding
        settled &= not wrong[row]
        if room < math.inf or wrong[row]:
            gap += room * abs(residual)
    return gap, settled


@helper
def _snap_single_features(term: Polyhedral, dual: Vector, x: Vector) -> None:
    """An active row on one feature fixes it, so give it that very value: exact zeros and exact
    bounds.
    """
    for row in range(dual.size):
        p = term.indptr[row]
        if term.indptr[row + 1] == p + 1 and term.lower[row] < dual[row] < term.upper[row]:
            x[term.columns[p]] = term.offset[row] / term.entries[p] + 0.0


@helper
def _squared(x: Vector, work: Workspace) -> float:
    return dot(x, x) if work.uniform else squared_length(x, work.metric)


@kernel
def dual_prox(
    term: Polyhedral, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    """Coordinate ascent on the dual, with a Newton step on the free rows whenever ascent has cost
    as much as one.
    """
    m = term.offset.size
    metric = work.metric[: v.size]
    x = work.scratch[: v.size]
    scratch = work.scratch[padded(v.size) :]
    dual = state[:m]
    lengths = state[m:]
    wrong = scratch[:m]
    _refresh_lengths(term, state, metric, work.uniform)
    for row in range(m):
        dual[row] = clip(dual[row], term.lower[row], term.upper[row])
    combine_rows(term, dual, x)
    for j in range(v.size):
        x[j] = v[j] - step * metric[j] * x[j]
    size = _squared(v, work)
    sweeps = 0
    spent = 0.0
    price = 2.0 * term.entries.size
    while True:
        left = _squared(x, work)
        gap, settled = _gap(term, x, state, 4 * EPSILON * math.sqrt(size + left), wrong)
        error = math.sqrt(2 * step * gap)
        # One sweep at least, so that a loose tolerance cannot freeze the dual short of its optimum.
        if (sweeps or settled) and finish(work, max(sweeps, 1), error, settled):
            break
        sweeps += 1
        for row in range(m):
            if wrong[row] or term.lower[row] < dual[row] < term.upper[row]:
                ascent = (row_dot(term, row, x) - term.offset[row]) / (step * lengths[row])
                moved = clip(ascent, term.lower[row] - dual[row], term.upper[row] - dual[row])
                dual[row] = clip(dual[row] + ascent, term.lower[row], term.upper[row])
                add_row(term, row, -step * moved, metric, x)
        spent += 2 * term.entries.size
        while spent > price and sweeps < work.limit:
            count, price = _free_rows(term, dual, v.size, scratch)
            if price > spent:
                price = min(price, 2 * spent)
                break
            sweeps += 1
            if count == 0 or not _newton_step(term, count, step, x, dual, metric, scratch):
                spent = 0.0
    copy(out, x)
    if settled:
        _snap_single_features(term, dual, out)
        if left <= _SQUARED_NOISE * size and not dot(term.offset, term.offset):
            fill(out, 0.0)
            error += math.sqrt(left)
    return error
