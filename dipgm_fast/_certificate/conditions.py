"""The optimality conditions at a point, recomputed from the rows and over all features.

1. Each agent's v_i is a subgradient of its penalty at x, which also makes x feasible.
2. Σ_i (∇f_i(x) + v_i) is small in each column, beside the size of its terms.
3. The objective is no worse than at a feasible point that was seen before.
"""

import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON

from .._base.checks import Array
from .._binding.problem import BoundProblem
from .._binding.sums.base import LossSums, Totals
from .._communication.communicator import Communicator
from .._communication.messages import ByColumn, Largest
from .._scaling.survey import Survey
from .._scaling.vectors import inner, length, ratio
from . import subgradients
from .claims import Claims
from .subgradients import Forces

# Where a size may be 0, as the slopes of an exact fit are, it is taken to be at least this share of
# its natural scale. With the least tolerance, 1e-6, that leaves room for rounding of 1e-12.
_FLOOR = 1e-6
# An intercept that makes up for large shifts has few digits. That excuses an error in the margins,
# but never more than this share of them.
_MOST_EXCUSED = 1e-2
# So large that no row is past its cap on the curvature, and the loss is the true one.
_NO_CAPS = 1e60
_TINY = 1e-150


class Point(NamedTuple):
    """Sum the loss at this working point."""

    x: Array


class LossAtPoint(NamedTuple):
    gradient: ByColumn
    totals: Totals


class Weigh(NamedTuple):
    """Sum the penalties and their claimed subgradients."""


class PenaltiesAtPoint(NamedTuple):
    value: float
    forces: Forces


class Verify(NamedTuple):
    """Test the claimed subgradients, given each feature's typical length and force."""

    lengths: Array
    forces: Array


class Verified(NamedTuple):
    subgradient: Largest
    infeasibility: Largest
    gap: float


class Measured(NamedTuple):
    """What the root finds at a point."""

    figures: dict[str, float]
    objective: float
    residual: Array
    """Σ_i (∇f_i + v_i), in working coordinates."""
    totals: Totals


class OptimalityConditions:
    def __init__(
        self, problem: BoundProblem, survey: Survey, sums: LossSums, communicator: Communicator
    ) -> None:
        self._problem = problem
        self._survey = survey
        self._sums = sums
        self._communicator = communicator
        self._n_features = problem.smooth.n_features
        self._ridge = communicator.graph.n_agents * problem.smooth.ridge[: problem.smooth.n]
        self._balance = np.zeros(0)
        communicator.serve(Point, self._loss)
        communicator.serve(Weigh, self._weigh)
        communicator.serve(Verify, self._verify)

    def hand_over(self, claims: Claims) -> None:
        """Every process gives its own claims before the root measures."""
        self._claims = claims

    def _loss(self, request: Point) -> LossAtPoint:
        self._x = request.x[: self._n_features]
        gradient, totals = self._sums.expand(request.x, 0.0, _NO_CAPS)
        return LossAtPoint(ByColumn(gradient), totals)

    def _weigh(self, request: Weigh) -> PenaltiesAtPoint:
        penalties = self._problem.penalties
        # The test of the subgradients sees to the constraints.
        value = penalties.value(self._x.copy(), math.inf)
        if self._claims.is_at_root:
            value *= self._communicator.graph.n_agents / len(penalties.which)
        return PenaltiesAtPoint(value, subgradients.summed_forces(self._claims, self._n_features))

    def _verify(self, request: Verify) -> Verified:
        errors = subgradients.largest_errors(self._claims, self._x, *request, self._balance)
        return Verified(Largest(errors.subgradient), Largest(errors.infeasibility), errors.gap)

    def measure(self, true_x: Array, least_objective: float) -> Measured:
        """Ask for the sums at x, and form the figures. It is called at the root, within `lead`."""
        columns = self._survey.columns
        features = slice(self._n_features)
        x = columns.coordinates.working(true_x)
        if self._claims.is_at_root:
            loss = self._communicator.ask(Point(x))
            penalties = self._weigh(Weigh())
        else:
            loss, penalties = self._communicator.ask_all(Point(x), Weigh())
        totals = loss.totals
        ridge_force = self._ridge * x
        residual = loss.gradient.values + ridge_force
        residual[features] += penalties.forces.total
        if any(subgradient is None for subgradient in self._claims.subgradients):
            self._balance = -columns.centred(residual)
            self._balance[columns.coordinates.intercepts] = 0
            residual += self._balance

        excused = self._excused_margin(true_x, totals)
        forces = self._force_scales(x, totals, excused, ridge_force, penalties.forces.terms)
        size = columns.coefficient_length(x) + _FLOOR * columns.residual_size(totals) + _TINY
        lengths = size / columns.scale
        request = Verify(lengths[features], forces[features])
        is_local = self._claims.is_at_root
        verified = self._verify(request) if is_local else self._communicator.ask(request)

        regularizers = 0.5 * inner(ridge_force, x) + penalties.value
        objective = totals.value + regularizers
        magnitude = totals.magnitude + abs(regularizers) + _FLOOR * totals.squared_margins
        magnitude += totals.curvature * excused**2 / _FLOOR
        figures = {
            "stationarity": (np.abs(columns.centred(residual)) / forces).max(),
            "subgradient": np.maximum(
                verified.subgradient.value, ratio(verified.gap, inner(lengths, forces))
            ),
            "infeasibility": verified.infeasibility.value,
            "objective_excess": ratio(max(objective - least_objective, 0.0), magnitude),
        }
        is_sound = math.isfinite(objective) and not totals.n_capped
        figures = {
            name: float(value) if is_sound and value >= 0 else math.inf
            for name, value in figures.items()
        }
        return Measured(figures, objective, residual, totals)

    def _excused_margin(self, true_x: Array, totals: Totals) -> float:
        """How far the rounding of the intercepts may have moved the margins."""
        columns = self._survey.columns
        coordinates = columns.coordinates
        shifts = inner(np.abs(coordinates.shift), np.abs(true_x)) + abs(coordinates.target_shift)
        margins = columns.residual_size(totals)
        margins += math.sqrt(ratio(totals.squared_margins, totals.curvature))
        return min(4 * EPSILON * shifts, _MOST_EXCUSED * margins)

    def _force_scales(
        self, x: Array, totals: Totals, excused: float, ridge_force: Array, penalty_terms: Array
    ) -> Array:
        """For each variable, the size of the terms whose sum must vanish."""
        columns = self._survey.columns
        terms = columns.gradient_terms(totals) + np.abs(ridge_force)
        terms[: self._n_features] += penalty_terms
        # The force that the margins would exert if all of them were wrong.
        full_force = math.sqrt(totals.curvature * (totals.squared_margins + totals.magnitude))
        if self._problem.smooth.loss.has_flats:
            # All rows may lie on a flat part, but at its edge.
            full_force = max(full_force, columns.usual_curvature * columns.coefficient_length(x))
        floor = _FLOOR * (full_force + length(terms / columns.scale) / math.sqrt(len(terms)))
        return terms + columns.scale * (floor + totals.curvature * excused / _FLOOR + _TINY)
