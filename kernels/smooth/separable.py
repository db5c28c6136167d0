"""Smooth terms Σ_j weights_j·φ(x_j), which are part of each agent's gradient."""

import math
from collections.abc import Callable

from ..compiler.jit import invoke, kernel, uncached
from ..compiler.records import Matrix, Record, Vector
from ..compiler.simd import LANES, add_to, fma, load, splat
from ..runtime.machine import Step, Workspace


class SeparableTerm(Record):
    """Its steps add weights·φ(x), or weights·φ′(x), to `out`."""

    weights: Vector
    x: Matrix
    out: Matrix


@kernel
def geman_mcclure_slopes(
    op: SeparableTerm, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    """φ = x²/(1 + x²) has the derivative 2x/(1 + x²)²."""
    weights = op.weights
    points = op.x
    out = op.out
    for row in range(first * weights.size, last * weights.size, weights.size):
        for j in range(0, weights.size, LANES):
            x = load(points, row + j)
            divisor = fma(x, x, splat(1.0))
            add_to(out, row + j, load(weights, j) * (x + x) / (divisor * divisor))


@kernel
def geman_mcclure_values(
    op: SeparableTerm, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    for agent in range(first, last):
        for j in range(op.weights.size):
            squared = op.x[agent, j] * op.x[agent, j]
            op.out[agent, j] += op.weights[j] * (squared / (1 + squared))


def term_kernel(function: Callable[[float], float]) -> kernel:
    """A step from a user's φ or φ′. An exception becomes a NaN, which ends the run as diverged."""

    def term(op: SeparableTerm, first: int, last: int, sums: Vector, work: Workspace) -> None:
        weights = op.weights
        x = op.x
        out = op.out
        try:
            for agent in range(first, last):
                for j in range(weights.size):
                    if weights[j]:
                        out[agent, j] += weights[j] * function(x[agent, j])
        except Exception:
            out[first, 0] = math.nan

    return uncached(term)


class WithTerm(Record):
    gradient: Step
    term: Step


@kernel
def with_term_step(op: WithTerm, first: int, last: int, sums: Vector, work: Workspace) -> None:
    invoke(op.gradient, first, last, sums, work)
    invoke(op.term, first, last, sums, work)
