"""Large piecewise linear penalties under a diagonal quadratic, by Mehrotra's interior-point method.

Its steps cost one sparse factorisation each, which is banded for trend filters and images, and
their number hardly depends on the weight or the size. `barrier.py` has the method's algebra. One
process holds all the rows here, so it need not eliminate their multipliers, as `_interior/` must.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyval
from scipy.linalg import lapack
from scipy.sparse import csgraph

from ..._base.checks import Array
from ..terms import LinearRows
from .barrier import Barrier, centred_gap, longest_step

Solve = Callable[[Array, Array], tuple[Array, Array]]
# The method usually ends within 30 steps.
_MOST_STEPS = 200
# Up to this bandwidth the unreduced system is factorised, which keeps the digits that long smooth
# pieces need.
_NARROW = 24
# A wider band is factorised as such while its width is within four times √n, as for an image, and
# it has at most so many entries.
_MOST_SQUARED_WIDTH = 16
_MOST_BANDED_ENTRIES = 2**25
# These keep the matrices regular: the first two the reduced one, and the last the unreduced one.
_LEAST_CURVATURE = 1e-13
_LEAST_COMPLIANCE = 1e-12
_LEAST_PIVOT = 1e-30
# A shorter step is rounding.
_LEAST_STEP = 1e-10
# The linear conditions hold once this share of their first residual is left.
_LEAST_RESIDUAL = 1e-9


def _ordered(pattern: sp.csr_array) -> tuple[Array, int]:
    """Return each unknown's place in an order with a small bandwidth, and that bandwidth."""
    rows, columns = pattern.nonzero()
    places = (
        np.arange(pattern.shape[0]),
        np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)),
    )
    widths = [int(np.abs(place[rows] - place[columns]).max(initial=0)) for place in places]
    return places[int(np.argmin(widths))], min(widths)


class _System:
    """Factorises [[H, Dᵀ], [D, −C]], where the curvatures H and the compliances C are diagonal."""

    def __init__(self, D: sp.csr_array) -> None:
        self._D = D
        self._transpose = sp.csr_array(D.T)
        m, n = D.shape
        both = sp.block_array([[None, D.T], [D, None]], format="csr")
        self._place, self._width = _ordered(both)
        self._is_narrow = self._width <= _NARROW
        if self._is_narrow:
            entries = both.tocoo()
            self._band = np.zeros((3 * self._width + 1, n + m), order="F")
            rows = self._place[entries.row]
            columns = self._place[entries.col]
            self._band[2 * self._width + rows - columns, columns] = entries.data
        else:
            self._place, self._width = _ordered(sp.csr_array(abs(self._transpose) @ abs(D)))
            self._is_banded = (
                self._width**2 <= _MOST_SQUARED_WIDTH * n
                and n * self._width <= _MOST_BANDED_ENTRIES
            )
            self._is_banded &= (
                np.square(np.diff(D.indptr), dtype=float).sum() <= _MOST_BANDED_ENTRIES
            )

    @functools.cached_property
    def _products(self) -> tuple[Array, Array, Array]:
        """For each pair of entries in a row of D: the row, their product, and its place in the
        band's storage.
        """
        D = self._D
        counts = np.diff(self._D.indptr)
        rows = np.repeat(np.arange(len(counts)), counts**2)
        pair_in_row = np.arange(len(rows)) - (np.cumsum(counts**2) - counts**2)[rows]
        first, second = np.divmod(pair_in_row, counts[rows])
        first = first + D.indptr[rows]
        second = second + D.indptr[rows]
        i = self._place[D.indices[first]]
        j = self._place[D.indices[second]]
        is_lower = i >= j
        products = D.data[first] * D.data[second]
        return rows[is_lower], products[is_lower], (j * self._width + i)[is_lower]

    def _whole(self, curvature: Array, compliance: Array) -> Solve:
        width = self._width
        place = self._place
        n = len(curvature)
        self._band[2 * width, place] = np.concatenate(
            (curvature, -np.maximum(compliance, _LEAST_PIVOT))
        )
        factor, pivots, _ = lapack.dgbtrf(self._band, width, width)

        def solve(first: Array, second: Array) -> tuple[Array, Array]:
            side = np.empty(len(place))
            side[place] = np.concatenate((first, second))
            both = lapack.dgbtrs(factor, width, width, side, pivots)[0][place]
            return both[:n], both[n:]

        return solve

    def _reduced_solver(self, curvature: Array, stiffness: Array) -> Callable[[Array], Array]:
        n = len(curvature)
        place = self._place
        if not self._is_banded:
            from scipy.sparse.linalg import splu

            matrix = sp.csc_matrix(
                self._transpose @ (self._D * stiffness[:, None]) + sp.diags_array(curvature)
            )
            return splu(
                matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            ).solve
        rows, products, places = self._products
        band = (
            np.bincount(places, products * stiffness[rows], n * (self._width + 1)).reshape(n, -1).T
        )
        band[0, place] += curvature
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        order = np.argsort(place)
        return lambda side: (
            np.full(n, np.nan) if failed else lapack.dpbtrs(factor, side[order], lower=1)[0][place]
        )

    def factorised(self, curvature: Array, compliance: Array) -> Solve:
        if self._is_narrow:
            return self._whole(curvature, compliance)
        stiffness = 1 / (compliance + _LEAST_COMPLIANCE)
        reduced = self._reduced_solver(curvature, stiffness)

        def solve(first: Array, second: Array) -> tuple[Array, Array]:
            step = reduced(first + self._transpose @ (stiffness * second))
            return step, stiffness * (self._D @ step - second)

        return solve


