"""From the columns' moments to their means and scales."""

import math

from ..algebra.vectors import copy
from ..compiler.jit import kernel
from ..compiler.records import Vector
from .columns import Columns

# Past this ratio of squared mean to variance, centring after the sums would cost too many digits.
OFF_CENTRE = 1e3
CENTRED, NOT_CENTRED, OVERFLOWED = range(3)


@kernel
def describe(firsts: Vector, seconds: Vector, n_inputs: int, columns: Columns) -> int:
    """Fill in the means and scales, given one class's sums, and return one of the findings."""
    block = firsts.size
    mean = columns.mean
    scale = columns.scale
    # Only an intercept can make up for a shift.
    n_centred = n_inputs if columns.coordinates.intercepts.size else 0
    is_off_centre = False
    squares = 0.0
    logs = 0.0
    n_used = 0
    for j in range(block):
        mean[j] = firsts[j] / columns.n_agents if j < n_centred else 0.0
        variance = seconds[j] / columns.n_agents - mean[j] * mean[j]
        scale[j] = math.sqrt(max(variance, 0.0))
        is_off_centre |= mean[j] * mean[j] > OFF_CENTRE * variance
        squares += seconds[j]
        n_used += j < n_inputs and scale[j] > 0
    if n_used < n_inputs:
        for j in range(n_inputs):
            logs += math.log(scale[j]) if scale[j] > 0 else 0.0
        typical = math.exp(logs / max(n_used, 1))
        for j in range(n_inputs):
            scale[j] = scale[j] if scale[j] > 0 else typical
    for first in range(block, mean.size, block):
        copy(mean[first : first + block], mean)
        copy(scale[first : first + block], scale)
    if not math.isfinite(squares):
        return OVERFLOWED
    return NOT_CENTRED if is_off_centre else CENTRED
