"""Finds where the slope of a convex function vanishes along a line, in a few requests.

The slope of an envelope is flat up to a kink and steep past it. So besides halving the bracket,
each request tries where the last two slopes on either side point, which is exact on a straight
piece.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._base.checks import Array

# A length will do if the slope there is within this share of the first.
_FLAT = 0.1
# Each request narrows the bracket at least fourfold, or lengthens it by the last of the strides.
_MOST_REQUESTS = 20
_STRIDES = np.array([3.0, 10.0, 100.0, 1e4])
_SHORTENINGS = np.array([1e-6, 1e-4, 1e-2, 0.1, 0.5, 0.9])
_QUARTERS = np.array([0.25, 0.5, 0.75])

Point = tuple[float, float]
"""A length, and the slope there."""


def is_flat(slope: float, first_slope: float) -> bool:
    return abs(slope) <= _FLAT * abs(first_slope)


def _root(a: Point, b: Point) -> float:
    rise = b[1] - a[1]
    return a[0] - a[1] * (b[0] - a[0]) / rise if rise else math.nan


def _candidates(falling: list[Point], rising: list[Point]) -> Array:
    """Both lists end with the point that is nearest to the root."""
    low = falling[-1][0]
    high = rising[-1][0] if rising else math.inf
    pairs = [side[-2:] for side in (falling, rising, falling[-1:] + rising[-1:])]
    guesses = [_root(*pair) for pair in pairs if len(pair) == 2]
    if not rising:
        grid = low * _STRIDES
    elif not low:
        grid = high * _SHORTENINGS
    else:
        grid = low * (high / low) ** _QUARTERS
    lengths = np.unique(np.append(grid, guesses))
    return lengths[(low < lengths) & (lengths < high)]


def minimising_length(slopes_at: Callable[[Array], Array], at_zero: float, at_one: float) -> float:
    """Given the slopes at the lengths 0, which is negative, and 1."""
    falling: list[Point] = [(0.0, at_zero)]
    rising: list[Point] = []
    found = [(1.0, at_one)]
    for _ in range(_MOST_REQUESTS):
        best = min(found, key=lambda point: abs(point[1]))
        if is_flat(best[1], at_zero):
            return best[0]
        # A slope that is not a number counts as rising, which shortens the step.
        rising += [point for point in reversed(found) if not point[1] < 0]
        falling += [point for point in found if point[1] < 0 and (not rising or point < rising[-1])]
        lengths = _candidates(falling, rising)
        if not len(lengths):
            break
        found = list(zip(lengths.tolist(), slopes_at(lengths).tolist(), strict=True))
    # The root is within rounding of a kink. Past the kink, the next step knows of its curvature.
    is_past_kink = rising and math.isfinite(rising[-1][1]) and falling[-1][0] > 0
    return rising[-1][0] if is_past_kink else falling[-1][0]
