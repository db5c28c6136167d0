"""Proves that there is no optimum, by a direction along which the objective falls for ever."""

import math
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._binding.penalties.form import Form
from .._binding.problem import BoundProblem
from .._binding.sums.base import TIE, LossSums, Trend
from .._communication.communicator import Communicator
from .._communication.messages import ByColumn
from .._scaling.columns import Columns
from .._scaling.vectors import length
from .conjugate import Preconditioner, conjugate_gradients

# A penalty's slope is read this many times further out than x, where its value at x is lost.
_FAR = 1e30
# Entries of a direction below this share of its length are left over from other movements.
_NEGLIGIBLE = 1e-9
# Each projection holds more rows still. If less than the share is left, it was no such direction.
_MOST_PROJECTIONS = 10
_LEAST_LEFT = 1e-6
# Blocking rows must end up well within TIE of 0.
_PROJECTION_FALL = 1e-3 * TIE


class Blocked(NamedTuple):
    """Count, for each feature, the penalties that would not let it go this way for ever."""

    direction: Array


class Follow(NamedTuple):
    """Find the loss's trend along a direction."""

    direction: Array
    afresh: bool


class BlockingProduct(NamedTuple):
    v: Array


class FinalSlope(NamedTuple):
    """Sum the penalties' slopes far out along a direction from x."""

    x: Array
    direction: Array


def _blocked_features(form: Form, direction: Array, has_rows: bool) -> Array:
    """A loss on rows cannot outweigh an l1 term for ever, but a given linear term can."""
    blocked = np.zeros(len(direction), bool)
    for part, _ in form.parts():
        if (own := part.separable()) is not None:
            blocked |= has_rows * own.l1 + own.l2 > 0
            blocked |= np.isfinite(np.where(direction > 0, own.upper, own.lower))
    return blocked


def _final_slope(form: Form, x: Array, direction: Array) -> float:
    if not direction.any():
        return 0.0
    if (blocks := form.rows()) is not None:
        slope = 0.0
        for matrix, _, lower, upper in blocks:
            z = matrix @ direction
            moves = np.abs(z) > _NEGLIGIBLE * (abs(matrix) @ np.abs(direction))
            slope += float((np.where(z > 0, upper, lower)[moves] * z[moves]).sum())
        return slope
    if (own := form.separable()) is not None:
        return float((own.l1 * np.abs(direction)).sum())
    reach = _FAR * (1 + length(x)) / length(direction)
    here = form.value(x.copy(), math.inf)
    rise = form.value(x + reach * direction, 0.0) - here
    if not math.isfinite(rise):
        return math.inf
    return 0.0 if abs(rise) <= _NEGLIGIBLE * abs(here) else rise / reach


class Recession:
    def __init__(self, problem: BoundProblem, sums: LossSums, communicator: Communicator) -> None:
        self._problem = problem
        self._communicator = communicator
        communicator.serve(Blocked, self._blocked)
        communicator.serve(Follow, lambda request: sums.trend(*request))
        communicator.serve(
            BlockingProduct, lambda request: ByColumn(sums.blocking_product(*request))
        )
        communicator.serve(FinalSlope, self._final_slope)

    def _blocked(self, request: Blocked) -> Array:
        has_rows = self._problem.smooth.loss.has_rows
        forms = self._problem.penalties.forms
        return 1.0 * np.any([_blocked_features(form, *request, has_rows) for form in forms], axis=0)

    def _final_slope(self, request: FinalSlope) -> float:
        penalties = self._problem.penalties
        slope = 0.0
        for form, count in zip(penalties.forms, penalties.counts, strict=True):
            for part, factor in form.parts():
                for segment, start in part.segments():
                    x, direction = (vector[start : start + segment.n] for vector in request)
                    slope += count * factor * _final_slope(segment, x, direction)
        return slope

    def _product(self, v: Array) -> Array:
        return self._communicator.ask(BlockingProduct(v)).values

    def lies_near(self, direction: Array, x: Array, columns: Columns) -> bool:
        """Whether this is such a direction, once the rows that block it are held still.

        It is called at the root, with working vectors.
        """
        ask = self._communicator.ask
        smooth = self._problem.smooth
        features = slice(smooth.n_features)
        is_free = smooth.ridge[: smooth.n] == 0
        is_free[features] &= ask(Blocked(direction[features])) == 0
        direction = direction * is_free
        precondition = Preconditioner(columns, 1.0, 0.0, is_free)
        first_size = length(columns.scale * direction)
        for attempt in range(_MOST_PROJECTIONS):
            size = length(columns.scale * direction)
            if not _LEAST_LEFT * first_size < size < math.inf:
                return False
            direction = np.where(
                np.abs(columns.scale * direction) > _NEGLIGIBLE * size, direction, 0
            )
            trend: Trend = ask(Follow(direction, attempt == 0))
            if not trend.n_rising:
                # Projecting may have turned a feature towards its bound.
                blocked, penalty_slope = self._communicator.ask_all(
                    Blocked(direction[features]), FinalSlope(x[features], direction[features])
                )
                return not direction[features][blocked > 0].any() and _falls(trend, penalty_slope)
            image = self._product(direction)
            direction -= conjugate_gradients(self._product, image, precondition, _PROJECTION_FALL)
        return False


def _falls(trend: Trend, penalty_slope: float) -> bool:
    """Say whether the objective falls for ever.

    Rows that fall do so ever more slowly, so any rise of the penalties outweighs them in the end.
    """
    slope = trend.slope + penalty_slope
    return bool(slope < -_NEGLIGIBLE * trend.slope_terms or (trend.n_falling and slope <= 0))
