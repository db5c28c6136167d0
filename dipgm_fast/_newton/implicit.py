"""The Hessian of an implicit model, which is never formed. Each product is a pass over the rows."""

from typing import Protocol

import numpy as np
from dipgm_kernels.newton.model import Model
from dipgm_kernels.newton.subproblems import conjugate

from .._base.checks import Array
from .._scaling.survey import Survey
from .costs import Effort

# Centring leaves the diagonal of a nearly constant column no more digits than this.
_LEAST_SHARE = 1e-8
# Entries within this factor of the level gain less from a scale of their own than it costs.
_ALIKE = 4.0


class Multiplier(Protocol):
    def product(self, v: Array) -> Array:
        """Return the Hessian times v, at the point that the agents evaluated last."""


class Products:
    """Takes the products, and counts them."""

    def __init__(self, agents: Multiplier, survey: Survey, expected: int) -> None:
        self.effort = Effort(expected) if expected else Effort()
        self._agents = agents
        self._survey = survey

    def begin(self, model: Model) -> None:
        """Prepare for one subproblem."""
        self._model = model
        self._step = np.zeros(len(model.all_ridge))
        ridge = model.all_ridge[model.variables]
        diagonal = self._levelled(model.seconds - model.means * model.firsts, ridge > 0) + ridge
        self.preconditioner = np.maximum(diagonal * model.unit**2, _LEAST_SHARE * model.metric)
        self.preconditioner += model.damping * model.metric

    def times(self, move: Array) -> Array:
        """Return the model's matrix times the move."""
        self.effort.spent += 1
        image = np.empty(len(move))
        conjugate.to_columns(self._model, move, image, self._step)
        conjugate.from_columns(self._model, self._agents.product(self._step), move, image)
        return image

    def _levelled(self, diagonal: Array, has_ridge: Array) -> Array:
        """The diagonal, with all but the largest entries raised to one level.

        m rows give curvature to m directions at most. All others have just the ridge, and so form
        one eigenvalue, which scaling the weak columns each by its own size would spread out. The
        level is the (m/2)-th largest entry, so that the columns with scales of their own are well
        within the rank.
        """
        rank = int(self._survey.workload.n_rows) * self._survey.smooth.n_classes // 2
        own = diagonal[has_ridge]
        if not 0 < rank < len(own):
            return diagonal
        level = np.partition(own, -rank)[-rank]
        return np.where(has_ridge, np.maximum(diagonal / _ALIKE, level), diagonal)
