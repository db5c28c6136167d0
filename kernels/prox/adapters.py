"""Kernels around users' own penalties.

An exception becomes a NaN, which ends the run as diverged.
"""

import math
from collections.abc import Callable

from ..algebra.vectors import fill
from ..compiler.jit import kernel, uncached
from ..compiler.records import Record, Vector
from ..runtime.machine import Workspace

# A user's loop need not know about rounding, so it is never asked for less than this share of ‖v‖.
_ROUNDING = 1e-14
# A bound from a duality gap cannot fall below the square root of rounding.
_GAP_ROUNDING = math.sqrt(_ROUNDING)


class Parameters(Record):
    values: Vector


def value_kernel(function: Callable[..., float]) -> kernel:
    """A penalty's value from function(x, parameters)."""

    def value(term: Parameters, x: Vector, slack: float, work: Workspace) -> float:
        try:
            return function(x, term.values)
        except Exception:
            return math.nan

    return uncached(value)


def exact_prox_kernel(function: Callable[..., None]) -> kernel:
    """A prox from function(v, step, parameters, out)."""

    def prox(
        term: Parameters, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
    ) -> float:
        try:
            function(v, step, term.values, out)
        except Exception:
            fill(out, math.nan)
        return 0.0

    return uncached(prox)


def inexact_prox_kernel(function: Callable[..., tuple[float, int]]) -> kernel:
    """A prox from function(v, step, parameters, out, state, tolerance) -> (error bound,
    iterations).
    """

    def prox(
        term: Parameters, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
    ) -> float:
        size = 0.0
        for j in range(v.size):
            size += v[j] * v[j]
        rounding = _ROUNDING * math.sqrt(size)
        error = 0.0
        iterations = 0
        try:
            error, iterations = function(
                v, step, term.values, out, state[1:], max(work.tolerance, rounding)
            )
        except Exception:
            fill(out, math.nan)
        work.iterations += iterations
        floor = _GAP_ROUNDING * math.sqrt(size) if error > work.tolerance else rounding
        work.settled = error <= floor
        work.capped |= error > work.tolerance and not work.settled
        return error

    return uncached(prox)
