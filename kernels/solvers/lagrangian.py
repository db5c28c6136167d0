"""The agents' side of the method of multipliers: the envelopes of many pieces at once."""

import math

from ..algebra.vectors import add_scaled, clip, copy, dot, fill
from ..compiler.jit import helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..prox.envelopes import Curvature, Envelope
from ..prox.proximal import Value
from ..runtime.machine import Workspace

# An inexact prox runs to rounding, which takes far fewer iterations than this from its warm start.
_PROX_LIMIT = 10_000


class Blocks(Record):
    """Block b is factors[b] times a penalty, on the features from starts[b] on.

    Its entries of the flat vectors are at[b]:at[b + 1]. Its multipliers are subgradients of the
    penalty without the factor, and its steps are steps[b] · metric.
    """

    envelopes: list[Envelope]
    values: list[Value]
    factors: Vector
    starts: Integers
    at: Integers
    states: Vector
    state_at: Integers
    steps: Vector
    metric: Vector
    multipliers: Vector
    arguments: Vector
    points: Vector
    slopes: Vector


class Share(Record):
    """A run of blocks that one thread takes, with room of its own."""

    first: int
    last: int
    curvature: Curvature
    work: Workspace


class Job(Record):
    blocks: Blocks
    shares: list[Share]
    fills_matrices: bool = True
    """Whether the curvature that is noted is also added to each share's matrix."""
    x: Vector
    direction: Vector
    lengths: Vector
    slopes: Matrix
    """A row for each share, and a column for each length."""


@helper
def _evaluate(op: Blocks, block: int, out: Curvature, work: Workspace) -> None:
    """`arguments` must hold the point, and the multipliers' share is added."""
    first = op.at[block]
    last = op.at[block + 1]
    v = op.arguments[first:last]
    for j in range(v.size):
        work.metric[j] = op.metric[first + j]
        v[j] += op.steps[block] * work.metric[j] * op.multipliers[first + j]
    work.tolerance = 0.0
    work.limit = _PROX_LIMIT
    state = op.states[op.state_at[block] : op.state_at[block + 1]]
    point = op.points[first:last]
    invoke(op.envelopes[block], v, op.steps[block], point, op.slopes[first:last], state, out, work)


@helper
def _add_to_matrix(out: Curvature, size: int) -> None:
    """Add the curvature that one block has noted."""
    normals = out.normals[out.at :][:size]
    leaders = out.leaders[out.at :][:size]
    for j in range(size):
        row = out.matrix[out.start + j, out.start :]
        row[j] += out.diagonal[out.at + j]
        if normals[j]:
            share = out.factors[out.at + j] * normals[j]
            leader = leaders[j]
            for k in range(size):
                row[k] += share * normals[k] if leaders[k] == leader else 0.0


@kernel
def evaluate_step(job: Job, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Fill in `points` and `slopes` at x, and note the curvature."""
    op = job.blocks
    for number in range(first, last):
        share = job.shares[number]
        out = share.curvature
        for block in range(share.first, share.last):
            size = op.at[block + 1] - op.at[block]
            out.at = op.at[block]
            out.start = op.starts[block]
            out.weight = op.factors[block]
            fill(out.diagonal[out.at :][:size], 0.0)
            fill(out.normals[out.at :][:size], 0.0)
            copy(op.arguments[out.at :][:size], job.x[out.start :])
            _evaluate(op, block, out, share.work)
            if job.fills_matrices:
                _add_to_matrix(out, size)


@kernel
def slopes_step(job: Job, first: int, last: int, sums: Vector, work: Workspace) -> None:
    """Add the envelopes' slope along the direction, at x + each length of it."""
    op = job.blocks
    for number in range(first, last):
        share = job.shares[number]
        share.curvature.weight = 0.0
        for block in range(share.first, share.last):
            arguments = op.arguments[op.at[block] : op.at[block + 1]]
            own = job.direction[op.starts[block] :][: arguments.size]
            for k in range(job.lengths.size):
                copy(arguments, job.x[op.starts[block] :])
                add_scaled(arguments, job.lengths[k], own)
                _evaluate(op, block, share.curvature, share.work)
                job.slopes[number, k] += op.factors[block] * dot(own, op.slopes[op.at[block] :])


@kernel
def block_values(op: Blocks, flat: Vector, out: Vector, work: Workspace) -> None:
    """Each block's value at its entries of `flat`, leaving out its constraints where it can."""
    fill(work.metric, 1.0)
    for block in range(op.factors.size):
        own = flat[op.at[block] : op.at[block + 1]]
        out[block] = op.factors[block] * invoke(op.values[block], own, math.inf, work)


@kernel
def row_slopes(
    aims: Vector,
    rates: Vector,
    lower: Vector,
    upper: Vector,
    moves: Vector,
    lengths: Vector,
    slopes: Vector,
) -> None:
    """Add Σ_r moves_r · clip(aims_r + t · rates_r, lower_r, upper_r) for each length t."""
    for k in range(lengths.size):
        total = 0.0
        for r in range(aims.size):
            total += moves[r] * clip(aims[r] + lengths[k] * rates[r], lower[r], upper[r])
        slopes[k] += total


@kernel
def add_row_curvature(
    indptr: Integers, columns: Integers, entries: Vector, weights: Vector, out: Matrix
) -> None:
    """Add Σ_r weights_r a_r a_rᵀ for sparse rows whose columns are in order."""
    for r in range(weights.size):
        if weights[r]:
            used = columns[indptr[r] : indptr[r + 1]]
            row = entries[indptr[r] : indptr[r + 1]]
            for a in range(row.size):
                line = out[used[a]]
                if row.size == line.size:
                    add_scaled(line, weights[r] * row[a], row)
                else:
                    for b in range(row.size):
                        line[used[b]] += weights[r] * row[a] * row[b]
