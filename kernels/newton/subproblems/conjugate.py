"""The root's share of conjugate gradients, on a model whose products the agents take."""

from ...algebra.measures import sum_of_squares
from ...algebra.vectors import copy
from ...compiler.jit import kernel
from ...compiler.records import Readable, Record, Vector
from ...compiler.simd import at, put
from ..model import Model, to_slope, to_step


@kernel
def to_columns(model: Model, move: Readable, room: Vector, out: Vector) -> None:
    """Write the move's step. Columns that are no variables are left as they are."""
    variables = model.variables
    copy(room, move)
    to_step(model, room)
    for k in range(room.size):
        put(out, at(variables, k), room[k])


@kernel
def from_columns(model: Model, product: Readable, move: Readable, out: Vector) -> None:
    """The model's matrix times the move, from the Hessian times its `to_columns`."""
    variables = model.variables
    ridge = model.ridge
    metric = model.metric
    damping = model.damping
    for k in range(out.size):
        out[k] = at(product, at(variables, k))
    to_slope(model, out)
    for k in range(out.size):
        out[k] += (ridge[k] + damping * metric[k]) * move[k]


class Iterates(Record):
    inverse: Vector
    """Of the preconditioner."""
    direction: Vector
    residual: Vector
    move: Vector
    image: Vector
    """The model's matrix times the move."""


@kernel
def advance(op: Iterates, step: float, squares: float, bent: Vector, curved: Vector) -> float:
    """Take the step, turn the direction, and return the residual's new squared size.

    `bent` is the model's matrix times the direction, and `curved` has the penalty's curvature too.
    """
    direction = op.direction
    residual = op.residual
    move = op.move
    image = op.image
    for j in range(move.size):
        move[j] += step * direction[j]
    for j in range(move.size):
        image[j] += step * bent[j]
    for j in range(move.size):
        residual[j] -= step * curved[j]
    inverse = op.inverse
    new_squares = sum_of_squares(inverse, residual)
    for j in range(move.size):
        direction[j] = inverse[j] * residual[j] + new_squares / squares * direction[j]
    return new_squares
