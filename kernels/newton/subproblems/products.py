"""What the solvers that only multiply by the model's matrix have in common."""

import math

from ...algebra.vectors import dot
from ...compiler.jit import helper, kernel
from ...compiler.records import Matrix, Record, Vector
from ...runtime.services import Service, serve
from ...scaling.coordinates import centre, uncentre
from ..model import Model
from ..subproblem import Subproblem

# Until a solve has shown that it takes more, a round is expected to take this many products.
USUAL_PRODUCTS = 20
# Without a ridge, the error is bounded as if no direction had less than this share of the columns'
# own curvature.
LEAST_CURVATURE = 1e-5
# A fall of the residual to this share is progress, for a step and for a search that is cut short.
ENOUGH = 0.5
# A *milestone* is an error at which a round of products ends. The first is the default tolerance.
_FIRST_MILESTONE = 1e-6
# Each costs a round that is cut short, so they lie further apart than a round's usual fall.
_TO_NEXT_MILESTONE = 1e-3
# A round aims at this share of one, as the residual and the error do not fall quite in step.
_AIM = 0.5


class Effort(Record):
    """Numbers of products with the Hessian in one round."""

    expected: int = USUAL_PRODUCTS
    spent: int = 0
    allowed: int = 0


class Products(Record):
    model: Model
    step: Vector
    product: Vector
    asking: Service
    """Gets the Hessian times `step` into `product`. Both are over the model's variables."""
    diagonal: Vector
    """The preconditioner, without the damping."""
    effort: Effort
    gram: Matrix
    """If it has rows, it is the classes' common block, which `blocks.py` preconditions with."""


@helper
def may_multiply(op: Products) -> bool:
    return op.effort.spent < op.effort.allowed


@helper
def share_to_milestone(problem: Subproblem) -> float:
    """Return the share of the last error that is left at the next milestone, or 0 if it is unknown.

    The iterates must not depend on the tolerance, so products cannot stop at that. They stop at
    fixed errors instead. On an exact model nothing else ends a round, so it has one more.
    """
    error = problem.last_error
    milestone = _FIRST_MILESTONE / _TO_NEXT_MILESTONE if problem.is_exact else _FIRST_MILESTONE
    while milestone >= error > 0:
        milestone *= _TO_NEXT_MILESTONE
    return _AIM * milestone / error if error > 0 else 0.0


@helper
def multiply(op: Products, move: Vector, out: Vector) -> None:
    """Write the model's matrix times the move."""
    model = op.model
    intercepts = model.columns.coordinates.intercepts
    unit = model.unit
    ridge = model.ridge
    metric = model.metric
    damping = model.damping
    step = op.step
    product = op.product
    for k in range(step.size):
        step[k] = unit[k] * move[k]
    uncentre(intercepts, model.means, step)
    op.effort.spent += 1
    serve(op.asking)
    centre(intercepts, model.means, product)
    for k in range(step.size):
        out[k] = unit[k] * product[k] + (ridge[k] + damping * metric[k]) * move[k]


@kernel
def multiply_once(op: Products, move: Vector, out: Vector) -> None:
    multiply(op, move, out)


class AtRoot(Record):
    """The product with a Hessian that the root has."""

    hessian: Matrix
    step: Vector
    product: Vector


@kernel
def multiply_at_root(op: AtRoot) -> None:
    for k in range(op.step.size):
        op.product[k] = dot(op.hessian[k], op.step)


@helper
def report_residual(op: Products, problem: Subproblem, residual: Vector, image: Vector) -> None:
    """Fill in what follows from the residual at y, and from the matrix times the move to there.

    The error is at most the residual over the least curvature, unless it is all rounding.
    """
    model = problem.model
    bound = problem.error_bound
    ridge = model.ridge
    metric = model.metric
    y = problem.y
    start = problem.start
    for j in range(bound.size):
        bound[j] = y[j] - start[j]
    problem.curvature = dot(bound, image)
    for j in range(bound.size):
        bound[j] = residual[j] / (ridge[j] if ridge[j] > 0 else LEAST_CURVATURE * metric[j])
    # Centring sets the intercepts apart from the rest.
    for j in model.columns.coordinates.intercepts:
        bound[j] = residual[j] / metric[j]
    problem.residual = math.sqrt(dot(residual, residual))
    noise = math.sqrt(dot(problem.slope_noise, problem.slope_noise))
    problem.has_error_bound = not problem.residual <= noise
    problem.n_inner = op.effort.spent
