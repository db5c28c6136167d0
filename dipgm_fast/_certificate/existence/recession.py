"""Decides whether there is an optimum, by the directions along which the objective might not rise.

Such a direction d has no negative gain, in the sense of `blocking.py`. At a nearly stationary point
the forces on the gains nearly cancel along d, and as they all have one sign, each is nearly 0. So
only *slack* gains, whose force is nearly 0, can be positive. The others can be held.

Let p be the gradient of the sum of the slack gains. If d makes any of them positive, then p·d > 0.
So if nothing is left of p once the other gains are held, there is an optimum. If something is left,
it is a candidate for d. So are x itself, and the solver's last step.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.certificate.balance import LEAST_FORCE
from dipgm_kernels.certificate.scales import ROUNDING, Scales
from dipgm_kernels.scaling.columns import Columns

from ..._base.checks import Array
from ..._communication.communicator import Communicator
from ..._communication.messages import ByColumn
from ..._forms.assignment import Assignment
from ..._scaling.coordinates import uncentred
from ..._scaling.survey import Survey
from ..._scaling.vectors import inner
from ..._smooth.terms import SmoothTerms
from ..conjugate import Preconditioner, conjugate_gradients
from ..endings import SHARP, Existence
from ..optimality.conditions import Measured
from ..optimality.slopes import Slopes
from .blocking import CLEAR, TIE, Blocking, Exponents, Trend, blocking_for, exponents_of
from .growth import PenaltyGrowth, Stops

# A direction of unit length in standardised columns is taken to move the gains by at least this.
_LEAST_GAIN = 1e-3
# A slack gain never has more than this share of a typical force.
_MOST_SLACK = 1e-2
# Entries of a direction below this share of its largest are left over from other movements. Linear
# terms that cancel to this share have no slope.
_NEGLIGIBLE = 1e-9
# Each projection holds more gains, or refines the last. If less than the share is left of a
# direction, it was none of those that are sought.
_MOST_PROJECTIONS = 20
_MOST_REFINEMENTS = 2
_LEAST_LEFT = 1e-6
# Held gains must end up well within TIE of 0.
_PROJECTION_FALL = 1e-3 * TIE


class CountSlack(NamedTuple):
    least_slope: float


class Describe(NamedTuple):
    """Sum the columns' exponents, and say which features the penalties stop."""


class Described(NamedTuple):
    exponents: Exponents
    before_shift: Exponents | None
    stops: Stops


class Normalise(NamedTuple):
    typical: Array


class Hold(NamedTuple):
    """Hold all gains that are not slack, and sum the gradient of the others."""

    least_slope: float


class Follow(NamedTuple):
    """Find the trend along a direction, and hold what rises."""

    direction: Array
    reach: Array


class HeldProduct(NamedTuple):
    v: Array


class FinalSlope(NamedTuple):
    x: Array
    direction: Array


class Found(NamedTuple):
    existence: int
    reach: Array = np.zeros(0)
    """If there is no optimum, how far each variable runs off, as a share of the farthest."""


class _Geometry(NamedTuple):
    """What the root knows of the columns, once the rows are scaled to unit length."""

    columns: Columns
    typical: Array
    may_rise: Array
    may_fall: Array


class _Agents:
    """Answers the root's requests."""

    def __init__(
        self, survey: Survey, slopes: Slopes, penalties: Assignment, n_threads: int
    ) -> None:
        self._survey = survey
        self._blocking: Blocking = blocking_for(slopes, n_threads)
        self._penalties = penalties
        self._features = slice(penalties.n_features)

    @functools.cached_property
    def _growth(self) -> PenaltyGrowth:
        return PenaltyGrowth(self._penalties, self._survey.smooth.loss.has_rows)

    def serve(self, communicator: Communicator) -> None:
        communicator.serve(
            {
                CountSlack: lambda request: self._blocking.count_slack(*request),
                Describe: self._describe,
                Normalise: self._normalise,
                Hold: self._hold,
                Follow: self._follow,
                HeldProduct: self._product,
                FinalSlope: lambda request: self._growth.final_slope(*request),
            }
        )

    def _describe(self, request: Describe) -> Described:
        survey = self._survey
        before_shift = exponents_of(survey.given) if survey.coordinates.shift.any() else None
        return Described(exponents_of(survey.smooth), before_shift, self._growth.stops())

    def _normalise(self, request: Normalise) -> list[ByColumn | Array]:
        of_penalties = self._growth.normalise(request.typical[self._features])
        return [*self._blocking.normalise(request.typical), of_penalties]

    def _hold(self, request: Hold) -> ByColumn:
        self._growth.hold()
        return ByColumn(self._blocking.hold(request.least_slope))

    def _follow(self, request: Follow) -> Trend:
        of_penalties = self._growth.trend(request.direction[self._features])
        return Trend(*np.add(self._blocking.trend(*request), of_penalties).tolist())

    def _product(self, request: HeldProduct) -> Array:
        image = self._blocking.product(request.v)
        image[self._features] += self._growth.product(request.v[self._features])
        return image


