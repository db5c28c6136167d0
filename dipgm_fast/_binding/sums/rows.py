"""The sums of a loss that has one margin for each row."""

import numpy as np

from ..._base.checks import Array
from ..._base.deferred import Deferred
from ..._machine.storage import blocks
from ..passes import Passes
from ..smooth import SmoothTerms
from .base import LossSums, Moments, Totals

# A row whose curvature is within this share of its cap is on the parabola, but for rounding.
_AT_CAP = 0.999


def count_capped(curvature: Array, caps: Array, weight: Array) -> int:
    """Count the rows whose weighted curvature is at its cap, if there are caps."""
    return sum(
        int(np.count_nonzero(curvature[block] > _AT_CAP * caps[block] * weight[block]))
        for block in blocks(len(caps))
    )


class RowSums(LossSums):
    def __init__(self, smooth: SmoothTerms, passes: Passes) -> None:
        self._smooth = smooth
        self._passes = passes
        self._first_caps = smooth.newton_caps()
        self._caps = smooth.storage.copy(self._first_caps)
        keeps_curvature = not smooth.loss.is_quadratic
        self._sweep = passes.new_sweep(
            *smooth.expansion(self._caps), smooth.weight, keeps_curvature
        )
        self._gradient = np.zeros(passes.n)
        self._kept: tuple[Array, Array] | None = None

    def expand(self, x: Array, damping: float, cap_level: float) -> tuple[Array, Totals]:
        self._sweep.damping = damping
        np.multiply(self._first_caps, cap_level, out=self._caps)
        self._gradient, facts = self._passes.sweep(self._sweep, x)
        n_capped = count_capped(self._sweep.curvature, self._caps, self._smooth.weight)
        return self._gradient, Totals._make([*facts.tolist(), n_capped])

    @property
    def _curvature(self) -> Array:
        return self._smooth.weight if self._smooth.loss.is_quadratic else self._sweep.curvature

    def hessian(self, columns: Array, n_known: int = 0) -> Array:
        self._sweep.held[:] = self._sweep.curvature
        return self._passes.hessian(self._curvature, columns, n_known)

    def moments(self) -> Moments:
        self._sweep.held[:] = self._sweep.curvature
        return Moments(*self._passes.moments(self._curvature))

    def product(self, v: Array) -> Array:
        return self._passes.product(self._curvature, v)

    def keep_gradients(self) -> None:
        self._kept = self._smooth.storage.copy(self._sweep.pulls), self._gradient

    def agent_gradients(self) -> tuple[Deferred, Array]:
        pulls, total = self._kept or (np.zeros_like(self._sweep.pulls), np.zeros(self._passes.n))
        return self._passes.gradients_by_agent(pulls), total
