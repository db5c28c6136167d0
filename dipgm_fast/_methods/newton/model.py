"""The quadratic model on a working set, with the intercept eliminated and the columns in standard
units.
"""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra import cholesky
from dipgm_kernels.algebra.blocks import BLOCK
from dipgm_kernels.solvers.measures import multiply
from dipgm_kernels.solvers.quadratic import standardise

from ..._base.checks import Array
from ..._engine.summed.columns import inner


class Solution(NamedTuple):
    """Of a subproblem, in the model's units. `doubt` is how far rounding may have moved it."""

    y: Array
    is_solved: bool
    n_inner: int
    face: "Face"
    doubt: Array | None = None


class Face:
    """A factorised matrix, over the model's variables that are free to move, each multiplied by its
    `scale`.
    """

    def __init__(self, order: int, threshold: float) -> None:
        # An odd number of blocks keeps a column's entries out of one another's cache sets.
        self.scale, room = np.ones(order), BLOCK * ((order // BLOCK + 2) | 1)
        self.factor = cholesky.Factor(
            members=np.arange(order),
            columns=np.zeros((room, room)),
            pivots=np.empty(order),
            threshold=threshold,
        )

    @property
    def members(self) -> Array:
        return self.factor.members[: self.factor.size]

    @property
    def is_null(self) -> Array:
        """For each dependent variable. A clearly negative pivot only shows a finite difference
        across a kink.
        """
        return (
            self.factor.pivots[self.factor.rank : self.factor.size] > -100 * self.factor.threshold
        )

    @property
    def nullity(self) -> int:
        return int(np.count_nonzero(self.is_null))

    def factorise(self, matrix: Array) -> None:
        self.factor.members[:], self.factor.size = np.arange(len(matrix)), len(matrix)
        cholesky.factorise(self.factor, matrix)

    def _scattered(self, values: Array) -> Array:
        out = np.zeros(len(self.scale))
        out[self.members] = values
        return out * self.scale

    def solve(self, b: Array, noise: float = np.inf) -> Array:
        """Dependent variables move only if their slope beats `noise`."""
        ordered = (b * self.scale)[self.members]
        cholesky.solve(self.factor, ordered, noise)
        return self._scattered(ordered)

    def null_vector(self, dependent: Array) -> Array:
        ordered = np.append(np.zeros(self.factor.rank), dependent)
        cholesky.complete_null_vector(self.factor, ordered)
        return self._scattered(ordered)

    def null_part(self, y: Array, weights: Array) -> Array:
        """The null vector that is nearest to y, in Σ weights·(difference)²."""
        rank, roots = self.factor.rank, (np.sqrt(weights) * self.scale)[self.members]
        basis, point = (
            np.triu(self.factor.columns[:rank, : len(roots)]) / roots,
            (y / self.scale)[self.members] * roots,
        )
        gram = Face(rank, 0.0)
        gram.factorise(np.einsum("ik,jk->ij", basis, basis))
        point -= np.einsum("ik,i", basis, gram.solve(np.einsum("ik,k", basis, point)))
        return self.null_vector((point / roots)[rank:])


class Noise(NamedTuple):
    """What a subproblem may take for 0: each variable's slope, the slope where there is no
    curvature, and a pivot.
    """

    slopes: Array
    null_slope: float
    pivot: float
    is_rough: bool = False
    """Whether a rough answer will do, as the working set is still growing."""


class Model:
    """`hessian` covers some features and then the intercept, if there is one, or is a vector for a
    diagonal.

    The model's variables are y = x / unit. `ridge` and `fallback`, a diagonal for when there is
    none, are by feature.
    """

    def __init__(self, hessian: Array, ridge: Array, fallback: Array, is_exact: bool) -> None:
        order, self.hessian, self.ridge, self.is_exact = len(ridge), hessian, ridge, is_exact
        self._size, self._mass = (
            len(hessian),
            float(hessian[-1, -1]) if len(hessian) > order else 0.0,
        )
        self._means = hessian[-1, :-1] / self._mass if self._mass else np.zeros(order)
        own = (hessian if hessian.ndim == 1 else hessian.diagonal()[:order]) + ridge
        if hessian.ndim == 1 and own.any():
            # Samples that are missing, or far out on a flat loss, are held by the others, so take
            # units like theirs.
            usual = fallback * (own / fallback)[own > 0].mean()
            diagonal = np.maximum(own, 0.1 * np.where(own > 0, usual, np.median(usual[own > 0])))
        else:
            diagonal = np.where(own > 1e-280, own, fallback)
        # Powers of two, so that zeros and bounds come back exactly.
        self.unit = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))
        self.diagonal = diagonal * self.unit**2
        self.matrix = own * self.unit**2 if hessian.ndim == 1 else np.empty((order, order))
        if hessian.ndim == 2:
            standardise(hessian, self._means, self._mass, ridge, self.unit, self.matrix)

    def slope(self, gradient: Array) -> Array:
        """From the gradient in the features and the intercept."""
        own = gradient[: len(self.unit)]
        return self.unit * (own - self._means * gradient[-1] if self._mass else own)

    def lift(self, move: Array, intercept_slope: float = 0.0) -> Array:
        """A move of y as a step in the features and the intercept, which is at its best."""
        step = np.zeros(self._size)
        step[: len(move)] = own = self.unit * move
        if self._mass:
            step[-1] = -intercept_slope / self._mass - inner(self._means, own)
        return step

    def times(self, move: Array) -> Array:
        if self.matrix.ndim == 1:
            return self.matrix * move
        assert len(move) == len(self.matrix)
        multiply(self.matrix, move, image := np.empty(len(move)))
        return image

    def curvature(self, move: Array, intercept_slope: float) -> float:
        """dᵀHd for the lifted step."""
        return inner(move, self.times(move)) + (
            intercept_slope**2 / self._mass if self._mass else 0.0
        )
