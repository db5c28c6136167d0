"""Centres the columns of a dense matrix."""

import math

from ..algebra.vectors import fill
from ..compiler.jit import kernel
from ..compiler.records import Matrix, Vector


@kernel
def centre_columns(X: Matrix, weights: Vector, centre: Vector, origin: Vector) -> None:
    """Take each column's weighted mean off it, and leave the means in `centre`.

    They are summed as distances from a row that has weight. So a constant column becomes exactly
    0, where rounding would leave a tiny one that is free to take any coefficient.
    """
    n_rows, n_columns = X.shape
    total = 0.0
    for i in range(n_rows):
        if total == 0:
            for j in range(n_columns):
                origin[j] = X[i, j]
        total += weights[i]
    fill(centre, 0.0)
    for i in range(n_rows):
        share = weights[i] / total
        if share > 0:
            for j in range(n_columns):
                centre[j] += share * (X[i, j] - origin[j])
    for j in range(n_columns):
        mean = origin[j] + centre[j]
        centre[j] = mean if math.isfinite(mean) else 0.0
    for i in range(n_rows):
        for j in range(n_columns):
            X[i, j] -= centre[j]
