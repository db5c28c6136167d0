"""Penalties that treat each feature by itself. Every parameter has one entry per feature."""

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.prox import separable as kernels

from .._base.checks import Array
from .form import Form, Separable
from .terms import LinearRows, Mode, Term, absolute_rows, inequality_rows


class LassoForm(Form):
    keeps_signs = True
    needs_matrix = False

    def __init__(self, weights: Array) -> None:
        super().__init__(len(weights))
        self.weights = weights

    def separable(self) -> Separable:
        return Separable(l1=self.weights)

    def restricted(self, features: Array) -> Form:
        return LassoForm(self.weights[features])

    def value(self, x: Array, slack: float) -> float:
        # A plain sum saves building the term.
        return float(np.einsum("j,j", self.weights, np.abs(x)))

    def build(self, mode: Mode) -> Term:
        return Term(
            kernels.Shrinkage(l1=self.weights, l2=np.zeros(self.n)),
            kernels.l1_prox,
            kernels.shrinkage_value,
        )

    def rows(self) -> list[LinearRows]:
        return [absolute_rows(sp.eye_array(self.n, format="csr"), self.weights)]


class ElasticForm(Form):
    keeps_signs = True
    needs_matrix = False

    def __init__(self, l1: Array, l2: Array) -> None:
        super().__init__(len(l1))
        self._l1 = l1
        self._l2 = l2

    def separable(self) -> Separable:
        return Separable(self._l1, self._l2)

    def restricted(self, features: Array) -> Form:
        return ElasticForm(self._l1[features], self._l2[features])

    def build(self, mode: Mode) -> Term:
        return Term(
            kernels.Shrinkage(l1=self._l1, l2=self._l2),
            kernels.elastic_net_prox,
            kernels.shrinkage_value,
        )


class BoxForm(Form):
    constrains = True
    needs_matrix = False

    def __init__(self, lower: Array, upper: Array) -> None:
        super().__init__(len(lower))
        self._lower = lower
        self._upper = upper
        self.keeps_signs = bool(lower.max() <= 0 <= upper.min())

    def separable(self) -> Separable:
        return Separable(lower=self._lower, upper=self._upper)

    def restricted(self, features: Array) -> Form:
        return BoxForm(self._lower[features], self._upper[features])

    def bounds(self) -> tuple[Array, Array]:
        return self._lower, self._upper

    def build(self, mode: Mode) -> Term:
        return Term(
            kernels.Interval(lower=self._lower, upper=self._upper),
            kernels.box_prox,
            kernels.box_value,
        )

    def rows(self) -> list[LinearRows]:
        identity = sp.eye_array(self.n, format="csr")
        sides = (identity, self._upper), (-identity, -self._lower)
        return [
            inequality_rows(rows[np.isfinite(bound)], bound[np.isfinite(bound)])
            for rows, bound in sides
        ]
