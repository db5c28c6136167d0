"""Operations along the edges of the network."""

import math

from ..algebra.vectors import dot
from ..compiler.jit import helper, kernel
from ..compiler.records import Indices, Integers, Matrix, Record, Vector
from ..compiler.simd import LANES, WIDE, at, fma, load, load_wide, splat, splat_wide, store
from ..runtime.machine import Workspace


class Graph(Record):
    """Weighted neighbours in CSR form, without the diagonal."""

    indptr: Integers
    neighbours: Indices
    weights: Vector


@helper
def _laplacian_row(graph: Graph, x: Matrix, agent: int, out: Vector) -> None:
    """out = Σ_j w_ij (x_i − x_j). Differences make it exactly 0 at consensus, so the dual does not
    drift.
    """
    neighbours, weights, width = graph.neighbours, graph.weights, x.shape[1]
    start, stop = at(graph.indptr, agent), at(graph.indptr, agent + 1)
    own, j = agent * width, 0
    while j + 3 * WIDE <= width:
        x0, x1, x2 = load_wide(x, own + j), load_wide(x, own + j + 8), load_wide(x, own + j + 16)
        s0 = s1 = s2 = splat_wide(0.0)
        for edge in range(start, stop):
            weight, other = splat_wide(at(weights, edge)), at(neighbours, edge) * width + j
            s0 = fma(weight, x0 - load_wide(x, other), s0)
            s1 = fma(weight, x1 - load_wide(x, other + 8), s1)
            s2 = fma(weight, x2 - load_wide(x, other + 16), s2)
        store(out, j, s0)
        store(out, j + 8, s1)
        store(out, j + 16, s2)
        j += 3 * WIDE
    while j + WIDE <= width:
        x0, s0 = load_wide(x, own + j), splat_wide(0.0)
        for edge in range(start, stop):
            s0 = fma(
                splat_wide(at(weights, edge)),
                x0 - load_wide(x, at(neighbours, edge) * width + j),
                s0,
            )
        store(out, j, s0)
        j += WIDE
    if j < width:
        last, pull = load(x, own + j), splat(0.0)
        for edge in range(start, stop):
            pull = fma(
                splat(at(weights, edge)), last - load(x, at(neighbours, edge) * width + j), pull
            )
        store(out, j, pull)


class Exchange(Record):
    graph: Graph
    x: Matrix
    out: Matrix


@kernel
def laplacian_step(op: Exchange, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for agent in range(first, last):
        _laplacian_row(op.graph, op.x, agent, op.out[agent])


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
    x, out, source, previous, laplacian = (
        op.exchange.x,
        op.exchange.out,
        op.source,
        op.previous,
        work.scratch,
    )
    a, b, c, d = (
        splat(op.of_source),
        splat(op.of_current),
        splat(op.of_laplacian),
        splat(op.of_previous),
    )
    for agent in range(first, last):
        _laplacian_row(op.exchange.graph, x, agent, laplacian)
        for j in range(0, x.shape[1], LANES):
            p = agent * x.shape[1] + j
            store(
                out,
                p,
                fma(
                    d,
                    load(previous, p),
                    fma(c, load(laplacian, j), fma(b, load(x, p), a * load(source, p))),
                ),
            )


@kernel
def sign_step(op: Exchange, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """out_i = Σ_j sign(x_i − x_j) over the neighbours."""
    graph = op.graph
    for agent in range(first, last):
        own, out = op.x[agent], op.out[agent]
        for j in range(out.size):
            out[j] = 0.0
        for edge in range(graph.indptr[agent], graph.indptr[agent + 1]):
            other = op.x[graph.neighbours[edge]] if graph.weights[edge] else own
            for j in range(out.size):
                out[j] += (1.0 if own[j] > other[j] else 0.0) - (1.0 if own[j] < other[j] else 0.0)


@kernel
def lanczos(graph: Graph, vectors: Matrix, diagonal: Vector, off_diagonal: Vector) -> int:
    """Tridiagonalise the Laplacian away from the constant vector, from vectors[0]. Returns the
    steps taken.
    """
    current, previous, image = vectors[0], vectors[1], vectors[2]
    n, coupling = current.size, 0.0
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
        if coupling <= 1e-9 * diagonal[0]:
            return step + 1
        for i in range(n):
            previous[i], current[i] = current[i], image[i] / coupling
    return diagonal.size
