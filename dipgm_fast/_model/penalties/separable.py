"""Penalties that treat each feature by itself. Each parameter is one number or one per feature."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base import checks
from ..._forms.form import Form
from ..._forms.separable import BoxForm, ElasticForm, LassoForm
from ..._forms.sums import SumForm
from .base import Penalty


def per_feature(name: str, value: Any, n: int) -> checks.Array:
    return checks.spread(name, np.asarray(value), n, "features")


def _pinning(weights: checks.Array, build: Callable[[checks.Array], Form]) -> Form:
    """An infinite l1 weight is a constraint."""
    if np.count_nonzero(is_pinned := np.isinf(weights)):
        room = np.where(is_pinned, 0.0, np.inf)
        return SumForm(
            [build(np.where(is_pinned, 0.0, weights)), BoxForm(0.0 - room, room)], [1.0, 1.0]
        )
    return build(weights)


class L1(Penalty):
    """weight·‖x‖₁. An infinite weight holds its feature at 0.

    Args:
        weight: One number, or one for each feature.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.L1(0.1))
    """

    weight: Any

    def __init__(self, weight: Any) -> None:
        self._describe(weight=checks.weights("weight", weight, True))

    def _form(self, n: int) -> Form:
        if isinstance(self.weight, float) and self.weight < np.inf:
            return LassoForm(np.full(n, self.weight))
        return _pinning(per_feature("weight", self.weight, n), LassoForm)

    def __mul__(self, factor: float) -> Penalty:
        if not isinstance(super().__mul__(factor), Penalty):
            return NotImplemented
        return L1(np.where(np.isinf(self.weight), 1.0, factor) * self.weight)

    __rmul__ = __mul__


class ElasticNet(Penalty):
    """l1·‖x‖₁ + (l2/2)·‖x‖².

    Args:
        l1: One number, or one for each feature.
        l2: Likewise.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.ElasticNet(0.1, 0.01))
    """

    l1: Any
    l2: Any

    def __init__(self, l1: Any, l2: Any) -> None:
        self._describe(l1=checks.weights("l1", l1, True), l2=checks.weights("l2", l2))

    def _form(self, n: int) -> Form:
        return _pinning(
            per_feature("l1", self.l1, n), lambda l1: ElasticForm(l1, per_feature("l2", self.l2, n))
        )


class Box(Penalty):
    """The constraint lower ≤ x ≤ upper. A bound may be infinite, or None for no bound.

    Args:
        lower: One number, or one for each feature.
        upper: Likewise.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), dg.Box(0, None))
    """

    lower: Any
    upper: Any

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        low = checks.floats("lower", -np.inf if lower is None else lower).copy()
        high = checks.floats("upper", np.inf if upper is None else upper).copy()
        if max(low.ndim, high.ndim) > 1 or (low.ndim and high.ndim and low.shape != high.shape):
            raise ValueError(
                f"lower and upper must be numbers or equally long, not of shapes {low.shape},"
                f" {high.shape}"
            )
        if np.isnan(low).any() or np.isnan(high).any():
            raise ValueError("lower or upper contains NaN")
        if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
            raise ValueError("the box is empty: lower exceeds upper, or leaves no finite value")
        self._describe(lower=low, upper=high)

    def _form(self, n: int) -> Form:
        return BoxForm(per_feature("lower", self.lower, n), per_feature("upper", self.upper, n))
