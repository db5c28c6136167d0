"""The smooth part of this process's objective: the loss and all ridges."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipgm_kernels.smooth.summed.passes import MAGNITUDE, VALUE

from .._base.checks import Array
from .._forms.polyhedral.row_matrix import RowMatrix
from .._scaling.vectors import weighted_squares
from .._smooth.caps import NO_CAP
from .._sums.rows import RowSums
from .plan import Plan


class Expanded(NamedTuple):
    gradient: Array
    totals: Array
    """As a pass of Newton's method has them."""


class SmoothPart:
    def __init__(self, plan: Plan, n_threads: int) -> None:
        smooth = plan.survey.smooth
        self._plan = plan
        self._sums = plan.survey.sums
        self._seen = slice(smooth.n)
        self._ridge = plan.held.ridge.copy()
        self._ridge[self._seen] += smooth.n_agents * smooth.ridge[self._seen]
        self._summing = self._way_to_sum(n_threads)
        self._hessian: Array | None = None
        self._last: tuple[Array, float, Expanded] | None = None

    def _way_to_sum(self, n_threads: int) -> Callable[[], Array] | None:
        """Return the function that gives the loss's Hessian, unless the loss is among the rows."""
        survey, _, matrix, loss_rows = self._plan
        smooth = survey.smooth
        sums = self._sums
        if (quadratics := smooth.given_quadratics) is not None:
            return lambda: matrix.entries_of(quadratics.total)
        if smooth.loss.kink is not None:
            return None
        if loss_rows is not None:
            assert isinstance(sums, RowSums)
            gram = matrix.gram_of(RowMatrix(loss_rows, may_be_dense=False), n_threads)
            return lambda: gram(sums.curvature[smooth.source >= 0])
        out = np.zeros((smooth.n, smooth.n))
        service = sums.hessian(np.arange(smooth.n), 0, out)

        def summed() -> Array:
            sums.host.perform(service)
            return matrix.entries_of(out)

        return summed

    def expand(self, x: Array, damping: float) -> Expanded:
        """`damping` lends the flat parts of a loss that share of a secant's curvature."""
        own = self._sums.expand(x[self._seen], damping, NO_CAP)
        totals = own.totals.copy()
        totals[[VALUE, MAGNITUDE]] += 0.5 * weighted_squares(self._ridge, x)
        gradient = self._ridge * x
        gradient[self._seen] += own.gradient
        self._last = x, damping, Expanded(gradient, totals)
        return self._last[2]

    def recall_or_expand(self, x: Array, damping: float) -> Expanded:
        """Save the pass if the last was the same, or if the loss is among the rows."""
        if self._last is None:
            return self.expand(x, damping)
        last_x, last_damping, last = self._last
        if self._plan.survey.smooth.loss.kink is not None:
            return last._replace(gradient=self._ridge * x)
        is_same = np.array_equal(x, last_x) and damping == last_damping
        return last if is_same else self.expand(x, damping)

    def add_hessian(self, entries: Array) -> None:
        """Add that of the point that was last expanded."""
        entries[self._plan.matrix.diagonal] += self._ridge
        if self._summing is None:
            return
        if self._hessian is None or not self._plan.survey.smooth.is_quadratic:
            self._hessian = self._summing()
        entries += self._hessian
