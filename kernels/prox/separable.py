"""Penalties that treat each feature by itself."""

import math
from typing import Any

from ..algebra.vectors import clip
from ..compiler.jit import helper, kernel
from ..compiler.records import Matrix, Record, Vector
from ..compiler.shuffles import half
from ..compiler.simd import (
    LANES,
    WIDE,
    at,
    clamp,
    load,
    load_like,
    load_wide,
    splat,
    splat_wide,
    store,
)
from ..runtime.machine import Workspace
from .envelopes import Curvature, note_diagonal
from .proximal import Proximal, note_stretch


class Shrinkage(Record):
    """Σ l1_j |x_j| + ½ Σ l2_j x_j²."""

    l1: Vector
    l2: Vector


@kernel
def l1_prox(
    term: Shrinkage, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    l1 = term.l1
    metric = work.metric
    for j in range(v.size):
        threshold = step * metric[j] * l1[j]
        out[j] = v[j] - clip(v[j], -threshold, threshold)
    return 0.0


class Thresholding(Record):
    """For when every agent's penalty is an l1 norm. `weights` has each one's, times the metric and
    padded with 0.
    """

    prox: Proximal
    weights: Matrix


@helper
def shrink(v: Matrix, out: Matrix, p: int, threshold: Any, zero: Any) -> None:
    value = load_like(v, p, zero)
    store(out, p, value - clamp(value, zero - threshold, threshold))


@kernel
def threshold(
    op: Thresholding, first: int, last: int, left: int, right: int, sums: Vector, work: Workspace
) -> None:
    """Apply `l1_prox` to a strip, without a call for each agent."""
    prox = op.prox
    v = prox.v
    out = prox.out
    weights = op.weights
    width = weights.shape[1]
    note_stretch(prox, first)
    for agent in range(first, last):
        step = splat_wide(prox.stretch * at(prox.steps, agent))
        own = at(prox.penalties.which, agent) * width
        row = agent * width
        # Octets lie within cache lines, which can leave a quad at either end.
        j = left
        if (row + j) & LANES:
            shrink(v, out, row + j, half(step) * load(weights, own + j), splat(0.0))
            j += LANES
        while j + WIDE <= right:
            shrink(v, out, row + j, step * load_wide(weights, own + j), splat_wide(0.0))
            j += WIDE
        if j < right:
            shrink(v, out, row + j, half(step) * load(weights, own + j), splat(0.0))


@kernel
def elastic_net_prox(
    term: Shrinkage, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    l1 = term.l1
    l2 = term.l2
    metric = work.metric
    for j in range(v.size):
        threshold = step * metric[j] * l1[j]
        out[j] = (v[j] - clip(v[j], -threshold, threshold)) / (1.0 + step * metric[j] * l2[j])
    return 0.0


@kernel
def shrinkage_value(term: Shrinkage, x: Vector, slack: float, work: Workspace) -> float:
    result = 0.0
    for j in range(x.size):
        result += term.l1[j] * abs(x[j]) + 0.5 * term.l2[j] * x[j] * x[j]
    return result


class Interval(Record):
    lower: Vector
    upper: Vector


@kernel
def box_prox(
    term: Interval, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    lower = term.lower
    upper = term.upper
    for j in range(v.size):
        out[j] = clip(v[j], lower[j], upper[j])
    return 0.0


@kernel
def box_value(term: Interval, x: Vector, slack: float, work: Workspace) -> float:
    for j in range(x.size):
        if x[j] < term.lower[j] - slack or x[j] > term.upper[j] + slack:
            return math.inf
    return 0.0


class Elementwise(Record):
    """Σ l1_j |x_j| + ½ Σ l2_j x_j², with x in [lower, upper]."""

    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector


@kernel
def elementwise_envelope(
    term: Elementwise,
    v: Vector,
    step: float,
    point: Vector,
    slope: Vector,
    state: Vector,
    out: Curvature,
    work: Workspace,
) -> None:
    for j in range(v.size):
        own = step * work.metric[j]
        threshold = own * term.l1[j]
        shrunk = (v[j] - clip(v[j], -threshold, threshold)) / (1.0 + own * term.l2[j])
        point[j] = clip(shrunk, term.lower[j], term.upper[j])
        if point[j] != shrunk or abs(v[j]) < threshold:
            slope[j] = (v[j] - point[j]) / own
            note_diagonal(out, j, 1.0 / own)
        else:
            slope[j] = math.copysign(term.l1[j], v[j]) + term.l2[j] * shrunk
            note_diagonal(out, j, term.l2[j] / (1.0 + own * term.l2[j]))
