"""Conjugate gradients in centred columns of unit spread."""

from collections.abc import Callable

import numpy as np

from ..._base.checks import Array
from .columns import Columns, inner

_MOST_STEPS = 300


class Preconditioner:
    """The inverse of the Hessian, were the free columns uncorrelated and each row's curvature the
    same.
    """

    def __init__(
        self, columns: Columns, curvature: float, ridge: Array | float, is_free: Array
    ) -> None:
        self._centres = columns.has_intercept and bool(is_free[-1])
        self._mean = np.append(columns.mean[:-1], 0.0)
        units = np.append(columns.spread[:-1], 1.0) if self._centres else columns.size
        self.diagonal = curvature * units * units + ridge
        self._inverse = np.divide(
            is_free, self.diagonal, out=np.zeros(len(units)), where=self.diagonal > 0
        )

    def __call__(self, residual: Array) -> Array:
        if not self._centres:
            return self._inverse * residual
        step = self._inverse * (residual - self._mean * residual[-1])
        step[-1] -= inner(self._mean, step)
        return step

    def inverse(self, step: Array) -> Array:
        if not self._centres:
            return self.diagonal * step
        residual = self.diagonal * np.append(step[:-1], step[-1] + inner(self._mean, step))
        return residual + self._mean * residual[-1]


def conjugate_gradients(
    product: Callable[[Array], Array], b: Array, precondition: Preconditioner, fall: float
) -> Array:
    """Until the residual has fallen by that factor, or no curvature is left."""
    x, residual, direction = np.zeros(len(b)), b.copy(), precondition(b)
    size = first = inner(residual, direction)
    for _ in range(min(2 * len(b) + 5, _MOST_STEPS)):
        if not size > fall * fall * first:
            break
        image = product(direction)
        if not (curvature := inner(direction, image)) > 1e-14 * inner(
            direction, precondition.inverse(direction)
        ):
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        smoothed, before = precondition(residual), size
        size = inner(residual, smoothed)
        direction = smoothed + size / before * direction
    return x
