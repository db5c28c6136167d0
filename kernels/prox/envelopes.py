"""Penalties smoothed by their Moreau envelopes, as the method of multipliers sees them.

With the steps T = step · work.metric, the envelope of g at v has the slope u = (v − prox(v))/T,
and its curvature is the derivative of u. When T is tiny that difference has few digits, so each
family of penalties has a kernel that finds u directly. `differenced_envelope` serves any other.
"""

import math

from ..algebra.vectors import copy
from ..compiler.jit import Callback, helper, invoke, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..runtime.machine import Workspace
from .proximal import Prox

# A difference is taken well within the prox's own move, to stay on its piece, but over at least the
# second share of the entry, to keep half of the digits.
_SHARE_OF_MOVE = 1e-5
_SHARE_OF_ENTRY = 1e-8


class Curvature(Record):
    """Receives `weight` times the curvature of one penalty. A weight of 0 declines.

    Most have a diagonal plus some terms factor · normal normalᵀ, no two of which share a feature.
    Those are noted in the four vectors, from entry `at` on. Any other penalty adds its curvature
    to the matrix, from row and column `start` on.
    """

    diagonal: Vector
    normals: Vector
    factors: Vector
    leaders: Integers
    """For each entry of a normal, this names its term, by the place of one of its entries."""
    at: int = 0
    matrix: Matrix
    start: int = 0
    weight: float = 0.0


class Envelope(Callback):
    """Fills in the prox of v as `point` and u as `slope`, and gives `out` the curvature."""

    @staticmethod
    def takes(
        v: Vector,
        step: float,
        point: Vector,
        slope: Vector,
        state: Vector,
        out: Curvature,
        work: Workspace,
    ) -> None: ...


@helper
def note_diagonal(out: Curvature, j: int, value: float) -> None:
    if out.weight:
        out.diagonal[out.at + j] = out.weight * value


@helper
def note_normal(out: Curvature, j: int, entry: float, factor: float, leader: int) -> None:
    """Note one entry of a term's normal. `leader` is any one of that term's features."""
    if out.weight:
        out.normals[out.at + j] = entry
        out.factors[out.at + j] = out.weight * factor
        out.leaders[out.at + j] = out.at + leader


class Differenced(Record):
    """A penalty that is known by its prox alone, which takes the same step for every feature."""

    prox: Prox


@kernel
def differenced_envelope(
    term: Differenced,
    v: Vector,
    step: float,
    point: Vector,
    slope: Vector,
    state: Vector,
    out: Curvature,
    work: Workspace,
) -> None:
    """The last two vectors of the scratch are its own."""
    n = v.size
    invoke(term.prox, v, step, point, state, work)
    largest = 0.0
    for j in range(n):
        slope[j] = (v[j] - point[j]) / step
        largest = max(largest, abs(v[j]))
    moved = work.scratch[work.scratch.size - n :]
    nudged = work.scratch[work.scratch.size - 2 * n : work.scratch.size - n]
    for j in range(n if out.weight else 0):
        size = abs(v[j]) or largest or step
        reach = max(_SHARE_OF_MOVE * abs(v[j] - point[j]), _SHARE_OF_ENTRY * size)
        copy(nudged, v)
        nudged[j] += math.copysign(reach, v[j])
        copy(moved, point)
        invoke(term.prox, nudged, step, moved, state, work)
        # Half goes to the row and half to the column, which keeps the matrix symmetric.
        share = 0.5 * out.weight / (step * (nudged[j] - v[j]))
        for i in range(n):
            entry = share * ((nudged[i] - v[i]) - (moved[i] - point[i]))
            out.matrix[out.start + i, out.start + j] += entry
            out.matrix[out.start + j, out.start + i] += entry
