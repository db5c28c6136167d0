"""Operations along the edges of the network.

Mixing computes the Laplacian (Lx)_i = Σ_j w_ij (x_i − x_j). Taking differences makes it exactly 0
at consensus, so a dual that adds it up does not drift.
"""

import math
from typing import Any

from ..algebra.vectors import dot, fill
from ..compiler.jit import helper, kernel
from ..compiler.records import Indices, Integers, Matrix, Record, Vector
from ..compiler.simd import (
    LANES,
    WIDE,
    add_to,
    at,
    fma,
    load,
    load_like,
    load_wide,
    sign_of,
    splat,
    splat_like,
    splat_wide,
    store,
    tail,
)
from ..runtime.machine import Workspace
from ..runtime.strips import operand, origin_of

BLOCK = 4
"""The agents that a dense product mixes at once."""
# Lanczos has found an invariant subspace once its next vector is this small beside the spectrum.
_BREAKDOWN = 1e-9


class Graph(Record):
    """Weighted neighbours in CSR form, without the diagonal."""

    indptr: Integers
    neighbours: Indices
    weights: Vector


@helper
def _laplacian_row(graph: Graph, x: Matrix, agent: int, left: int, right: int, out: Vector) -> None:
    """Put columns left:right of the agent's Laplacian at the start of `out`."""
    neighbours = graph.neighbours
    weights = graph.weights
    width = x.shape[1]
    edges = range(at(graph.indptr, agent), at(graph.indptr, agent + 1))
    own = agent * width
    j = left
    # Each pass over the edges costs as much as a few additions, so it takes all the lanes it can.
    while j + 3 * WIDE <= right:
        x0, x1, x2 = load_wide(x, own + j), load_wide(x, own + j + 8), load_wide(x, own + j + 16)
        s0 = s1 = s2 = splat_wide(0.0)
        for edge in edges:
            weight = splat_wide(at(weights, edge))
            other = at(neighbours, edge) * width + j
            s0 = fma(weight, x0 - load_wide(x, other), s0)
            s1 = fma(weight, x1 - load_wide(x, other + 8), s1)
            s2 = fma(weight, x2 - load_wide(x, other + 16), s2)
        store(out, j - left, s0)
        store(out, j - left + 8, s1)
        store(out, j - left + 16, s2)
        j += 3 * WIDE
    while j + WIDE <= right:
        # With less than 12 left, the quad repeats the end of the octet.
        k = min(j + WIDE, right - LANES)
        x0 = load_wide(x, own + j)
        rest = load(x, own + k)
        s0 = splat_wide(0.0)
        pull = splat(0.0)
        for edge in edges:
            other = at(neighbours, edge) * width
            s0 = fma(splat_wide(at(weights, edge)), x0 - load_wide(x, other + j), s0)
            pull = fma(splat(at(weights, edge)), rest - load(x, other + k), pull)
        store(out, j - left, s0)
        store(out, k - left, pull)
        j = k + LANES
    if j < right:
        rest = load(x, own + j)
        pull = splat(0.0)
        for edge in edges:
            other = at(neighbours, edge) * width
            pull = fma(splat(at(weights, edge)), rest - load(x, other + j), pull)
        store(out, j - left, pull)


class Exchange(Record):
    """For `laplacian`, an empty `out` is the strip's local result."""

    graph: Graph
    x: Matrix
    out: Matrix


@kernel
def laplacian(
    op: Exchange, first: int, last: int, left: int, right: int, sums: Vector, work: Workspace
) -> None:
    width = op.x.shape[1]
    origin = origin_of(first, left, width)
    out = operand(op.out, origin, work)
    for agent in range(first, last):
        _laplacian_row(op.graph, op.x, agent, left, right, tail(out, agent * width + left - origin))


class DenseExchange(Record):
    """`weights[i, k]` is that of agent i for row `sources[k]` of x, or 0 if they have no edge."""

    weights: Matrix
    sources: Integers
    x: Matrix
    out: Matrix


@helper
def _mix_block(op: DenseExchange, agents: Any, j: int, zero: Any) -> None:
    """Mix as many columns as `zero` has lanes, reading each source once for all four agents."""
    x = op.x
    weights = op.weights
    sources = op.sources
    width = x.shape[1]
    a, b, c, d = agents
    xa = load_like(x, a * width + j, zero)
    xb = load_like(x, b * width + j, zero)
    xc = load_like(x, c * width + j, zero)
    xd = load_like(x, d * width + j, zero)
    sa = sb = sc = sd = zero
    for k in range(sources.size):
        other = load_like(x, at(sources, k) * width + j, zero)
        sa = fma(splat_like(at(weights, a * sources.size + k), zero), xa - other, sa)
        sb = fma(splat_like(at(weights, b * sources.size + k), zero), xb - other, sb)
        sc = fma(splat_like(at(weights, c * sources.size + k), zero), xc - other, sc)
        sd = fma(splat_like(at(weights, d * sources.size + k), zero), xd - other, sd)
    store(op.out, a * width + j, sa)
    store(op.out, b * width + j, sb)
    store(op.out, c * width + j, sc)
    store(op.out, d * width + j, sd)


