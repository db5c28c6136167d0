"""Penalties whose exact prox rests on an order."""

from typing import Any

import numpy as np

from ..._base import checks
from ..._forms.form import Form
from ..._forms.ordered import FusedForm, MaxNormForm, SortedForm
from .base import Penalty
from .separable import per_feature


class LInf(Penalty):
    """weight·max_j |x_j|.

    Args:
        weight: At least 0.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.LInf(0.1))
    """

    weight: float

    def __init__(self, weight: float) -> None:
        self._describe(weight=checks.real("weight", weight))

    def _form(self, n: int) -> Form:
        return MaxNormForm(n, self.weight)


class FusedLasso(Penalty):
    """l1·‖x‖₁ + fusion·Σ_j |x_{j+1} − x_j|. l1 may be one weight per feature, and fusion one per
    neighbouring pair.

    Args:
        l1: Favours zeros.
        fusion: Favours runs of equal coefficients.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.FusedLasso(0.01, 0.1))
    """

    l1: Any
    fusion: Any

    def __init__(self, l1: Any, fusion: Any) -> None:
        self._describe(l1=checks.weights("l1", l1), fusion=checks.weights("fusion", fusion))

    def _form(self, n: int) -> Form:
        fusion = checks.spread(
            "fusion", np.asarray(self.fusion), n - 1, "pairs of neighbouring features"
        )
        return FusedForm(per_feature("l1", self.l1, n), fusion)


class OSCAR(Penalty):
    """l1·‖x‖₁ + pairwise·Σ_{j<k} max(|x_j|, |x_k|).

    Args:
        l1: Favours zeros.
        pairwise: Favours coefficients of equal size.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.OSCAR(0.1, 0.01))
    """

    l1: float
    pairwise: float

    def __init__(self, l1: float, pairwise: float) -> None:
        self._describe(l1=checks.real("l1", l1), pairwise=checks.real("pairwise", pairwise))

    def _form(self, n: int) -> Form:
        return SortedForm(self.l1 + self.pairwise * np.arange(n, dtype=np.float64))
