"""The losses as statistical models, row by row, in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, xlogy

from .._base.checks import Array

RowFunction = Callable[[Array, Array], Array]
"""A function of the rows' margins z and stored targets b."""


class Family(NamedTuple):
    information: RowFunction
    """The expected curvature of the loss. Times the dispersion, it is the variance of its slope."""
    deviance: RowFunction
    has_dispersion: bool
    """Whether that is estimated, from Pearson's residuals, or else is 1."""
    ratio: str | None = None
    """What exp(coefficient) is called, if it has a meaning."""
    excess: RowFunction | None = None
    """For events, the fourth cumulant of the slope where it is positive, as it is for rare ones."""


def _ones(z: Array, b: Array) -> Array:
    return np.ones(len(z))


def _bernoulli_excess(z: Array, b: Array) -> Array:
    variance = expit(z) * expit(-z)
    return np.maximum(variance * (1 - 6 * variance), 0.0)


def _gamma_deviance(ratio: Array) -> Array:
    """That of amounts which are so many times their means."""
    return 2 * (ratio - 1 - np.log(ratio))


FAMILIES = {
    "least-squares": Family(_ones, lambda z, b: (z - b) ** 2, True),
    "logistic": Family(
        lambda z, b: expit(z) * expit(-z),
        lambda z, b: 2 * np.logaddexp(0, -b * z),
        False,
        "odds ratio",
        _bernoulli_excess,
    ),
    "poisson": Family(
        lambda z, b: np.exp(z),
        lambda z, b: 2 * (xlogy(b, b) - b * z - b + np.exp(z)),
        False,
        "rate ratio",
        lambda z, b: np.exp(z),
    ),
    "gamma": Family(_ones, lambda z, b: _gamma_deviance(b * np.exp(-z)), True, "mean ratio"),
    "negative-log": Family(lambda z, b: z**-2.0, lambda z, b: _gamma_deviance(b * z), True),
}
