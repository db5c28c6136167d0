"""The columns' units, and sizes of points, errors and gradients that do not depend on them.

`totals` are those of `smooth/summed/passes.py`.
"""

import math

from ..algebra.vectors import dot, square
from ..compiler.jit import helper, kernel, reduction
from ..compiler.records import ZEROS, SizedRecord, Vector
from ..smooth.summed.passes import CURVATURE, MAGNITUDE, SLOPES
from .coordinates import Coordinates

# Coefficients are 0 to rounding if they move the margins by less than the first share of the
# residuals, or by less than the second share of the margins' own level.
_OF_RESIDUALS = 1e-9
_OF_LEVEL = 1e-14


class Columns(SizedRecord):
    """What the root knows of the working columns. Each vector has an entry for each variable."""

    coordinates: Coordinates
    mean: Vector = ZEROS
    """It is 0 for an intercept, and everywhere if there is none."""
    scale: Vector = ZEROS
    """The root mean square about that mean. A column that has none gets a typical one."""
    linear_terms: Vector = ZEROS
    """The size of a Quadratic loss's linear terms."""
    linear_size: float = 0.0
    """The length of those, in units of the margins."""
    n_agents: int
    usual_curvature: float
    """The largest curvature that the loss can have, summed over the agents, or 0 if it has none."""
    margin_unit: float
    """1 if the margins are pure numbers, and 0 if they have the targets' units."""


@helper
def ratio(above: float, below: float) -> float:
    """The quotient of two sizes, where 0/0 is 0 and anything that is not a number is infinite."""
    if not (above < math.inf and below < math.inf):
        return math.inf
    return above / below if above else 0.0


@helper
def size_of(columns: Columns, j: int) -> float:
    """A column's root mean square about 0, which sets the rounding of sums over it."""
    return math.sqrt(square(columns.scale[j]) + square(columns.mean[j]))


@helper
def slope_size(columns: Columns, totals: Vector) -> float:
    """A bound on the sum of the rows' weighted slopes' sizes."""
    return math.sqrt(columns.n_agents * totals[SLOPES])


@helper
def residual_size(columns: Columns, totals: Vector) -> float:
    """A typical slope, as a change of margin."""
    slopes = slope_size(columns, totals)
    # Far out, a loss may have no curvature left. It must still bend this much to stay above 0.
    secant = 0.5 * ratio(square(slopes), totals[MAGNITUDE])
    least = columns.usual_curvature if columns.usual_curvature else secant
    curvature = max(totals[CURVATURE], least)
    return (slopes + columns.linear_size) / curvature if curvature else 0.0


@helper
def negligible_length(columns: Columns, x: Vector, totals: Vector) -> float:
    """The length, in units of the margins, below which coefficients are 0 to rounding."""
    squares = 0.0
    for j in columns.coordinates.intercepts:
        squares += square(x[j])
    level = math.sqrt(squares) + abs(columns.coordinates.target_shift) + columns.margin_unit
    return _OF_RESIDUALS * residual_size(columns, totals) + _OF_LEVEL * level


@reduction
def _squares(scale: Vector, v: Vector) -> tuple[float, float]:
    plain = 0.0
    scaled = 0.0
    for j in range(v.size):
        plain += v[j] * v[j]
        scaled += (scale[j] * v[j]) * (scale[j] * v[j])
    return plain, scaled


@helper
def lengths(columns: Columns, v: Vector, is_point: bool) -> tuple[float, float, float]:
    """The lengths of a working vector's coefficients, plain and in units of the margins, and of its
    true intercepts.
    """
    coordinates = columns.coordinates
    n_intercepts = coordinates.intercepts.size
    plain = 0.0
    scaled = 0.0
    mean = 0.0
    spread = 0.0
    first = 0
    for k in range(max(n_intercepts, 1)):
        last = coordinates.intercepts[k] if n_intercepts else v.size
        own_plain, own_scaled = _squares(columns.scale[first:last], v[first:last])
        plain += own_plain
        scaled += own_scaled
        if n_intercepts:
            # Welford's update, as the classes' intercepts count only beside their mean.
            intercept = v[last] - dot(coordinates.shift[first:last], v[first:last])
            spread += square(intercept - mean) * k / (k + 1)
            mean += (intercept - mean) / (k + 1)
        first = last + 1
    if is_point:
        mean = mean + coordinates.target_shift if n_intercepts == 1 else 0.0
    return math.sqrt(plain), math.sqrt(scaled), math.sqrt(spread + n_intercepts * square(mean))


@helper
def relative_error(columns: Columns, error: Vector, x: Vector, totals: Vector) -> float:
    """The worst of three ratios of working vectors, so that neither units nor an intercept hide it.

    They are the plain one, that of the coefficients alone, and theirs in units of the margins.
    """
    plain_error, scaled_error, intercept_error = lengths(columns, error, False)
    plain_x, scaled_x, intercept_x = lengths(columns, x, True)
    whole = ratio(math.hypot(plain_error, intercept_error), math.hypot(plain_x, intercept_x))
    negligible = negligible_length(columns, x, totals)
    if scaled_error <= negligible and scaled_x <= negligible:
        return 0.0 if math.hypot(intercept_error, intercept_x) <= negligible else whole
    return max(whole, ratio(plain_error, plain_x), ratio(scaled_error, scaled_x))


@kernel
def find_relative_error(columns: Columns, error: Vector, x: Vector, totals: Vector) -> float:
    return relative_error(columns, error, x, totals)


@kernel
def has_negligible_coefficients(columns: Columns, x: Vector, totals: Vector) -> bool:
    return lengths(columns, x, True)[1] <= negligible_length(columns, x, totals)
