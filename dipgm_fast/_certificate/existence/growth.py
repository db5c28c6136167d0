"""What this process's penalties do far out along a direction.

A loss on rows falls ever more slowly, so any rise of a penalty outweighs it in the end. A given
linear term does not, and only constraints and squares are sure to stop it.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._base.checks import Array
from ..._forms.assignment import Assignment
from ..._forms.form import Form
from ..._forms.pieces import pieces_of
from ..._scaling.vectors import length
from .blocking import TIE, Trend, count

# A penalty's slope is read this many times further out than x, where its value at x is lost.
_FAR = 1e30
# A rise below this share of its terms is rounding.
_NO_RISE = 10 * TIE


class Stops(NamedTuple):
    """For each feature, how many penalties stop it from going up for ever, and from going down."""

    up: Array
    down: Array


def _stops_of(part: Form, has_rows: bool) -> tuple[Array, Array]:
    is_confined = np.zeros(part.n, bool)
    if has_rows:
        is_confined |= part.confined()
    elif (separable := part.separable()) is not None:
        is_confined |= separable.l2 > 0
    elif part.constrains:
        for segment, start in part.segments():
            is_confined[start : start + segment.n] = segment.domain().confined()
    lower, upper = part.bounds()
    return is_confined | np.isfinite(upper), is_confined | np.isfinite(lower)


def _final_slope(form: Form, x: Array, direction: Array) -> float:
    if not direction.any():
        return 0.0
    if (blocks := form.rows()) is not None:
        slope = 0.0
        for matrix, _, lower, upper in blocks:
            z = matrix @ direction
            moves = np.abs(z) > _NO_RISE * (abs(matrix) @ np.abs(direction))
            slope += float((np.where(z > 0, upper, lower)[moves] * z[moves]).sum())
        return slope
    if (own := form.separable()) is not None:
        return float((own.l1 * np.abs(direction)).sum())
    reach = _FAR * (1 + length(x)) / length(direction)
    here = form.value(x.copy(), math.inf)
    rise = form.value(x + reach * direction, 0.0) - here
    if not math.isfinite(rise):
        return math.inf
    return 0.0 if abs(rise) <= _NO_RISE * abs(here) else rise / reach


class PenaltyGrowth:
    """The penalties' linear rows are held like the loss's gains. Vectors cover the features."""

    def __init__(self, penalties: Assignment, has_rows: bool) -> None:
        self._penalties = penalties
        self._has_rows = has_rows
        self._matrix = sp.csr_array((0, penalties.n_features))
        self._stops_up = self._stops_down = np.zeros(0, bool)
        if (rows := pieces_of(penalties.forms, penalties.counts).rows) is not None:
            self._matrix = rows.matrix
            self._stops_up = rows.upper > 0 if has_rows else np.isinf(rows.upper)
            self._stops_down = rows.lower < 0 if has_rows else np.isinf(rows.lower)

    def stops(self) -> Stops:
        parts = (part for form in self._penalties.forms for part, _ in form.parts())
        up, down = np.array([_stops_of(part, self._has_rows) for part in parts], float).sum(axis=0)
        return Stops(up, down)

    def normalise(self, typical: Array) -> Array:
        """Scale the rows to unit length in typical units. Returns the columns' squares."""
        squares = self._matrix * self._matrix
        lengths = squares @ typical**-2.0
        self._scaling = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        return self._scaling @ squares

    def hold(self) -> None:
        self._is_held = self._stops_up & self._stops_down

    def trend(self, direction: Array) -> Trend:
        z = self._matrix @ direction
        rises = np.where(z > 0, self._stops_up, self._stops_down)
        rises &= np.abs(z) > TIE * (abs(self._matrix) @ np.abs(direction))
        n_newly_held = count(rises & ~self._is_held)
        self._is_held |= rises
        return Trend(count(rises), n_newly_held)

    def product(self, v: Array) -> Array:
        return (self._is_held * self._scaling * (self._matrix @ v)) @ self._matrix

    def final_slope(self, x: Array, direction: Array) -> float:
        """Return the slope of all the penalties far out along a direction from x."""
        slope = 0.0
        for form, n_holders in zip(self._penalties.forms, self._penalties.counts, strict=True):
            for part, factor in form.parts():
                for segment, start in part.segments():
                    own = slice(start, start + segment.n)
                    slope += n_holders * factor * _final_slope(segment, x[own], direction[own])
        return slope
