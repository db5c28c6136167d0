"""The quadratic model of the smooth part, on some of the variables and in standard units.

Its variables are y = x / unit, for columns less their means under the rows' curvatures. That makes
the intercepts independent of the rest, and no penalty sees the difference. A *move* is a change of
y, and a *step* the same change of the working x.
"""

import abc

import numpy as np
from dipgm_kernels.solvers.measures import multiply
from dipgm_kernels.solvers.quadratic import standardise

from .._base.checks import Array
from .._binding.sums.base import Totals
from .._scaling.columns import Columns

# A diagonal entry below this has no usable reciprocal, and counts as no curvature at all.
_LEAST_DIAGONAL = 1e-250
# Samples that are missing, or far out on a flat loss, are held by the others through the penalties.
# So these see each column with at least this share of the others' curvature.
_FIRM_SHARE = 0.1
# A column whose curvature is below this share of the usual owes its size to rows without any, such
# as an outlier that is fitted well. It is then taken to be only as large as that share allows.
_LEAST_SHARE = 1e-6


def usual_diagonal(columns: Columns, totals: Totals) -> Array:
    """The Hessian's diagonal if all rows had the mean curvature, for a column that has none."""
    curvature = totals.curvature if totals.curvature > _LEAST_DIAGONAL else columns.n_agents
    return curvature * columns.scale**2


class QuadraticModel(abc.ABC):
    """Its matrix is the Hessian, plus the ridge, plus `regularization` times its own diagonal."""

    def __init__(self, columns: Columns, diagonal: Array, means: Array, usual: Array) -> None:
        """`usual` is the diagonal if all rows had the mean curvature."""
        is_overrated = (diagonal > _LEAST_DIAGONAL) & (diagonal < _LEAST_SHARE * usual)
        if is_overrated.any():
            shrinking = np.where(is_overrated, diagonal / (_LEAST_SHARE * usual), 1.0)
            columns = columns.shrunk(np.sqrt(shrinking))
            usual = usual * shrinking
        self.columns = columns
        self.means = means
        diagonal = np.where(diagonal > _LEAST_DIAGONAL, diagonal, usual)
        # Powers of two, so that zeros and bounds come back exactly.
        self.unit = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))
        self.metric = diagonal * self.unit**2
        """The diagonal in the model's units, which is between ½ and 2."""
        self.firm_unit = np.minimum(self.unit, (_FIRM_SHARE * usual) ** -0.5)
        """The same, but not so long for a column whose rows happen to be flat here."""
        self.regularization = 0.0

    def regularize(self, regularization: float) -> None:
        self.regularization = regularization

    @abc.abstractmethod
    def times(self, move: Array) -> Array: ...

    def slope(self, gradient: Array) -> Array:
        return self.unit * self.columns.coordinates.centred(gradient, self.means)

    def step(self, move: Array) -> Array:
        return self.columns.coordinates.uncentred(self.unit * move, self.means)


def intercepts_of(columns: Columns) -> Array:
    """For each variable the place of its intercept, or its own if there is none."""
    intercepts = columns.coordinates.intercepts
    classes = columns.coordinates.classes
    if not len(intercepts):
        return np.arange(len(columns.scale))
    return intercepts.repeat(len(columns.scale)) if classes is None else intercepts[classes]


def weighted_means(firsts: Array, diagonal: Array, intercepts: Array) -> Array:
    """The columns' means, from their sums with the rows' curvatures as weights."""
    masses = diagonal[intercepts]
    has_mean = (intercepts != np.arange(len(intercepts))) & (masses > _LEAST_DIAGONAL)
    return np.divide(firsts, masses, out=np.zeros(len(firsts)), where=has_mean)


class DenseModel(QuadraticModel):
    def __init__(self, columns: Columns, hessian: Array, ridge: Array, usual: Array) -> None:
        self.hessian = hessian
        order = len(hessian)
        intercepts = intercepts_of(columns)
        firsts = hessian[intercepts, np.arange(order)]
        means = weighted_means(firsts, hessian.diagonal(), intercepts)
        super().__init__(columns, hessian.diagonal() + ridge, means, usual)
        self.matrix = np.empty((order, order))
        standardise(hessian, means, intercepts, self.unit, self.matrix)
        self._diagonal = np.maximum(self.matrix.diagonal(), 0) + ridge * self.unit**2

    def regularize(self, regularization: float) -> None:
        super().regularize(regularization)
        np.fill_diagonal(self.matrix, self._diagonal + regularization * self.metric)

    def times(self, move: Array) -> Array:
        assert len(move) == len(self.matrix)
        image = np.empty(len(move))
        multiply(self.matrix, move, image)
        return image


class DiagonalModel(QuadraticModel):
    """For rows that each see one feature, and no intercept."""

    def __init__(self, columns: Columns, diagonal: Array, ridge: Array, usual: Array) -> None:
        own = diagonal + ridge
        floored = np.maximum(own, _FIRM_SHARE * usual)
        super().__init__(columns, floored, np.zeros(len(own)), usual)
        self._diagonal = own * self.unit**2

    @property
    def diagonal(self) -> Array:
        return self._diagonal + self.regularization * self.metric

    def times(self, move: Array) -> Array:
        return self.diagonal * move
