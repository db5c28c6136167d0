"""Large piecewise linear penalties under a diagonal quadratic, by Mehrotra's interior-point method.

Its steps cost one sparse factorisation each, which is banded for trend filters and images, and
their number hardly depends on the weight or the size.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse import csgraph

from .._base.checks import TINY, Array
from .terms import LinearRows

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
# A step goes this share of the way to the boundary. A shorter step than the second is rounding.
_TO_BOUNDARY = 0.995
_LEAST_STEP = 1e-10
# The linear conditions hold once this share of their first residual is left.
_LEAST_RESIDUAL = 1e-9
# Row 0 of a pair of vectors is for the multipliers' lower limits, and row 1 for the upper.
_SIDES = np.array([[1.0], [-1.0]])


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
    solve: Solve


class _Point(NamedTuple):
    """The variables of the method, or a direction for them."""

    y: Array
    u: Array
    """The rows' multipliers."""
    room: Array
    """The multipliers' distances from their limits."""
    force: Array
    """The multipliers of those limits."""

    def moved(self, t: float, direction: "_Point") -> "_Point":
        return _Point(*(own + t * change for own, change in zip(self, direction, strict=True)))

    @property
    def gap(self) -> float:
        return float((self.room * self.force).sum())

    def fastest_fall(self, direction: "_Point") -> float:
        """Return one over the step along a direction at which some room or force reaches 0."""
        of_room = float((-direction.room / self.room).max())
        of_force = float((-direction.force / np.maximum(self.force, TINY)).max())
        return max(of_room, of_force)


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
        self._is_limited = np.isfinite(self._limits)
        self._transpose = sp.csr_array(self._D.T)
        self._system = _System(self._D)

    def _start(self, curvature: Array, slope: Array, y: Array) -> _Point:
        """Return a point well inside the limits, at the scale of the first residuals."""
        lower, upper = self._limits
        is_limited = self._is_limited
        z = self._D @ y - self._offset
        scale = float(np.abs(z).mean() + np.abs(curvature * y + slope).mean()) or 1.0
        reach = np.minimum(0.5 * (upper - lower), np.where(is_limited.all(axis=0), np.inf, scale))
        u = np.where(is_limited[0], lower + reach, np.where(is_limited[1], upper - reach, 0.0))
        room = np.where(is_limited, reach, 1.0)
        force = is_limited * (np.maximum(-_SIDES * z, 0) + scale)
        return _Point(y, u, room, force)

    def _direction(self, point: _Point, solve: Solve, residual: Array, aim: Array) -> _Point:
        """Return Newton's direction towards room·force = aim."""
        y, _, room, force = point
        z = self._D @ y - self._offset
        dy, du = solve(residual, aim[1] / room[1] - aim[0] / room[0] - z)
        d_room = self._is_limited * _SIDES * du
        d_force = (aim - force * d_room) / room - force
        return _Point(dy, du, d_room, d_force)

    def iterates(self, curvature: Array, slope: Array, y: Array) -> Iterator[Iterate]:
        """Yield the iterates from y on, until rounding ends them."""
        point = self._start(curvature, slope, y)
        n_limits = max(int(self._is_limited.sum()), 1)
        residual_left = 1.0
        for _ in range(_MOST_STEPS):
            residual = -(curvature * point.y + slope + self._transpose @ point.u)
            compliance = (point.force / point.room).sum(axis=0)
            solve = self._system.factorised(curvature + _LEAST_CURVATURE, compliance)

            # The predictor aims at a gap of 0. How far it gets sets the corrector's aim.
            predictor = self._direction(point, solve, residual, np.zeros_like(point.room))
            t = 1 / max(point.fastest_fall(predictor), 1.0)
            gap = point.gap
            centring = (point.moved(t, predictor).gap / (gap or 1.0)) ** 3
            aim = centring * gap / n_limits - t * predictor.room * predictor.force
            corrector = self._direction(point, solve, residual, self._is_limited * aim)

            fastest = point.fastest_fall(corrector)
            t = 1 / max(fastest / _TO_BOUNDARY, 1.0)
            if not math.isfinite(fastest) or t < _LEAST_STEP:
                return
            point = point.moved(t, corrector)
            residual_left *= 1 - t
            gap = point.gap if residual_left < _LEAST_RESIDUAL else math.inf
            yield Iterate(point.y, point.u, corrector.y, gap, solve)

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
