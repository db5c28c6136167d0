"""Penalties whose exact prox rests on an order."""

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.prox import fused
from dipgm_kernels.prox import ordered as kernels
from dipgm_kernels.prox.envelopes import Envelope

from .._base.checks import Array
from .form import Form, Runs
from .separable import LassoForm
from .terms import LinearRows, Mode, Smoothing, Term, absolute_rows, polyhedral_term

# The fused lasso's prox subtracts sums of the steps' reciprocals, and so loses this factor.
_FUSED_SPREAD = 1e8


class MaxNormForm(Form):
    keeps_signs = True
    needs_matrix = False

    def __init__(self, n: int, weight: float) -> None:
        super().__init__(n)
        self.weight = weight

    def restricted(self, features: Array) -> Form:
        return MaxNormForm(len(features), self.weight)

    def confined(self) -> Array:
        return np.full(self.n, self.weight > 0)

    def build(self, mode: Mode) -> Term:
        record = kernels.Weight(weight=self.weight)
        return Term(record, kernels.max_norm_prox, kernels.max_norm_value, cost=8 * self.n)

    def smoothing(self) -> Smoothing:
        return Smoothing(Envelope.bind(kernels.max_norm_envelope, self.term().record), self.n)


class FusedForm(Form):
    needs_matrix = False
    is_restrictable = True

    def __init__(self, l1: Array, fusion: Array) -> None:
        super().__init__(len(l1))
        self._l1 = l1
        self._fusion = fusion

    def with_lasso(self, weights: Array) -> "FusedForm":
        return FusedForm(self._l1 + weights, self._fusion)

    def restricted(self, features: Array) -> Form:
        """An edge to a feature that is left out becomes an l1 weight."""
        edges = np.pad(self._fusion, 1)
        is_joined = np.diff(features) == 1
        to_previous = np.where(np.append(False, is_joined), 0.0, edges[features])
        to_next = np.where(np.append(is_joined, False), 0.0, edges[features + 1])
        fusion = np.where(is_joined, self._fusion[features[:-1]], 0.0)
        return FusedForm(self._l1[features] + to_previous + to_next, fusion)

    def confined(self) -> Array:
        return self._l1 > 0

    def runs(self, x: Array) -> Runs:
        is_cut = (x[1:] != x[:-1]) | (self._fusion == 0)
        cuts = np.pad(self._fusion[is_cut], 1)
        return Runs(np.append(0, np.cumsum(is_cut)), cuts[:-1] + cuts[1:])

    def build(self, mode: Mode) -> Term:
        if mode.condat_vu:
            return polyhedral_term(self.rows(), self.n, mode)
        return Term(
            fused.Fusion(l1=self._l1, fusion=self._fusion),
            fused.fused_prox,
            fused.fused_value,
            scratch_size=fused.scratch_size(self.n),
            cost=15 * self.n,
            most_spread=_FUSED_SPREAD,
        )

    def smoothing(self) -> Smoothing:
        term = self.term()
        return Smoothing(Envelope.bind(fused.fused_envelope, term.record), term.scratch_size)

    def rows(self) -> list[LinearRows]:
        identity = sp.eye_array(self.n, format="csr")
        differences = (
            [absolute_rows(identity[1:] - identity[:-1], self._fusion)] if self.n > 1 else []
        )
        return LassoForm(self._l1).rows() + differences


class SortedForm(Form):
    keeps_signs = True
    needs_matrix = False

    def __init__(self, rising_weights: Array) -> None:
        super().__init__(len(rising_weights))
        self._weights = rising_weights

    def restricted(self, features: Array) -> Form:
        return SortedForm(self._weights[self.n - len(features) :])

    def confined(self) -> Array:
        return np.full(self.n, self._weights[-1] > 0)

    def build(self, mode: Mode) -> Term:
        record = kernels.RankWeights(weights=self._weights)
        n = self.n
        return Term(
            record,
            kernels.sorted_l1_prox,
            kernels.sorted_l1_value,
            scratch_size=kernels.sorting_size(n),
            cost=40 * n,
            most_spread=1,
        )

    def smoothing(self) -> Smoothing:
        envelope = Envelope.bind(kernels.sorted_l1_envelope, self.term().record)
        return Smoothing(envelope, kernels.sorting_size(self.n), is_uniform=True)
