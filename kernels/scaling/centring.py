"""Finds the means of the columns of a dense matrix."""

import math

from ..compiler.jit import kernel
from ..compiler.records import Readable, ReadableMatrix, Vector


@kernel
def find_centre(X: ReadableMatrix, weights: Readable, centre: Vector) -> bool:
    """Write each column's weighted mean into zeros, and return whether X is sure to be finite.

    They are summed as distances from a row that has weight. So a constant column becomes exactly
    0, where rounding would leave a tiny one that is free to take any coefficient. An entry that is
    not finite shows in its sum whatever its weight. So does an overflow, whose column gets 0.
    """
    total = 0.0
    anchor = 0
    for i in range(weights.size):
        anchor = anchor if total else i
        total += weights[i]
    origin = X[anchor]
    for i in range(weights.size):
        share = weights[i] / total
        row = X[i]
        for j in range(centre.size):
            centre[j] += share * (row[j] - origin[j])
    is_finite = True
    for j in range(centre.size):
        mean = origin[j] + centre[j]
        is_finite &= math.isfinite(mean)
        centre[j] = mean if math.isfinite(mean) else 0.0
    return is_finite
