"""How the penalties' forces meet those of the smooth terms: the features' units, and their proxes.

`dipgm_fast/_certificate/optimality/subgradients.py` explains the test.
"""

import math

from ..algebra.vectors import absolute_dot, add_scaled, clip, copy, dot, fill, squared_product
from ..compiler.bits import bits_of, from_bits
from ..compiler.jit import helper, kernel, view
from ..compiler.records import Integers, Matrix, Record, Vector
from ..compiler.simd import at
from .scales import ROUNDING, SHARP, Scales

# A point of exact zeros has no length, and is tested with this share of a natural one. A column
# without any force gets this share of a typical one, and the second number if there is none.
_SHARE_AT_ZERO = 1e-30
LEAST_FORCE = 1e-150


class Sizing(Record):
    """Its vectors cover the features that the penalties see."""

    scales: Scales
    x: Vector
    """Classes' intercepts, which lie among these, are 0."""
    penalty_terms: Vector
    column_scale: Vector
    least_share: float
    """Multipliers that should be 0 are rounding, and may be the only forces in their column. So a
    column in which they act has at least this share of a typical force.
    """
    lengths: Vector


@helper
def _largest_size(values: Vector) -> float:
    largest = 0
    for j in range(values.size):
        largest = max(largest, bits_of(abs(values[j])))
    return from_bits(largest)


@helper
def _find_units(op: Sizing) -> None:
    """Add the penalties' terms to the features' forces, and fill in their lengths."""
    x = op.x
    terms = op.penalty_terms
    scale = op.column_scale
    lengths = op.lengths
    forces = op.scales.forces
    for j in range(x.size):
        forces[j] += abs(terms[j])
    size = math.sqrt(dot(x, x))
    work = math.sqrt(squared_product(forces, x))
    margins = math.sqrt(squared_product(scale, x))
    largest = _largest_size(forces)
    typical = work / size if size else largest
    fit_work = op.scales.slopes * min(margins, op.scales.margins)
    # Through a huge cell, a tiny x makes margins for which any column would need this length.
    least_length = fit_work / largest if largest else 0.0
    share_if_acted_on = max(op.least_share, _SHARE_AT_ZERO)
    for j in range(x.size):
        forces[j] += (share_if_acted_on if terms[j] else _SHARE_AT_ZERO) * typical + LEAST_FORCE
    if size:
        for j in range(x.size):
            lengths[j] = max(min(work / forces[j], size) if work else size, least_length)
    else:
        for j in range(x.size):
            lengths[j] = _SHARE_AT_ZERO / scale[j]
    total = absolute_dot(x if size else lengths, forces)
    op.scales.penalty_work = fit_work + ROUNDING / SHARP * total


@kernel
def find_units(op: Sizing) -> None:
    _find_units(op)


class Landing(Record):
    """A separable penalty for each point. A row has one entry for all features, or one for each."""

    l1: Matrix
    l2: Matrix
    lower: Matrix
    upper: Matrix
    factor: float
    x: Vector
    force: Vector
    """The subgradient, with its factor."""
    lengths: Vector
    forces: Vector
    corrections: Vector
    move: float = 0.0
    gap: float = 0.0
    value: float = 0.0
    """The last four are the outcome. The value at x leaves out the bounds."""


@view
def _row(values: Matrix, point: int) -> Vector:
    return values[point if values.shape[0] > 1 else 0]


@helper
def _entry(row: Vector, j: int) -> float:
    return at(row, j if row.size > 1 else 0)


@helper
def _land(op: Landing, point: int) -> None:
    move = 0.0
    gap = 0.0
    value = 0.0
    xs = op.x
    force = op.force
    l1s = _row(op.l1, point)
    lowers = _row(op.lower, point)
    uppers = _row(op.upper, point)
    fill(op.corrections, 0.0)
    for j in range(xs.size):
        x = xs[j]
        l1 = op.factor * _entry(l1s, j)
        lower = _entry(lowers, j)
        upper = _entry(uppers, j)
        # The prox returns exactly 0 here, as it does for most features of a wide fit.
        if (x == 0) & (abs(force[j]) <= l1) & (lower <= 0) & (upper >= 0):
            continue
        l2 = op.factor * _entry(_row(op.l2, point), j)
        step = op.lengths[j] / op.forces[j]
        aim = x + step * force[j]
        end = (aim - clip(aim, -step * l1, step * l1)) / (1 + step * l2)
        end = clip(end, lower, upper)
        op.corrections[j] = (x - end) / step
        share = abs(x - end) / op.lengths[j]
        move = move if share <= move or move != move else share
        gap += l1 * (abs(x) - abs(end)) + (0.5 * l2 * (x + end) - force[j]) * (x - end)
        value += l1 * abs(x) + 0.5 * l2 * x * x
    op.move = move
    op.gap = max(gap, 0.0)
    op.value = value


@kernel
def land(op: Landing) -> None:
    _land(op, 0)


class SeparableBalance(Record):
    """The root tests a separable penalty alone, with whatever force would cancel the gradient.

    The sizing's terms are the landing's force, and they share x and the lengths.
    """

    sizing: Sizing
    landing: Landing
    intercepts: Integers
    """Those among the features."""
    stiffness: Vector
    """If it is not empty, a force that shortens the steps in the prox. It excuses nothing."""


@kernel
def balance_separable(op: SeparableBalance) -> None:
    """The true subgradient that is nearest to the needed one enters the residual."""
    landing = op.landing
    s = op.sizing.scales
    x = landing.x
    force = landing.force
    residual = s.residual
    corrections = landing.corrections
    copy(x, s.x)
    for j in range(x.size):
        force[j] = -residual[j]
    for j in op.intercepts:
        x[j] = 0.0
        force[j] = 0.0
    _find_units(op.sizing)
    copy(landing.forces, s.forces)
    add_scaled(landing.forces[: op.stiffness.size], 1.0, op.stiffness)
    _land(landing, s.point)
    for j in range(x.size):
        residual[j] = (residual[j] + force[j]) + corrections[j]
    s.move = landing.move
    s.excess = abs(dot(x, s.residual)) + landing.gap
    s.penalty_work += abs(dot(x, landing.force))
    s.penalty_value = landing.value
