"""Kernels around users' own losses. An exception becomes a NaN, which ends the run as diverged."""

import math
from collections.abc import Callable

from ..algebra.vectors import fill
from ..compiler.jit import kernel, uncached
from ..compiler.records import Vector
from ..compiler.simd import at
from .losses import Targets


def row_kernel(function: Callable[..., float], weighted: bool) -> kernel:
    """A loss kernel from function(z, target)."""

    def rows_function(rows: Targets, z: Vector, first: int) -> None:
        target = rows.target
        weight = rows.weight
        try:
            for r in range(z.size):
                result = function(z[r], at(target, first + r))
                share = at(weight, first + r)
                z[r] = (share * result if weighted else result) if share else 0.0
        except Exception:
            fill(z, math.nan)

    return uncached(rows_function)
