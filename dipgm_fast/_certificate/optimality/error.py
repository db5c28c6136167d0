"""Turns the optimality conditions into an estimate of the error in x. Only vectors are summed.

Newton's step on the smooth part bounds that error, as a convex penalty can only add curvature.
"""

import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.scaling.columns import find_relative_error
from dipgm_kernels.smooth.summed.passes import CURVATURE

from ..._base.checks import Array
from ..._communication.communicator import Communicator
from ..._communication.messages import ByColumn
from ..._scaling.coordinates import centred, uncentred, working_point
from ..._scaling.survey import Survey
from ..._smooth.caps import NO_CAP
from ..conjugate import Preconditioner, conjugate_gradients
from .conditions import Measured
from .slopes import term_sums

# In centred columns of unit spread, no direction is taken to have less than this share of the mean
# curvature. Below it, no first-order method could tell a direction from a flat one.
_LEAST_CURVATURE = 1e-8
# The solve must see the flattest direction, whose share of the residual is the root of that.
_FALL = 1e-3 * math.sqrt(_LEAST_CURVATURE)
# Where no row has any curvature left, they are taken to have this share of the most they can have.
_LEAST_ROW_CURVATURE = 1e-6
# This share of a column's forces is their rounding, which a flat loss would make an error.
_FORCE_ROUNDING = 2 * EPSILON


class Product(NamedTuple):
    """Multiply by the Hessian at the point that was last expanded."""

    v: Array


class Expand(NamedTuple):
    x: Array


class Agreement(NamedTuple):
    """What the agents' own iterates add to the error of their common answer."""

    scatter: Array
    """For each variable, the root mean square of their distances from it."""
    is_free: Array
    """Whether no agent's penalty holds the variable at 0 or at a bound."""


class ErrorEstimate:
    def __init__(self, survey: Survey, communicator: Communicator) -> None:
        self._survey = survey
        self._communicator = communicator
        communicator.serve(
            {
                Expand: self._expand,
                Product: lambda request: ByColumn(survey.sums.product(request.v)),
            }
        )

    def _expand(self, request: Expand) -> None:
        self._survey.sums.expand(request.x, 0.0, NO_CAP)

    def __call__(
        self, true_x: Array, measured: Measured, agreement: Agreement, enough: float
    ) -> float:
        """Return the relative error, at the root.

        The passes are saved if even the flattest direction would leave it below `enough`.
        """
        columns = self._survey.columns
        if not (measured.objective or measured.scales.residual.any()):
            # An exact fit at 0 has no size beside which the agents could be seen to differ.
            return 0.0
        smooth = self._survey.smooth
        ridge = columns.n_agents * smooth.ridge[: smooth.n]
        if smooth.model.term is not None:
            ridge = ridge + np.maximum(term_sums(self._survey, true_x)[-1], 0)
        x = working_point(columns.coordinates, true_x)
        totals = measured.scales.totals
        residual = measured.scales.residual
        noise = _FORCE_ROUNDING * measured.scales.forces
        residual = residual - np.clip(residual, -noise, noise)
        residual = centred(columns.coordinates, residual, -measured.scales.centres)
        scatter = uncentred(columns.coordinates, agreement.scatter, -columns.coordinates.shift)
        of_agents = find_relative_error(columns, scatter, x, totals)
        curvature = max(totals[CURVATURE], _LEAST_ROW_CURVATURE * columns.usual_curvature)
        plain_step = Preconditioner(columns, curvature, ridge, np.ones(len(x)))(residual)
        if find_relative_error(columns, plain_step, x, totals) <= enough * _LEAST_CURVATURE:
            return of_agents
        self._communicator.ask(Expand(x))
        free = Preconditioner(columns, curvature, ridge, agreement.is_free)

        def product(v: Array) -> Array:
            image = self._communicator.ask(Product(v)).values
            return image + ridge * v + _LEAST_CURVATURE * free.inverse(v)

        step = conjugate_gradients(product, residual, free, _FALL)
        step = np.where(agreement.is_free, step, plain_step)
        return max(of_agents, find_relative_error(columns, step, x, totals))
