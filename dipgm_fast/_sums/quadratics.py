"""The sums of given quadratics ½ xᵀH_i x + q_i·x, which have no rows."""

from collections.abc import Callable

import numpy as np
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth.summed.passes import CURVATURE, MAGNITUDE, MARGINS, SLOPES, VALUE

from .._base.checks import Array
from .._machine.host import Host
from .._rows.quadratics import times
from .._smooth.terms import SmoothTerms
from .base import LossSums, Moments, new_evaluation


class QuadraticSums(LossSums):
    """The totals are those of ½‖Ax‖² with AᵀA = H, besides the linear term."""

    def __init__(self, smooth: SmoothTerms, host: Host) -> None:
        assert smooth.given_quadratics is not None
        self._given = smooth.given_quadratics
        linear = self._given.linear
        n = smooth.n
        self._smooth = smooth
        self._matrix = self._given.total
        self._linear = linear[:, :n].sum(axis=0)
        self._linear_terms = np.abs(linear[:, :n]).sum(axis=0)
        self.host = host
        x = np.zeros(n)
        self.own = new_evaluation(x, x)
        self.expansion = host.service(self._expand)

    def moments(self) -> Moments:
        return Moments(np.zeros(self._smooth.n), np.maximum(self._matrix.diagonal(), 0))

    def _expand(self) -> None:
        x = self.own.x
        sizes = np.abs(x)
        image = self.product(x)
        bend = float((x * image).sum())
        bend_terms = self._given.bend_terms(x)
        self.own.gradient[:] = image + self._linear
        totals = self.own.totals
        totals[VALUE] = 0.5 * bend + (x * self._linear).sum()
        totals[MAGNITUDE] = 0.5 * bend_terms + (sizes * self._linear_terms).sum()
        totals[SLOPES] = totals[MARGINS] = max(bend, 0.0)
        totals[CURVATURE] = self._smooth.n_agents

    def _write_hessian(self, columns: Array, out: Array) -> None:
        block = self._matrix[np.ix_(columns, columns)]
        out[:] = block if isinstance(block, np.ndarray) else block.toarray()

    def hessian(self, columns: Array, n_known: int, out: Array) -> Service:
        return self.host.service(self._write_hessian, columns, out)

    def product(self, v: Array) -> Array:
        return times(self._matrix, v)

    def gradients_by_agent(self) -> Callable[[Array], Array]:
        given = self._given
        agents = range(self._smooth.n_agents)
        linear = given.linear[:, : given.n]
        return lambda x: np.array([times(given.matrix(agent), x) for agent in agents]) + linear
