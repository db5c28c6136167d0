"""Conjugate gradients in centred columns of unit spread."""

from collections.abc import Callable

import numpy as np
from dipgm_kernels.scaling.columns import Columns

from .._base.checks import Array
from .._scaling.coordinates import centred, uncentred
from .._scaling.vectors import inner

# Each step is a pass over the rows and along the tree. In exact arithmetic n would do.
_MOST_STEPS = 300
# A direction with less than this share of the usual curvature has none but for rounding.
_FLAT = 1e-14


class Preconditioner:
    """The inverse of the Hessian, were the free columns uncorrelated and all rows
    equally curved.
    """

    def __init__(
        self, columns: Columns, curvature: float, ridge: Array | float, is_free: Array
    ) -> None:
        self._columns = columns
        self._diagonal = curvature * columns.scale**2 + ridge
        self._inverse = np.zeros(len(is_free))
        np.divide(is_free, self._diagonal, out=self._inverse, where=self._diagonal > 0)

    def __call__(self, residual: Array) -> Array:
        coordinates = self._columns.coordinates
        mean = self._columns.mean
        return uncentred(coordinates, self._inverse * centred(coordinates, residual, mean), mean)

    def inverse(self, step: Array) -> Array:
        coordinates = self._columns.coordinates
        mean = self._columns.mean
        return centred(coordinates, self._diagonal * uncentred(coordinates, step, -mean), -mean)


def conjugate_gradients(
    product: Callable[[Array], Array],
    b: Array,
    precondition: Preconditioner,
    fall: float,
    is_enough: Callable[[Array], bool] = lambda x: False,
) -> Array:
    """Solve until the residual has fallen by that factor, x is enough, or no curvature is left."""
    x = np.zeros(len(b))
    residual = b.copy()
    direction = precondition(b)
    size = first_size = inner(residual, direction)
    for _ in range(min(2 * len(b) + 5, _MOST_STEPS)):
        if not size > fall * fall * first_size or is_enough(x):
            break
        image = product(direction)
        curvature = inner(direction, image)
        if not curvature > _FLAT * inner(direction, precondition.inverse(direction)):
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        preconditioned = precondition(residual)
        last_size = size
        size = inner(residual, preconditioned)
        direction = preconditioned + size / last_size * direction
    return x
