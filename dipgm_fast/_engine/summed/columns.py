"""The columns' units, and errors measured with and without them."""

import dataclasses
import math

import numpy as np
from dipgm_kernels.solvers import measures

from ..._base.checks import Array


def inner(a: Array, b: Array) -> float:
    assert len(a) == len(b)
    return measures.inner_product(np.ascontiguousarray(a), np.ascontiguousarray(b))


def length(v: Array) -> float:
    return math.sqrt(inner(v, v))


@dataclasses.dataclass(frozen=True)
class Columns:
    """Sums are taken on columns and targets less their shifts, which changes only the intercept:
    the *working* x.

    Each array has an entry for the intercept too. `mean` and `size`, the root mean square, are
    after the shift.
    """

    n_features: int
    shift: Array
    target_shift: float
    mean: Array
    spread: Array
    size: Array

    @property
    def has_intercept(self) -> bool:
        return len(self.shift) > self.n_features

    def on(self, features: Array) -> "Columns":
        """For vectors that hold only these features, and then the intercept."""
        kept = np.concatenate((features, np.arange(self.n_features, len(self.shift))))
        return Columns(
            len(features),
            self.shift[kept],
            self.target_shift,
            self.mean[kept],
            self.spread[kept],
            self.size[kept],
        )

    def true(self, x: Array, is_point: bool = True) -> Array:
        """From a working point or step."""
        x = x.copy()
        if self.has_intercept:
            x[-1] += is_point * self.target_shift - inner(self.shift, x)
        return x

    def working(self, x: Array) -> Array:
        x = x.copy()
        if self.has_intercept:
            x[-1] = (x[-1] - self.target_shift) + inner(self.shift, x)
        return x

    def relative_error(self, error: Array, x: Array, residual_size: float) -> float:
        """Of working vectors: the worst of the plain error, the coefficients' alone, and theirs
        free of units.
        """
        assert len(error) == len(x) == len(self.shift)
        arrays = self.shift, self.mean, self.spread, self.size
        return measures.relative_error(
            self.n_features, error, x, *arrays, self.target_shift, residual_size
        )
