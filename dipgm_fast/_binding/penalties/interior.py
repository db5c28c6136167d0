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

from ..._base.checks import Array
from .terms import LinearRows

Solve = Callable[[Array, Array], tuple[Array, Array]]
_MOST_STEPS = 200
# Up to this bandwidth the unreduced system is factorised, which keeps the digits that long smooth
# pieces need.
_NARROW = 24
_MOST_BANDED_ENTRIES = 2**25
_LEAST_CURVATURE = 1e-13
_LEAST_COMPLIANCE = 1e-12


def _ordered(pattern: sp.csr_array) -> tuple[Array, int]:
    """Each unknown's place in an order with a small bandwidth, and that bandwidth."""
    rows, columns = pattern.nonzero()
    places = (
        np.arange(pattern.shape[0]),
        np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)),
    )
    widths = [int(np.abs(place[rows] - place[columns]).max(initial=0)) for place in places]
    return places[int(np.argmin(widths))], min(widths)


class _System:
    """[[H, Dᵀ], [D, −C]] for diagonal H and C."""

    def __init__(self, D: sp.csr_array) -> None:
        self._D = D
        self._transpose = sp.csr_array(D.T)
        (m, n) = D.shape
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
            self._is_banded = self._width**2 <= 16 * n and n * self._width <= _MOST_BANDED_ENTRIES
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
        first, second = np.divmod(
            np.arange(len(rows)) - (np.cumsum(counts**2) - counts**2)[rows], counts[rows]
        )
        first = first + D.indptr[rows]
        second = second + D.indptr[rows]
        i = self._place[D.indices[first]]
        j = self._place[D.indices[second]]
        return rows[i >= j], (D.data[first] * D.data[second])[i >= j], (j * self._width + i)[i >= j]

    def _whole(self, curvature: Array, compliance: Array) -> Solve:
        width = self._width
        place = self._place
        n = len(curvature)
        self._band[2 * width, place] = np.concatenate((curvature, -np.maximum(compliance, 1e-30)))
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
        (factor, failed) = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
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
    """The one that led here."""
    gap: float
    """Infinite until the linear conditions hold."""
    solve: Solve


class InteriorPoint:
    """min ½ Σ curvature_j y_j² + slope·y + the rows' penalty at x = unit·y, where no curvature is
    far above 1.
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

    def iterates(self, curvature: Array, slope: Array, y: Array) -> Iterator[Iterate]:
        """From y on, until rounding ends them. Row 0 of `room` and `force` is for the lower limits,
        row 1 the upper.
        """
        D = self._D
        sides = np.array([[1.0], [-1.0]])
        is_limited = np.isfinite(self._limits)
        z = D @ y - self._offset
        scale = float(np.abs(z).mean() + np.abs(curvature * y + slope).mean()) or 1.0
        reach = np.minimum(
            0.5 * (self._limits[1] - self._limits[0]),
            np.where(is_limited.all(axis=0), np.inf, scale),
        )
        u = np.where(
            is_limited[0],
            self._limits[0] + reach,
            np.where(is_limited[1], self._limits[1] - reach, 0.0),
        )
        room = np.where(is_limited, reach, 1.0)
        force = is_limited * (np.maximum(-sides * z, 0) + scale)
        left = 1.0
        count = max(int(is_limited.sum()), 1)
        for _ in range(_MOST_STEPS):
            pull = -(curvature * y + slope + self._transpose @ u)
            z = D @ y - self._offset
            solve = self._system.factorised(
                curvature + _LEAST_CURVATURE, (force / room).sum(axis=0)
            )
            aim = np.zeros_like(room)
            gap = float((room * force).sum())
            for is_prediction in (True, False):
                dy, du = solve(pull, aim[1] / room[1] - aim[0] / room[0] - z)
                d_room = is_limited * sides * du
                d_force = (aim - force * d_room) / room - force
                fastest = max(
                    float((-d_room / room).max()),
                    float((-d_force / np.maximum(force, 1e-300)).max()),
                )
                t = 1 / max(fastest / (1.0 if is_prediction else 0.995), 1.0)
                if is_prediction:
                    centring = (
                        float(((room + t * d_room) * (force + t * d_force)).sum()) / (gap or 1.0)
                    ) ** 3
                    aim = is_limited * (centring * gap / count - t * d_room * d_force)
            if not math.isfinite(fastest) or t < 1e-10:
                return
            y = y + t * dy
            u = u + t * du
            room = room + t * d_room
            force = force + t * d_force
            left = left * (1 - t)
            yield Iterate(y, u, dy, float((room * force).sum()) if left < 1e-9 else math.inf, solve)

    def snapped(self, y: Array, reach: float) -> Array:
        """A feature that is within `reach` of the kink of a row of its own is put on it."""
        rows = np.flatnonzero(np.diff(self._D.indptr) == 1)
        features = self._D.indices[self._D.indptr[rows]]
        kinks = self._offset[rows] / self._D.data[self._D.indptr[rows]]
        is_near = np.abs(y[features] - kinks) <= reach
        y = y.copy()
        y[features[is_near]] = kinks[is_near] + 0.0
        return y
