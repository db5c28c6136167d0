"""The root's share of a product with an implicit model, whose Hessian only the agents can apply."""

from ...compiler.jit import helper
from ...compiler.records import Record, Vector
from ...runtime.services import Service, serve
from ...scaling.coordinates import centre, uncentre
from ..model import Model

# Until a solve has shown that it takes more, a round is expected to take this many products.
USUAL_PRODUCTS = 20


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


@helper
def may_multiply(op: Products) -> bool:
    return op.effort.spent < op.effort.allowed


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
