"""From the columns' moments to their means and scales."""

import math

from ..algebra.vectors import copy
from ..compiler.bits import bits_of, from_bits
from ..compiler.jit import helper, kernel, reduction
from ..compiler.records import Vector
from .columns import Columns

# Past this ratio of squared mean to variance, centring after the sums would cost too many digits.
OFF_CENTRE = 1e3
CENTRED, NOT_CENTRED, OVERFLOWED = range(3)
# Without so many of their last bits, the sum of any number of scales fits in an integer.
_TRAILING_BITS = 32


@reduction
def _total(values: Vector) -> float:
    total = 0.0
    for j in range(values.size):
        total += values[j]
    return total


@helper
def _fill_in_typical(scale: Vector) -> None:
    """Give each column that has no scale about the geometric mean of the others.

    A number's bits are within a tenth of its binary logarithm, times 2⁵², plus a constant.
    """
    n_used = 0
    leading_bits = 0
    for j in range(scale.size):
        n_used += scale[j] > 0
        leading_bits += (bits_of(scale[j]) >> _TRAILING_BITS) if scale[j] > 0 else 0
    if n_used == scale.size:
        return
    typical = from_bits((leading_bits // n_used) << _TRAILING_BITS) if n_used else 1.0
    for j in range(scale.size):
        scale[j] = scale[j] if scale[j] > 0 else typical


@kernel
def describe(firsts: Vector, seconds: Vector, n_inputs: int, columns: Columns) -> int:
    """Fill in the means and scales, given one class's sums, and return one of the findings."""
    block = firsts.size
    mean = columns.mean
    scale = columns.scale
    n_agents = columns.n_agents
    # Only an intercept can make up for a shift.
    n_centred = n_inputs if columns.coordinates.intercepts.size else 0
    n_off_centre = 0
    for j in range(block):
        own = firsts[j] / n_agents if j < n_centred else 0.0
        variance = seconds[j] / n_agents - own * own
        mean[j] = own
        scale[j] = math.sqrt(max(variance, 0.0))
        n_off_centre += own * own > OFF_CENTRE * variance
    _fill_in_typical(scale[:n_inputs])
    for first in range(block, mean.size, block):
        copy(mean[first : first + block], mean)
        copy(scale[first : first + block], scale)
    if not math.isfinite(_total(seconds[:block])):
        return OVERFLOWED
    return NOT_CENTRED if n_off_centre else CENTRED
