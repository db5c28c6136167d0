"""The working coordinates, in which columns and targets that are far off centre are shifted."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from .._base.checks import Array
from .._binding.smooth import SmoothTerms
from .vectors import inner


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """A shift changes only the intercepts: the working one is b + shift·w − target_shift."""

    shift: Array
    """For each variable, and 0 for an intercept."""
    target_shift: float
    intercepts: Array
    """Their places: none, one, or one for each class."""
    classes: Array | None
    """The class of each variable, if there are several."""

    @classmethod
    def unshifted(cls, smooth: SmoothTerms) -> Self:
        block = smooth.n // smooth.n_classes
        intercepts = np.arange(block - 1, smooth.n * smooth.has_intercept, block)
        classes = np.arange(smooth.n) // block if smooth.n_classes > 1 else None
        return cls(np.zeros(smooth.n), 0.0, intercepts, classes)

    @functools.cached_property
    def n_classes(self) -> int:
        return 1 if self.classes is None else int(self.classes.max(initial=0)) + 1

    def on(self, variables: Array) -> "Coordinates":
        """For vectors that hold only these variables, which are in order and have
        all intercepts.
        """
        classes = None if self.classes is None else self.classes[variables]
        intercepts = variables.searchsorted(self.intercepts)
        return Coordinates(self.shift[variables], self.target_shift, intercepts, classes)

    def levels(self, means: Array, x: Array) -> Any:
        """For each intercept, the margin that its coefficients give a row of these means."""
        if self.classes is None:
            return inner(means, x)
        return np.bincount(self.classes, means * x)

    def centred(self, gradient: Array, means: Array) -> Array:
        """The gradient as if these means, which are 0 for intercepts, were taken off
        the columns.
        """
        if not len(self.intercepts):
            return gradient
        slopes = gradient[self.intercepts]
        centred = means * -(slopes[0] if self.classes is None else slopes[self.classes])
        centred += gradient
        return centred

    def uncentred(self, step: Array, means: Array) -> Array:
        """The transpose of `centred`, which takes a step for centred columns to the
        same for these.
        """
        step = step.copy()
        if len(self.intercepts):
            step[self.intercepts] -= self.levels(means, step)
        return step

    def true(self, x: Array) -> Array:
        """The user's point, from a working one. The classes' intercepts are made to sum to 0."""
        x = x.copy()
        if len(self.intercepts):
            x[self.intercepts] += self.target_shift - self.levels(self.shift, x)
            if self.classes is not None:
                x[self.intercepts] -= x[self.intercepts].mean()
        return x

    def working(self, x: Array) -> Array:
        x = x.copy()
        if len(self.intercepts):
            x[self.intercepts] -= self.target_shift
            x[self.intercepts] += self.levels(self.shift, x)
        return x
