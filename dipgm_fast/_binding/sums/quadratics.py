"""The sums of given quadratics ½ xᵀH_i x + q_i·x, which have no rows."""

import numpy as np

from ..._base.checks import Array
from ..._base.deferred import Deferred
from .. import grams
from ..smooth import SmoothTerms
from .base import LossSums, Moments, Totals


class QuadraticSums(LossSums):
    """The totals are those of ½‖Ax‖² with AᵀA = H, besides the linear term."""

    def __init__(self, smooth: SmoothTerms) -> None:
        assert smooth.given_quadratics is not None
        packed, linear = smooth.given_quadratics
        n = smooth.n
        self._smooth = smooth
        total = packed.reshape(smooth.n_agents, -1).sum(axis=0)
        self._matrix = grams.unpack(total, smooth.width)[:n, :n].copy()
        self._linear = linear[:, :n].sum(axis=0)
        self._linear_terms = np.abs(linear[:, :n]).sum(axis=0)
        self._x = self._kept_x = np.zeros(n)

    def moments(self) -> Moments:
        return Moments(np.zeros(self._smooth.n), np.maximum(self._matrix.diagonal(), 0))

    def expand(self, x: Array, damping: float, cap_level: float) -> tuple[Array, Totals]:
        self._x = x.copy()
        image = self.product(x)
        bend = float((x * image).sum())
        totals = Totals(
            value=0.5 * bend + float((x * self._linear).sum()),
            magnitude=0.5 * self._bend_terms(x) + float((np.abs(x) * self._linear_terms).sum()),
            squared_slopes=max(bend, 0.0),
            curvature=self._smooth.n_agents,
            squared_margins=max(bend, 0.0),
            n_drifted=0,
            n_capped=0,
        )
        return image + self._linear, totals

    def _bend_terms(self, v: Array) -> float:
        return float(np.einsum("i,ij,j", np.abs(v), np.abs(self._matrix), np.abs(v)))

    def hessian(self, columns: Array, n_known: int = 0) -> Array:
        return self._matrix[np.ix_(columns, columns)]

    def product(self, v: Array) -> Array:
        return np.einsum("ij,j", self._matrix, v)

    def keep_gradients(self) -> None:
        self._kept_x = self._x

    def agent_gradients(self) -> tuple[Deferred, Array]:
        shards = map(self._smooth.shard, range(self._smooth.n_agents))
        gradients = np.array([np.einsum("ij,j", H, self._kept_x) + q for H, q, _ in shards])
        return gradients, gradients.sum(axis=0)
