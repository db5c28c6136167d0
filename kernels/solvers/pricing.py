"""Finds the features that a separable penalty does not hold still."""

import math

from ..compiler.jit import kernel
from ..compiler.records import Integers, Record, Vector
from ..compiler.simd import at


class Pricing(Record):
    """A feature is listed if it is in use, or if its slope is within `margin` of releasing it.

    It is in use if it is off its kinks and bounds, and not at rest at 0. `gradient` is without the
    ridge.
    """

    x: Vector
    gradient: Vector
    ridge: Vector
    scale: Vector
    l1: Vector
    lower: Vector
    upper: Vector
    margin: float
    """A share of the feature's l1 weight."""
    listed: Integers
    scores: Vector
    """By how much its slope over its scale beats the penalty's and the noise.

    Infinite if in use.
    """
    noise: float = 0.0


@kernel
def price(op: Pricing) -> int:
    """List the features that may move, with their scores, and return how many there are."""
    count = 0
    xs = op.x
    l1s = op.l1
    gradient = op.gradient
    lower = op.lower
    upper = op.upper
    reach = 1 - op.margin
    for j in range(l1s.size):
        x = at(xs, j)
        l1 = at(l1s, j)
        if x == 0 and abs(at(gradient, j)) <= reach * l1:
            continue
        slope = gradient[j] + op.ridge[j] * x
        up = -slope - (-l1 if x < 0 else l1) if x < upper[j] else -math.inf
        down = slope - (-l1 if x > 0 else l1) if x > lower[j] else -math.inf
        pressure = max(up, down) - op.noise * op.scale[j]
        is_off_kink = x != 0 or (l1 == 0 and pressure > 0)
        is_in_use = is_off_kink and x != lower[j] and x != upper[j]
        if is_in_use or pressure > -op.margin * l1:
            op.listed[count] = j
            op.scores[count] = math.inf if is_in_use else pressure / op.scale[j]
            count += 1
    return count
