"""The losses, as functions of the margins z = a·x of a run of rows that starts at row `first`.

A `*_slopes` kernel replaces each margin by the weighted derivative. A `*_values` kernel replaces it
by the loss.
"""

import math

from ..algebra.exponential import exp, falling_sigmoid, log1p_below_one
from ..algebra.vectors import clip
from ..compiler.bits import times_sign
from ..compiler.jit import Callback, invoke, kernel
from ..compiler.records import Record, Vector
from ..compiler.simd import at


class Targets(Record):
    """One entry per row. A loss with unbounded curvature continues as a quadratic once its
    curvature reaches `cap`.
    """

    target: Vector
    weight: Vector
    cap: Vector
    parameter: float


class RowFunction(Callback):
    @staticmethod
    def takes(z: Vector, first: int) -> None: ...


@kernel
def squares_slopes(rows: Targets, z: Vector, first: int) -> None:
    target = rows.target
    weight = rows.weight
    for r in range(z.size):
        z[r] = at(weight, first + r) * (z[r] - at(target, first + r))


@kernel
def squares_values(rows: Targets, z: Vector, first: int) -> None:
    for r in range(z.size):
        residual = z[r] - at(rows.target, first + r)
        z[r] = 0.5 * residual * residual


@kernel
def logistic_slopes(rows: Targets, z: Vector, first: int) -> None:
    target = rows.target
    weight = rows.weight
    for r in range(z.size):
        label = at(target, first + r)
        above, below = falling_sigmoid(times_sign(z[r], label))
        z[r] = times_sign(at(weight, first + r), -label) * above / below


@kernel
def logistic_values(rows: Targets, z: Vector, first: int) -> None:
    for r in range(z.size):
        margin = at(rows.target, first + r) * z[r]
        z[r] = log1p_below_one(exp(-abs(margin))) - (margin if margin < 0 else 0.0)


@kernel
def huber_slopes(rows: Targets, z: Vector, first: int) -> None:
    target = rows.target
    weight = rows.weight
    delta = rows.parameter
    for r in range(z.size):
        z[r] = at(weight, first + r) * clip(z[r] - at(target, first + r), -delta, delta)


@kernel
def huber_values(rows: Targets, z: Vector, first: int) -> None:
    for r in range(z.size):
        residual = z[r] - at(rows.target, first + r)
        slope = clip(residual, -rows.parameter, rows.parameter)
        z[r] = slope * (residual - 0.5 * slope)


@kernel
def hinge_slopes(rows: Targets, z: Vector, first: int) -> None:
    target = rows.target
    weight = rows.weight
    for r in range(z.size):
        label = at(target, first + r)
        z[r] = -2.0 * at(weight, first + r) * label * clip(1.0 - label * z[r], 0.0, math.inf)


@kernel
def hinge_values(rows: Targets, z: Vector, first: int) -> None:
    for r in range(z.size):
        shortfall = clip(1.0 - at(rows.target, first + r) * z[r], 0.0, math.inf)
        z[r] = shortfall * shortfall


@kernel
def plain_hinge_values(rows: Targets, z: Vector, first: int) -> None:
    for r in range(z.size):
        z[r] = clip(1.0 - at(rows.target, first + r) * z[r], 0.0, math.inf)


@kernel
def quantile_values(rows: Targets, z: Vector, first: int) -> None:
    q = rows.parameter
    for r in range(z.size):
        residual = z[r] - at(rows.target, first + r)
        z[r] = (1.0 - q if residual > 0 else -q) * residual


@kernel
def zeros(rows: Targets, z: Vector, first: int) -> None:
    """The slopes and the values of no loss at all."""
    for r in range(z.size):
        z[r] = 0.0


@kernel
def poisson_slopes(rows: Targets, z: Vector, first: int) -> None:
    target = rows.target
    weight = rows.weight
    for r in range(z.size):
        mean = exp(z[r])
        cap = at(rows.cap, first + r)
        if mean > cap:
            mean = cap * (1.0 + z[r] - math.log(cap))
        z[r] = at(weight, first + r) * (mean - at(target, first + r))


@kernel
def poisson_values(rows: Targets, z: Vector, first: int) -> None:
    for r in range(z.size):
        z[r] = math.exp(z[r]) - at(rows.target, first + r) * z[r]


@kernel
def negative_log_slopes(rows: Targets, z: Vector, first: int) -> None:
    target = rows.target
    weight = rows.weight
    caps = rows.cap
    for r in range(z.size):
        cap = at(caps, first + r)
        root = math.sqrt(cap)
        inverse = 1.0 / z[r] if z[r] * root > 1.0 else 2.0 * root - cap * z[r]
        z[r] = at(weight, first + r) * (at(target, first + r) - inverse)


@kernel
def negative_log_values(rows: Targets, z: Vector, first: int) -> None:
    for r in range(z.size):
        z[r] = at(rows.target, first + r) * z[r] - math.log(z[r]) if z[r] > 0 else math.inf


@kernel
def gamma_slopes(rows: Targets, z: Vector, first: int) -> None:
    target = rows.target
    weight = rows.weight
    for r in range(z.size):
        ratio = at(target, first + r) * exp(-z[r])
        cap = at(rows.cap, first + r)
        if ratio > cap:
            ratio = cap * (1.0 - z[r] + math.log(at(target, first + r) / cap))
        z[r] = at(weight, first + r) * (1.0 - ratio)


@kernel
def gamma_values(rows: Targets, z: Vector, first: int) -> None:
    for r in range(z.size):
        z[r] += at(rows.target, first + r) * math.exp(-z[r])


class Offset(Record):
    """A loss of each row's margin plus its offset."""

    offset: Vector
    function: RowFunction


@kernel
def after_offset(loss: Offset, z: Vector, first: int) -> None:
    for r in range(z.size):
        z[r] += at(loss.offset, first + r)
    invoke(loss.function, z, first)
