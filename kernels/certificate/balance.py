"""The root's work on the summed forces: their terms, the features' units, and separable proxes.

`dipgm_fast/_certificate/optimality/` explains the quantities. These loops hold no vector of their
own, as the certificate would else set the peak of a wide problem's memory.
"""

import math

from ..algebra.vectors import EPSILON, clip, square
from ..compiler.jit import helper, kernel
from ..compiler.records import Record, Vector

# A variance is a difference of two moments, and is known only to this share of either.
_VARIANCE_NOISE = 16 * EPSILON
# A point of exact zeros has no length, and is tested with this share of a natural one. A column
# without any force gets this share of a typical one, and the second number if there is none.
_SHARE_AT_ZERO = 1e-30
LEAST_FORCE = 1e-150


class Centring(Record):
    """Vectors have an entry for each variable, class by class. A class's intercept is its last."""

    squared_slopes: Vector
    """One for each class."""
    gradient: Vector
    first_moments: Vector
    second_moments: Vector
    mean: Vector
    scale: Vector
    """The columns' own, which serve a class that has no slope at all."""
    has_intercept: bool
    n_rows: float
    least_slopes: float
    centres: Vector
    centred: Vector
    terms: Vector
    """These three receive the centres, the centred gradient and the size of its terms."""


@kernel
def centre_gradient(op: Centring) -> None:
    block = op.gradient.size // op.squared_slopes.size
    for k in range(op.squared_slopes.size):
        squares = op.squared_slopes[k]
        slopes = math.sqrt(op.n_rows * squares) + op.least_slopes
        last = (k + 1) * block - 1
        for j in range(k * block, last + 1):
            centre = op.first_moments[j] / squares if squares else op.mean[j]
            centre = centre if op.has_intercept and j < last else 0.0
            variance = op.second_moments[j] / squares - (1 - _VARIANCE_NOISE) * square(centre)
            op.centres[j] = centre
            op.centred[j] = (
                op.gradient[j] - centre * op.gradient[last] if centre else op.gradient[j]
            )
            op.terms[j] = slopes * (math.sqrt(abs(variance)) if squares else op.scale[j])


class Sizing(Record):
    """Multipliers that should be 0 are rounding, and may be the only forces in their column. So a
    column in which they act has at least `least_share` of a typical force.
    """

    x: Vector
    penalty_terms: Vector
    scale: Vector
    least_share: float
    fit_work: float
    """The slopes times the margins that x makes."""
    forces: Vector
    lengths: Vector


@kernel
def find_units(op: Sizing) -> float:
    """Add the penalties' terms to the features' forces, and fill in their lengths.

    Returns Σ force·|x|, with the lengths for x if that is 0.
    """
    x = op.x
    forces = op.forces
    squared_size = squared_work = largest = 0.0
    for j in range(x.size):
        forces[j] += abs(op.penalty_terms[j])
        squared_size += square(x[j])
        squared_work += square(forces[j] * x[j])
        largest = max(largest, forces[j])
    size = math.sqrt(squared_size)
    work = math.sqrt(squared_work)
    typical = work / size if size else largest
    # Through a huge cell, a tiny x makes margins for which any column would need this length.
    least_length = op.fit_work / largest if largest else 0.0
    total = 0.0
    for j in range(x.size):
        share = op.least_share if op.penalty_terms[j] else 0.0
        forces[j] += max(share, _SHARE_AT_ZERO) * typical + LEAST_FORCE
        length = min(work / forces[j], size) if work else size
        op.lengths[j] = max(length, least_length) if size else _SHARE_AT_ZERO / op.scale[j]
        total += forces[j] * (abs(x[j]) if size else op.lengths[j])
    return total


class Landing(Record):
    """A separable penalty, whose four vectors have one entry for all features or one for each."""

    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector
    factor: float
    x: Vector
    force: Vector
    """The subgradient, with its factor."""
    lengths: Vector
    forces: Vector
    corrections: Vector
    move: float = 0.0
    gap: float = 0.0
    """These three receive what `subgradients.py` describes."""


@helper
def _entry(values: Vector, j: int) -> float:
    return values[j if values.size > 1 else 0]


@kernel
def land(op: Landing) -> None:
    move = gap = 0.0
    for j in range(op.x.size):
        x = op.x[j]
        l1 = op.factor * _entry(op.l1, j)
        l2 = op.factor * _entry(op.l2, j)
        step = op.lengths[j] / op.forces[j]
        aim = x + step * op.force[j]
        point = (aim - clip(aim, -step * l1, step * l1)) / (1 + step * l2)
        point = clip(point, _entry(op.lower, j), _entry(op.upper, j))
        op.corrections[j] = (x - point) / step
        share = abs(x - point) / op.lengths[j]
        move = move if share <= move or move != move else share
        gap += l1 * (abs(x) - abs(point)) + (0.5 * l2 * (x + point) - op.force[j]) * (x - point)
    op.move = move
    op.gap = max(gap, 0.0)
