"""The minimum of a model under any penalty that has an exact prox, by FISTA with restarts.

    repeat
        y = the prox of a gradient step from the point ahead, shortened until the model allows it
        the point ahead = y, plus momentum times y's last move, or none if the step turned back

Each step takes one product with the model's matrix. The penalised features' steps in x are in the
proportions of the workspace's metric, which are all 1 for a penalty that sorts them.
"""

import math

from ...algebra.measures import sum_of_squares
from ...algebra.vectors import add_scaled, copy, dot, fill, square
from ...compiler.jit import helper, invoke, kernel
from ...compiler.records import ZEROS, SizedRecord, Vector
from ...prox.proximal import Prox
from ...runtime.machine import Workspace
from ..model import DENSE
from ..subproblem import Subproblem
from .products import ENOUGH, Products, may_multiply, multiply, report_residual, share_to_milestone

# The residual must fall to this share, or to the second while the working set grows. Products with
# a dense Hessian cost no hops, and may spare a round, so they go on to the square of these.
_FALL = 1e-4
_ROUGH_FALL = 0.03
# The bound on the curvature is relaxed by the first factor after each step. After a step that was
# too long, it is the curvature that was met times the second.
_RELAXING = 0.95
_SAFETY = 1.3


class Descent(SizedRecord):
    """An *image* is the model's matrix times the move from the start."""

    problem: Subproblem
    products: Products
    prox: Prox
    factor: float
    work: Workspace
    argument: Vector
    landing: Vector
    subgradient: Vector
    """These three are over the penalised features, which come first, and are in the units of x."""

    metric: Vector = ZEROS
    """A step is the slope over this and over the curvature."""
    curvature: float = 1.0
    image: Vector = ZEROS
    ahead: Vector = ZEROS
    ahead_image: Vector = ZEROS
    trial: Vector = ZEROS
    change: Vector = ZEROS
    change_image: Vector = ZEROS
    """The change leads from the point ahead to the trial."""
    residual: Vector = ZEROS


@helper
def _begin(q: Descent) -> float:
    """Find the metric, and return the prox's step at a curvature of 1."""
    problem = q.problem
    unit = problem.model.unit
    # The classes' intercepts lie among the features, but the prox passes them by. So they are kept
    # out of the minimum, and then get steps of their own.
    intercepts = problem.model.columns.coordinates.intercepts
    for j in range(q.argument.size):
        q.metric[j] = square(unit[j]) / q.work.metric[j]
    for j in intercepts:
        q.metric[j] = math.inf
    least = math.inf
    for j in range(q.argument.size):
        least = min(least, q.metric[j])
    for j in range(q.argument.size):
        q.metric[j] /= least
    for j in intercepts:
        q.metric[j] = 1.0
    q.curvature = 1.0
    copy(problem.y, problem.start)
    copy(q.ahead, problem.start)
    fill(q.image, 0.0)
    fill(q.ahead_image, 0.0)
    fill(q.residual, math.inf)
    return least if least < math.inf else 1.0


@helper
def _try_step(q: Descent, unit_step: float) -> bool:
    """Find the trial, and return whether the bound on the curvature holds on the way there."""
    unit = q.problem.model.unit
    slope = q.problem.slope
    trial = q.trial
    for j in range(trial.size):
        trial[j] = q.ahead[j] - (slope[j] + q.ahead_image[j]) / (q.curvature * q.metric[j])
    for j in range(q.argument.size):
        q.argument[j] = unit[j] * trial[j]
    step = q.factor * unit_step / q.curvature
    invoke(q.prox, q.argument, step, q.landing, q.landing[:0], q.work)
    for j in range(q.argument.size):
        q.subgradient[j] = (q.argument[j] - q.landing[j]) / (step * q.work.metric[j])
        trial[j] = q.landing[j] / unit[j]
    copy(q.change, trial)
    add_scaled(q.change, -1.0, q.ahead)
    multiply(q.products, q.change, q.change_image)
    met = dot(q.change, q.change_image) / sum_of_squares(q.metric, q.change)
    if met > q.curvature:
        q.curvature = _SAFETY * met
        return False
    return True


@helper
def _take_step(q: Descent, age: int) -> int:
    """Go to the trial, and look ahead. Returns the number of steps since the last restart."""
    y = q.problem.y
    along = 0.0
    for j in range(y.size):
        along += q.metric[j] * q.change[j] * (q.trial[j] - y[j])
    age = age + 1 if along >= 0 else 1
    momentum = (age - 1) / (age + 2)
    for j in range(y.size):
        image = q.ahead_image[j] + q.change_image[j]
        q.residual[j] = q.change_image[j] - q.curvature * q.metric[j] * q.change[j]
        q.ahead[j] = q.trial[j] + momentum * (q.trial[j] - y[j])
        q.ahead_image[j] = image + momentum * (image - q.image[j])
        q.image[j] = image
        y[j] = q.trial[j]
    return age


@kernel
def solve(q: Descent) -> None:
    problem = q.problem
    unit_step = _begin(q)
    noise = math.sqrt(dot(problem.slope_noise, problem.slope_noise))
    target = -1.0
    size = math.inf
    first_size = 0.0
    age = 0
    while size > target and may_multiply(q.products):
        if not _try_step(q, unit_step):
            continue
        if age == 0:
            for j in range(q.residual.size):
                q.residual[j] = q.curvature * q.metric[j] * q.change[j]
            fall = _ROUGH_FALL if problem.is_rough else _FALL
            is_dense = problem.model.form == DENSE
            fall = square(fall) if is_dense else max(fall, share_to_milestone(problem))
            first_size = math.sqrt(dot(q.residual, q.residual))
            target = max(fall * first_size, noise)
        age = _take_step(q, age)
        size = math.sqrt(dot(q.residual, q.residual))
        q.curvature *= _RELAXING
    report_residual(q.products, problem, q.residual, q.image)
    has_progressed = problem.model.form != DENSE and size <= ENOUGH * first_size
    problem.is_solved = size <= target or has_progressed
