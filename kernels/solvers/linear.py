"""Linear combinations of the agents' vectors: every update of a named method that is not a
gradient, prox or mix.
"""

from typing import Any

from ..compiler.jit import helper, kernel
from ..compiler.records import Matrix, Record, Vector
from ..compiler.shuffles import fold, half, total
from ..compiler.simd import LANES, WIDE, at, fma, load, load_like, splat, splat_wide, store
from ..prox.proximal import Proximal
from ..runtime.machine import Workspace
from ..runtime.rounds import CHANGE, RUNNING, SCALE, SIZE, Monitor

MAX_TERMS = 4


class Combination(Record):
    """out = factors[i] · (a, b, c, d), with one row of factors per agent or one for all. `out` may
    be among them.

    With a `unit`, out is part of the method's state, and its change and size count in the stopping
    test.
    """

    out: Matrix
    a: Matrix
    b: Matrix
    c: Matrix
    d: Matrix
    n_terms: int = MAX_TERMS
    """The factors past these are 0."""
    factors: Matrix
    unit: Vector
    is_iterate: bool


@helper
def _combined(terms: Any, n_terms: int, p: int, fa: Any, fb: Any, fc: Any, fd: Any) -> Any:
    value = fma(fb, load_like(terms[1], p, fa), fa * load_like(terms[0], p, fa))
    if n_terms > 2:
        value = fma(fc, load_like(terms[2], p, fa), value)
    return fma(fd, load_like(terms[3], p, fa), value) if n_terms > 3 else value


@helper
def _replace(out: Matrix, p: int, value: Any, change: Any, size: Any) -> Any:
    difference = value - load_like(out, p, value)
    store(out, p, value)
    return fma(difference, difference, change), fma(value, value, size)


@kernel
def combine_step(op: Combination, first: int, last: int, sums: Vector, work: Workspace) -> None:
    out, terms, n_terms, factors, width = (
        op.out,
        (op.a, op.b, op.c, op.d),
        op.n_terms,
        op.factors,
        op.out.shape[1],
    )
    shared, agent = factors.shape[0] == 1, first
    while agent < last:
        # Shared factors let the whole chunk be one run.
        row, start, agent = 0 if shared else agent, agent * width, last if shared else agent + 1
        fa, fb = splat_wide(at(factors, 4 * row)), splat_wide(at(factors, 4 * row + 1))
        fc, fd = splat_wide(at(factors, 4 * row + 2)), splat_wide(at(factors, 4 * row + 3))
        head, stop = start + (start & LANES), agent * width & -WIDE
        change = size = splat_wide(0.0)
        if op.unit.size:
            for p in range(head, stop, WIDE):
                change, size = _replace(
                    out, p, _combined(terms, n_terms, p, fa, fb, fc, fd), change, size
                )
        else:
            for p in range(head, stop, WIDE):
                store(out, p, _combined(terms, n_terms, p, fa, fb, fc, fd))
        # Octets lie within cache lines, which can leave a quad at either end.
        changes, sizes, p = fold(change), fold(size), start if start < head else stop
        while p < agent * width:
            value = _combined(terms, n_terms, p, half(fa), half(fb), half(fc), half(fd))
            changes, sizes = _replace(out, p, value, changes, sizes)
            p = max(p + LANES, stop)
        if op.unit.size:
            weight = at(op.unit, row) * at(op.unit, row)
            sums[CHANGE] += weight * total(changes)
            sums[SCALE] += weight * total(sizes)
            if op.is_iterate:
                sums[SIZE] += total(sizes)


class Decay(Record):
    """Makes `prox` a proximal step along `direction`, with steps that shrink as 1 / k^power in
    round k.
    """

    prox: Proximal
    direction: Matrix
    power: float


@kernel
def decay_step(op: Decay, first: int, last: int, sums: Vector, work: Workspace) -> None:
    x, v, direction = op.prox.x, op.prox.v, op.direction
    for agent in range(first, last):
        step = splat(op.prox.stretch * op.prox.steps[agent])
        for p in range(agent * x.shape[1], (agent + 1) * x.shape[1], LANES):
            store(v, p, load(x, p) - step * load(direction, p))


@kernel
def decay_control(op: Decay, monitor: Monitor) -> int:
    op.prox.stretch = (monitor.round + 1.0) ** -op.power
    return RUNNING


class Pairing(Record):
    """The first n entries of out are a·b or a/b."""

    out: Matrix
    a: Matrix
    b: Matrix
    n: int
    divides: bool


@kernel
def pairing_step(op: Pairing, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for agent in range(first, last):
        out, a, b = op.out[agent], op.a[agent], op.b[agent]
        for j in range(op.n):
            out[j] = a[j] / b[j] if op.divides else a[j] * b[j]
