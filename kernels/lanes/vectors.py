"""Sums, mixing and proxes for blocks of agents. A strip always has whole blocks."""

from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.shuffles import fold
from ..compiler.simd import (
    LANES,
    WIDE,
    at,
    fma,
    load,
    load_wide,
    pack,
    put,
    splat_wide,
    store,
    tail,
)
from ..prox.proximal import Proximal, apply_prox
from ..prox.separable import shrink
from ..runtime.machine import Workspace
from ..runtime.strips import operand
from ..solvers.linear import UNIT, Combination, add_measures, combined, replace_entries


@kernel
def combine(
    op: Combination, first: int, last: int, left: int, right: int, sums: Vector, work: Workspace
) -> None:
    """Do as `linear.combine` does, with a row of interleaved factors for each block."""
    width = op.out.shape[1]
    origin = first * width
    out = operand(op.out, origin, work)
    a = operand(op.a, origin, work)
    b = operand(op.b, origin, work)
    c = operand(op.c, origin, work)
    d = operand(op.d, origin, work)
    n_terms = op.n_terms
    change = scale = size = splat_wide(0.0)
    for block in range(first, last):
        own = tail(op.factors, block * (UNIT + 1) * WIDE)
        fa = load_wide(own, 0)
        fb = load_wide(own, WIDE)
        fc = load_wide(own, 2 * WIDE)
        fd = load_wide(own, 3 * WIDE)
        start = block * width - origin
        if not op.is_measured:
            for p in range(start, start + width, WIDE):
                store(out, p, combined((a, b, c, d), n_terms, p, (fa, fb, fc, fd)))
            continue
        changes = sizes = splat_wide(0.0)
        for p in range(start, start + width, WIDE):
            value = combined((a, b, c, d), n_terms, p, (fa, fb, fc, fd))
            changes, sizes = replace_entries(out, p, value, changes, sizes)
        unit = load_wide(own, UNIT * WIDE)
        change = fma(unit * unit, changes, change)
        scale = fma(unit * unit, sizes, scale)
        size += sizes
    add_measures(op, fold(change), fold(scale), fold(size), sums)


class Exchange(Record):
    """Octets arc_at[b]:arc_at[b + 1] of `sources` and `weights` have block b's arcs, in turn.

    A source is the place of a neighbour's first entry in x. An agent with fewer arcs than others
    of its block is its own source, with weight 0. An empty `out` is the strip's local result.
    """

    arc_at: Integers
    sources: Integers
    weights: Vector
    x: Matrix
    out: Matrix


@helper
def _add_four_arcs(op: Exchange, arc: int, own: Vector, out: Vector) -> None:
    x = op.x
    a = tail(x, at(op.sources, arc))
    b = tail(x, at(op.sources, arc + 1))
    c = tail(x, at(op.sources, arc + 2))
    d = tail(x, at(op.sources, arc + 3))
    weight = load(op.weights, arc)
    for p in range(0, x.shape[1], WIDE):
        other = pack(at(a, p), at(b, p), at(c, p), at(d, p))
        store(out, p, fma(weight, load(own, p) - other, load(out, p)))


@kernel
def laplacian(
    op: Exchange, first: int, last: int, left: int, right: int, sums: Vector, work: Workspace
) -> None:
    width = op.x.shape[1]
    out = operand(op.out, first * width, work)
    for p in range(0, (last - first) * width, WIDE):
        store(out, p, splat_wide(0.0))
    for block in range(first, last):
        for arc in range(WIDE * at(op.arc_at, block), WIDE * at(op.arc_at, block + 1), LANES):
            # The arcs go four at a time, for lanes 0 to 3 and then for lanes 4 to 7.
            lane = arc & LANES
            own = tail(op.x, block * width + lane)
            _add_four_arcs(op, arc, own, tail(out, (block - first) * width + lane))


class Thresholding(Record):
    """The prox of l1 norms. The weights are interleaved, in a row for each block or one for all."""

    steps: Matrix
    weights: Matrix
    v: Matrix
    out: Matrix


@kernel
def threshold(
    op: Thresholding, first: int, last: int, left: int, right: int, sums: Vector, work: Workspace
) -> None:
    v = op.v
    out = op.out
    weights = op.weights
    width = weights.shape[1]
    for block in range(first, last):
        step = load_wide(op.steps, block * WIDE)
        own = block * width if weights.shape[0] > 1 else 0
        for j in range(0, width, WIDE):
            shrink(v, out, block * width + j, step * load_wide(weights, own + j), splat_wide(0.0))


class EachProx(Record):
    prox: Proximal
    agents: Integers
    """The agent in each slot. The slots past these are empty."""


@kernel
def each_prox_step(op: EachProx, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Take each agent's vector out of its lane, apply its exact prox, and put the result back."""
    prox = op.prox
    width = prox.v.shape[1]
    n = width // WIDE
    # The end of the scratch is set aside for faulty exchanges, so no prox uses it.
    v = work.scratch[-2 * n : -n]
    out = work.scratch[-n:]
    for slot in range(WIDE * first, min(WIDE * last, op.agents.size)):
        agent = op.agents[slot]
        start = slot // WIDE * width + slot % WIDE
        for j in range(n):
            put(v, j, at(prox.v, start + WIDE * j))
        apply_prox(prox.penalties, agent, v, prox.steps[agent], out, work)
        for j in range(n):
            put(prox.out, start + WIDE * j, at(out, j))
