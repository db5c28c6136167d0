"""Finds the features that a separable penalty does not hold still."""

from ..compiler.jit import kernel
from ..compiler.records import Integers, Record, Vector


class Pricing(Record):
    """Slopes are gradient − mean·intercept_slope, without the ridge. Those within noise·size count
    as 0.

    A feature is listed if it is off its kinks and bounds, or if its slope is within `margin` of
    releasing it.
    """

    x: Vector
    gradient: Vector
    ridge: Vector
    mean: Vector
    size: Vector
    l1: Vector
    lower: Vector
    upper: Vector
    margin: float
    listed: Integers
    pressure: Vector
    """By how much each listed feature's slope beats the penalty's and the noise; infinite if it is
    in use.
    """
    intercept_slope: float = 0.0
    noise: float = 0.0
    worst_share: float = 0.0
    """The largest share of its l1 weight by which a feature's slope is not optimal."""


@kernel
def price(op: Pricing) -> int:
    """Returns how many were listed."""
    count, worst = 0, 0.0
    for j in range(op.l1.size):
        x, l1 = op.x[j], op.l1[j]
        slope = op.gradient[j] + op.ridge[j] * x - op.mean[j] * op.intercept_slope
        up = -slope - (-l1 if x < 0 else l1) if x < op.upper[j] else -1e308
        down = slope - (-l1 if x > 0 else l1) if x > op.lower[j] else -1e308
        pressure = max(up, down) - op.noise * op.size[j]
        if not (l1 > 0 and pressure <= worst * l1):
            worst = max(pressure, 0.0) / l1 if l1 > 0 else 1e308
        is_in_use = (x != 0 and op.lower[j] < x < op.upper[j]) or x < op.lower[j] or x > op.upper[j]
        op.listed[count], op.pressure[count] = j, 1e308 if is_in_use else pressure
        count += is_in_use or pressure > -op.margin * l1
    op.worst_share = worst
    return count
