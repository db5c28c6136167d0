"""One prox of a large piecewise linear penalty, from a cold start and with its certificate."""

import math

import numpy as np

from ..._base.checks import Array
from ..terms import LinearRows
from .interior import InteriorPoint

# The root of the gap cannot be brought below this share of v.
_ROUNDING = 1e-9
# Moving a feature onto a kink by this share of that does not show in the bound.
_SNAP_SHARE = 1e-2
# If the iterates end early, a bound of so many times that still counts as done.
_ACCEPTED_ROUNDINGS = 1e3
# A row's entries make a dense block of the matrix. Longer rows than those of a stencil fill it in,
# and past the second number of features one factorisation then takes seconds.
_LONGEST_SPARSE_ROW = 32
_MOST_DENSE_ORDER = 3000


def is_factorisable(blocks: list[LinearRows], n: int) -> bool:
    """Whether the matrix stays sparse, or else is small. Dual ascent needs no such matrix."""
    longest = max(np.diff(block.matrix.indptr).max(initial=0) for block in blocks)
    return bool(longest <= _LONGEST_SPARSE_ROW) or n <= _MOST_DENSE_ORDER


def _error_bound(blocks: list[LinearRows], v: Array, x: Array, multipliers: Array) -> float:
    """Return √(2·gap), which bounds the error for any x and any multipliers within their limits."""
    residual = x - v
    gap = 0.0
    for matrix, offset, lower, upper in blocks:
        u = np.clip(multipliers[: len(offset)], lower, upper)
        multipliers = multipliers[len(offset) :]
        z = matrix @ x - offset
        residual = residual + matrix.T @ u
        gap += float((np.where(z > 0, upper - u, u - lower) * np.abs(z)).sum())
    return math.sqrt(2 * gap + float(np.square(residual).sum()))


def large_prox(
    blocks: list[LinearRows], v: Array, step: float, tol: float, max_iter: int
) -> tuple[Array, float, int, bool]:
    """Find the prox of a penalty that has no constraints.

    Returns the point, the bound on its error, the iterations, and whether they sufficed.
    """
    blocks = [block.times(step) for block in blocks]
    solver = InteriorPoint(blocks, np.ones(len(v)))
    multipliers = np.zeros(sum(len(block.offset) for block in blocks))
    x = v.copy()
    count = 0
    rounding = _ROUNDING * float(np.linalg.norm(v))
    bound = _error_bound(blocks, v, x, multipliers)
    if bound <= tol:
        return x, bound, 0, True
    for count, iterate in enumerate(solver.iterates(np.ones(len(v)), -v, v), 1):
        x = solver.snapped(iterate.y, _SNAP_SHARE * rounding)
        multipliers[solver.kept] = iterate.multipliers / solver.lengths
        bound = _error_bound(blocks, v, x, multipliers)
        if bound <= tol or iterate.gap <= rounding**2:
            return x, bound, count, True
        if count >= max_iter:
            break
    return x, bound, count, bound <= _ACCEPTED_ROUNDINGS * rounding
