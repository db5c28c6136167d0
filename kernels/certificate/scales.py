"""The sizes beside which the conditions at a point are judged, from that point's own sums.

A column's gradient Σ u·a is judged beside √(m·Σ (u·(a − c))²) for m rows, which bounds the sum of
its terms' sizes. With an intercept, c is the centre that makes this least, and else it is 0.
"""

import math

from ..algebra.measures import sum_of_squares
from ..algebra.vectors import EPSILON, absolute_dot, copy, fill, square
from ..compiler.jit import helper
from ..compiler.records import ZEROS, Matrix, Record, SizedRecord, Vector
from ..scaling.columns import Columns, ratio, residual_size, slope_size
from ..smooth.summed import passes

# What is computed may be off by this share of its natural scale, from rounding alone.
ROUNDING = 1e-12
# Rounding alone can bring the figures near this, so it passes whatever the tolerance. It is also
# sharp enough to stand in for a search for an optimum, or for a common point, that found nothing.
SHARP = 1e-6
# An intercept that makes up for large shifts has few digits. That excuses an error in the margins,
# but never more than this share of them.
_MOST_EXCUSED = 1e-2
# A variance is a difference of two moments, and is known only to this share of either.
_VARIANCE_NOISE = 16 * EPSILON

# A point's facts: Σ ℓ, Σ (u·z)², Σ c, Σ c·z², and how many rows have any weight. With classes, the
# two sums of curvatures are means over them.
VALUE, SQUARED_PULLS, CURVATURE, SQUARED_MARGINS, N_ROWS = range(5)
N_FACTS = 5


class LossSums(Record):
    """Sums over the rows a, with their margins z, and their weighted slopes u and curvatures c.

    Each matrix has a row for each point.
    """

    gradients: Matrix
    first_moments: Matrix
    """Σ u²·a."""
    second_moments: Matrix
    """Σ (u·a)²."""
    squared_slopes: Matrix
    """Σ u², for each class."""
    facts: Matrix


class Scales(SizedRecord):
    """The forces at one point, and the sizes of their terms."""

    point: int = 0
    """Its place among those that are judged together."""
    x: Vector = ZEROS
    """In the working coordinates."""
    totals: Vector
    """As a solver's pass has them."""
    residual: Vector = ZEROS
    """The sum of the forces, in centred columns."""
    centres: Vector = ZEROS
    forces: Vector = ZEROS
    """For each variable, the size of the terms of that sum."""
    n_rows: float = 0.0
    slopes: float = 0.0
    """That of the loss's terms for an intercept."""
    work: float = 0.0
    """The same for the derivative along x itself."""
    margins: float = 0.0
    margin_noise: float = 0.0
    """A typical margin, and the error that rounding may have put into it."""

    move: float = 0.0
    """From here on, the penalties fill the fields. This is the longest relative move of a prox."""
    excess: float = 0.0
    """By how much the objective may fall along x, or exceeds what the multipliers account for."""
    penalty_work: float = 0.0
    """The size of the penalties' terms in that."""
    penalty_value: float = 0.0


@helper
def _take_totals(s: Scales, sums: LossSums, columns: Columns) -> None:
    facts = sums.facts[s.point]
    squares = 0.0
    for own in sums.squared_slopes[s.point]:
        squares += own / sums.squared_slopes.shape[1]
    s.n_rows = facts[N_ROWS]
    s.totals[passes.VALUE] = facts[VALUE]
    s.totals[passes.MAGNITUDE] = abs(facts[VALUE])
    s.totals[passes.SLOPES] = s.n_rows * squares / columns.n_agents
    s.totals[passes.CURVATURE] = facts[CURVATURE]
    s.margins = math.sqrt(ratio(facts[SQUARED_MARGINS], facts[CURVATURE]))


@helper
def _divide(out: Vector, source: Vector, divisor: float) -> None:
    for j in range(out.size):
        out[j] = source[j] / divisor


@helper
def _find_spreads(out: Vector, second_moments: Vector, squares: float, centres: Vector) -> None:
    for j in range(out.size):
        variance = second_moments[j] / squares - (1 - _VARIANCE_NOISE) * square(centres[j])
        out[j] = math.sqrt(abs(variance))


