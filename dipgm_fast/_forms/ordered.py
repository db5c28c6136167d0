"""Penalties whose exact prox rests on an order."""

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.prox import ordered as kernels
from dipgm_kernels.prox.envelopes import Envelope

from .._base.checks import Array
from .form import Form
from .separable import LassoForm
from .terms import LinearRows, Mode, Smoothing, Term, absolute_rows, polyhedral_term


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
    def __init__(self, l1: float | Array, fusion: Array) -> None:
        super().__init__(len(fusion) + 1)
        self._l1 = l1
        self._fusion = fusion

    def confined(self) -> Array:
        return np.full(self.n, self._l1) > 0

    def build(self, mode: Mode) -> Term:
        # Thresholding commutes with total variation only when every feature has the same threshold.
        if not isinstance(self._l1, float) or not mode.uniform or mode.condat_vu:
            return polyhedral_term(self.rows(), self.n, mode)
        record = kernels.Fusion(l1=self._l1, fusion=self._fusion)
        return Term(
            record,
            kernels.fused_prox,
            kernels.fused_value,
            scratch_size=7 * self.n,
            cost=15 * self.n,
        )

    def rows(self) -> list[LinearRows]:
        identity = sp.eye_array(self.n, format="csr")
        differences = (
            [absolute_rows(identity[1:] - identity[:-1], self._fusion)] if self.n > 1 else []
        )
        return LassoForm(np.full(self.n, self._l1)).rows() + differences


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
            scratch_size=3 * n,
            cost=40 * n,
            most_spread=1,
        )

    def smoothing(self) -> Smoothing:
        envelope = Envelope.bind(kernels.sorted_l1_envelope, self.term().record)
        return Smoothing(envelope, 3 * self.n, is_uniform=True)