class Iterate(NamedTuple):
    y: Array
    multipliers: Array
    step: Array
    """The step in y that led here."""
    gap: float
    """Infinite until the linear conditions hold."""


class InteriorPoint:
    """Minimises ½ Σ curvature_j y_j² + slope·y + the rows' penalty at x = unit·y.

    No curvature may be far above 1.
    """

    def __init__(self, blocks: list[LinearRows], unit: Array) -> None:
        D = sp.csr_array(sp.vstack([block.matrix for block in blocks], format="csr") * unit)
        offset, lower, upper = (
            np.concatenate(column) for column in list(zip(*blocks, strict=True))[1:]
        )
        lengths = np.sqrt((D * D).sum(axis=1))
        self.kept = kept = np.flatnonzero((lengths > 0) & (lower < upper))
        self.lengths = lengths[kept]
        self._offset = offset[kept] / lengths[kept]
        self._D = sp.csr_array(D[kept] / self.lengths[:, None])
        self._limits = np.array([lower[kept], upper[kept]]) * self.lengths
        self._transpose = sp.csr_array(self._D.T)
        self._system = _System(self._D)

    def _start(self, gradient: Array, y: Array) -> Barrier:
        """Return multipliers well inside their limits, at the scale of the first residuals."""
        z = self._D @ y - self._offset
        scale = float(np.abs(z).mean() + np.abs(gradient).mean()) or 1.0
        barrier = Barrier(self._limits, np.ones(len(z)))
        room = np.where(barrier.is_two_sided, 0.5 * np.ptp(self._limits, axis=0), scale)
        barrier.begin(z, room, scale * room)
        return barrier

    def iterates(self, curvature: Array, slope: Array, y: Array) -> Iterator[Iterate]:
        """Yield the iterates from y on, until rounding ends them."""
        barrier = self._start(curvature * y + slope, y)
        n_limits = barrier.shares.sum() or 1.0
        residual_left = 1.0
        for _ in range(_MOST_STEPS):
            residual = -(curvature * y + slope + self._transpose @ barrier.point.u)
            z = self._D @ y - self._offset
            solve = self._system.factorised(curvature + _LEAST_CURVATURE, barrier.compliance())

            # The predictor aims at a gap of 0. How far it gets sets the corrector's aim.
            predictor = barrier.predict(solve(residual, -z)[1])
            reach = 1 / max(predictor.fastest_fall, 1.0)
            product = centred_gap(predictor.gap, reach) / n_limits
            centring, curving = barrier.pulls()
            step, du = solve(residual, -(z + product * centring + reach * curving))
            corrector = barrier.correct(du, product, reach)

            t = longest_step(corrector.fastest_fall)
            if not t >= _LEAST_STEP:
                return
            residual_left *= 1 - t
            gap = max(float(polyval(t, corrector.gap)), 0.0)
            barrier.move(t)
            y = y + t * step
            is_near = residual_left < _LEAST_RESIDUAL
            yield Iterate(y, barrier.point.u.copy(), step, gap if is_near else math.inf)

    def snapped(self, y: Array, reach: float) -> Array:
        """Return y with each feature put on the kink of a row of its own, if that is within
        `reach`.
        """
        rows = np.flatnonzero(np.diff(self._D.indptr) == 1)
        features = self._D.indices[self._D.indptr[rows]]
        kinks = self._offset[rows] / self._D.data[self._D.indptr[rows]]
        is_near = np.abs(y[features] - kinks) <= reach
        y = y.copy()
        y[features[is_near]] = kinks[is_near] + 0.0
        return y
