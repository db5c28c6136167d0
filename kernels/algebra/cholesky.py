"""Cholesky's factorisation with pivoting, which finds the rank of a positive
semidefinite matrix.
"""

import math
from typing import Any

from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.simd import LANES, at, fma, load, put, splat, store
from .blocks import BLOCK, Lines, add_strip
from .vectors import add_scaled, dot, fill

# With a diagonal near 1, no curvature is taken to be less than this.
LEAST_PIVOT = 1e-14
# So many columns are factorised before the rest of the matrix is updated, in one blocked product.
_PANEL = 32
# A pivot within this share of the largest is stable enough, and taking it saves a swap.
_NEAR_LARGEST = 0.1
# A smaller pivot may be that of a dependent member, which only a factorisation with pivoting tells.
_SAFE_PIVOT = 1e-6


class Factor(Record):
    """Of a matrix's first `size` members. These are put in pivot order, and those from `rank` on
    are *dependent*.

    Row k of `columns` is column k of L, over the members from k on; it needs BLOCK spare rows and
    columns, of zeros at first. `pivots` is what is left of the diagonal.
    """

    members: Integers
    columns: Matrix
    pivots: Vector
    threshold: float
    size: int = 0
    rank: int = 0


@helper
def _subtract_panel(columns: Any, stride: int, first: int, k: int, start: int, size: int) -> None:
    """Row k −= Σ_l L[k, l]·L[start:, l] over the panel's earlier columns."""
    j = start
    while j < size:
        low = load(columns, k * stride + j)
        high = load(columns, k * stride + j + LANES)
        for line in range(first * stride, k * stride, stride):
            share = splat(-at(columns, line + k))
            low = fma(share, load(columns, line + j), low)
            high = fma(share, load(columns, line + j + LANES), high)
        store(columns, k * stride + j, low)
        store(columns, k * stride + j + LANES, high)
        j += BLOCK


@helper
def _subtract_from_rest(columns: Any, stride: int, first: int, last: int, size: int) -> None:
    """Take a finished panel off the upper triangle of all later rows."""
    for i in range(last, size, LANES):
        panel = Lines(columns, first * stride + i, stride)
        out = Lines(columns, i * stride + i, stride)
        add_strip(panel, 1, panel, last - first, size - i, out, -1.0)


@helper
def _swap(factor: Factor, k: int, best: int) -> None:
    """Members k and `best`, in the factor so far and in the upper triangle of what is left."""
    members = factor.members
    pivots = factor.pivots
    columns = factor.columns
    members[k], members[best], pivots[k], pivots[best] = (
        members[best],
        members[k],
        pivots[best],
        pivots[k],
    )
    for line in range(k):
        columns[line, k], columns[line, best] = columns[line, best], columns[line, k]
    for j in range(k + 1, best):
        columns[k, j], columns[j, best] = columns[j, best], columns[k, j]
    for j in range(best + 1, factor.size):
        columns[k, j], columns[best, j] = columns[best, j], columns[k, j]


@helper
def _pivot_for(pivots: Vector, k: int, threshold: float) -> int:
    """Swapping is slow, and any pivot near the largest reveals the rank as well."""
    n_larger = 1 * (not pivots[k] > threshold)
    for j in range(k + 1, pivots.size):
        n_larger += _NEAR_LARGEST * at(pivots, j) > at(pivots, k)
    best = k
    for j in range(k + 1, pivots.size if n_larger else 0):
        if pivots[j] > pivots[best]:
            best = j
    return best


@helper
def factorise_into(factor: Factor, matrix: Matrix) -> None:
    members = factor.members
    columns = factor.columns
    stride = columns.shape[1]
    size = factor.size
    first = 0
    pivots = factor.pivots[:size]
    for k in range(size):
        source = matrix[members[k]]
        row = columns[k]
        for j in range(k, size):
            put(row, j, at(source, at(members, j)))
        fill(row[max(k - LANES, 0) : k], 0.0)
        fill(row[size : size + BLOCK], 0.0)
        pivots[k] = row[k]
    factor.rank = 0
    for k in range(size):
        if k == first + _PANEL:
            _subtract_from_rest(columns, stride, first, k, size)
            first = k
        best = _pivot_for(pivots, k, factor.threshold)
        if not pivots[best] > factor.threshold:
            return
        if best != k:
            _swap(factor, k, best)
        _subtract_panel(columns, stride, first, k, k + 1, size)
        columns[k, k] = math.sqrt(pivots[k])
        below = columns[k, k + 1 : size]
        left = pivots[k + 1 :]
        inverse = 1.0 / columns[k, k]
        for j in range(below.size):
            below[j] *= inverse
            left[j] -= below[j] * below[j]
        factor.rank = k + 1


