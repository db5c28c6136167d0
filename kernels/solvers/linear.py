"""Linear combinations of the agents' vectors: every update that is no gradient, prox or mix."""

from typing import Any

from ..compiler.jit import helper, kernel
from ..compiler.records import Matrix, Record, Vector
from ..compiler.shuffles import fold, half, total
from ..compiler.simd import LANES, WIDE, at, fma, load_like, splat, splat_wide, store
from ..runtime.machine import Workspace
from ..runtime.rounds import CHANGE, SCALE, SIZE
from ..runtime.strips import operand, origin_of

MAX_TERMS = 4
# A row of factors has one for each term, and then the unit.
UNIT = MAX_TERMS


class Combination(Record):
    """out = factors[i] · (a, b, c, d), with one row of factors for each agent or one for all.

    `out` may be among the terms, and an empty term is the strip's local result.
    """

    out: Matrix
    a: Matrix
    b: Matrix
    c: Matrix
    d: Matrix
    n_terms: int
    """The factors past these are 0."""
    factors: Matrix
    is_measured: bool = False
    """Whether out is a state whose change and size, times the unit, count in the stopping test."""
    is_iterate: bool = False


@helper
def combined(terms: Any, n_terms: int, p: int, factors: Any) -> Any:
    fa, fb, fc, fd = factors
    value = fma(fb, load_like(terms[1], p, fa), fa * load_like(terms[0], p, fa))
    if n_terms > 2:
        value = fma(fc, load_like(terms[2], p, fa), value)
    if n_terms > 3:
        value = fma(fd, load_like(terms[3], p, fa), value)
    return value


@helper
def replace_entries(out: Vector, p: int, value: Any, change: Any, size: Any) -> Any:
    """Store the value, and add its squared change and its square to the two sums."""
    difference = value - load_like(out, p, value)
    store(out, p, value)
    return fma(difference, difference, change), fma(value, value, size)


@helper
def _combine_run(op: Combination, out: Vector, terms: Any, row: int, start: int, stop: int) -> Any:
    """Combine entries start:stop with one row of factors. Returns the squared change and size."""
    n_terms = op.n_terms
    own = row * (UNIT + 1)
    fa = splat_wide(at(op.factors, own))
    fb = splat_wide(at(op.factors, own + 1))
    fc = splat_wide(at(op.factors, own + 2))
    fd = splat_wide(at(op.factors, own + 3))
    # Octets lie within cache lines, which can leave a quad at either end.
    octets_start = start + (start & LANES)
    octets_stop = stop & -WIDE
    change = size = splat_wide(0.0)
    if op.is_measured:
        for p in range(octets_start, octets_stop, WIDE):
            value = combined(terms, n_terms, p, (fa, fb, fc, fd))
            change, size = replace_entries(out, p, value, change, size)
    else:
        for p in range(octets_start, octets_stop, WIDE):
            store(out, p, combined(terms, n_terms, p, (fa, fb, fc, fd)))
    changes = fold(change)
    sizes = fold(size)
    p = start if start < octets_start else octets_stop
    while p < stop:
        rest = combined(terms, n_terms, p, (half(fa), half(fb), half(fc), half(fd)))
        changes, sizes = replace_entries(out, p, rest, changes, sizes)
        p = max(p + LANES, octets_stop)
    return changes, sizes


@helper
def add_measures(op: Combination, change: Any, scale: Any, size: Any, sums: Vector) -> None:
    """Add these quads of squares to the round's sums, if the stopping test measures the result."""
    if op.is_measured:
        sums[CHANGE] += total(change)
        sums[SCALE] += total(scale)
        if op.is_iterate:
            sums[SIZE] += total(size)


@kernel
def combine(
    op: Combination, first: int, last: int, left: int, right: int, sums: Vector, work: Workspace
) -> None:
    width = op.out.shape[1]
    origin = origin_of(first, left, width)
    out = operand(op.out, origin, work)
    a = operand(op.a, origin, work)
    b = operand(op.b, origin, work)
    c = operand(op.c, origin, work)
    d = operand(op.d, origin, work)
    # Shared factors let the whole strip be one run.
    is_shared = op.factors.shape[0] == 1
    rows_per_run = last - first if is_shared else 1
    change = scale = size = splat(0.0)
    agent = first
    while agent < last:
        row = 0 if is_shared else agent
        start = agent * width + left - origin
        agent += rows_per_run
        stop = (agent - 1) * width + right - origin
        changes, sizes = _combine_run(op, out, (a, b, c, d), row, start, stop)
        unit = splat(at(op.factors, row * (UNIT + 1) + UNIT))
        change = fma(unit * unit, changes, change)
        scale = fma(unit * unit, sizes, scale)
        size += sizes
    add_measures(op, change, scale, size, sums)