class Recession:
    """The methods are for the root, within `lead`. Vectors are working ones."""

    def __init__(
        self,
        survey: Survey,
        slopes: Slopes,
        penalties: Assignment,
        communicator: Communicator,
        n_threads: int,
    ) -> None:
        self._survey = survey
        self._smooth = survey.smooth
        self._ask = communicator.ask
        _Agents(survey, slopes, penalties, n_threads).serve(communicator)

    @functools.cached_property
    def _geometry(self) -> _Geometry:
        smooth = self._smooth
        columns = self._survey.columns
        features = slice(smooth.n_features)
        exponents, before_shift, stops = self._ask(Describe())
        typical = exponents.typical_sizes(columns.scale)
        firsts, seconds, of_penalties = self._ask(Normalise(typical))

        mean = np.zeros(smooth.n)
        if len(intercepts := columns.coordinates.intercepts):
            mean = firsts.values / seconds.values[intercepts[0]]
            mean[intercepts] = 0
        squares = np.maximum(seconds.values - mean * firsts.values, ROUNDING * seconds.values)
        squares[features] += of_penalties
        scale = np.where(squares > 0, np.sqrt(squares), typical)

        may_move = (smooth.ridge + smooth.term_curvature)[: smooth.n] == 0
        if before_shift is not None:
            # A huge cell on a row of huge weight makes a shift in which the other entries are lost.
            may_move &= CLEAR * abs(columns.coordinates.shift) <= before_shift.typical_sizes(
                typical
            )
        may_rise, may_fall = np.tile(may_move, (2, 1))
        may_rise[features] &= stops.up == 0
        may_fall[features] &= stops.down == 0
        scalars: dict[str, Any] = columns.scalars()
        robust = Columns(n_entries=len(mean), coordinates=columns.coordinates, **scalars)
        robust.mean[:] = mean
        robust.scale[:] = scale
        robust.linear_terms[:] = columns.linear_terms
        return _Geometry(robust, typical, may_rise, may_fall)

    def search(self, measured: Measured, x: Array, step: Array | None) -> Found:
        """The agents' rows must still be at the measured point."""
        scales = measured.scales
        residual = float(np.abs(scales.residual / self._survey.columns.scale).max())
        is_stationary = measured.figures.stationarity <= SHARP and residual <= SHARP * scales.slopes
        # A quadratic holds all of its Hessian, however far x is from an optimum.
        is_stationary |= not self._smooth.loss.has_rows
        least_slope = _least_slope(residual, scales)
        if is_stationary and not self._ask(CountSlack(least_slope)):
            return Found(Existence.OPTIMUM)
        found = self._follow_slack(least_slope, x)
        if found.existence == Existence.NO_OPTIMUM or (is_stationary and found.existence):
            return found
        for direction in (x,) if step is None else (step, x):
            self._ask(Hold(math.inf))
            found = self._follow(direction, x, _LEAST_LEFT * self._length(direction))
            if found.existence == Existence.NO_OPTIMUM:
                return found
        return self._follow_as_it_is(x)

    def _follow_slack(self, least_slope: float, x: Array) -> Found:
        geometry = self._geometry
        gradient = self._ask(Hold(least_slope)).values
        direction = self._metric(geometry.may_rise | geometry.may_fall)(gradient)
        if self._smooth.loss.has_rows:
            return self._follow(direction, x, _LEAST_GAIN)
        return self._follow(direction, x, _NEGLIGIBLE * self._length(direction))

    def _metric(self, is_free: Array) -> Preconditioner:
        return Preconditioner(self._geometry.columns, 1.0, 0.0, is_free)

    def _length(self, direction: Array) -> float:
        columns = self._geometry.columns
        centred = columns.scale * uncentred(columns.coordinates, direction, -columns.mean)
        return math.sqrt(inner(centred, centred))

    def _project(self, direction: Array, is_free: Array, least: float) -> Array:
        """Return the nearest direction that leaves the held gains at 0, or one within `least`."""

        def product(v: Array) -> Array:
            return self._ask(HeldProduct(v))

        def is_enough(taken: Array) -> bool:
            return self._length(direction - taken) <= least

        metric = self._metric(is_free)
        image = product(direction)
        return direction - conjugate_gradients(product, image, metric, _PROJECTION_FALL, is_enough)

    def _follow(self, direction: Array, x: Array, least: float) -> Found:
        """Hold whatever stops this direction, until nothing does or too little is left of it.

        It finds an optimum if too little is left by the gains that were held at first.
        """
        geometry = self._geometry
        is_free = geometry.may_rise | geometry.may_fall
        n_refinements = 0
        for attempt in range(_MOST_PROJECTIONS):
            direction = self._project(direction * is_free, is_free, least)
            if not least < self._length(direction) < math.inf:
                return Found(Existence.UNKNOWN if attempt else Existence.OPTIMUM)
            direction = np.where(self._reach(direction) > _NEGLIGIBLE, direction, 0.0)
            is_stopped = self._is_stopped(direction)
            is_free = is_free & ~is_stopped
            trend = self._trend(direction)
            if not (trend.n_rising or is_stopped.any()):
                return self._conclude(trend, x, direction)
            n_refinements += not (trend.n_newly_held or is_stopped.any())
            if n_refinements > _MOST_REFINEMENTS:
                break
        return Found(Existence.UNKNOWN)

    def _follow_as_it_is(self, x: Array) -> Found:
        """Try x with even its tiniest entries, which a row with a huge cell may need."""
        direction = np.where(self._is_stopped(x), 0.0, x)
        if (
            not (0 < self._length(direction) < math.inf)
            or (trend := self._trend(direction)).n_rising
        ):
            return Found(Existence.UNKNOWN)
        return self._conclude(trend, x, direction)

    def _reach(self, direction: Array) -> Array:
        """Return how far each variable moves in typical units, as a share of the farthest."""
        moves = np.abs(direction) * self._geometry.typical
        return moves / moves.max()

    def _is_stopped(self, direction: Array) -> Array:
        may_move = np.where(direction > 0, self._geometry.may_rise, self._geometry.may_fall)
        return (direction != 0) & ~may_move

    def _trend(self, direction: Array) -> Trend:
        typical = self._geometry.typical
        farthest = np.abs(direction * typical).max()
        return self._ask(Follow(direction, farthest * np.sign(direction) / typical))

    def _conclude(self, trend: Trend, x: Array, direction: Array) -> Found:
        """Say whether the objective falls for ever along a direction without negative gains."""
        features = slice(self._smooth.n_features)
        slope = trend.slope + self._ask(FinalSlope(x[features], direction[features]))
        if slope < -_NEGLIGIBLE * trend.slope_terms or (trend.n_falling and slope <= 0):
            reach = self._reach(direction)
            return Found(Existence.NO_OPTIMUM, reach * (reach > CLEAR))
        return Found(Existence.UNKNOWN)


def _least_slope(residual: float, scales: Scales) -> float:
    """Return the largest force on one gain that this residual, in standard columns, could hide."""
    n_rows = scales.n_rows or 1
    typical = scales.slopes / n_rows
    hidden = residual / (_LEAST_GAIN * math.sqrt(n_rows))
    # A fitted row's slope may have been replaced, and a force near underflow is not seen at all.
    return max(min(hidden, _MOST_SLACK * typical), SHARP * typical, LEAST_FORCE)


def holds_coefficients(smooth: SmoothTerms) -> bool:
    """Whether no coefficient is searched for a fall without end.

    A ridge forbids one. A smooth penalty may put stationary points on its way.
    """
    return smooth.l2 > 0 or (smooth.model.term is not None and smooth.model.term.curvature > 0)


def surely_has_optimum(measured: Measured, survey: Survey) -> bool:
    """Say, at the root and without a message, whether the search can be spared."""
    smooth = survey.smooth
    if not smooth.loss.has_rows:
        return measured.figures.stationarity <= _NEGLIGIBLE
    # If only the intercepts are free, one can run off only if its slopes all have one sign.
    return (
        bool(measured.penalties.n_confining or holds_coefficients(smooth))
        and measured.has_both_signs
    )
