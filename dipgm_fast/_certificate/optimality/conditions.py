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
from dipgm_kernels.certificate import judging
from dipgm_kernels.certificate.scales import SQUARED_MARGINS, LossSums, Scales
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth.summed.passes import N_TOTALS

from ..._base.checks import Array
from ..._communication.communicator import Communicator
from ..._forms.form import Separable
from ..._scaling.coordinates import working_point
from ..._scaling.survey import Survey
from .fitted_rows import FittedRows
from .penalties import Penalties, PenaltiesAtPoint
from .slopes import LossAtPoints, RowSlopes, Slopes, term_sums

_NO_RIDGE = np.zeros(0)
_NO_TERM = np.zeros((3, 0))


class Point(NamedTuple):
    """Sum the loss and the penalties at this working point."""

    x: Array


class Points(NamedTuple):
    """Sum the loss alone at several, which are given one after the other."""

    entries: Array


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
    scales: Scales
    penalties: PenaltiesAtPoint
    has_both_signs: bool
    """Whether the slopes that make up each intercept's gradient are sure to have both signs."""


class Evaluated(NamedTuple):
    loss: LossAtPoints
    penalties: PenaltiesAtPoint


class OptimalityConditions:
    """`measure` and `screen` are for the root, within `lead`."""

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
        communicator.serve({Point: self._evaluate, Points: self._evaluate_loss})

    def _evaluate(self, request: Point) -> Evaluated:
        return Evaluated(self._slopes.at(request.x[None]), self._penalties.at(request.x))

    def _evaluate_loss(self, request: Points) -> LossAtPoints:
        return self._slopes.at(request.entries.reshape(-1, self._survey.smooth.n))

    def measure(self, true_x: Array, allowed: float) -> Measured:
        """Measure x. If stationarity is not within `allowed`, try the fitted rows' best slopes."""
        x = working_point(self._survey.coordinates, true_x)
        loss, penalties = self._communicator.ask(Point(x))
        if penalties.missed.share.value:
            penalties = self._penalties.forgive_rounding(penalties, x)
        measured = self._measured(true_x, loss, penalties)
        if self._fitted_rows is None or not allowed < measured.figures.stationarity < math.inf:
            return measured
        released = self._fitted_rows.release(measured.scales, x)
        if not released.ranges:
            return measured
        # Where the fitted rows can exert a great force, x is known to be nearly where it should be.
        capacity = np.sqrt(released.ranges * released.squares.values)
        without = self._measured(true_x, released.loss, penalties, capacity).scales
        unmet = np.where(np.abs(without.residual) > allowed * without.forces, without.residual, 0.0)
        better = self._measured(true_x, self._fitted_rows.balance(unmet, released), penalties)
        return min(measured, better, key=lambda one: max(one.figures))

    def screen(self, true_points: Array, penalties: Separable) -> tuple[Array, Array]:
        """Return the findings and the loss's gradient at each point.

        Each has its own row of weights, which all agents hold.
        """
        survey = self._survey
        points = true_points
        if survey.smooth is not survey.given:
            points = np.array([working_point(survey.coordinates, x) for x in true_points])
        loss = self._communicator.ask(Points(points.ravel()))
        scales = self._new_scales()
        n_agents = survey.columns.n_agents
        balancing = self._penalties.separable_balancing(scales, survey.columns, penalties, n_agents)
        return self._judge(true_points, loss, scales, balancing), loss.gradients.values

    def _new_scales(self) -> Scales:
        return Scales(n_entries=self._survey.smooth.n, totals=np.zeros(N_TOTALS))

    def _measured(
        self,
        true_x: Array,
        loss: LossAtPoints,
        penalties: PenaltiesAtPoint,
        stiffness: Array | None = None,
    ) -> Measured:
        scales = self._new_scales()
        balancing = self._penalties.balancing(scales, self._survey, penalties, stiffness)
        (found,) = self._judge(np.array([true_x]), loss, scales, balancing).tolist()
        stationarity, subgradient, excess, objective, has_both_signs = found
        if (centring := self._survey.centring) is not None:
            stationarity += centring.residual_share(scales.residual, scales.forces)
        figures = Figures(stationarity, subgradient, penalties.missed.share.value, excess)
        if not math.isfinite(sum(figures)):
            figures = Figures()
        return Measured(figures, objective, scales, penalties, bool(has_both_signs))

    def _judge(
        self, true_points: Array, loss: LossAtPoints, scales: Scales, balancing: Service
    ) -> Array:
        survey = self._survey
        smooth = survey.smooth
        assert true_points.shape == loss.gradients.values.shape == (len(true_points), smooth.n)
        if smooth.loss.kink is not None:
            # Its curvature is only lent, so the margins' rounding exerts no force.
            loss.facts[:, SQUARED_MARGINS] = 0
        op = judging.Judging(
            points=true_points,
            sums=LossSums(
                gradients=loss.gradients.values,
                first_moments=loss.first_moments.values,
                second_moments=loss.second_moments.values,
                squared_slopes=loss.squared_slopes,
                facts=loss.facts,
            ),
            site_imbalance=loss.site_imbalance.value,
            columns=survey.columns,
            ridge=survey.columns.n_agents * smooth.ridge[: smooth.n] if smooth.l2 else _NO_RIDGE,
            term=_NO_TERM if smooth.model.term is None else term_sums(survey, true_points[0]),
            scales=scales,
            balancing=balancing,
            findings=np.empty((len(true_points), judging.N_FINDINGS)),
        )
        survey.host.call(judging.judge, op)
        return op.findings