@helper
def _take_centres_off(out: Vector, gradient: Vector, centres: Vector) -> None:
    of_intercept = gradient[gradient.size - 1]
    for j in range(out.size):
        out[j] = gradient[j] - (centres[j] * of_intercept if centres[j] else 0.0)


@helper
def _centre_gradient(s: Scales, sums: LossSums, columns: Columns, least_slopes: float) -> None:
    """A class that has no slope at all falls back on the columns' own means and scales."""
    gradient = sums.gradients[s.point]
    first_moments = sums.first_moments[s.point]
    second_moments = sums.second_moments[s.point]
    n_classes = sums.squared_slopes.shape[1]
    block = gradient.size // n_classes
    # Only an intercept can make up for a centre, and it is the last of its block.
    n_centred = block - 1 if columns.coordinates.intercepts.size else 0
    for k in range(n_classes):
        own = slice(k * block, (k + 1) * block)
        squares = sums.squared_slopes[s.point, k]
        centres = s.centres[own]
        forces = s.forces[own]
        if squares:
            _divide(centres, first_moments[own], squares)
        else:
            copy(centres, columns.mean[own])
        fill(centres[n_centred:], 0.0)
        if squares:
            _find_spreads(forces, second_moments[own], squares, centres)
        else:
            copy(forces, columns.scale[own])
        slopes = math.sqrt(s.n_rows * squares) + least_slopes
        linear_terms = columns.linear_terms[own]
        for j in range(block):
            forces[j] = slopes * forces[j] + linear_terms[j]
        _take_centres_off(s.residual[own], gradient[own], centres)


@helper
def take_loss(s: Scales, sums: LossSums, columns: Columns, true_x: Vector) -> None:
    """The slopes of an exact fit are all rounding, so they count as at least that large."""
    _take_totals(s, sums, columns)
    coordinates = columns.coordinates
    shifts = abs(coordinates.target_shift) + absolute_dot(true_x, coordinates.shift)
    linear_work = absolute_dot(true_x, columns.linear_terms)
    of_intercepts = min(
        4 * EPSILON * shifts, _MOST_EXCUSED * (s.margins + residual_size(columns, s.totals))
    )
    s.margin_noise = ROUNDING * (s.margins + columns.margin_unit) + of_intercepts

    # All rows may lie on a flat part of the loss, but within rounding of its edge.
    curvature = s.totals[passes.CURVATURE]
    is_flat = curvature == 0 and s.totals[passes.SLOPES] == 0
    least_slopes = (columns.usual_curvature if is_flat else curvature) * s.margin_noise / SHARP
    _centre_gradient(s, sums, columns, least_slopes)
    pulls = math.sqrt(s.n_rows * sums.facts[s.point, SQUARED_PULLS])
    s.work = pulls + least_slopes * s.margins + linear_work
    s.slopes = slope_size(columns, s.totals) + least_slopes


@helper
def add_ridge(s: Scales, ridge: Vector) -> float:
    """Add its force and that force's size. Returns its product with x.

    Against the ridge, a force moves x by no more than their ratio. So the size is taken at a
    typical entry of x too, and a tiny entry need not have all its own digits.
    """
    x = s.x
    residual = s.residual
    forces = s.forces
    work = sum_of_squares(ridge, x[: ridge.size])
    for j in range(ridge.size):
        force = ridge[j] * x[j]
        residual[j] += force
        forces[j] += abs(force) + math.sqrt(ridge[j] * (work / ridge.size))
    return work


@helper
def add_term(s: Scales, term: Matrix) -> tuple[float, float]:
    """Add a smooth term's force likewise. Returns the size of its product with x, and its value.

    The rows of `term` are each entry's value, slope and curvature, and are empty if there is none.
    """
    values = term[0]
    slopes = term[1]
    curvatures = term[2]
    work = 0.0
    value = 0.0
    for j in range(slopes.size):
        work += abs(slopes[j] * s.x[j])
        value += values[j]
    for j in range(slopes.size):
        s.residual[j] += slopes[j]
        s.forces[j] += abs(slopes[j]) + math.sqrt(abs(curvatures[j]) * (work / slopes.size))
    return work, value
