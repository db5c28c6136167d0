"""The root's work on vectors in each step of conjugate gradients, without temporary arrays."""

from ..compiler.jit import kernel
from ..compiler.records import Integers, Readable, Record, Vector
from ..compiler.simd import at, put
from .measures import sum_of_squares


class Units(Record):
    """Between a model's variables and the columns. `standardise` does the same to a matrix."""

    variables: Integers
    intercepts: Integers
    """The column of each variable's intercept, or its own if it has none."""
    means: Vector
    unit: Vector
    added: Vector
    """What the model adds to the Hessian's diagonal."""


@kernel
def to_columns(op: Units, move: Readable, out: Vector) -> None:
    """Columns that are no variables are left as they are."""
    variables = op.variables
    intercepts = op.intercepts
    means = op.means
    unit = op.unit
    level = 0.0
    for j in range(move.size):
        step = at(unit, j) * move[j]
        level += at(means, j) * step
        # An intercept comes after its own variables.
        if at(intercepts, j) == at(variables, j):
            step -= level
            level = 0.0
        put(out, at(variables, j), step)


@kernel
def from_columns(op: Units, product: Readable, move: Readable, out: Vector) -> None:
    """The model's matrix times the move, from the Hessian times its `to_columns`."""
    variables = op.variables
    intercepts = op.intercepts
    means = op.means
    unit = op.unit
    added = op.added
    for j in range(move.size):
        centred = at(product, at(variables, j)) - means[j] * at(product, at(intercepts, j))
        out[j] = unit[j] * centred + added[j] * move[j]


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