@kernel
def dense_laplacian_step(
    op: DenseExchange, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    """The same as `laplacian`, for a graph in which most pairs have an edge."""
    width = op.x.shape[1]
    for j in range(0, width, WIDE):
        for a in range(first, last, BLOCK):
            # The last agent stands in for those that a block lacks.
            agents = (a, min(a + 1, last - 1), min(a + 2, last - 1), min(a + 3, last - 1))
            if j + WIDE <= width:
                _mix_block(op, agents, j, splat_wide(0.0))
            else:
                _mix_block(op, agents, j, splat(0.0))


class EvenExchange(Record):
    """On a complete graph whose edges all have one weight w, mixing takes a single sum.

    With d_i = x_i − x_0 for the first source, (Lx)_i = w·(N·d_i − Σ_j d_j). That too is exactly 0
    at consensus. `total` holds the sum, and an empty `out` is the strip's local result.
    """

    weight: float
    sources: Integers
    total: Vector
    x: Matrix
    out: Matrix


@kernel
def sum_differences(op: EvenExchange, count: int) -> int:
    total = op.total
    base = op.x[op.sources[0]]
    fill(total, 0.0)
    for source in op.sources:
        row = op.x[source]
        for j in range(0, total.size, LANES):
            add_to(total, j, load(row, j) - load(base, j))
    return 0


@kernel
def even_laplacian(
    op: EvenExchange, first: int, last: int, left: int, right: int, sums: Vector, work: Workspace
) -> None:
    x = op.x
    total = op.total
    width = x.shape[1]
    origin = origin_of(first, left, width)
    out = operand(op.out, origin, work)
    base = op.sources[0] * width
    weight = splat(op.weight)
    n_agents = splat(1.0 * op.sources.size)
    for row in range(first * width, last * width, width):
        for j in range(left, right, LANES):
            difference = load(x, row + j) - load(x, base + j)
            store(out, row + j - origin, weight * (n_agents * difference - load(total, j)))


class Relaxation(Record):
    """out = a combination of `source`, `previous`, the exchanged x and its Laplacian. `previous`
    may be out.
    """

    exchange: Exchange
    source: Matrix
    previous: Matrix
    of_source: float
    of_current: float
    of_laplacian: float
    of_previous: float


@kernel
def relaxation_step(op: Relaxation, first: int, last: int, sums: Vector, work: Workspace) -> None:
    x = op.exchange.x
    out = op.exchange.out
    source = op.source
    previous = op.previous
    of_source = splat(op.of_source)
    of_current = splat(op.of_current)
    of_laplacian = splat(op.of_laplacian)
    of_previous = splat(op.of_previous)
    width = x.shape[1]
    mixed = work.scratch
    for agent in range(first, last):
        _laplacian_row(op.exchange.graph, x, agent, 0, width, mixed)
        for j in range(0, width, LANES):
            p = agent * width + j
            value = of_source * load(source, p)
            value = fma(of_current, load(x, p), value)
            value = fma(of_laplacian, load(mixed, j), value)
            store(out, p, fma(of_previous, load(previous, p), value))


@kernel
def sign_step(op: Exchange, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """out_i = Σ_j sign(x_i − x_j) over the neighbours."""
    graph = op.graph
    x = op.x
    width = x.shape[1]
    for agent in range(first, last):
        edges = range(at(graph.indptr, agent), at(graph.indptr, agent + 1))
        own = agent * width
        # Three quads share each pass over the edges. The row's last one stands in for any it lacks.
        for i in range(0, width, 3 * LANES):
            j = min(i + LANES, width - LANES)
            k = min(i + 2 * LANES, width - LANES)
            a = b = c = splat(0.0)
            for edge in edges:
                other = width * at(graph.neighbours, edge) if at(graph.weights, edge) else own
                a += sign_of(load(x, own + i) - load(x, other + i))
                b += sign_of(load(x, own + j) - load(x, other + j))
                c += sign_of(load(x, own + k) - load(x, other + k))
            store(op.out, own + i, a)
            store(op.out, own + j, b)
            store(op.out, own + k, c)


@kernel
def lanczos(graph: Graph, vectors: Matrix, diagonal: Vector, off_diagonal: Vector) -> int:
    """Tridiagonalise the Laplacian away from the constant vector, from vectors[0]. Returns the
    steps taken.
    """
    current = vectors[0]
    previous = vectors[1]
    image = vectors[2]
    n = current.size
    coupling = 0.0
    for step in range(diagonal.size):
        for i in range(n):
            value = 0.0
            for edge in range(graph.indptr[i], graph.indptr[i + 1]):
                value += at(graph.weights, edge) * (
                    current[i] - current[at(graph.neighbours, edge)]
                )
            image[i] = value - coupling * previous[i]
        diagonal[step] = dot(image, current)
        mean = 0.0
        for i in range(n):
            image[i] -= diagonal[step] * current[i]
            mean += image[i] / n
        for i in range(n):
            image[i] -= mean
        coupling = off_diagonal[step] = math.sqrt(dot(image, image))
        if coupling <= _BREAKDOWN * diagonal[0]:
            return step + 1
        for i in range(n):
            previous[i] = current[i]
            current[i] = image[i] / coupling
    return diagonal.size
