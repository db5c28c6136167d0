"""Penalties on the rows of a matrix, and the usual such matrices."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._base import checks
from ..._forms.form import Form
from ..._forms.linear import RowsForm
from ..._forms.terms import absolute_rows, inequality_rows
from .base import Penalty


def difference_matrix(n_features: int, order: int = 1) -> sp.csr_array:
    """Return the matrix D for trend filtering.

    Args:
        n_features: The length of x.
        order: That of the differences. 1 favours constant pieces, 2 straight ones, and 3 parabolas.

    Examples:
        >>> dg.GeneralizedLasso(dg.difference_matrix(4, 2), 0.1)
    """
    order = checks.integer("order", order, 1)
    n = checks.integer("n_features", n_features, order + 1)
    matrix = sp.eye_array(n, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def incidence_matrix(edges: Any, n_features: int) -> sp.csr_array:
    """Return the matrix D for total variation on a graph, with a row x_j − x_i for each edge.

    Args:
        edges: Pairs (i, j) of features, counted from 0.
        n_features: The length of x.

    Examples:
        >>> dg.GeneralizedLasso(dg.incidence_matrix([(0, 1), (1, 3)], 4), 0.1)
    """
    n = checks.integer("n_features", n_features, 1)
    pairs = checks.indices("edges", edges if isinstance(edges, np.ndarray) else list(edges))
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"edges must be pairs of features, not of shape {pairs.shape}")
    if pairs.max(initial=0) >= n:
        raise ValueError(
            f"edges name feature {pairs.max()}, out of range for {n} features counted from 0"
        )
    rows = np.repeat(np.arange(len(pairs)), 2)
    return sp.csr_array(
        (np.tile([-1.0, 1.0], len(pairs)), (rows, pairs.ravel())), shape=(len(pairs), n)
    )


def _check_columns(name: str, matrix: sp.csr_array, n: int) -> None:
    if matrix.shape[1] != n:
        raise ValueError(f"{name} has {matrix.shape[1]} columns for {n} features")


class GeneralizedLasso(Penalty):
    """weight·‖Dx‖₁, for a dense or sparse D of any shape and rank. `weight` may be one number per
    row of D.

    Args:
        D: One column for each feature.
        weight: At least 0.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.GeneralizedLasso([[1, -1, 0, 0]], 0.1))
    """

    D: sp.csr_array
    weight: Any

    def __init__(self, D: Any, weight: Any) -> None:
        self._describe(D=checks.sparse_matrix("D", D), weight=checks.weights("weight", weight))
        self._weights()

    def _weights(self) -> checks.Array:
        return checks.spread("weight", np.asarray(self.weight), self.D.shape[0], "rows of D")

    def _form(self, n: int) -> Form:
        _check_columns("D", self.D, n)
        return RowsForm(absolute_rows(self.D, self._weights()), constrains=False)


class Polyhedron(Penalty):
    """The constraint Ax ≤ b, for a dense or sparse A.

    Args:
        A: One row for each inequality.
        b: One bound for all rows, or one each. A row whose bound is ∞ is free.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.Polyhedron([[1, 1, 0, 0]], 1))
    """

    A: sp.csr_array
    b: checks.Array

    def __init__(self, A: Any, b: Any) -> None:
        matrix = checks.sparse_matrix("A", A)
        given = checks.floats("b", b)
        if (given == -np.inf).any():
            raise ValueError("the polyhedron is empty: b contains minus infinity")
        checks.finite("b", np.where(given == np.inf, 0.0, given), (0, 1))
        bound = checks.spread("b", given, matrix.shape[0], "rows of A")
        impossible = (np.diff(matrix.indptr) == 0) & (bound < 0)
        if impossible.any():
            raise ValueError(
                f"the polyhedron is empty: row {impossible.argmax()} of A is zero and its b is"
                " negative"
            )
        self._describe(A=matrix, b=bound)

    def _form(self, n: int) -> Form:
        _check_columns("A", self.A, n)
        A = self.A
        b = self.b
        if (is_free := b == np.inf).any():
            # Such a row becomes 0 ≤ 0.
            A = checks.sparse_matrix("A", A * ~is_free[:, None])
            b = np.where(is_free, 0.0, b)
        return RowsForm(inequality_rows(A, b), constrains=True)


class LinearEquality(Penalty):
    """The constraint Ax = b, for a dense or sparse A. One row may be given as a vector.

    Args:
        A: One row for each equality.
        b: One value for all rows, or one each.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.LinearEquality(np.ones(4), 1))
    """

    A: sp.csr_array
    b: checks.Array

    def __init__(self, A: Any, b: Any) -> None:
        matrix = checks.sparse_matrix("A", A if sp.issparse(A) or np.ndim(A) != 1 else [A])
        values = checks.spread("b", checks.finite("b", b, (0, 1)), matrix.shape[0], "rows of A")
        if (impossible := (np.diff(matrix.indptr) == 0) & (values != 0)).any():
            raise ValueError(
                f"the equalities have no solution: row {impossible.argmax()} of A is zero and its b"
                " is not"
            )
        self._describe(A=matrix, b=values)

    def _form(self, n: int) -> Form:
        _check_columns("A", self.A, n)
        return RowsForm(
            inequality_rows(self.A, self.b)._replace(lower=np.full(len(self.b), -np.inf)),
            constrains=True,
        )
