"""Proves that there is no optimum, by a direction along which the objective falls for ever."""

import math

import numpy as np

from ..._base.checks import Array
from ..._binding.penalties.form import Form
from ..setting import Setting
from .columns import Columns, length
from .conjugate import Preconditioner, conjugate_gradients
from .local import BY_BLOCKING
from .smooth import SummedSmooth
from .tree import Answer, Tree

_FAR, _TIE, _MOST_PROJECTIONS = 1e30, 1e-9, 10


def _blocked_features(form: Form, d: Array, has_rows: bool) -> Array:
    """A loss on rows cannot outweigh an l1 term for ever, but a given linear term can."""
    blocked = np.zeros(len(d), bool)
    for part, _ in form.parts():
        if (own := part.separable()) is not None:
            blocked |= (has_rows * own.l1 + own.l2 > 0) | np.isfinite(
                np.where(d > 0, own.upper, own.lower)
            )
    return blocked


def _final_slope(part: Form, x: Array, d: Array) -> float:
    """The penalty's slope far out along d."""
    if (blocks := part.rows()) is not None:
        slope = 0.0
        for matrix, _, lower, upper in blocks:
            z = matrix @ d
            moves = np.abs(z) > _TIE * (abs(matrix) @ np.abs(d))
            slope += float((np.where(z > 0, upper, lower)[moves] * z[moves]).sum())
        return slope
    if (own := part.separable()) is not None:
        return float((own.l1 * np.abs(d)).sum())
    reach, here = _FAR / (length(d) or 1.0), part.value(x, math.inf)
    rise = part.value(x + reach * d, 0.0) - here
    return (
        0.0 if abs(rise) <= _TIE * abs(here) else rise / reach if math.isfinite(rise) else math.inf
    )


class Escape:
    def __init__(self, setting: Setting, tree: Tree, smooth: SummedSmooth) -> None:
        self._setting, self._smooth, self._n = setting, smooth, setting.smooth.n_features
        self._blocked, self._slope = tree.service(self._own_blocked), tree.service(self._own_slope)

    def _own_blocked(self, d: Array) -> Answer:
        return Answer(
            1.0
            * np.any(
                [
                    _blocked_features(form, d, self._setting.smooth.loss.has_rows)
                    for form in self._setting.penalties.forms
                ],
                axis=0,
            )
        )

    def _own_slope(self, question: Array) -> Answer:
        penalties, (x, d) = self._setting.penalties, np.split(question, 2)
        holders = zip(penalties.forms, penalties.counts, strict=True)
        slopes = [
            count * factor * _final_slope(part, x, d)
            for form, count in holders
            for part, factor in form.parts()
        ]
        return Answer(np.array([sum(slopes)]))

    def lies_near(self, d: Array, x: Array, columns: Columns) -> bool:
        """Whether d is such a direction, once the rows that block it are held still. Both vectors
        are working ones.
        """
        n, is_free = self._n, np.ones(len(d), bool)
        is_free[:n] = (self._setting.smooth.ridge[:n] == 0) & (self._blocked(d[:n]).numbers == 0)
        units = np.where(columns.size > 0, columns.size, 1.0)
        d, precondition = d * is_free, Preconditioner(columns, 1.0, 0.0, is_free)
        first = length(units * d)
        for attempt in range(_MOST_PROJECTIONS):
            if not 1e-6 * first < (size := length(units * d)) < math.inf:
                return False
            d = np.where(np.abs(units * d) > _TIE * size, d, 0.0)
            n_rising, n_falling, slope, terms = self._smooth.block(d, afresh=attempt == 0)
            if not n_rising:
                # Projecting may have turned a feature towards its bound.
                slope += self._slope(np.concatenate((x[:n], d[:n]))).numbers[0]
                is_free[:n] &= self._blocked(d[:n]).numbers == 0
                return not d[~is_free].any() and bool(
                    slope < -_TIE * terms or (n_falling and slope <= 0)
                )
            d = d - conjugate_gradients(
                self._blocking_product, self._blocking_product(d), precondition, 1e-13
            )
        return False

    def _blocking_product(self, v: Array) -> Array:
        return self._smooth.product(v, BY_BLOCKING)[0]
