"""The optimality conditions at a point, from the problem's own rows and penalties.

1. x meets every constraint.
2. Each multiplier is a subgradient of its penalty at x.
3. The gradients and those subgradients cancel in each column.
4. They cancel along x itself too. A force that is slight in every column may yet do much work on
   the way back from a far start.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._communication.communicator import Communicator
from ..._scaling.columns import Columns
from ..._scaling.survey import Survey
from ..._scaling.vectors import inner, ratio
from ..endings import SHARP
from .fitted_rows import FittedRows
from .penalties import Penalties, PenaltiesAtPoint
from .scales import ROUNDING, LossScales, loss_scales
from .slopes import LossAtPoint, RowSlopes, Slopes


class Point(NamedTuple):
    """Sum the loss at this working point."""

    x: Array


class Figures(NamedTuple):
    """By how much each condition fails, relative to its own terms."""

    stationarity: float = math.inf
    subgradient: float = math.inf
    infeasibility: float = math.inf
    objective_excess: float = math.inf


class Measured(NamedTuple):
    """What the root finds at a point."""

    figures: Figures
    objective: float
    scales: LossScales
    residual: Array
    """The sum of all forces, in centred columns."""
    penalties: PenaltiesAtPoint
    has_both_signs: bool
    """Whether the slopes that make up each intercept's gradient are sure to have both signs."""


class Evaluated(NamedTuple):
    loss: LossAtPoint
    penalties: PenaltiesAtPoint


class OptimalityConditions:
    """`measure` is for the root, within `lead`."""

    def __init__(
        self, survey: Survey, slopes: Slopes, penalties: Penalties, communicator: Communicator
    ) -> None:
        smooth = survey.smooth
        self._survey = survey
        self._slopes = slopes
        self._penalties = penalties
        self._communicator = communicator
        self._fitted_rows = None
        # Under the multinomial loss, no slope is small beside its curvature.
        if isinstance(slopes, RowSlopes) and smooth.has_own_columns:
            self._fitted_rows = FittedRows(slopes, communicator)
        communicator.serve(Point, self._evaluate)

    def _evaluate(self, request: Point) -> Evaluated:
        (loss,) = self._slopes.at(request.x[None])
        return Evaluated(loss, self._penalties.at(request.x))

    def measure(self, true_x: Array, allowed: float) -> Measured:
        """Measure x. If stationarity is not within `allowed`, try the fitted rows' best slopes."""
        x = self._survey.coordinates.working(true_x)
        loss, penalties = self._communicator.ask(Point(x))
        penalties = self._penalties.forgive_rounding(penalties, x)
        measured = self._judge(true_x, x, loss, penalties)
        if self._fitted_rows is None or not allowed < measured.figures.stationarity < math.inf:
            return measured

        released = self._fitted_rows.release(measured.scales, x)
        if not released.ranges:
            return measured
        # Where the fitted rows can exert a great force, x is known to be nearly where it should be.
        capacity = np.sqrt(released.ranges * released.squares.values)
        without = self._judge(true_x, x, released.loss, penalties, capacity)
        unmet = np.where(_shares(without.residual, without.scales) > allowed, without.residual, 0.0)
        better = self._judge(true_x, x, self._fitted_rows.balance(unmet, released), penalties)
        return min(measured, better, key=lambda one: max(one.figures))

    def _judge(
        self,
        true_x: Array,
        x: Array,
        loss: LossAtPoint,
        penalties: PenaltiesAtPoint,
        stiffness: Array | None = None,
    ) -> Measured:
        columns = self._survey.columns
        residual, scales = loss_scales(loss, columns, true_x)
        ridge_work = self._add_ridge(x, residual, scales.forces)
        balance = self._penalties.balance(residual, scales, stiffness, penalties, columns)
        of_sites = ratio(loss.site_imbalance.value, scales.slopes)
        work = scales.work + ridge_work + balance.work_terms + ROUNDING / SHARP * abs(loss.value)
        figures = Figures(
            stationarity=float(np.maximum(_shares(residual, scales).max(), of_sites)),
            subgradient=balance.move,
            infeasibility=penalties.missed.share.value,
            objective_excess=ratio(balance.excess, work),
        )
        objective = loss.value + 0.5 * ridge_work + penalties.value
        if not math.isfinite(objective + sum(figures) + float(scales.forces.max())):
            figures = Figures()
        return Measured(
            figures, objective, scales, residual, penalties, _has_both_signs(loss, columns)
        )

    def _add_ridge(self, x: Array, residual: Array, terms: Array) -> float:
        """Add its force and that force's size. Returns its product with x.

        Against the ridge, a force moves x by no more than their ratio. So the size is taken at a
        typical entry of x too, and a tiny entry need not have all its own digits.
        """
        smooth = self._survey.smooth
        if not smooth.l2:
            return 0.0
        ridge = self._communicator.graph.n_agents * smooth.ridge[: smooth.n]
        force = ridge * x
        work = inner(force, x)
        residual += force
        terms += np.abs(force) + np.sqrt(ridge * (work / smooth.n))
        return work


def _shares(residual: Array, scales: LossScales) -> Array:
    """Return the size of each entry beside its terms, where 0/0 is 0."""
    shares = np.abs(residual)
    return np.divide(shares, scales.forces, out=shares, where=shares != 0)


def _has_both_signs(loss: LossAtPoint, columns: Columns) -> bool:
    """Slopes that all have one sign have a sum whose square is at least the sum of theirs."""
    sums = loss.gradient.values[columns.coordinates.intercepts]
    return not len(sums) or bool((2 * np.square(sums) < loss.squared_slopes).all())
