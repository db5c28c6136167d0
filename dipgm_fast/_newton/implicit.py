"""A model whose Hessian is never formed. Each product with it is a pass over the rows."""

import numpy as np
from dipgm_kernels.solvers import conjugate

from .._base.checks import Array
from .._scaling.columns import Columns
from .costs import Effort
from .loss import SummedLoss
from .model import QuadraticModel, intercepts_of, weighted_means

# Centring leaves the diagonal of a nearly constant column no more digits than this.
_LEAST_SHARE = 1e-8
# Entries within this factor of the level gain less from a scale of their own than it costs.
_ALIKE = 4.0


class ImplicitModel(QuadraticModel):
    """It holds a few vectors. Products are taken at the point that the agents evaluated last."""

    def __init__(
        self,
        columns: Columns,
        loss: SummedLoss,
        variables: Array,
        effort: Effort,
        ridge: Array,
        usual: Array,
    ) -> None:
        firsts, seconds = loss.moments()
        self._step = np.zeros(len(firsts))
        firsts = firsts[variables]
        seconds = seconds[variables]
        intercepts = intercepts_of(columns)
        means = weighted_means(firsts, seconds, intercepts)
        super().__init__(columns, seconds + ridge, means, usual)
        self._loss = loss
        self._units = conjugate.Units(
            variables=variables,
            intercepts=variables[intercepts],
            means=means,
            unit=self.unit,
            added=np.empty(len(variables)),
        )
        self.effort = effort
        self.ridge = ridge * self.unit**2
        """In the model's units."""
        diagonal = _levelled(seconds - means * firsts, ridge > 0, columns) + ridge
        self._diagonal = np.maximum(diagonal * self.unit**2, _LEAST_SHARE * self.metric)

    def regularize(self, regularization: float) -> None:
        super().regularize(regularization)
        self._units.added[:] = self.ridge + regularization * self.metric
        self.preconditioner = self._diagonal + regularization * self.metric

    def times(self, move: Array) -> Array:
        self.effort.spent += 1
        conjugate.to_columns(self._units, move, self._step)
        image = np.empty(len(move))
        conjugate.from_columns(self._units, self._loss.product(self._step), move, image)
        return image


def _levelled(diagonal: Array, has_ridge: Array, columns: Columns) -> Array:
    """The diagonal, with all but the largest entries raised to one level.

    m rows give curvature to m directions at most. All others have just the ridge, and so form one
    eigenvalue, which scaling the weak columns each by its own size would spread out. The level is
    the (m/2)-th largest entry, so that the columns with scales of their own are well within the
    rank.
    """
    rank = int(columns.workload.n_rows) * columns.coordinates.n_classes // 2
    own = diagonal[has_ridge]
    if not 0 < rank < len(own):
        return diagonal
    level = np.partition(own, -rank)[-rank]
    return np.where(has_ridge, np.maximum(diagonal / _ALIKE, level), diagonal)
