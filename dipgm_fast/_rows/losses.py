"""Losses as the solvers take them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.smooth import adapters, expansions
from dipgm_kernels.smooth import losses as kernels

from .._base.checks import TINY, Array
from .._machine import user_code

# These keep a curvature finite: exp(z) alone, exp(z) times a target, and 1/z².
_MOST_EXPONENT = 700
_MOST_SCALED_EXPONENT = 500
_LEAST_MARGIN = 1e-150


class Caps(NamedTuple):
    """The caps of a loss whose curvature has no bound, so that no constant step is safe.

    A first-order method continues it as a quadratic wherever a row's curvature would pass that
    row's cap. An optimum at which no row is past its cap is the true one; otherwise those caps are
    raised and the run goes on.
    """

    first: Callable[[Array, Array], Array]
    """Gives the first caps, from each row's target and its agent's mean target."""
    curvature_at: Callable[[Array, Array], Array]
    """Gives the true curvatures, from each row's margin and target."""


@dataclasses.dataclass(frozen=True)
class RowLoss:
    """A loss's kernels, and the facts about it that the solvers ask for."""

    name: str
    slopes: kernel
    values: kernel
    expansion: kernel | None = None
    """Both at once, with the curvature. Without it, that is found by differences."""
    curvature: float = 1.0
    """The largest second derivative, unless there are `caps`."""
    caps: Caps | None = None
    parameter: float = 0.0
    classifies: bool = False
    has_classes: bool = False
    """Whether it takes one margin for each class, and so has kernels of its own."""
    has_times: bool = False
    """Whether y is a time and an event. The loss then couples rows, and has kernels of its own."""
    least_target: float = -math.inf
    is_quadratic: bool = False
    has_rows: bool = True
    of_residual: bool = False
    """Whether it is a function of z − b alone."""
    has_flats: bool = False
    """Whether its curvature can be exactly 0."""
    has_edge: bool = False
    """Whether it is curved up to a margin of 1, and is 0 from there on."""
    has_domain: bool = False
    """Whether it can be infinite, so that Newton's method needs the caps too."""
    has_corner: bool = False
    """Whether it is curved only within `parameter` of the target, which may be almost a kink."""
    is_known_convex: bool = True
    kink: Callable[[Array, float], tuple[Array, Any, Any]] | None = None
    """For a loss of two straight pieces: from the targets and the parameter, the margins at which
    they meet and the slopes to the left and to the right.
    """
    escape: Callable[[Array], Array] | None = None
    """From the targets, the way (+1 or −1) in which each row's loss falls for ever, or 0 if there
    is none.
    """

    @property
    def has_unit_scale(self) -> bool:
        """Whether its margins are pure numbers, such as logarithms, whose natural size is 1."""
        return self.classifies or (self.caps is not None and not self.has_domain)


LEAST_SQUARES = RowLoss(
    "least-squares",
    kernels.squares_slopes,
    kernels.squares_values,
    expansions.squares,
    is_quadratic=True,
    of_residual=True,
)
QUADRATIC = dataclasses.replace(LEAST_SQUARES, name="quadratic", has_rows=False, of_residual=False)
LOGISTIC = RowLoss(
    "logistic",
    kernels.logistic_slopes,
    kernels.logistic_values,
    expansions.logistic,
    curvature=0.25,
    classifies=True,
    escape=np.sign,
)
SQUARED_HINGE = RowLoss(
    "squared-hinge",
    kernels.hinge_slopes,
    kernels.hinge_values,
    expansions.hinge,
    curvature=2.0,
    classifies=True,
    has_flats=True,
    has_edge=True,
)
POISSON = RowLoss(
    "poisson",
    kernels.poisson_slopes,
    kernels.poisson_values,
    expansions.poisson,
    caps=Caps(
        lambda target, mean: 2 * np.maximum(target, mean) + 2,
        lambda z, target: np.exp(np.minimum(z, _MOST_EXPONENT)),
    ),
    least_target=0.0,
    escape=lambda target: -1.0 * (target == 0),
)
NEGATIVE_LOG = RowLoss(
    "negative-log",
    kernels.negative_log_slopes,
    kernels.negative_log_values,
    expansions.negative_log,
    caps=Caps(
        lambda target, mean: np.where(mean > 0, 2 * np.maximum(target, mean) ** 2, 1.0),
        lambda z, target: np.maximum(z, _LEAST_MARGIN) ** -2.0,
    ),
    least_target=0.0,
    has_domain=True,
    escape=lambda target: 1.0 * (target == 0),
)
GAMMA = RowLoss(
    "gamma",
    kernels.gamma_slopes,
    kernels.gamma_values,
    expansions.gamma,
    caps=Caps(
        lambda target, mean: 2 * np.maximum(target / mean, 1.0),
        lambda z, target: target * np.exp(np.minimum(-z, _MOST_SCALED_EXPONENT)),
    ),
    least_target=TINY,
)
MULTINOMIAL = dataclasses.replace(LOGISTIC, name="multinomial", curvature=0.5, has_classes=True)
# Its Hessian is at most that of a Poisson loss whose means are the rows' expected events, so it has
# the same caps. They only set the steps, as the gradient is bounded anyway.
COX = dataclasses.replace(POISSON, name="cox", has_times=True, escape=np.sign)
_HUBER = RowLoss(
    "huber",
    kernels.huber_slopes,
    kernels.huber_values,
    expansions.huber,
    of_residual=True,
    has_flats=True,
    has_corner=True,
)
# The solvers take these two as penalties, and never ask for their slopes.
HINGE = RowLoss(
    "hinge",
    kernels.zeros,
    kernels.plain_hinge_values,
    classifies=True,
    kink=lambda label, _: (label, -1.0 * (label > 0), 1.0 * (label < 0)),
)
_QUANTILE = RowLoss(
    "quantile",
    kernels.zeros,
    kernels.quantile_values,
    of_residual=True,
    kink=lambda target, q: (target, -q, 1 - q),
)


def quantile(q: float) -> RowLoss:
    return dataclasses.replace(_QUANTILE, parameter=q)


def huber(delta: float) -> RowLoss:
    return dataclasses.replace(_HUBER, parameter=delta)


@functools.cache
def _custom_kernels(value: Any, derivative: Any) -> tuple[kernel, kernel]:
    for name, function in (("the loss's value", value), ("the loss's derivative", derivative)):
        if not isinstance(user_code.try_out(name, function, 1.0, 1.0), int | float):
            raise TypeError(f"{name} must return one number")
    slopes = adapters.row_kernel(derivative, weighted=True)
    values = adapters.row_kernel(value, weighted=False)
    return slopes, values


def custom(value: Any, derivative: Any, curvature: float) -> RowLoss:
    return RowLoss(
        "custom",
        *_custom_kernels(value, derivative),
        curvature=curvature,
        has_flats=True,
        is_known_convex=False,
    )
