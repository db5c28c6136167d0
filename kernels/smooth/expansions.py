"""The losses to second order, for a run of rows that starts at row `first`.

Each replaces the margins z by the slopes, and fills in the values and the curvatures, which are as
long as z. None is weighted. Where a loss has a slope but little curvature, `damping` lends it that
share of a secant's, so that Newton's step stays finite.
"""

import math

from ..algebra.exponential import exp, log1p_below_one
from ..algebra.vectors import EPSILON, clip
from ..compiler.jit import Callback, invoke, kernel
from ..compiler.records import Record, Vector
from ..compiler.simd import at
from .losses import RowFunction, Targets

# A central difference over this share of the margin balances rounding against truncation.
_DIFFERENCE_STEP = 1e-6
_EDGE = 16 * EPSILON
_LEAST_LENT = 1e-8


class Expansion(Callback):
    @staticmethod
    def takes(
        z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
    ) -> None: ...


@kernel
def squares(
    rows: Targets, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    target = rows.target
    for r in range(z.size):
        residual = z[r] - at(target, first + r)
        z[r] = residual
        values[r] = 0.5 * residual * residual
        curvatures[r] = 1.0


@kernel
def flat(
    rows: Targets, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    """No loss at all, which is lent its parameter as a curvature."""
    for r in range(z.size):
        z[r] = 0.0
        values[r] = 0.0
        curvatures[r] = rows.parameter


@kernel
def logistic(
    rows: Targets, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    target = rows.target
    for r in range(z.size):
        curvatures[r] = exp(-abs(z[r]))
    for r in range(z.size):
        margin = at(target, first + r) * z[r]
        values[r] = log1p_below_one(curvatures[r]) - (margin if margin < 0 else 0.0)
    for r in range(z.size):
        label = at(target, first + r)
        small = curvatures[r]
        margin = label * z[r]
        larger = 1.0 / (1.0 + small)
        lent = damping / (4.0 - margin) if margin < 0 else 0.0
        z[r] = -label * (larger if margin < 0 else small * larger)
        curvatures[r] = clip(small * larger * larger, lent, 1.0)


@kernel
def huber(
    rows: Targets, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    """Under a cap c below 1, the parabola is widened to |residual| ≤ δ/c, and meets
    the same lines.
    """
    target = rows.target
    delta = rows.parameter
    has_caps = rows.cap.size > 0
    for r in range(z.size):
        cap = min(at(rows.cap, first + r), 1.0) if has_caps else 1.0
        widening = 1.0 / cap
        residual = z[r] - at(target, first + r)
        pull = cap * residual
        slope = clip(pull, -delta, delta)
        lift = 0.5 * delta * (delta * (widening - 1.0))
        z[r] = slope
        values[r] = slope * (residual - 0.5 * widening * slope) + lift
        curvatures[r] = cap if slope == pull else damping * slope / residual


@kernel
def hinge(
    rows: Targets, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    """Any curvature at the hinge's edge would hold a row with a huge cell there for ever. So a row
    that is within rounding of the edge is past it, and a slight damping lends nothing.
    """
    target = rows.target
    lent = damping if damping > _LEAST_LENT else 0.0
    for r in range(z.size):
        label = at(target, first + r)
        margin = label * z[r]
        shortfall = 0.0 if 1.0 - margin <= _EDGE else 1.0 - margin
        z[r] = -2.0 * label * shortfall
        values[r] = shortfall * shortfall
        curvatures[r] = 2.0 if shortfall > 0 else lent / (margin * margin)


@kernel
def poisson(
    rows: Targets, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    target = rows.target
    for r in range(z.size):
        mean = exp(z[r])
        count = at(target, first + r)
        curvatures[r] = clip(mean, damping * (count - mean) / (1.0 + abs(z[r])), math.inf)
        values[r] = mean - count * z[r]
        z[r] = mean - count


@kernel
def negative_log(
    rows: Targets, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    """Continued as a quadratic past each row's cap, as the start may lie outside the domain."""
    for r in range(z.size):
        target = at(rows.target, first + r)
        edge = 1.0 / math.sqrt(at(rows.cap, first + r))
        inside = clip(z[r], edge, math.inf)
        beyond = (z[r] - inside) / inside
        values[r] = target * z[r] - math.log(inside) - beyond + 0.5 * beyond * beyond
        z[r] = target - (1.0 - beyond) / inside
        curvatures[r] = 1.0 / (inside * inside)


@kernel
def gamma(
    rows: Targets, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    target = rows.target
    for r in range(z.size):
        ratio = at(target, first + r) * exp(-z[r])
        curvatures[r] = clip(ratio, damping * (1.0 - ratio) / (1.0 + abs(z[r])), math.inf)
        values[r] = z[r] + ratio
        z[r] = 1.0 - ratio


class OffsetExpansion(Record):
    offset: Vector
    expansion: Expansion


@kernel
def after_offset(
    loss: OffsetExpansion, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    for r in range(z.size):
        z[r] += at(loss.offset, first + r)
    invoke(loss.expansion, z, values, curvatures, first, damping)


class Differenced(Record):
    """A loss that has only slopes and values, both unweighted here, and a bound on
    its curvature.
    """

    slopes: RowFunction
    values: RowFunction
    bound: float


@kernel
def differenced(
    loss: Differenced, z: Vector, values: Vector, curvatures: Vector, first: int, damping: float
) -> None:
    for r in range(z.size):
        reach = _DIFFERENCE_STEP * (abs(z[r]) if z[r] else 1.0)
        curvatures[r] = z[r] + reach
        values[r] = z[r] - reach
    invoke(loss.slopes, curvatures, first)
    invoke(loss.slopes, values, first)
    for r in range(z.size):
        reach = _DIFFERENCE_STEP * (abs(z[r]) if z[r] else 1.0)
        curvatures[r] = (curvatures[r] - values[r]) / (2 * reach)
        values[r] = z[r]
    invoke(loss.values, values, first)
    invoke(loss.slopes, z, first)
    for r in range(z.size):
        # The parabola with this value and slope that touches 0 stands in for the secant.
        secant = min(loss.bound, 0.5 * z[r] * z[r] / abs(values[r])) if values[r] else loss.bound
        curvatures[r] = clip(curvatures[r], damping * secant, loss.bound)
