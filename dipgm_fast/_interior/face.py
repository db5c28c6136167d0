"""A guess of the optimal face: which rows lie on their kinks, and on which side the others lie.

An interior point is near the kinks but never on them. With the guess, what is left is a smooth
problem under equalities, whose solution has exact zeros, ties and bounds. It is the optimum if no
multiplier passes a limit, and no row changes its side.
"""

import numpy as np

from .._base.checks import Array
from .held import HeldRows

# The rows on their kinks are made so many times stiffer than the barrier has them, and the others
# as much softer. What stiffness those keep holds x in place where the optimum is not unique.
_SHARPENING = 1e4
# A margin is 0 within this share of its terms.
_MARGIN_ROUNDING = 1e-12
# A row has reached its kink within this share of its terms and of a usual margin.
_REACHED = 1e-9
# A multiplier may pass a limit by this share of their distance, or of a usual multiplier.
_OVERSHOOT = 1e-13


class Face:
    def __init__(self, held: HeldRows) -> None:
        self._held = held
        self.sides = np.zeros(len(held.offset))
        """The sign of each row's margin. Where it is not 0, the multiplier is at that limit."""
        self.u = np.zeros(len(held.offset))

    def take(self, sides: Array, u: Array) -> None:
        lower, upper = self._held.limits
        self.sides = sides.copy()
        self.u = np.where(sides == 0, u, np.where(sides > 0, upper, lower))

    def sharpened(self, compliance: Array) -> Array:
        return np.where(self.sides == 0, compliance / _SHARPENING, compliance * _SHARPENING)

    def pushes(self, changes: Array) -> Array:
        """Return the multipliers, of which those that are free have made these changes."""
        return np.where(self.sides == 0, self.u + changes, self.u)

    def pinned(self) -> Array:
        """Return the value at which a row of its own holds each variable, or −∞."""
        matrix = self._held.matrix
        rows = np.flatnonzero((self.sides == 0) & (np.diff(matrix.indptr) == 1))
        entries = matrix.indptr[rows]
        values = np.full(matrix.shape[1], -np.inf)
        kinks = self._held.offset[rows] / matrix.data[entries] + 0.0
        np.maximum.at(values, matrix.indices[entries], kinks)
        return values

    def mend(self, z: Array, terms: Array, usual_margins: Array, usual_multipliers: Array) -> Array:
        """Move the rows that were guessed wrongly, and count those and the kinks not reached."""
        held = self._held
        lower, upper = held.limits
        is_free = self.sides == 0
        overshoot = _OVERSHOOT * np.minimum(upper - lower, usual_multipliers)
        sides = np.where(self.sides * z < -_MARGIN_ROUNDING * terms, 0.0, self.sides)
        sides[is_free & (self.u > upper + overshoot)] = 1
        sides[is_free & (self.u < lower - overshoot)] = -1
        is_moved = sides != self.sides
        is_missed = is_free & ~(np.abs(z) <= _REACHED * (terms + usual_margins))
        self.take(sides, self.u)
        return np.array([held.copies[is_moved].sum(), held.copies[is_missed].sum()])
