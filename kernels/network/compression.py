"""Compressors. They act on a message's difference from what both ends of its link already know."""

import numpy as np

from ..compiler.jit import Callback, helper, kernel
from ..compiler.records import Record, Vector

# The reciprocal of a smaller step could overflow, so such a difference is sent as it is.
_LEAST_STEP = 1e-300


class Compress(Callback):
    """Replaces the difference by what is decoded. `dither` is uniform on [0, 1), and all three are
    equally long.
    """

    @staticmethod
    def takes(difference: Vector, dither: Vector, scratch: Vector) -> None: ...


class Size(Record):
    count: int
    """Levels on each side of 0, or entries to keep."""


@helper
def _largest(values: Vector) -> float:
    a = b = c = d = 0.0
    for j in range(0, values.size - 3, 4):
        a = max(a, abs(values[j]))
        b = max(b, abs(values[j + 1]))
        c = max(c, abs(values[j + 2]))
        d = max(d, abs(values[j + 3]))
    for j in range(values.size & ~3, values.size):
        a = max(a, abs(values[j]))
    return max(a, b, c, d)


@kernel
def quantize(size: Size, difference: Vector, dither: Vector, scratch: Vector) -> None:
    """Unbiased rounding to even steps up to the largest entry."""
    step = _largest(difference) / size.count
    if step > _LEAST_STEP:
        inverse = 1.0 / step
        for j in range(difference.size):
            difference[j] = step * np.floor(difference[j] * inverse + dither[j])


@kernel
def keep_signs(size: Size, difference: Vector, dither: Vector, scratch: Vector) -> None:
    mean = 0.0
    for j in range(difference.size):
        mean += abs(difference[j]) / difference.size
    for j in range(difference.size):
        difference[j] = mean if difference[j] >= 0 else -mean


@helper
def _threshold(sizes: Vector, count: int) -> tuple[float, int]:
    """The count-th largest, and how many are larger, by a selection without branches that
    overwrites the sizes.
    """
    left = sizes.size
    n_larger = 0
    while True:
        a = sizes[0]
        b = sizes[left >> 1]
        c = sizes[left - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        above = 0
        below = 0
        for j in range(left):
            above += sizes[j] > pivot
            below += sizes[j] < pivot
        if n_larger + above < count <= n_larger + left - below:
            return pivot, n_larger + above
        sign = 1.0 if n_larger + above >= count else -1.0
        kept = 0
        n_larger += 0 if sign > 0 else left - below
        for j in range(left):
            sizes[kept] = value = sizes[j]
            kept += sign * value > sign * pivot
        left = kept


@kernel
def keep_largest(size: Size, difference: Vector, dither: Vector, scratch: Vector) -> None:
    for j in range(difference.size):
        scratch[j] = abs(difference[j])
    threshold, n_larger = _threshold(scratch, size.count)
    ties = size.count - n_larger
    for j in range(difference.size):
        is_tie = abs(difference[j]) == threshold
        ties -= is_tie
        difference[j] = (
            0.0 if (abs(difference[j]) < threshold) | (is_tie & (ties < 0)) else difference[j]
        )


@kernel
def keep_random(size: Size, difference: Vector, dither: Vector, scratch: Vector) -> None:
    wanted = size.count
    for j in range(difference.size):
        is_kept = dither[j] * (difference.size - j) < wanted
        wanted -= is_kept
        difference[j] = difference[j] if is_kept else 0.0
