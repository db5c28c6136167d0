"""The sums of a loss that has one margin for each row."""

import numpy as np

from ..._base.checks import Array
from ..._base.deferred import Deferred
from ..passes import NONE, Passes
from ..smooth import SmoothTerms
from .base import CLEAR, TIE, LossSums, Moments, Totals, Trend

# A row whose curvature is within this share of its cap is on the parabola, but for rounding.
_AT_CAP = 0.999


class RowSums(LossSums):
    def __init__(self, smooth: SmoothTerms, passes: Passes) -> None:
        self._smooth = smooth
        self._passes = passes
        self._first_caps = smooth.first_caps() if smooth.loss.has_domain else NONE
        self._caps = self._first_caps.copy()
        self._blocking = NONE
        keeps_curvature = not smooth.loss.is_quadratic
        self._sweep = passes.new_sweep(
            *smooth.expansion(self._caps), smooth.weight, keeps_curvature
        )
        self._gradient = np.zeros(passes.n)
        self._kept: tuple[Array, Array] | None = None

    def fresh(self) -> LossSums:
        return RowSums(self._smooth, self._passes)

    def sample_moments(self) -> Moments:
        return Moments(*self._passes.moments(self._smooth.weight))

    def expand(self, x: Array, damping: float, cap_level: float) -> tuple[Array, Totals]:
        self._sweep.damping = damping
        np.multiply(self._first_caps, cap_level, out=self._caps)
        self._gradient, facts = self._passes.sweep(self._sweep, x)
        n_capped = 0
        if self._caps.size:
            at_cap = _AT_CAP * self._caps * self._smooth.weight
            n_capped = int(np.count_nonzero(self._sweep.curvature > at_cap))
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

    def trend(self, direction: Array, afresh: bool) -> Trend:
        smooth = self._smooth
        z = self._passes.margins(direction)
        terms = self._passes.margins(np.abs(direction), np.abs)
        way = np.zeros_like(z) if smooth.loss.escape is None else smooth.loss.escape(smooth.target)
        gain = np.where(way, way * z, -np.abs(z)) * (smooth.weight > 0)
        rises = gain < -TIE * terms
        self._blocking = smooth.weight * (rises if afresh else rises | (self._blocking > 0))
        return Trend(float(rises.sum()), float((gain > CLEAR * terms).sum()))

    def blocking_product(self, v: Array) -> Array:
        return self._passes.product(self._blocking, v)

    def keep_gradients(self) -> None:
        self._kept = self._sweep.pulls.copy(), self._gradient

    def agent_gradients(self) -> tuple[Deferred, Array]:
        pulls, total = self._kept or (np.zeros_like(self._sweep.pulls), np.zeros(self._passes.n))
        return self._passes.gradients_by_agent(pulls), total
