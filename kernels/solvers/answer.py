"""What it takes to make one answer out of the agents' points."""

import math

from ..compiler.jit import kernel
from ..compiler.records import Matrix


@kernel
def summarise_columns(points: Matrix, n_agents: int, out: Matrix) -> None:
    """Set the four rows of `out` to each column's sum, count of zeros, maximum and −minimum."""
    sums = out[0]
    zeros = out[1]
    most = out[2]
    negated_least = out[3]
    for j in range(sums.size):
        sums[j] = zeros[j] = 0.0
        most[j] = negated_least[j] = -math.inf
    for agent in range(n_agents):
        point = points[agent]
        for j in range(sums.size):
            sums[j] += point[j]
            zeros[j] += point[j] == 0.0
            most[j] = max(most[j], point[j])
            negated_least[j] = max(negated_least[j], -point[j])