@helper
def is_definite(columns: Vector, stride: int, size: int) -> bool:
    """Whether a matrix has a factor without pivoting, which overwrites its upper triangle.

    Its rows are `stride` apart, and it has the spare rows and columns of a `Factor`.
    """
    first = 0
    for k in range(size):
        if k == first + _PANEL:
            _subtract_from_rest(columns, stride, first, k, size)
            first = k
        _subtract_panel(columns, stride, first, k, k, size)
        row = columns[k * stride + k : k * stride + size]
        if not row[0] > 0:
            return False
        inverse = 1.0 / math.sqrt(row[0])
        for j in range(row.size):
            row[j] *= inverse
    return True


@helper
def _substitute_back(factor: Factor, b: Vector) -> None:
    for k in range(factor.rank - 1, -1, -1):
        b[k] = (b[k] - dot(factor.columns[k, k + 1 : factor.size], b[k + 1 :])) / factor.columns[
            k, k
        ]


@helper
def solve_in_place(factor: Factor, b: Vector, noise: float) -> None:
    """Both sides are in the members' order. A dependent member moves only if what is left of its
    side beats `noise`.
    """
    for k in range(factor.rank):
        b[k] /= factor.columns[k, k]
        add_scaled(b[k + 1 : factor.size], -b[k], factor.columns[k, k + 1 :])
    for k in range(factor.rank, factor.size):
        b[k] = b[k] / max(abs(factor.pivots[k]), LEAST_PIVOT) if abs(b[k]) > noise else 0.0
    _substitute_back(factor, b)


@helper
def append_member(factor: Factor, matrix: Matrix, member: int, room: Vector) -> bool:
    """Extend a factor of full rank. False, and no change, if that would need pivoting."""
    size = factor.size
    columns = factor.columns
    row = room[:size]
    for k in range(size):
        row[k] = matrix[member, factor.members[k]]
    for k in range(size):
        row[k] /= columns[k, k]
        add_scaled(row[k + 1 :], -row[k], columns[k, k + 1 :])
    pivot = matrix[member, member] - dot(row, row)
    if not pivot > _SAFE_PIVOT:
        return False
    for k in range(size):
        columns[k, size] = row[k]
    columns[size, size] = math.sqrt(pivot)
    factor.members[size] = member
    factor.size = factor.rank = size + 1
    return True


@helper
def remove_member(factor: Factor, place: int, room: Vector) -> None:
    """From a factor of full rank. Givens's rotations fold its column into the later ones."""
    size = factor.size - 1
    columns = factor.columns
    for j in range(place, size):
        room[j] = columns[place, j + 1]
        factor.members[j] = factor.members[j + 1]
    for k in range(place):
        row = columns[k]
        for j in range(place, size):
            row[j] = row[j + 1]
    for k in range(place, size):
        old = columns[k + 1, k + 1 : size + 1]
        new = columns[k, k:size]
        spare = room[k:size]
        diagonal = math.sqrt(old[0] * old[0] + spare[0] * spare[0])
        cosine = old[0] / diagonal
        sine = spare[0] / diagonal
        for j in range(new.size):
            new[j] = cosine * old[j] + sine * spare[j]
            spare[j] = cosine * spare[j] - sine * old[j]
    factor.size = factor.rank = size


@kernel
def factorise(factor: Factor, matrix: Matrix) -> None:
    factorise_into(factor, matrix)


@kernel
def solve(factor: Factor, b: Vector, noise: float) -> None:
    solve_in_place(factor, b, noise)
