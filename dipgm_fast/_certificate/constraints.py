"""The constraints among some penalties, and by how much a point misses them.

A miss is always judged beside the terms of its own constraint, such as |a|·|x| + |b| for a·x ≤ b.
The size of the fit plays no part, so neither small columns nor large targets can hide one.

The one exception is for bounds that were meant to be 0 and are themselves rounding, such as 2e-16
among others of size 1. They often make a problem infeasible by that much, which is forgiven.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.checks import Array
from .._forms.form import Form
from .._forms.pieces import stacked
from .._scaling.vectors import length

# With a step this short, a prox is the projection on its penalty's domain at any weight.
_NO_STEP = 1e-150
_ROUNDING_OF_BOUNDS = 1e-13


def forgiven_distance(largest_bound: float, x: Array) -> float:
    """Return the miss that is the bounds' own rounding. A bound far beyond x stands for none."""
    return _ROUNDING_OF_BOUNDS * min(largest_bound, float(np.abs(x).max()))


class Misses(NamedTuple):
    """Some constraints at a point. Each array has an entry for each of them."""

    distances: Array
    """How far the point lies outside. For a row, the sign tells on which side."""
    terms: Array

    @property
    def shares(self) -> Array:
        sizes = np.abs(self.distances)
        return np.divide(sizes, self.terms, out=np.zeros(len(sizes)), where=sizes != 0)


class Rows:
    """Linear constraints, whose rows are scaled to unit length."""

    def __init__(self, forms: Sequence[Form]) -> None:
        blocks = [block for form in forms for block in form.rows() or ()]
        matrix, offset, lower, upper = stacked(blocks, [1.0] * len(blocks))
        lengths = np.sqrt((matrix * matrix).sum(axis=1))
        lengths[lengths == 0] = 1
        self.matrix = sp.csr_array(matrix / lengths[:, None])
        self.sizes = abs(self.matrix)
        self.offset = offset / lengths
        self.has_upper = np.isinf(upper)
        self.has_lower = np.isinf(lower)

    def margins(self, x: Array) -> Array:
        return self.matrix @ x - self.offset

    def misses(self, x: Array, margins: Array) -> Misses:
        is_missed = np.where(margins > 0, self.has_upper, self.has_lower)
        return Misses(margins * is_missed, self.sizes @ np.abs(x) + np.abs(self.offset))


class Constraints:
    """Sorts the constraints into boxes, other linear ones, and those known by their projections."""

    def __init__(self, forms: Sequence[Form]) -> None:
        self.boxes: list[Form] = []
        self.linear: list[Form] = []
        self.curved: list[tuple[Form, slice]] = []
        for part in (part for form in forms for part, _ in form.parts() if part.constrains):
            if part.separable() is not None:
                self.boxes.append(part)
            elif part.rows() is not None:
                self.linear.append(part)
            else:
                own = [(segment.domain(), start) for segment, start in part.segments()]
                self.curved += [(form, slice(start, start + form.n)) for form, start in own]
        self._rows = Rows(self.linear) if self.linear else None

    @functools.cached_property
    def largest_bound(self) -> float:
        bounds = [bound for box in self.boxes for bound in box.bounds()]
        sizes = np.abs(np.hstack([*bounds, 0 if self._rows is None else self._rows.offset]))
        return float(sizes[sizes < np.inf].max(initial=0))

    def normals(self, x: Array) -> Iterator[tuple[slice, Array, float]]:
        """Yield the features, x less its projection, and the terms, for each curved one missed."""
        for form, features in self.curved:
            own = x[features].copy()
            if not form.value(own, 0.0) < np.inf:
                projection = form.prox(own, _NO_STEP).x
                is_moved = own != projection
                yield features, own - projection, length((abs(own) + abs(projection))[is_moved])

    def _misses(self, x: Array) -> Iterator[tuple[Array, Misses]]:
        """Yield features, and for each of them the miss of a constraint in which it takes part."""
        for box in self.boxes:
            inside = np.clip(x, *box.bounds())
            features = np.flatnonzero(inside != x)
            yield features, Misses((x - inside)[features], (np.abs(x) + np.abs(inside))[features])
        if (rows := self._rows) is not None:
            misses = rows.misses(x, rows.margins(x))
            counts = np.diff(rows.matrix.indptr)
            yield rows.matrix.indices, Misses(*(own.repeat(counts) for own in misses))
            # A row without entries is missed wherever x is, so any feature may stand for it.
            yield 0 * counts[counts == 0], Misses(*(own[counts == 0] for own in misses))
        for run, normal, terms in self.normals(x):
            features = run.start + np.flatnonzero(normal)
            yield features, Misses(*np.full((len(features), 2), (length(normal), terms)).T)

    def worst(self, x: Array, forgiven: float = 0.0) -> tuple[Array, float]:
        """Return each feature's worst relative miss, and the largest distance from a constraint."""
        shares = np.zeros(len(x))
        distance = 0.0
        for features, misses in self._misses(x):
            np.maximum.at(shares, features, misses.shares * (np.abs(misses.distances) > forgiven))
            distance = max(distance, np.abs(misses.distances).max(initial=0))
        return shares, distance
