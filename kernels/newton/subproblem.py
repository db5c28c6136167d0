"""What the root hands to a solver of the subproblem, and what it gets back."""

import math

from ..algebra.vectors import EPSILON, gather, squared_product
from ..compiler.jit import helper
from ..compiler.records import ZEROS, Record, SizedRecord, Vector
from ..runtime.services import Service
from ..scaling.columns import slope_size
from ..smooth.summed.passes import CURVATURE, MAGNITUDE
from .model import Model, to_slope

# The objective's rounding, as a share of its terms.
VALUE_NOISE = 64 * EPSILON
# That of an entry of the gradient.
_SLOPE_NOISE = 4 * EPSILON


class Subproblem(SizedRecord):
    """min slope·(y − start) + ½ (y − start)ᵀ·model·(y − start) + the penalties at unit·y."""

    model: Model
    start: Vector = ZEROS
    """It is 0 for the intercepts."""
    slope: Vector = ZEROS
    slope_noise: Vector = ZEROS
    """The rounding in each entry of the slope."""
    value_noise: float = 0.0
    """The rounding in the objective."""
    is_rough: bool = False
    """Whether any descent will do, as the working set is still growing."""
    has_exact_loss: bool = False
    """Whether the loss is quadratic, so that the model has it as it is."""
    last_error: float = math.inf
    """That of the start, from which a solver that asks for products can tell when to stop."""
    loss_to_edge: float = math.inf
    """The loss at the start, if that is the sum of the rows' squared distances from an edge."""

    y: Vector = ZEROS
    """From here on, the solver fills the fields."""
    is_solved: bool = False
    is_paused: bool = False
    """Whether the solver has only broken off, so that the round can end. It goes on in the next."""
    is_exact: bool = False
    """Whether the minimum is the optimum, however far off, and `error_bound` a true bound."""
    n_inner: int = 0
    curvature: float = 0.0
    """The model's along the move from the start to y."""
    error_bound: Vector = ZEROS
    has_error_bound: bool = False
    """How far y may be from the minimum is told only where that is not small beside the move."""
    residual: float = 0.0
    """The force that is left over, which the bound accounts for."""
    force_noise: float = 0.0
    """The rounding in the penalties' subgradients, where they are larger than the slope."""


class Choice(Record):
    """The subproblem on the variables that are chosen, and the services that go with it."""

    problem: Subproblem
    summing: Service
    """Gets the model's sums from the agents, at the point that they evaluated last."""
    building: Service
    solving: Service
    room: Vector
    """Two numbers for each variable."""
    is_complete: bool = True
    """Whether every other variable is optimal as it is."""
    is_too_wide: bool = False


@helper
def pose(problem: Subproblem, x: Vector, gradient: Vector, totals: Vector, ridge: float) -> None:
    """Pose the subproblem at x. The gradient is without the ridge, whose value there is given."""
    model = problem.model
    columns = model.columns
    slopes = slope_size(columns, totals)
    start = problem.start
    slope = problem.slope
    noise = problem.slope_noise
    unit = model.unit
    ridges = model.ridge
    sizes = model.sizes
    linear_terms = columns.linear_terms
    gather(start, x, model.variables)
    gather(slope, gradient, model.variables)
    reach = math.sqrt(squared_product(sizes, start))
    for k in range(start.size):
        start[k] /= unit[k]
        pull = ridges[k] * start[k] / unit[k]
        slope[k] += pull
        terms = sizes[k] * slopes + linear_terms[k] + abs(slope[k]) + abs(pull)
        noise[k] = _SLOPE_NOISE * unit[k] * terms
    for k in columns.coordinates.intercepts:
        problem.start[k] = 0.0
    to_slope(model, problem.slope)

    # The value's rounding is that of its terms, and what that of the margins does to it.
    of_margins = reach * (slopes + EPSILON * totals[CURVATURE] * reach)
    problem.value_noise = VALUE_NOISE * (totals[MAGNITUDE] + 2 * ridge + of_margins)
